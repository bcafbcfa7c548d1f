import numpy as np
import pytest

from support import oracle, scenes
from thetamle.core import Detector, Sector, Window
from thetamle.core.reports.targets import Hits, merge

AHEAD = {"main": Sector(1.0, 0.5)}


def report_of(cube, window=None, sectors=AHEAD, first_cell=0, **settings):
    detector = Detector(sectors, **{"pfa": 1e-6, **settings})
    return scenes.report_of(cube, detector, window or Window(guard=4), first_cell)


def cube_with_echo(doppler, cell, seed=0):
    """Noise, and one echo as two Hann-windowed transforms show it: (16, 128, 8)."""

    def response(place, size):
        tone = np.hanning(size + 1)[:-1] * np.exp(2j * np.pi * place * np.arange(size) / size)
        return np.fft.fft(tone) / (size / 2)

    echo = np.outer(response(doppler, 16), response(cell, 128))[..., None] * oracle.steer(1.1, 8)
    return oracle.gaussian(np.random.default_rng(seed), echo.shape) + 30 * echo


def test_touching_detections_at_a_like_angle_are_one_target():
    bins, cells, statistics, phases = map(
        np.array,
        zip(
            (0, 10, 0.8, 3.1),
            (0, 11, 0.9, -3.1),  # across ±π
            (15, 12, 0.7, 3.0),  # across the end of the Doppler axis
            (0, 12, 0.6, 1.0),  # touching, at another angle
            (0, 14, 0.6, 3.1),  # like angle, not touching
            strict=True,
        ),
    )
    hits = Hits(0 * cells, bins, cells, None, np.zeros((5, 4)), statistics, np.zeros(5))
    beams = np.outer(phases, [4 / np.pi, 0, 0])
    echoes = merge(hits, np.array([2, 1, 1, 1, 1]), beams, 16, 8)
    assert np.transpose(echoes[:3]).tolist() == [[1, 0, 3], [3, 3, 1], [4, 4, 1]]


@pytest.mark.parametrize(("doppler", "cell"), [(5, 60), (5.3, 60.5), (7.75, 40.2), (-0.3, 99.9)])
def test_position_is_interpolated_to_a_tenth_of_a_cell(doppler, cell):
    report = report_of(cube_with_echo(doppler, cell), first_cell=1000)
    (target,) = report.targets
    assert target.size == len(report.detections) > 4
    assert (target.fine_doppler, target.fine_cell) == pytest.approx((doppler, 1000 + cell), abs=0.1)


def test_one_detection_is_placed_by_its_undetected_neighbours():
    cube = cube_with_echo(5, 60.3)
    highest = Detector(AHEAD).scan(cube, Window(guard=4)).statistic.max()
    (target,) = report_of(cube, threshold=highest - 1e-6).targets
    assert (target.size, target.fine_cell) == (1, pytest.approx(60.3, abs=0.1))


@pytest.mark.parametrize("cell", [0, 63])
def test_target_at_an_end_stays_in_its_cell(cell):
    (target,) = report_of(oracle.frame(target=cell)).targets
    assert (target.fine_cell, target.fine_doppler) == (cell, 0)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 0])
def test_bad_neighbour_leaves_a_finite_position(bad):
    frame = oracle.frame(target=30)
    frame[31] = bad
    (target,) = report_of(frame).targets
    assert target.fine_cell == pytest.approx(30, abs=0.1)


def test_target_in_two_sectors_is_two_detections_and_one_target():
    sectors = {"wide": Sector(0, 2), "near": Sector(1.2, 0.1), "away": Sector(-1, 0.1)}
    report = report_of(oracle.frame(target=slice(30, 32)), sectors=sectors)
    named = [(each.cell, each.sector) for each in report.detections]
    assert named == [(30, "wide"), (30, "near"), (31, "wide"), (31, "near")]
    assert ([each.size for each in report.targets], report.tested) == ([2], 64)


@pytest.mark.parametrize("threshold", ["cell", "learned"])
def test_mountaintops_extended_target_is_one(recordings, threshold):
    cube, sectors = np.load(recordings / "mountaintop-cube.npy"), {"main": Sector(0, np.pi)}
    report = report_of(cube, Window(70, 3), sectors, pfa=1e-3, threshold=threshold)
    assert {(4, 145), (4, 146), (4, 147)} <= {(d.doppler, d.cell) for d in report.detections}
    (target,) = (t for t in report.targets if abs(t.cell - 146) < 5 and abs(t.angle_deg - 13) < 5)
    assert (target.doppler, target.cell) == (4, 146)
    assert (target.fine_doppler, target.fine_cell) == pytest.approx((4, 146.3), abs=0.3)
