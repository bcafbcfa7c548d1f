"""The live clouds against a real ROS 2 node. test_dds.py runs these in a network namespace."""

import itertools
import os
import re
import signal
import socket
import subprocess
import sys

import numpy as np
import pytest

from support import haunted, oracle
from support.clouds import (
    RosNode,
    assert_holds,
    assert_holds_tracks,
    assert_shows_the_stock_boards_target,
    stock_board,
)
from support.processes import Command, overriding, thetamle, wait_for
from support.stalled import StalledDaemon
from support.wire import Peer

ROS = "ros.enabled=true", "frontend.range_step_m=0.5"
TOPIC = "/thetamle/points"
HERE, THERE = "192.0.2.1", "192.0.2.2"  # the ends of a cable between two namespaces

KNOCK = """
import socket, sys
for port in sys.argv[2:]:
    with socket.socket(type=socket.SOCK_DGRAM) as link:
        link.settimeout(1)
        link.connect((sys.argv[1], int(port)))
        link.send(b"anyone?")
        try:
            link.recv(1)
        except ConnectionRefusedError:
            print("closed")
        except TimeoutError:
            print("open")
"""
CYCLONE = """
import sys
from cyclonedds.domain import DomainParticipant
from cyclonedds.sub import DataReader
from cyclonedds.topic import Topic
from thetamle.daemon.outputs.dds import PointCloud2
participant = DomainParticipant()
reader = DataReader(participant, Topic(participant, sys.argv[1], PointCloud2))
print(next(reader.take_iter()).header.frame_id)
"""


def run(*words):
    return subprocess.run(list(map(str, words)), check=True, capture_output=True, text=True).stdout


@pytest.fixture(scope="module", autouse=True)
def _only_loopback():
    assert os.environ.get("THETAMLE_ISOLATED"), "run test_dds.py, which isolates these"
    run("ip", "link", "set", "lo", "up")
    run("mount", "-t", "tmpfs", "tmpfs", "/dev/shm")  # where nodes also meet, and leave files


@pytest.fixture
def listen(cleanup, tmp_path):
    return lambda *topics, **options: cleanup(RosNode(tmp_path, *topics, **options))


@pytest.fixture
def other_machine(cleanup):
    """The words that run a program on it."""
    holder = cleanup(Command("--net", "sh", "-c", "echo up; exec sleep 600", program=["unshare"]))
    wait_for(lambda: holder.output)
    there = "nsenter", f"--target={holder.process.pid}", "--net"
    run(*f"ip link add near type veth peer name far netns {holder.process.pid}".split())
    for machine, link, address in ((), "near", HERE), (there, "far", THERE):
        run(*machine, "ip", "address", "add", f"{address}/24", "dev", link)
        run(*machine, "ip", "link", "set", link, "up")
    run(*there, "ip", "link", "set", "lo", "up")
    yield there
    run("ip", "link", "delete", "near")


class Radar(Peer):
    def __init__(self, daemon):
        super().__init__(daemon)
        self._seqs = itertools.count()

    def show(self, snapshots, **keys):
        return self.ask(snapshots, seq=next(self._seqs), **keys)

    def until_heard(self, *nodes, **keys):
        """Discovery takes a while, and what is sent before it is for nobody."""
        counts = [len(node.clouds) for node in nodes]
        wait_for(
            lambda: (
                self.show(oracle.frame(), **keys)
                and all(len(node.clouds) > count for node, count in zip(nodes, counts, strict=True))
            )
        )


def stamped(node, stamp_ns):
    return wait_for(lambda: [each for each in node.clouds if each.stamp_ns == stamp_ns])[0]


def udp_sockets(daemon):
    lines = run("ss", "--udp", "--all", "--numeric", "--processes").splitlines()
    mine = [line.split()[3] for line in lines if f"pid={daemon.process.pid}," in line]
    return [tuple(each.rsplit(":", 1)) for each in mine]


def test_reliable_and_best_effort_nodes_get_the_reports_targets(start_daemon, listen, cleanup):
    nodes = listen(TOPIC), listen(TOPIC, reliability="BEST_EFFORT")
    daemon = start_daemon(*ROS)
    assert f"point clouds go to {TOPIC} in ROS domain 0, for this machine only" in daemon.log
    radar = cleanup(Radar(daemon))
    radar.until_heard(*nodes)
    report = radar.show(oracle.frame(target=9), time_ns=1_700_000_000_123_456_789)
    assert report["targets"]
    assert not radar.show(np.zeros((64, 8), np.complex64), time_ns=5)["targets"]
    for node in nodes:
        cloud = stamped(node, report["time_ns"])
        assert cloud.frame_id == "radar"
        assert cloud.points.dtype.names == ("x", "y", "z", "intensity", "velocity")
        assert_holds(cloud, report["targets"])
        assert len(stamped(node, 5).points) == 0
    daemon.process.terminate()
    assert daemon.wait() == 0


def test_node_gets_the_tracks_without_their_ghosts(start_daemon, listen, cleanup):
    node = listen("/thetamle/tracks")
    daemon = start_daemon("ros.enabled=true", "tracks.enabled=true", *haunted.SETTINGS)
    assert f"point clouds go to {TOPIC} and /thetamle/tracks in" in daemon.log
    radar = cleanup(Radar(daemon))
    radar.until_heard(node, time_ns=1, topic="before")
    for seq, frame in enumerate(haunted.frames()):
        report = radar.show(frame, time_ns=10**18 + seq * 10**8)
    assert [each.get("ghost_of") for each in report["tracks"]] == [None, 1]
    assert_holds_tracks(stamped(node, report["time_ns"]), report["tracks"])


