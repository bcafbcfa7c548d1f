"""Workers in network namespaces of their own, on a bridge. test_cluster.py runs this file."""

import itertools
import os
import signal
import subprocess
from pathlib import Path

import pytest

from support import haunted
from support.cluster import Dask, freeze
from support.processes import get, wait_for
from support.wire import Peer

assert os.environ.get("THETAMLE_ISOLATED"), "these tests change the network that they run in"

BRIDGE, MACHINE_NUMBERS = "10.77.0.1", itertools.count(2)
SETTINGS = *haunted.SETTINGS, "tracks.enabled=true", "frontend.frame_period_s=0.1"
WALKED = 12  # frames, by which the walker has a track


def ip(command):
    subprocess.run(["ip", *command.split()], check=True)


@pytest.fixture(scope="module", autouse=True)
def _network():
    subprocess.run(["mount", "-t", "tmpfs", "none", "/run"], check=True)  # for `ip netns`
    ip("link set lo up")
    ip("link add name bridge0 address 02:00:00:00:00:01 type bridge")  # or it takes a cable's
    ip(f"address add {BRIDGE}/24 dev bridge0")
    ip("link set bridge0 up")


def start_machine(dask):
    """A worker that has a namespace, and a cable to the bridge."""
    number = next(MACHINE_NUMBERS)
    name, host, cable = f"machine{number}", f"10.77.0.{number}", f"cable{number}"
    ip(f"netns add {name}")
    ip(f"link add name {cable} type veth peer name eth0 netns {name}")
    ip(f"link set {cable} master bridge0 up")
    within = "nsenter", f"--net=/run/netns/{name}"
    for command in "link set lo up", f"address add {host}/24 dev eth0", "link set eth0 up":
        subprocess.run([*within, "ip", *command.split()], check=True)
    (worker,) = dask.start_workers(host=host, within=within)
    worker.cable = cable
    return worker


def bytes_on(cable):
    """Those from the worker, and those to it."""
    fields = Path("/proc/net/dev").read_text().partition(f"{cable}:")[2].split()
    return int(fields[0]), int(fields[8])


FAULTS = {
    "killed": lambda worker: worker.process.kill(),
    "hung": lambda worker: worker.process.send_signal(signal.SIGSTOP),
    "cut off": lambda worker: ip(f"link set {worker.cable} down"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_streams_of_a_lost_worker_move_and_are_counted(start_daemon, cleanup, fault):
    dask = cleanup(Dask(BRIDGE))
    dask.start_scheduler()
    victim, survivor = start_machine(dask), start_machine(dask)
    daemon = start_daemon(*SETTINGS, dask.setting, "cluster.timeout_s=5", "input.silence_s=inf")
    peer, alone = cleanup(Peer(daemon)), cleanup(Peer(start_daemon(*SETTINGS)))
    frames, before = haunted.frames(), bytes_on(victim.cable)

    def is_as_alone(topic, seq):
        for each in peer, alone:
            each.send(frames[seq], topic=topic, seq=seq)
        ours = peer.receive()
        assert ours == alone.receive()
        return ours[1]

    for seq in range(WALKED):
        last, _ = is_as_alone("moves", seq), is_as_alone("stays", seq)
    old_ids = {track["id"] for track in last["tracks"]}
    assert old_ids
    assert daemon.metric("tracks") == 2 * len(old_ids)
    back, out = (now - then for now, then in zip(bytes_on(victim.cable), before, strict=True))
    assert 1 < out / frames[:WALKED].nbytes < 1.2, "it is sent one stream, and once"
    assert back < out / 10

    # It is stopped first, so that it is sure to hold a frame, and the other stream goes on.
    freeze(victim)
    peer.send(frames[WALKED], topic="moves", seq=WALKED)
    is_as_alone("stays", WALKED)
    assert not daemon.metric("incidents_total", reason="worker_lost")
    FAULTS[fault](victim)
    if fault == "cut off":
        victim.process.send_signal(signal.SIGCONT)
    wait_for(lambda: daemon.metric("incidents_total", reason="worker_lost"))
    # If it fell silent between two frames, then that frame has waited, and is the first to move.
    wait_for(lambda: daemon.metric("frames_received_total") == settled(daemon))
    lost = daemon.metric("frames_dropped_total", reason="cluster")
    moved = [] if lost else [peer.receive()[1]]
    for seq in range(WALKED + 1, len(frames)):
        moved.append(peer.ask(frames[seq], topic="moves", seq=seq))
        is_as_alone("stays", seq)

    assert len(moved) + lost == len(frames) - WALKED
    assert [each["output_seq"] for each in moved] == [*range(WALKED, WALKED + len(moved))]
    new_ids = {track["id"] for each in moved for track in each["tracks"]}
    assert min(new_ids) == max(old_ids) + 1
    assert daemon.metric("frames_received_total") == settled(daemon)
    assert daemon.metric("frames_dropped_total") == lost
    assert daemon.metric("window_resets_total") == 1
    assert daemon.metric("window_resets_total", reason="moved") == 1
    assert daemon.metric("incidents_total", reason="worker_lost") == 1
    assert daemon.metric("streams") == 2
    assert daemon.logged(f"the worker {victim.address} is lost, with 1 stream(s)")
    assert daemon.logged(f"has moved from {victim.address} to {survivor.address}")
    assert get(f"{daemon.url}/readyz")[0] == 200


def settled(daemon):
    return daemon.metric("frames_processed_total") + daemon.metric("frames_dropped_total")


def test_worker_that_was_cut_off_starts_the_stream_afresh(start_daemon, cleanup):
    dask = cleanup(Dask(BRIDGE))
    dask.start_scheduler()
    worker = start_machine(dask)
    daemon = start_daemon(*SETTINGS, dask.setting, "cluster.timeout_s=3", "input.silence_s=inf")
    peer, frames = cleanup(Peer(daemon)), haunted.frames()
    *_, last = (peer.ask(frames[seq], seq=seq) for seq in range(WALKED))

    FAULTS["cut off"](worker)
    peer.send(frames[WALKED], seq=WALKED)
    wait_for(lambda: daemon.metric("frames_dropped_total", reason="cluster") == 1)
    assert get(f"{daemon.url}/readyz")[0] == 503
    assert [daemon.metric(name) for name in ("streams", "tracks", "window_bytes")] == [0, 0, 0]

    ip(f"link set {worker.cable} up")
    wait_for(lambda: get(f"{daemon.url}/readyz")[0] == 200)
    later = [peer.ask(frames[seq], seq=seq) for seq in range(WALKED + 1, len(frames))]
    ids = {track["id"] for each in later for track in each["tracks"]}
    assert min(ids) > max(track["id"] for track in last["tracks"])
