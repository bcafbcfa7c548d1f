"""Input past a limit is refused and the next frame served; a slow client holds up nothing."""

import itertools
import re
import socket
import struct
import time
from pathlib import Path

import numpy as np
import pytest
import zmq

from support import oracle
from support.processes import PATIENCE_S, get, wait_for
from support.wire import Peer
from thetamle.daemon.client import Publisher, Subscriber


def address_of(endpoint):
    return "127.0.0.1", int(endpoint.rpartition(":")[2])


def peak_bytes(daemon, field="VmHWM"):
    status = Path(f"/proc/{daemon.process.pid}/status").read_text()
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", status)[1])


@pytest.mark.parametrize(
    ("limit", "snapshots", "secondary", "reason", "cause"),
    [
        ("message_bytes=100000", (2000, 8), None, "limit", "and limits.message_bytes = 100000"),
        ("cells=1000", (4, 251, 8), None, "limit", "1004 cells, and limits.cells = 1000"),
        ("window_bytes=1000000", (1000, 8), b"", "limit", "1000000 of limits.window_bytes"),
        ("cells=1000", (64, 257), None, "malformed", "must end in 1 to 256 channels"),
    ],
)
def test_frame_past_a_limit_costs_only_itself(
    start_daemon, cleanup, limit, snapshots, secondary, reason, cause
):
    daemon = start_daemon(f"limits.{limit}")
    peer = cleanup(Peer(daemon))
    peer.ask(oracle.frame(), seq=0)
    peer.send(np.ones(snapshots, np.complex64), secondary, seq=1)
    report = peer.ask(oracle.frame(target=9), seq=2)
    assert (report["seq"], report["output_seq"], report["detections"][0]["cell"]) == (2, 1, 9)
    assert daemon.metric("frames_dropped_total", reason=reason) == 1
    assert daemon.metric("frames_missing_total") == daemon.metric("window_bytes") == 0
    assert daemon.logged(cause)


def test_enormous_message_is_never_allocated_and_the_daemon_connects_again(start_daemon, cleanup):
    server = cleanup(socket.create_server(("127.0.0.1", 0)))
    endpoint = f"tcp://127.0.0.1:{server.getsockname()[1]}"
    daemon = start_daemon(f"input.endpoint={endpoint}", "input.bind=false")
    before = peak_bytes(daemon, "VmPeak")
    with server, server.accept()[0] as link:
        greeting = b"\xff" + bytes(8) + b"\x7f\3\0" + b"NULL".ljust(52, b"\0")
        ready = b"\5READY\x0bSocket-Type\0\0\0\3PUB"
        link.sendall(greeting + bytes([4, len(ready)]) + ready)
        link.settimeout(PATIENCE_S)
        while not link.recv(999).endswith(b"\0\1\1"):
            pass  # until its subscription
        link.sendall(b"\1\1a" + b"\2" + struct.pack(">Q", 2**32))  # a topic, and a 4 GiB promise
        while link.recv(999):
            pass
    with Publisher(endpoint) as front_end:
        assert front_end.wait_for_subscriber(PATIENCE_S)
        front_end.send(oracle.frame())
        wait_for(lambda: daemon.metric("frames_processed_total"))
    assert peak_bytes(daemon, "VmPeak") - before < 2**31
    assert daemon.logged("far over the size limit")


def test_new_topics_cannot_push_out_active_ones_and_add_no_series(start_daemon, cleanup):
    daemon = start_daemon("limits.streams=2", "input.silence_s=inf")
    peer, (cuts, secondary) = cleanup(Peer(daemon)), oracle.cells(0, 2)
    series = get(f"{daemon.url}/metrics")[1].count("\n")
    for topic in "ab":
        peer.ask(cuts, secondary[:, :31], topic=topic)
    for number in range(300):
        peer.send(cuts, secondary, topic=f"invented {number}")
    assert peer.ask(cuts, secondary[:, 31:], topic="a", seq=1)["tested"] == 2
    assert daemon.metric("frames_dropped_total", reason="limit") == 300
    assert get(f"{daemon.url}/metrics")[1].count("\n") == series
    assert 0 < daemon.logged("limits.streams = 2 other topics are active") <= 40