def test_each_stream_has_its_names_in_the_chosen_domain(start_daemon, listen, cleanup):
    node = listen("/left/points", "/s2_b/points", ROS_DOMAIN_ID="7")
    names = "ros.topic=/{stream}/points", "ros.frame_id={stream}_link", "ros.velocity_field=Doppler"
    radar = cleanup(Radar(start_daemon(*ROS, *names, "ros.domain=7")))

    def heard():
        for stream in "left", "2 b":
            radar.show(oracle.frame(), topic=stream)
        return {(each.topic, each.frame_id) for each in node.clouds}

    wait_for(lambda: heard() == {("/left/points", "left_link"), ("/s2_b/points", "s2_b_link")})
    assert node.clouds[0].points.dtype.names[-1] == "Doppler"


def test_stopped_reader_holds_up_neither_detection_nor_another(start_daemon, listen, cleanup):
    stopped, other = listen(TOPIC), listen(TOPIC)
    daemon = start_daemon(*ROS, "detector.pfa=0.2")
    radar = cleanup(Radar(daemon))
    radar.until_heard(stopped, other)
    stopped.process.send_signal(signal.SIGSTOP)
    crowded = oracle.frame(ranges=4096)
    # More than a writer that waited for its readers would leave unacknowledged.
    for stamp_ns in range(80):
        report = radar.show(crowded, time_ns=stamp_ns)
    assert len(report["targets"]) > 400
    assert_holds(stamped(other, stamp_ns), report["targets"])
    assert daemon.metric("incidents_total", reason="point_cloud") == 0
    stopped.process.send_signal(signal.SIGCONT)
    radar.until_heard(stopped)


def test_default_is_closed_to_other_machines(start_daemon, other_machine, listen, cleanup):
    wide = '<General><Interfaces><NetworkInterface name="near"/></Interfaces></General>'
    daemon = start_daemon(*ROS, env=os.environ | {"CYCLONEDDS_URI": wide})
    assert "CYCLONEDDS_URI is ignored" in daemon.log
    hosts, ports = zip(*udp_sockets(daemon), strict=True)
    assert set(hosts) == {"127.0.0.1"}
    control = cleanup(socket.socket(type=socket.SOCK_DGRAM))
    control.bind((HERE, 0))
    knock = sys.executable, "-c", KNOCK, HERE, *ports, control.getsockname()[1]
    assert run(*other_machine, *knock).split() == ["closed"] * len(ports) + ["open"]
    as_ros_comes = listen(TOPIC, ROS_AUTOMATIC_DISCOVERY_RANGE="SUBNET")
    cleanup(Radar(daemon)).until_heard(as_ros_comes)


def test_another_interface_reaches_another_machine(start_daemon, other_machine, listen, cleanup):
    node = listen(TOPIC, machine=other_machine, ROS_AUTOMATIC_DISCOVERY_RANGE="SUBNET")
    daemon = start_daemon(*ROS, f"ros.interface={HERE}")
    assert f"for anyone on the network of {HERE}" in daemon.log
    radar = cleanup(Radar(daemon))
    radar.until_heard(node)
    report = radar.show(oracle.frame(target=9), time_ns=5)
    assert_holds(stamped(node, 5), report["targets"])


def test_ros_domain_id_that_differs_is_named(start_daemon, monkeypatch):
    monkeypatch.setenv("ROS_DOMAIN_ID", "7")
    assert "ROS_DOMAIN_ID=7 is ignored: set ros.domain" in start_daemon(*ROS).log
    assert "ROS_DOMAIN_ID" not in start_daemon(*ROS, "ros.domain=7").log


def test_cyclone_reader_hears_with_the_cure_in_the_log(start_daemon, other_machine, cleanup):
    daemon = start_daemon(*ROS)
    cure = re.search(r"rmw_cyclonedds.* CYCLONEDDS_URI='(.*)'", daemon.log)[1]
    program, environment = [sys.executable, "-c", CYCLONE], os.environ | {"CYCLONEDDS_URI": cure}
    reader = cleanup(Command(f"rt{TOPIC}", program=program, env=environment))
    radar = cleanup(Radar(daemon))
    wait_for(lambda: radar.show(oracle.frame()) and reader.output == "radar\n")


def test_cyclones_own_log_holds_up_nothing(other_machine, listen, cleanup, tmp_path):
    node = listen(TOPIC, machine=other_machine, ROS_AUTOMATIC_DISCOVERY_RANGE="SUBNET")
    daemon = cleanup(StalledDaemon(tmp_path, *ROS, f"ros.interface={HERE}")).ready()
    radar = cleanup(Radar(daemon))
    radar.until_heard(node)
    run("ip", "link", "set", "near", "down")  # Cyclone complains of each packet that it cannot send
    for _ in range(20):
        assert radar.show(oracle.frame())["tested"] == 64
    wait_for(lambda: "DDS reports a fault: ddsi_udp_conn_write" in daemon.read())


def test_interface_that_is_not_there_is_named():
    done = thetamle("run", *overriding(*ROS, "ros.interface=eth9"))
    assert done.returncode == 1
    assert "ros.interface: DDS cannot start on eth9" in done.stderr


def test_stock_profile_through_the_mock_board(recordings, start_daemon, listen, cleanup):
    node = listen(TOPIC)
    start_daemon(*cleanup(stock_board(recordings)), "ros.enabled=true")
    wait_for(lambda: len(node.clouds) >= 3)
    assert_shows_the_stock_boards_target(node.clouds[2])
