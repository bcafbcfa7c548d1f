"""Every message and cell is counted once, and every loss is logged, but not too often."""

import threading

import numpy as np
import pytest

from support import oracle
from support.wire import message
from thetamle.core import Detector, Sector, Window
from thetamle.core.messages import Frame
from thetamle.daemon import topics
from thetamle.daemon.audit import Auditor
from thetamle.daemon.config.schema import Config, DetectorSettings
from thetamle.daemon.inputs.wire import decode_message
from thetamle.daemon.ledger import Ledger
from thetamle.daemon.pipeline import Pipeline
from thetamle.daemon.transport.backlog import Backlog
from thetamle.daemon.transport.intake import Intake

SECTOR = Sector(np.pi / 3, np.pi / 6)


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
    backlog, (_, arrivals) = Backlog(limit_bytes), admit(range(10), ranges=1024)
    lost = [old.frame.seq for arrival in arrivals for old in backlog.put(arrival)]
    assert not backlog.wait_for_room(arrivals[0], timeout_s=0)
    assert [arrival.frame.seq for arrival in iter(lambda: backlog.get(0), None)] == kept
    assert lost + kept == list(range(10))
    assert backlog.wait_for_room(arrivals[0], timeout_s=0)


def test_the_longest_silent_topic_makes_way(monkeypatch):
    monkeypatch.setattr(topics, "MAX_STREAMS", 2)
    ledger, (cuts, secondary) = Ledger(), oracle.cells(0, 1)
    pipeline = Pipeline(Config(), ledger)
    halves = [Frame(0, cuts, half) for half in np.split(secondary, 2, axis=1)]
    visits = zip("abacab", (0, 0, 1, 0, 0, 1), strict=True)
    assert [pipeline.process(t, halves[n])[0].tested for t, n in visits] == [0, 0, 1, 0, 1, 0]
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
def test_audit_notices_a_wrong_statistic_and_keeps_to_its_budget(error, disagreements):
    class Stop(threading.Event):
        def wait(self, timeout):
            rests_s.append(timeout)
            self.set()

    frame, ledger, rests_s = Frame(0, oracle.frame(target=9)), Ledger(), []
    sectors = {"empty": Sector(-1, 0.1), "occupied": SECTOR}
    result = Detector(sectors).scan(frame.snapshots, Window())
    result.statistic[1, 9] += error
    auditor = Auditor(list(sectors.values()), 0.02, ledger, cpu_clock=iter([5.0, 5.5]).__next__)
    for _ in range(3):
        auditor.offer("a", frame, result)
    auditor.run(Stop())
    assert auditor._samples.empty(), "a busy auditor takes no more"
    assert rests_s == [pytest.approx(24.5)]
    assert value(ledger, "sdp_audits_total") == 1
    assert value(ledger, "sdp_audit_disagreements_total") == disagreements


def test_effective_k_is_the_lowest_streams_until_that_one_is_forgotten(monkeypatch):
    monkeypatch.setattr(topics, "MAX_STREAMS", 2)
    ledger, clutter = Ledger(), oracle.frame(ranges=4000)
    pipeline = Pipeline(Config(), ledger)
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