@pytest.mark.parametrize("limit", ["streams=1", "window_bytes=400000"])
@pytest.mark.parametrize(("silence_s", "served"), [("inf", False), (0.1, True)])
def test_streams_share_the_limits_and_a_silent_one_makes_way(
    start_daemon, cleanup, limit, silence_s, served
):
    daemon = start_daemon(f"limits.{limit}", f"input.silence_s={silence_s}")
    peer, (cuts, secondary) = cleanup(Peer(daemon)), oracle.cells(0, 64)
    peer.ask(cuts, secondary, topic="old")
    held = daemon.metric("window_bytes")
    assert secondary.nbytes < held < 400_000
    time.sleep(0.2)
    peer.send(cuts, secondary, topic="new")
    if served:
        assert peer.receive()[0] == "new"
    else:
        wait_for(lambda: daemon.metric("frames_dropped_total", reason="limit"))
    assert daemon.metric("window_resets_total", reason="evicted") == served
    assert daemon.metric("window_bytes") == held


def test_every_frame_of_a_flood_is_accounted_for(start_daemon, cleanup):
    daemon = start_daemon("input.queue_bytes=2000000")
    frame = oracle.frame(ranges=4096)
    with Publisher(daemon.input_endpoint, bind=False, queue_frames=4) as front_end:
        assert front_end.wait_for_subscriber(PATIENCE_S)
        while not all(
            daemon.metric(f"frames_{name}_total") for name in ("dropped", "missing", "processed")
        ):
            for _ in range(200):
                front_end.send(frame)

        def settled():
            sent = front_end.send(frame) + 1  # shows the gap before it
            time.sleep(0.5)
            fates = "processed", "dropped", "missing"
            return sum(daemon.metric(f"frames_{fate}_total") for fate in fates) == sent

        wait_for(settled)
    assert daemon.metric("frames_dropped_total") == daemon.metric(
        "frames_dropped_total", reason="overload"
    )


@pytest.mark.long
def test_stalled_reader_holds_up_nobody_and_can_count_its_losses(start_daemon, cleanup, tmp_path):
    daemon = start_daemon(f"output.endpoint=ipc://{tmp_path}/out")  # the kernel holds less of IPC
    stalled, peer = cleanup(Subscriber(daemon.output_endpoint)), cleanup(Peer(daemon))
    frame, seqs = oracle.frame(ranges=1), itertools.count()

    def ask():
        seq = next(seqs)
        assert peer.ask(frame, seq=seq, topic="long" * 250)["output_seq"] == seq

    def read():
        while True:
            try:
                return stalled.receive(0.1)[1].output_seq
            except TimeoutError:
                ask()

    first = read()
    for _ in range(3600):  # more than the queues at both ends hold
        ask()
    seen = [first]
    while not stalled.lost:
        seen.append(read())
    assert len(seen) + stalled.lost == seen[-1] - first + 1


def test_reader_cannot_hold_back_more_than_the_byte_limit(start_daemon, cleanup):
    daemon = start_daemon("detector.threshold=0.01", "output.queue_bytes=2000000")
    context = cleanup(zmq.Context())
    stalled = cleanup(context.socket(zmq.SUB))
    stalled.rcvhwm, stalled.linger = 1, 0
    stalled.subscribe(b"")
    stalled.connect(daemon.output_endpoint)
    front_end = cleanup(Publisher(daemon.input_endpoint, bind=False))
    assert front_end.wait_for_subscriber(PATIENCE_S)

    def abandoned():
        seq = front_end.send(oracle.frame(ranges=4000))  # a report of about 1 MB
        wait_for(lambda: daemon.metric("frames_processed_total") > seq)
        assert seq < 100
        return daemon.metric("connections_ended_total", link="output", reason="abandoned")

    wait_for(abandoned)
    daemon.wait_for_log("a reader fell output.queue_bytes behind")
    peer = cleanup(Peer(daemon))
    peer.send(oracle.frame(), topic="next")
    while (answer := peer.receive())[0] != "next":
        pass  # the last large report may still have been on its way
    assert answer[1]["tested"] == 64


def test_stalled_scrapes_hold_up_nothing(start_daemon, cleanup):
    daemon = start_daemon()
    half_asked, never_read = b"GET /metr", b"GET /metrics HTTP/1.1\r\nHost: a\r\n\r\n" * 20
    for request in (b"", half_asked, never_read) * 20:
        cleanup(socket.create_connection(address_of(daemon.url))).sendall(request)
    assert cleanup(Peer(daemon)).ask(oracle.frame())["tested"] == 64
    assert daemon.metric("frames_processed_total") == 1
