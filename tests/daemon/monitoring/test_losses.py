"""Every message and cell is counted once, and every loss is logged, but not too often."""

import threading

import numpy as np
import pytest

from support import oracle
from support.wire import message
from thetamle.core.messages import Frame
from thetamle.daemon.config.operation import Limits
from thetamle.daemon.config.schema import Config, DetectorSettings, SectorSettings
from thetamle.daemon.diagnostics.sdp_audit import Auditor
from thetamle.daemon.inputs.intake import Intake
from thetamle.daemon.inputs.wire import decode_message
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.processing.pipeline import Pipeline
from thetamle.daemon.transport.backlog import Backlog
from thetamle.daemon.transport.events import Received


def value(ledger, name, **labels):
    return ledger.metrics.registry.get_sample_value(f"thetamle_{name}", labels)


def admit(seqs, ranges=4):
    """Feed an intake; None stands for a message that cannot be read."""
    ledger, frame = Ledger(), oracle.frame(ranges=ranges)
    payloads = (b"?" if seq is None else message(frame, seq=seq) for seq in seqs)
    events = (decode_message([memoryview(b"a"), memoryview(each)]) for each in payloads)
    return ledger, list(Intake(ledger).admit(events))


@pytest.mark.parametrize(
    ("seqs", "missing", "dropped", "epochs"),
    [
        ([10, 11, 14], 2, 0, [0, 0, 0]),
        ([1, None, 3], 0, 1, [0, 0]),
        ([1, None, 5], 2, 1, [0, 0]),
        ([1, None, 2, 4], 1, 1, [0, 0, 0]),
        ([5, 5, 6], 0, 1, [0, 0]),
        ([5, 6, 0, 1], 0, 0, [0, 0, 1, 1]),
        ([0, 0], 0, 0, [0, 1]),
    ],
)
def test_gaps_repeats_and_restarts(seqs, missing, dropped, epochs):
    ledger, queued = admit(seqs)
    assert ledger.metrics.total("frames_received") == len(seqs)
    assert ledger.metrics.total("frames_missing") == missing
    assert ledger.metrics.total("frames_dropped") == dropped
    assert [arrival.epoch for arrival in queued] == epochs


@pytest.mark.parametrize(("limit_bytes", "kept"), [(250_000, [7, 8, 9]), (1, [9])])
def test_overload_drops_the_oldest(limit_bytes, kept):
    lost, (_, arrivals) = [], admit(range(10), ranges=1024)
    backlog = Backlog(limit_bytes, lambda old: lost.append(old.frame.seq), clock=lambda: 0)
    for arrival in arrivals:
        backlog.put([arrival])
    assert not backlog.wait_for_room(arrivals[0], timeout_s=0)
    assert [arrival.frame.seq for (arrival,) in iter(lambda: backlog.get(0), [])] == kept
    assert lost + kept == list(range(10))
    assert backlog.wait_for_room(arrivals[0], timeout_s=0)


def test_burst_is_served_whole_and_lasting_overload_only_fresh():
    now_s, lost, (_, (first,)) = [0.0], [], admit([0])
    backlog = Backlog(2**30, lost.append, patience_s=5, clock=lambda: now_s[0])

    def put_at(*times_s):
        for time_s in times_s:
            now_s[0] = time_s
            backlog.put([first._replace(received_s=time_s)])

    def get_all_at(time_s):
        now_s[0] = time_s
        return [arrival.received_s for (arrival,) in iter(lambda: backlog.get(0), [])]

    put_at(0, 1, 4)
    assert (get_all_at(60), lost) == ([0, 1, 4], [])
    put_at(60, 63, 65.9, 66, 66.1)
    assert (get_all_at(66.2), len(lost)) == ([66, 66.1], 3)
    put_at(70, 71)
    assert get_all_at(80) == [70, 71], "the overload ended when the queue ran empty"


@pytest.mark.parametrize(
    ("seq", "missing", "restarted"), [(6, 0, False), (9, 3, True), (5, 0, True), (0, 0, True)]
)
def test_new_connection_is_a_restart_unless_seq_runs_on(seq, missing, restarted):
    ledger, frame = Ledger(), oracle.frame(ranges=4)
    events = [Received("a", Frame(5, frame)), Received("a", Frame(seq, frame), connection=1)]
    before, after = Intake(ledger).admit(events)
    assert (before.epoch != after.epoch) == restarted
    assert ledger.metrics.total("frames_missing") == missing


