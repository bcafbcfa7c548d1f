"""No sender's, process's or page's data are taken for another's."""

import configparser
import os
import socket
import stat
import tempfile
from pathlib import Path

import numpy as np
import pytest

from support import ROOT, oracle, radars
from support.processes import PATIENCE_S, Command, Daemon, get, program, wait_for
from support.wire import Peer
from thetamle.daemon.client import Publisher

TWO = "two front ends send"


def send_and_wait(daemon, send):
    """So that two sockets' messages come in the order of the test."""
    before = daemon.metric("frames_received_total") + daemon.metric("packets_dropped_total")
    send()
    wait_for(
        lambda: (
            daemon.metric("frames_received_total") + daemon.metric("packets_dropped_total") > before
        )
    )


@pytest.mark.parametrize("ahead", [0, 1000])
def test_two_front_ends_on_one_topic_are_named_and_the_first_is_served(
    start_daemon, cleanup, ahead
):
    daemon = start_daemon("input.silence_s=inf")
    first, second = cleanup(Peer(daemon)), cleanup(Peer(daemon))
    cuts, secondary = oracle.cells(0, 4, secondary=8)
    for seq in range(8):
        report = first.ask(cuts, secondary, seq=seq)
        assert report["seq"] == seq
        send_and_wait(daemon, lambda seq=seq: second.send(cuts, secondary, seq=ahead + seq))
        if not seq:
            first.receive()  # it might have been the first's successor
    assert report["tested"] == 4
    wait_for(lambda: daemon.metric("frames_dropped_total", reason="shared_topic") == 7)
    assert (daemon.metric("frames_dropped_total"), daemon.metric("frames_missing_total")) == (7, 0)
    assert daemon.logged(f"'radar': dropped a frame (shared_topic): {TWO}")

    first.front_end.close()
    wait_for(lambda: daemon.metric("connections_ended_total", link="input"))
    second.send(cuts, secondary, seq=5000)
    while second.receive()[1]["seq"] != 5000:
        pass


def test_new_socket_takes_over_from_one_that_was_left_open(start_daemon, cleanup):
    daemon = start_daemon()
    for _ in range(3):
        peer = cleanup(Peer(daemon))
        assert [peer.ask(oracle.frame(), seq=seq)["seq"] for seq in range(2)] == [0, 1]
    assert TWO not in daemon.log


def test_two_flowgraphs_on_one_key_do_not_mix(start_daemon, cleanup):
    daemon = start_daemon("input.kind=gnuradio", "input.shape=64,8", "input.silence_s=inf")
    first, second = cleanup(Peer(daemon)), cleanup(Peer(daemon))
    stream = np.concatenate([oracle.frame(target=9)] * 2)
    send_and_wait(daemon, lambda: first.front_end.send(stream[:96].tobytes()))
    send_and_wait(daemon, lambda: second.front_end.send(oracle.frame(target=5)[:40].tobytes()))
    first.front_end.send(stream[96:].tobytes())
    reports = [first.receive()[1] for _ in range(2)]
    assert reports[0]["detections"] == reports[1]["detections"] != []
    assert daemon.metric("packets_dropped_total", reason="shared_topic") == 1
    daemon.wait_for_log(TWO)


