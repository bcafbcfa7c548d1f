"""The picture of a frame."""

import numpy as np
import pytest
from matplotlib import pyplot

from support import haunted, oracle
from thetamle import Radar, plot
from thetamle.core.reports.tables import NO_TRACKS, blank
from thetamle.daemon.outputs.paths import TrackHistory
from thetamle.daemon.outputs.timeline import Timeline

BINS, STEP_MPS = 16, 0.5
SETTINGS = {
    "frontend": {"velocity_step_mps": STEP_MPS},
    "detector": {"pfa": 1e-7},
}


@pytest.mark.parametrize("turns", [-1, 0, 1])
def test_ring_is_at_the_targets_true_speed_and_in_view(turns):
    cube = np.stack([oracle.frame(n, target=20 if n == 3 else None) for n in range(BINS)])
    scan = Radar.from_config(SETTINGS).process(cube, "doppler,range,channel")
    scan.targets["signed_doppler"] += turns * BINS  # as when a TDM radar resolves the ambiguity
    figure = scan.plot()
    pyplot.close(figure)
    (axes,) = (each for each in figure.axes if each.get_title().startswith("Range-Doppler"))
    ((_, speed_mps),) = axes.collections[1].get_offsets()
    assert speed_mps == pytest.approx((3 + turns * BINS) * STEP_MPS, abs=0.1)
    assert axes.get_ylim()[0] < speed_mps < axes.get_ylim()[1]
    assert not axes.texts, "a number beside a ring would match no table"


def panels_of(figure):
    pyplot.close(figure)
    return {each.get_title().split(",")[0]: each for each in figure.axes if each.get_title()}


def assert_ends_at(axes, place, heading_deg):
    """The walker's number and arrow, and no ghost's."""
    (label,), arrow = axes.texts, axes.collections[-1]
    assert label.get_text() == "1"
    assert label.xy == pytest.approx(place, abs=0.1)
    assert np.degrees(np.arctan2(arrow.U, arrow.V)) == pytest.approx([heading_deg], abs=5)


@pytest.mark.slow
def test_walkers_path_has_its_number_and_heading_at_the_set_period():
    scans = haunted.scene().scans()
    panels = panels_of(plot(scans))
    assert_ends_at(panels["Plan view"], haunted.WALK[-1, :2], 26.6)
    _radar, line, _end = panels["Plan view"].lines
    assert line.get_xydata()[-25:] == pytest.approx(haunted.WALK[-25:, :2], abs=0.1)
    assert_ends_at(panels["Range against time"], (np.linalg.norm(haunted.WALK[-1]), 2.9), 46.5)

    assert_ends_at(panels_of(scans[-1].plot())["Plan view"], haunted.WALK[-1, :2], 26.6)
    assert "; 1 track(s) and 1 ghost(s)\n" in repr(scans[-1])


@pytest.mark.slow
def test_path_without_any_scale_is_drawn_in_cells():
    unscaled = {"range_step_m": None, "velocity_step_mps": None}
    panels = panels_of(plot(haunted.scene().scans(frontend=unscaled)))
    assert "Plan view" not in panels
    x_m, y_m, _ = haunted.WALK[-1]
    ends = {each.get_text(): each.xy for each in panels["Range-angle"].texts}
    assert ends["1"] == pytest.approx((4 * np.hypot(x_m, y_m), np.degrees(x_m / y_m)), abs=1)


def test_long_path_is_thinned_evenly_and_keeps_both_ends():
    history, tracks = TrackHistory(), blank(NO_TRACKS, 1)
    for frame in range(50_000):
        history.add(frame, tracks)
    times = history.paths(with_ghosts=False).times
    assert (times[0], times[-1], set(np.diff(times[:-1]))) == (0, 49_999, {8})


@pytest.mark.parametrize(
    ("frames", "elapsed_ms"),
    [
        ([(5, None), (6, None), (9, None), (0, None)], [0, 100, 400, 500]),  # a loss, and a restart
        ([(0, 70), (1, 90), (3, 130), (4, 10), (5, 900)], [0, 20, 60, 80, 970]),  # a step back
    ],
)
def test_timeline_goes_by_the_frames_times_or_else_by_the_period(frames, elapsed_ms):
    timeline = Timeline(0.1)
    assert [timeline.advance(seq, ms and ms * 10**6) / 1e6 for seq, ms in frames] == elapsed_ms
