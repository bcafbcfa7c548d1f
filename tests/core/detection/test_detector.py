import subprocess
import sys

import numpy as np
import pytest

from support import oracle
from thetamle.core import Detector, Sector, Skip, Window
from thetamle.core.kernels import length, statistic, tyler

PAPER = Sector(np.pi / 3, np.pi / 6)


@pytest.mark.parametrize("engine", ["direct", "sdp"])
@pytest.mark.parametrize("angle_deg", [20, -35])
def test_target_built_from_path_lengths_comes_out_at_its_angle(engine, angle_deg):
    cuts, secondary = oracle.cells(1, 1, rho=0)
    elements = 0.5 * np.arange(8)  # in wavelengths along x; positive angles lean toward +x
    source = 1e6 * np.array([np.sin(np.radians(angle_deg)), np.cos(np.radians(angle_deg))])
    cuts += 100 * np.exp(-2j * np.pi * np.hypot(source[0] - elements, source[1]))
    result = Detector(Sector.from_degrees(0, 60), engine=engine).test(cuts, secondary)
    assert result.detected.all()
    assert np.degrees(np.arcsin(result.phase / np.pi)) == pytest.approx([angle_deg], abs=0.1)


def test_snr_estimate_follows_the_papers_definition():
    rng = np.random.default_rng(2)
    data = oracle.gaussian(rng, (2000, 257, 8))
    data[:, 0] += 10 ** (20 / 20) * oracle.steer(1.0, 8)
    data[:1000, 0] = oracle.gaussian(rng, (1000, 8))
    result = Detector(PAPER).test(data[:, 0], data[:, 1:])
    assert np.median(result.snr_db[1000:]) == pytest.approx(20, abs=0.7)
    assert np.array_equal(np.isnan(result.snr_db), ~result.detected)


@pytest.mark.parametrize("offset", [-1e-5, 1e-5])
def test_decisions_at_the_threshold_are_those_of_float64(offset):
    cuts, secondary = oracle.cells(3, 24, interferers=[(1.0, 55)])
    for cell, truth in enumerate(oracle.statistics(cuts, secondary, PAPER)):
        result = Detector(PAPER, threshold=truth + offset).test(cuts, secondary)
        assert result.detected[cell] == (offset < 0)
        assert result.statistic[cell] == pytest.approx(truth, abs=1e-6)


@pytest.mark.long
@pytest.mark.parametrize(("channels", "count"), [(2, 4), (2, 8), (4, 16), (8, 32)])
def test_screen_keeps_its_accuracy_beside_extended_targets(channels, count):
    """About K/N cells of one target make Tyler's iteration crawl, which must not pass for done."""
    rng = np.random.default_rng(4)
    frame = oracle.clutter(rng, (30_000,), channels)
    for cell in range(0, len(frame), 3 * count):
        extent = count // channels + rng.integers(-1, 2)
        frame[cell : cell + extent] += 10 ** rng.uniform(0, 2) * oracle.steer(
            rng.random(), channels
        )
    screened, confirmed = (
        Detector(Sector(0, np.pi), threshold=threshold).scan(frame, Window(count)).statistic
        for threshold in (1 - 1e-9, 1e-9)
    )
    assert np.isnan(confirmed).mean() < 1e-3
    assert np.nanmax(np.abs(screened - confirmed)) < 1e-3


@pytest.mark.parametrize("engine", ["direct", "sdp"])
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_untestable_cells_say_why_and_spare_the_rest(engine, dtype):
    cuts, secondary = (array.astype(dtype) for array in oracle.cells(6, 12))
    clean = Detector(PAPER).test(cuts, secondary)
    cuts[0], cuts[1, 3], cuts[2, 0] = 0, np.nan, np.inf
    secondary[3, 7:], secondary[4, 7:, 7], secondary[5, 7:, 0] = 0, np.nan, -np.inf
    if dtype == np.complex64:
        signalling_nan = np.array([0x7FA00000, 0], np.uint32).view(dtype)
        cuts[1, 3:4] = secondary[4, 31, 7:] = signalling_nan
    secondary[6, :, 2], secondary[7, :, 1] = 0, secondary[7, :, 4]
    secondary[8, :20] = secondary[8, 0]
    secondary[9, :4] = secondary[9, 0]  # exactly K/N alike: the estimate only just fails to exist
    result = Detector(PAPER, engine=engine).test(cuts, secondary)
    expected = [Skip.BAD_CUT] * 3 + [Skip.BAD_SECONDARY] * 3 + [Skip.SINGULAR] * 3
    assert list(result.skipped[:9]) == expected
    assert result.skipped[9] in (Skip.SINGULAR, Skip.UNCONVERGED)
    assert not (result.valid | result.detected)[:10].any()
    assert np.isnan([result.statistic[:10], result.phase[:10], result.threshold[:10]]).all()
    assert result.statistic[10:] == pytest.approx(clean.statistic[10:], abs=1e-3)