def test_two_cards_on_one_port_are_named(start_daemon, cleanup, tmp_path):
    (tmp_path / "a.cfg").write_text(radars.CFG)
    link = "input.kind=dca1000", "input.endpoint=udp://127.0.0.1:0", "input.silence_s=inf"
    daemon = start_daemon(*link, f"frontend.mmwave_cfg={tmp_path / 'a.cfg'}")
    address = "127.0.0.1", int(daemon.input_endpoint.rpartition(":")[2])
    cards = [cleanup(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(2)]
    for packet in radars.packets(radars.lvds(radars.fmcw()))[:10]:
        for card in cards:
            card.sendto(radars.datagram(*packet), address)
    wait_for(lambda: daemon.metric("packets_dropped_total", reason="shared_topic") == 9)
    daemon.wait_for_log(TWO)


def test_front_end_that_stops_is_no_cause_for_a_warning(start_daemon):
    with Publisher("tcp://127.0.0.1:0") as front_end:
        link = f"input.endpoint={front_end.endpoint}", "input.bind=false", "input.silence_s=inf"
        daemon = start_daemon(*link)
        assert front_end.wait_for_subscriber(PATIENCE_S)
    daemon.wait_for_log("a connection of the input ended")
    with Publisher(front_end.endpoint) as again:
        assert again.wait_for_subscriber(PATIENCE_S)
    assert "WARNING" not in daemon.log
    assert "size limit" not in daemon.log


@pytest.fixture
def short_folder():
    """A socket's path has at most 107 characters."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


@pytest.mark.parametrize("key", ["input.endpoint", "output.endpoint"])
def test_bind_takes_no_live_socket_and_only_a_dead_one(start_daemon, cleanup, short_folder, key):
    setting = f"{key}=ipc://{short_folder}/a"
    first, second = start_daemon(setting, "input.silence_s=inf"), cleanup(Daemon(setting))
    assert second.wait() == 1
    said = f"error: {key}: cannot bind ipc://{short_folder}/a: Address already in use. Stop the"
    assert second.log.startswith(said)
    assert cleanup(Peer(first)).ask(oracle.frame())["tested"] == 64
    assert "WARNING" not in first.log
    first.process.kill()
    first.wait()
    start_daemon(setting)


@pytest.mark.parametrize("name", ["notes.txt", "@notes"])
def test_bind_deletes_no_file(cleanup, short_folder, name):
    (short_folder / name).write_text("keep")
    daemon = cleanup(Daemon(f"output.endpoint=ipc://{name}", cwd=short_folder))
    assert daemon.wait_for_log("not a socket|ready")[0] == "not a socket"
    assert (short_folder / name).read_text() == "keep"


def test_members_of_the_units_group_can_use_its_sockets(start_daemon, short_folder):
    unit = configparser.ConfigParser(strict=False, interpolation=None)
    unit.read(ROOT / "deploy/systemd/thetamle.service")
    service = unit["Service"]
    short_folder.chmod(int(service.get("RuntimeDirectoryMode", "0755"), 8))
    start_daemon(f"output.endpoint=ipc://{short_folder}/a", umask=int(service["UMask"], 8))
    mode = (short_folder / "a").stat().st_mode
    assert (mode & stat.S_IWGRP, mode & stat.S_IWOTH) == (stat.S_IWGRP, 0)
    assert service["Group"] in (ROOT / "docs/operations.md").read_text()
    if os.geteuid() == 0:  # only root can become others
        script = f"import socket; socket.socket(socket.AF_UNIX).connect('{short_folder}/a')"
        for group, status in (os.getegid(), 0), (54321, 1):
            user = "--reuid=54321", f"--regid={group}", "--clear-groups"
            command = [program("setpriv", "util-linux"), *user, "/usr/bin/python3", "-c", script]
            with Command(program=command, cwd="/") as client:
                assert client.wait() == status, client.log


def test_console_is_not_served_to_a_foreign_host(start_daemon):
    daemon = start_daemon("http.allowed_hosts=Radar.Example.org,proxy:8443")
    for host in "evil.example", "evil.example:9555", "localhost.evil.example", "127.0.0.1.evil", "":
        for path in "/", "/console/state", "/console/why", "/console/main.js":
            status, text = get(daemon.url + path, Host=host)
            assert (status, "http.allowed_hosts" in text) == (403, True)
        assert [get(daemon.url + path, Host=host)[0] for path in ("/metrics", "/healthz")] == [
            200
        ] * 2
        assert get(f"{daemon.url}/readyz", Host=host)[0] in (200, 503)
    own = "localhost:1", "127.0.0.1", "[::1]:9555", "192.0.2.7:80", socket.gethostname()
    for host in *own, "radar.example.org.", "PROXY:443":
        assert get(f"{daemon.url}/console/state", Host=host)[0] == 200, host
    assert daemon.metric("incidents_total", reason="foreign_host") == 20
    assert daemon.logged("'evil.example', which is not in http.allowed_hosts")
    assert get(start_daemon("http.allowed_hosts=*").url, Host="any.example")[0] == 200


def test_foreign_host_is_refused_by_default(start_daemon):
    assert get(f"{start_daemon().url}/console/state", Host="evil.example")[0] == 403
