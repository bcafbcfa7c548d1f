"""Detection with snapshots or channels missing: the same statistic, and the same rate."""

import numpy as np
import pytest

from support import oracle
from thetamle.core import Detector, Sector, Skip, Stream, Window
from thetamle.core.geometry.channel_faults import ChannelWatch, find_faults

PAPER = Sector(np.pi / 3, np.pi / 6)
EXACT = Detector(PAPER, threshold=1e-9)


def spoil(rng, snapshots, share):
    bad = rng.random(snapshots.shape[:-1]) < share
    snapshots[bad] = rng.choice([0, np.nan, np.inf], (np.count_nonzero(bad), 1))
    return bad


@pytest.mark.parametrize("estimator", ["tyler", "sample"])
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_window_with_bad_snapshots_is_the_window_without_them(estimator, dtype):
    cuts, secondary = (array.astype(dtype) for array in oracle.cells(1, 40))
    cuts[::2] += 5 * oracle.steer(1.0, 8)
    bad = spoil(np.random.default_rng(1), secondary, np.linspace(0, 0.5, 40)[:, None])
    detector = Detector(PAPER, estimator=estimator)
    result = detector.test(cuts, secondary)
    assert result.valid.all()
    for cell in range(40):
        alone = detector.test(cuts[cell], secondary[cell, ~bad[cell]])
        assert result.statistic[cell] == pytest.approx(alone.statistic, abs=1e-3)
        assert result.threshold[cell] == pytest.approx(alone.threshold, abs=1e-3)
        assert result.p_value[cell] == pytest.approx(alone.p_value, rel=0.15, nan_ok=True)


@pytest.mark.parametrize("estimator", ["tyler", "sample"])
def test_cell_is_skipped_once_too_few_snapshots_remain(estimator):
    cuts, secondary = oracle.cells(2, 4)
    for cell, remaining in enumerate((0, 7, 8, 9)):
        secondary[cell, remaining:] = 0
    skipped = Detector(PAPER, estimator=estimator).test(cuts, secondary).skipped
    assert list(skipped) == [Skip.BAD_SECONDARY] * 3 + [0]


def test_snapshot_beyond_float32_is_kept():
    cuts, secondary = oracle.cells(3, 2)
    expected = EXACT.test(cuts, secondary).statistic
    secondary[0, 5] *= 1e-100
    secondary[1, 5] *= 1e100
    result = Detector(PAPER).test(cuts, secondary)
    assert result.statistic == pytest.approx(expected, abs=1e-6)
    assert result.partial_windows == 0


@pytest.mark.long
@pytest.mark.parametrize("rule", ["cell", "learned"])
def test_rate_holds_with_a_third_of_the_snapshots_bad(rule):
    rng = np.random.default_rng(4)
    frame = oracle.compound(rng, (150_000,), oracle.covariance()).astype(np.complex64)
    bad = spoil(rng, frame, 1 / 3)
    result = Detector(PAPER, 1e-2, threshold=rule).scan(frame, Window())
    assert result.valid[~bad].mean() > 0.999
    assert 0.8e-2 < result.detected[result.valid].mean() < 1.25e-2


FAULTS = {
    "zero": (lambda rng, data: 0, {3}),
    "nan": (lambda rng, data: np.nan, {3}),
    "stuck": (lambda rng, data: 2 - 1j, {3}),
    "noise only": (lambda rng, data: 0.01 * oracle.gaussian(rng, data.shape[:-1]), {3}),
    "copy": (lambda rng, data: data[..., 6], {3, 6}),
    "scaled copy": (lambda rng, data: data[..., 0] * (0.3 + 0.9j), {0, 3}),
}


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_rate_holds_and_targets_are_found_on_the_remaining_channels(fault):
    rng, (replacement, left_out) = np.random.default_rng(5), FAULTS[fault]
    frame = oracle.compound(rng, (60_000,), oracle.covariance(rho=0.9, ridge=1.0))
    frame[500] += 30 * oracle.steer(1.3, 8)
    frame[:, 3] = replacement(rng, frame)
    stream = Stream(Detector(PAPER, 1e-2), Window())
    result = stream.feed(frame.astype(np.complex64))
    assert (stream.faults.keys(), result.valid.all()) == (left_out, True)
    assert (result.detected[500], result.phase[500]) == (True, pytest.approx(1.3, abs=0.03))
    assert 0.8e-2 < result.detected.mean() < 1.25e-2


