"""Small messages that are tested together get the answers that they would get alone."""

import msgspec
import numpy as np
import pytest

from support import oracle
from support.processes import PATIENCE_S
from support.wire import Peer
from thetamle.core.messages import Frame
from thetamle.daemon.client import Publisher, Subscriber
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.processing.pipeline import Pipeline
from thetamle.daemon.runtime.publishing import in_batches
from thetamle.daemon.transport.backlog import Arrival, Backlog

SECTORS = [f"sectors.{name}.{key}" for name in "ab" for key in ("theta_rad=1", "beta_rad=0.5")]


def arrival(seq, first_cell, topic="a", cells=1, new=1, epoch=0):
    secondary = np.zeros((cells, new, 8), np.complex64) if new else None
    frame = Frame(seq, np.zeros((cells, 8), np.complex64), secondary, first_cell)
    return Arrival(topic, frame, epoch, 100, 0.0)


def seqs(batches):
    return [[each.frame.seq for each in batch] for batch in batches]


def assert_alike(reports, expected):
    for report, wanted in zip(*map(msgspec.to_builtins, (reports, expected)), strict=True):
        for key in ("detections", "targets"):
            assert report.pop(key) == [pytest.approx(each, abs=1e-4) for each in wanted.pop(key)]
        assert report == wanted


@pytest.mark.parametrize(
    ("third", "expected"),
    [
        ({"first_cell": 9}, [[0, 1, 2, 3]]),
        ({"first_cell": 0}, [[0, 1], [2, 3]]),
        ({"first_cell": 9, "topic": "b"}, [[0, 1, 3], [2]]),
        ({"first_cell": 9, "cells": 2}, [[0, 1], [2], [3]]),
        ({"first_cell": 9, "new": 2}, [[0, 1], [2], [3]]),
        ({"first_cell": 9, "new": 0}, [[0, 1], [2], [3]]),
        ({"first_cell": 9, "epoch": 1}, [[0, 1], [2], [3]]),
    ],
)
def test_batch_is_one_topic_and_shape_with_no_cell_twice(third, expected):
    arrivals = [arrival(0, 0), arrival(1, 1), arrival(2, **third), arrival(3, 3)]
    assert seqs(in_batches(arrivals)) == expected


def test_backlog_hands_over_only_small_frames_together():
    backlog = Backlog(2**30, pytest.fail, clock=lambda: 0)
    sizes = [{"cells": 400}] * 3 + [{"new": 0}, {"cells": 2000}, {}, {}]
    backlog.put([arrival(seq, 0, **size) for seq, size in enumerate(sizes)])
    assert seqs(iter(lambda: backlog.get(0), [])) == [[0, 1], [2], [3], [4], [5, 6]]
    assert backlog.size_bytes == 0


def test_backlog_hands_over_at_most_512_frames_at_once():
    backlog = Backlog(2**30, pytest.fail, clock=lambda: 0)
    backlog.put([arrival(seq, seq) for seq in range(1100)])
    assert list(map(len, iter(lambda: backlog.get(0), []))) == [512, 512, 76]


@pytest.mark.parametrize("shape", [(1,), (3,), (2, 3)])
def test_batch_gives_each_frame_its_own_report(shape):
    config = load_config(None, [*SECTORS, "detector.pfa=0.2", "frontend.range_step_m=2"])
    alone, together, found = Pipeline(config, Ledger()), Pipeline(config, Ledger()), 0
    for sweep in range(3):
        cuts, secondary = oracle.cells(sweep, 30 * np.prod(shape))
        cuts[5] = np.nan
        parts = zip(cuts.reshape(30, *shape, 8), secondary.reshape(30, *shape, 32, 8), strict=True)
        frames = [
            Frame(30 * sweep + n, cut, windows[..., :16, :], (7 * n % 30) * shape[-1], time_ns=n)
            for n, (cut, windows) in enumerate(parts)
        ]
        expected = [alone.process("a", frame).report for frame in frames]
        assert_alike(together.process("a", *frames).reports, expected)
        found += sum(len(each.targets) for each in expected)
    assert found > 5


def test_burst_of_one_cell_messages_is_answered_whole_and_in_order(start_daemon, cleanup):
    daemon, alone = (
        start_daemon("detector.pfa=0.05"),
        Pipeline(load_config(None, ["detector.pfa=0.05"]), Ledger()),
    )
    reader = cleanup(Subscriber(daemon.output_endpoint))
    front_end = cleanup(Publisher(daemon.input_endpoint, bind=False))
    assert front_end.wait_for_subscriber(PATIENCE_S)
    cuts, secondary = oracle.cells(0, 900, secondary=9)
    frames = [Frame(n, cuts[[n]], secondary[[n]], n % 50, n) for n in range(900)]
    for each in frames:
        front_end.send(each.snapshots, each.secondary, first_cell=each.first_cell, time_ns=each.seq)
    reports = [reader.receive(PATIENCE_S)[1] for _ in frames]
    assert_alike(reports, [alone.process("radar", frame).report for frame in frames])
    assert daemon.metric("frames_processed_total") == 900
    assert daemon.metric("stage_seconds_count", stage="detect") == 900


def test_prompt_reader_gets_every_report_of_the_largest_batches(start_daemon, cleanup):
    daemon, (cuts, secondary) = start_daemon(), oracle.cells(0, 1, secondary=1)
    reader = cleanup(Subscriber(daemon.output_endpoint))
    front_end = cleanup(Publisher(daemon.input_endpoint, bind=False))
    assert front_end.wait_for_subscriber(PATIENCE_S)
    front_end.send(*oracle.cells(0, 4096))  # the others pile up behind it
    for cell in range(2000):
        front_end.send(cuts, secondary, first_cell=cell)
    assert [reader.receive(PATIENCE_S)[1].output_seq for _ in range(2001)] == list(range(2001))


def test_cells_past_the_memory_limit_do_not_cost_the_others_of_their_batch(start_daemon, cleanup):
    daemon, (cuts, secondary) = start_daemon("limits.window_bytes=110000"), oracle.cells(0, 1)
    peer = cleanup(Peer(daemon))
    for seq in range(201):
        peer.send(
            cuts.astype(np.complex64), secondary.astype(np.complex64), seq=seq, first_cell=seq % 100
        )
    fitting = [*range(40), *range(100, 140), 200]
    assert [peer.receive()[1]["seq"] for _ in fitting] == fitting
    assert daemon.metric("frames_dropped_total", reason="limit") == 120


def test_batch_has_the_shape_of_its_messages():
    ledger, (cuts, secondary) = Ledger(), oracle.cells(0, 3)
    pipeline = Pipeline(load_config(None, ["frontend.channels=0,1,2,3"]), ledger)
    first, *others = (Frame(n, cuts[[n]], secondary[[n]], first_cell=n) for n in range(3))
    for frames in [first], others, [first]:
        pipeline.process("a", *frames)
    assert ledger.metrics.total("incidents") == 0


def test_each_taker_gets_only_its_own_topics_in_order():
    backlog = Backlog(2**20, pytest.fail)
    frames = (Frame(seq, oracle.frame(ranges=8)) for seq in range(5))
    backlog.put([Arrival(*each, 0, 0, 0.0) for each in zip("ababc", frames, strict=True)])
    taken = [[each.frame.seq for each in backlog.get(0, "b".__eq__)] for _ in range(3)]
    assert (taken, len(backlog)) == ([[1], [3], []], 3)