@pytest.mark.parametrize(
    "disguise",
    [
        np.asfortranarray,
        np.ndarray.tolist,
        lambda array: array.astype(">c16"),
        lambda array: array.astype(np.clongdouble),
        lambda array: np.repeat(array, 2, axis=0)[::2],
        lambda array: np.frombuffer(b"\0" + array.tobytes(), array.dtype, offset=1).reshape(
            array.shape
        ),
    ],
)
def test_memory_layout_makes_no_difference_and_nothing_is_compiled_late(disguise):
    cuts, secondary = oracle.cells(7, 5)
    expected = Detector(PAPER).test(cuts, secondary).statistic
    found = (
        Detector(Sector(np.pi / 3, np.pi / 6)).test(disguise(cuts), disguise(secondary)).statistic
    )
    assert np.array_equal(found, expected)
    kernels = tyler.estimate_whiteners, statistic.maximise, length.measure
    assert [len(kernel.signatures) for kernel in kernels] == [4, 1, 2]


def test_results_are_shaped_like_the_cells():
    cuts, secondary = oracle.cells(8, 6)
    detector = Detector(PAPER)
    assert detector.test(cuts.reshape(2, 3, 8), secondary.reshape(2, 3, 32, 8)).phase.shape == (
        2,
        3,
    )
    assert detector.test(cuts[0], secondary[0]).valid.shape == ()
    assert detector.test(cuts[:0], secondary[:0]).detected.shape == (0,)
    assert detector.scan(cuts[:0], Window()).detected.shape == (0,)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Detector((1, 0.5)), "must be a Sector"),
        (lambda: Detector(PAPER).scan(np.ones((99, 8)), 32), "window = 32: must be a Window"),
        (lambda: Detector(PAPER, pfa=0), "pfa = 0: must be from"),
        (lambda: Detector(PAPER, engine="osqp"), "engine = 'osqp': must be 'direct' or 'sdp'"),
        (lambda: Detector(PAPER, threshold=1.5), "threshold = 1.5: must be 'cell', 'fixed', '"),
        (lambda: Detector(PAPER, threads=-1), "threads = -1: must be a whole number"),
        (lambda: Detector(PAPER).test(np.ones((2, 8)), np.ones((3, 9, 8))), r"must be \(2, k, 8\)"),
        (lambda: Detector(PAPER).test(np.ones((2, 8)), np.ones((2, 8, 8))), "must exceed the 8"),
        (lambda: Detector(PAPER).scan(np.ones((99, 257)), Window(64)), "must be 2 to 256 long"),
        (lambda: Detector(PAPER).scan(np.ones(8), Window()), "needs at least 2 axes"),
        (lambda: Detector(PAPER).scan([["a", "b"]], Window()), "must be numbers"),
        (lambda: Detector(PAPER).scan(np.ones((99, 8)), Window(frames=2)), "to a Stream"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_another_process_finds_the_kernels_in_the_cache():
    script = (
        "from thetamle.core import warm_up\n"
        "from thetamle.core.kernels import length, power, statistic, tyler\n"
        "warm_up.compile_kernels()\n"
        "kernels = tyler.estimate_whiteners, statistic.maximise, length.measure\n"
        "for kernel in *kernels, power.whiten_sets:\n"
        "    print(kernel.stats.cache_hits.total(), kernel.stats.cache_misses.total())"
    )
    found = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert found.split() == ["4", "0", "1", "0", "2", "0", "2", "0"]
