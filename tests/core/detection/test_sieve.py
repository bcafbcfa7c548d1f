"""Screening saves work, and changes no decision. benchmarks/sieve.py tries far more cells."""

import numpy as np
import pytest

from support import oracle, scenes, shortcut
from thetamle.core import Detector, Sector, Stream, Window
from thetamle.core.detection import sieve
from thetamle.core.messages import Frame
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.processing.pipeline import Pipeline


@pytest.mark.slow
@pytest.mark.parametrize("setup", shortcut.SETUPS)
def test_most_cells_are_given_up_and_no_decision_differs(setup):
    background = shortcut.BACKGROUNDS[list(shortcut.SETUPS).index(setup) % 5]
    counts = shortcut.compare(setup, background, 50 if setup == "sliding" else 16, cells=2048)
    assert (counts["differ"], counts["marginal"] > 10) == (0, True)
    assert counts["given_up"] > 0.4 * counts["cells"] > 5000


def test_decisions_would_differ_without_the_odds_margin(monkeypatch):
    monkeypatch.setattr(
        sieve, "odds_margin_of", lambda estimates: np.full(len(estimates.errors), 0.8)
    )
    assert shortcut.compare("the paper's", "jammer", 8)["differ"] > 0


@pytest.mark.long
def test_decisions_would_differ_if_jumps_of_the_estimate_were_ignored(monkeypatch):
    case = "wide and learned", "spiky", 30
    assert shortcut.compare(*case)["differ"] == 0
    monkeypatch.setattr(sieve, "_JUMP_REACH_CELLS", 0)
    assert shortcut.compare(*case)["differ"] > 0


@pytest.mark.long
def test_planar_array_is_sifted_too():
    counts = shortcut.compare(
        "twelve channels", "spiky", 7, cells=2048, more=["array.board=xwr6843-ods"]
    )
    assert (counts["differ"], counts["given_up"] > 1000, counts["detections"] > 0) == (
        0,
        True,
        True,
    )


def test_stream_and_the_console_keep_every_statistic_and_learn_the_daemons_thresholds():
    settings = [*shortcut.WIDE, "detector.threshold=learned", "detector.threads=1"]
    pipeline = Pipeline(config := load_config(None, settings), Ledger())
    stream = Stream(config.detector.build(config.build_sector()), Window())
    for frame in shortcut.frames("correlated", 8, 0, count=8, seed=0, cells=4096):
        shown = frame.seq == 6
        ours, whole = (
            pipeline.process("a", frame, every_statistic=shown).result,
            stream.feed(frame.snapshots),
        )
        assert ours.effective_secondary == whole.effective_secondary < 26
        assert np.array_equal(ours.detected[0], whole.detected)
        assert (whole.statistic > 0).all()
        assert (ours.statistic > 0).all() == (shown or frame.seq < 3)


def test_bad_cells_are_still_skipped():
    pipeline, frame = Pipeline(load_config(), Ledger()), oracle.frame(ranges=9000)
    pipeline.process("a", Frame(0, frame))
    frame[100], frame[200, 3], frame[300:400] = 0, np.nan, frame[300]
    result, expected = (
        pipeline.process("a", Frame(1, frame)).result,
        Detector(Sector(np.pi / 3, np.pi / 6)).scan(frame, Window()),
    )
    assert (result.statistic == 0).mean() > 0.5
    assert np.array_equal(result.skipped[0], expected.skipped)
    assert np.count_nonzero(expected.skipped) > 100


@pytest.mark.parametrize("method", ["theta-mle", "joint"])
def test_screened_sdp_decides_every_detection_and_little_else(method):
    rng = np.random.default_rng(0)
    frame = scenes.with_echoes(scenes.background("compound", rng, (8, 256, 8)), rng)
    frame[range(8), range(20, 240, 30)] += 30 * oracle.steer(0.9, 8)
    direct, screened = (
        Detector(Sector(1, 0.5), engine=each, method=method).scan(frame, Window())
        for each in ("direct", "screened-sdp")
    )
    found = direct.detected
    assert np.array_equal(screened.detected, found)
    assert 3 < found.sum() <= screened.solves["kernel", "solved"] < 100
    assert 0 < np.abs(screened.statistic - direct.statistic)[found].max() < 1e-6