def test_the_longest_silent_topic_makes_way():
    ledger, (cuts, secondary) = Ledger(), oracle.cells(0, 1)
    pipeline = Pipeline(Config(limits=Limits(streams=2)), ledger)
    halves = [Frame(0, cuts, half) for half in np.split(secondary, 2, axis=1)]
    visits = zip("abacab", (0, 0, 1, 0, 0, 1), strict=True)
    assert [pipeline.process(t, halves[n]).report.tested for t, n in visits] == [0, 0, 1, 0, 1, 0]
    assert value(ledger, "window_resets_total", reason="evicted") == 2
    assert value(ledger, "streams") == 2


def test_log_is_rate_limited_and_the_count_is_not(caplog):
    now_s = [0.0]
    ledger = Ledger(clock=lambda: now_s[0])
    for cause in ["same"] * 100 + [f"cause {n}" for n in range(100)]:
        ledger.drop("malformed", "two\nlines", cause)
    now_s[0] = 11.0
    ledger.drop("malformed", "two\nlines", "same")
    assert len(caplog.messages) == 21
    assert (
        caplog.messages[0]
        == caplog.messages[-1]
        == r"'two\nlines': dropped a frame (malformed): same"
    )
    assert ledger.metrics.total("frames_dropped") == 201


@pytest.mark.parametrize(("error", "disagreements"), [(0, 0), (1e-5, 1), (-1e-5, 1)])
def test_audit_notices_a_wrong_statistic_and_keeps_to_its_budget(error, disagreements, monkeypatch):
    class Stop(threading.Event):
        def wait(self, timeout):
            rests_s.append(timeout)
            self.set()

    frame, ledger, rests_s = Frame(0, oracle.frame(target=9)), Ledger(), []
    sectors = {"empty": SectorSettings(-1, 0.1), "occupied": SectorSettings()}
    processed = Pipeline(Config(sectors=sectors), Ledger()).process("a", frame)
    processed.result.statistic[1, 9] += error
    monkeypatch.setattr("time.thread_time", iter([5.0, 5.5]).__next__)
    auditor = Auditor(0.02, ledger)
    for _ in range(3):
        auditor.offer("a", processed)
    auditor.run(Stop())
    assert auditor.waiting == 0, "a busy auditor takes no more"
    assert rests_s == [pytest.approx(24.5)]
    assert value(ledger, "sdp_audits_total") == 1
    assert value(ledger, "sdp_audit_disagreements_total") == disagreements


def test_effective_k_is_the_lowest_streams_until_that_one_is_forgotten():
    ledger, clutter = Ledger(), oracle.frame(ranges=4000)
    pipeline = Pipeline(Config(limits=Limits(streams=2)), ledger)
    assert value(ledger, "effective_secondary") == 32
    pipeline.process("correlated", Frame(0, clutter.repeat(2, axis=0)))
    pipeline.process("good", Frame(0, clutter))
    assert value(ledger, "effective_secondary") < 18
    pipeline.process("new", Frame(0, clutter))
    assert value(ledger, "effective_secondary") > 27


def test_alarm_rate_forgets_the_past():
    ledger, clutter = Ledger(), oracle.frame(ranges=4000)
    pipeline = Pipeline(Config(detector=DetectorSettings(pfa=0.05)), ledger)
    pipeline.process("a", Frame(0, clutter.repeat(2, axis=0)))
    assert value(ledger, "alarm_rate") > 2 * 0.05
    for seq in range(1, 12):
        pipeline.process("a", Frame(seq, oracle.frame(seq, ranges=4000)))
    assert value(ledger, "alarm_rate") == pytest.approx(0.05, rel=0.15)


@pytest.mark.slow
def test_joint_alarm_rate_is_that_of_the_false_alarms_among_echoes():
    ledger, rng = Ledger(), np.random.default_rng(0)
    pipeline = Pipeline(Config(detector=DetectorSettings(pfa=2e-4, method="joint")), ledger)
    for seq in range(100):
        cube = rng.standard_normal((32, 256, 16)).view(complex)
        cube[10:13, np.arange(256) % 32 < 3] += 30 * oracle.steer(1.2, 8)
        cube[0, 16::32] += 1.3 * oracle.steer(1.2, 8)  # and these barely pass
        pipeline.process("a", Frame(seq, cube))
    assert value(ledger, "detections_total") / value(ledger, "cells_tested_total") > 10 * 2e-4
    assert 0.5 < value(ledger, "alarm_rate") / 2e-4 < 2


def test_room_to_grow_does_not_lock_another_stream_out():
    pipeline, (cuts, secondary) = (
        Pipeline(Config(limits=Limits(window_bytes=10**6)), Ledger()),
        oracle.cells(0, 1),
    )
    for cell in range(140):
        pipeline.process("a", Frame(cell, cuts, secondary, cell))
    assert pipeline.process("b", Frame(0, cuts, secondary)).report.tested == 1