@pytest.mark.parametrize("engine", ["direct", "sdp"])
@pytest.mark.parametrize("dead", [[0], [7], [2, 3, 5]])
def test_statistic_is_that_of_the_sparse_array(engine, dead):
    cuts, secondary = oracle.cells(6, 6)
    cuts[:, dead] = secondary[..., dead] = np.nan
    found = Stream(Detector(PAPER, engine=engine, threshold=1e-9), Window()).feed(cuts, secondary)
    live = np.delete(np.arange(8), dead)
    steering = oracle.steer(np.linspace(np.pi / 6, np.pi / 2, 20_001), 8)[:, live]
    for cell, whitener in enumerate(oracle.whiteners(secondary[..., live])):
        curve, cut = steering @ whitener.T, whitener @ cuts[cell, live]
        ratios = np.abs(curve @ cut.conj()) ** 2 / (np.abs(curve) ** 2).sum(1) / np.vdot(cut, cut)
        assert found.statistic[cell] == pytest.approx(ratios.real.max(), abs=1e-6)


@pytest.mark.parametrize(("count", "frames", "wait"), [(0, 1, 0), (0, 4, 4), (8, 1, 4), (32, 1, 1)])
def test_channel_is_taken_back_once_its_bad_samples_have_left(count, frames, wait):
    window = Window(frames=frames)
    stream, healthy, out = Stream(EXACT, window), Stream(EXACT, window), []
    for seq in range(14):
        cuts, secondary = oracle.cells(seq, 64, secondary=count)
        expected = healthy.feed(cuts, secondary if count else None)
        if seq in (4, 5):
            cuts[:, 2] = secondary[..., 2] = 0
        result = stream.feed(cuts, secondary if count else None)
        out += [seq] * bool(stream.faults)
        if seq >= 3:
            assert result.valid.all()
        if seq >= 3 and not stream.faults:
            assert result.statistic == pytest.approx(expected.statistic, abs=1e-6)
    assert out == list(range(4, 6 + wait))


def test_cell_that_slept_through_a_recovery_refills_its_window():
    stream, (cuts, secondary) = Stream(EXACT, Window()), oracle.cells(7, 4, secondary=64)
    broken = secondary.copy()
    broken[..., 2] = 0
    stream.feed(cuts, broken)
    for _ in range(2):
        stream.feed(cuts[:2], secondary[:2])
    assert not stream.faults
    assert list(stream.feed(cuts, secondary[:, :1]).skipped) == [0, 0] + [Skip.WINDOW_FILLING] * 2


def test_messages_of_one_cell_add_up_to_a_verdict():
    stream, (cuts, secondary) = Stream(EXACT, Window()), oracle.cells(8, 1, secondary=60)
    cuts[:, 7] = secondary[..., 7] = 0
    valid = [stream.feed(cuts, secondary[:, [n]]).valid[0] for n in range(60)]
    assert (valid, list(stream.faults)) == ([False] * 47 + [True] * 13, [7])


def test_one_channel_is_no_array():
    stream, frame = Stream(EXACT, Window()), oracle.frame(channels=2)
    frame[:, 1] = 0
    assert (stream.feed(frame).skipped == Skip.SINGULAR).all()
    assert list(stream.faults) == [1]


@pytest.mark.parametrize("channels", [33, 128, 256])
@pytest.mark.parametrize("jammer_db", [0, 70])
@pytest.mark.parametrize("fault", FAULTS)
def test_faults_are_found_in_a_large_array(fault, jammer_db, channels):
    rng, (replacement, left_out) = np.random.default_rng(5), FAULTS[fault]
    frame = oracle.clutter(rng, (300,), channels, interferers=[(1.0, jammer_db)])
    frame[:, 3] = replacement(rng, frame)
    if left_out != {3}:  # as the rounding in a front end leaves it
        frame[:, 3] += 1e-6 * abs(frame[:, 3]).mean() * oracle.gaussian(rng, (300,))
    watch = ChannelWatch()
    watch.observe(frame.astype(np.complex64))
    assert watch.faults.keys() == left_out


def test_one_channel_is_never_at_fault():
    samples = oracle.gaussian(np.random.default_rng(0), (200, 1))
    assert (find_faults(samples), find_faults(0 * samples)) == ({}, None)


@pytest.mark.parametrize("channels", [2, 3, 8, 32, 47, 256])
@pytest.mark.parametrize(
    "scene",
    [
        {},
        {"rho": 0.99999},
        {"interferers": [(1.0, 110)]},
        {"interferers": [(0.0, 100), (np.pi / 2, 100)]},
    ],
)
def test_healthy_channels_are_not_accused(channels, scene):
    rng = np.random.default_rng(9)
    for _ in range(30 if channels < 100 else 5):
        samples = oracle.clutter(rng, (48,), channels, **scene).astype(np.complex64)
        samples[5, 1:] = 1e30
        spoil(rng, samples, 0.1)
        assert not find_faults(samples)


def test_empty_frame_changes_no_verdict():
    stream, frame = Stream(EXACT, Window()), oracle.frame()
    frame[:, 1] = 0
    for each in (frame, 0 * frame, np.nan * frame, np.ones_like(frame)):
        stream.feed(each)
        assert list(stream.faults) == [1]
