"""The joint method with everything else that a detector has to work with."""

import numpy as np
import pytest

from support import oracle, scenes
from thetamle.core import Detector, Geometry, Sector, Skip, Stream, Window
from thetamle.core.detection.detector import method_of
from thetamle.core.detection.passes import Passes
from thetamle.core.detection.stream_state import StreamState
from thetamle.core.windows.history import MemoryBudget, WindowLimitError

SECTOR, TARGET = Sector(1.0, 0.8), (3, 70)


def joint(sector=SECTOR, pfa=1e-6, **options):
    return Detector(sector, pfa, method="joint", **options)


def frame(name="noise", seed=0, shape=(16, 128, 8), snr_db=25):
    cells = scenes.background(name, np.random.default_rng(seed), shape)
    cells[TARGET] += 10 ** (snr_db / 20) * oracle.steer(1.2, shape[-1])
    return cells


def places(result):
    return [tuple(each) for each in np.argwhere(result.detected).tolist()]


def daemons_stream(detector, budget=None):
    method = method_of(detector, Passes(1), every_statistic=False)
    return StreamState(method, Window(), budget or MemoryBudget(2**30))


@pytest.mark.parametrize("name", ["noise", "spiky", "drifting"])
def test_result_keeps_its_meanings(name):
    result = joint(pfa=1e-2).scan(frame(name), Window())
    hits = result.detected
    assert hits[TARGET]
    assert result.phase[TARGET] == pytest.approx(1.2, abs=0.05)
    assert (hits == (result.statistic > result.threshold)).all()
    assert np.isfinite([result.statistic, result.threshold, result.power_db]).all()
    assert (np.isfinite(result.p_value) == hits).all()
    assert 3e-3 < result.p_value[hits].max() <= 1e-2


def test_every_statistic_is_found_on_a_plane_beside_clutter_too_strong_for_float32():
    positions = np.array([(x / 2, 0, z / 2) for z in range(2) for x in range(3)])
    rng = np.random.default_rng(0)
    cells = scenes.background("noise", rng, (8, 96, 6))
    wall = np.exp(2j * np.pi * np.outer(np.linspace(-0.5, 0.5, 96), positions[:, 0]))
    cells[0] += 1e5 * wall * scenes.background("noise", rng, (96, 1))
    result = joint(Geometry(positions).sector(0, 60, (-30, 30))).scan(cells, Window())
    assert result.valid.all()
    assert np.isfinite(result.statistic).all()


@pytest.mark.parametrize("method", ["joint", "theta-mle"])
@pytest.mark.parametrize("snr_db", [20, 50])
def test_power_is_the_echo_over_its_background(method, snr_db):
    result = Detector(SECTOR, 1e-4, method=method).scan(frame(snr_db=snr_db), Window())
    assert result.power_db[TARGET] == pytest.approx(snr_db, abs=1.5)


@pytest.mark.parametrize(("name", "least", "most"), [("noise", 0, 0.05), ("drifting", 0.8, 1)])
def test_estimates_are_shared_only_where_the_clutter_is_alike(name, least, most):
    stream = daemons_stream(joint())
    stream.feed(frame(name), None, 0)
    assert least <= stream.learned.gauges["own_window_share"] <= most


@pytest.mark.slow
def test_stream_learns_spikiness_and_correlation_and_follows_a_change():
    stream, rng, learned = daemons_stream(joint()), np.random.default_rng(0), {}
    for name in "spiky", "correlated":
        for _ in range(40):
            result = stream.feed(scenes.background(name, rng), None, 0)
        learned[name] = stream.learned.gauges["spikiness"], result.effective_secondary
    assert learned["spiky"] == pytest.approx((4.5, 32), rel=0.2)
    assert learned["correlated"] == pytest.approx((1, 32 / 1.94), rel=0.1)


@pytest.mark.parametrize("name", ["noise", "shore", "drifting"])
def test_threads_and_the_daemons_shortcut_change_no_decision(name):
    cells = frame(name, shape=(16, 256, 8))
    whole = Stream(joint(pfa=1e-2), Window()).feed(cells)
    threaded = Stream(joint(pfa=1e-2, threads=3), Window()).feed(cells)
    short = daemons_stream(joint(pfa=1e-2)).feed(cells, None, 0)
    assert len(places(whole)) > 10
    assert places(whole) == places(threaded) == places(short)
    assert (whole.statistic == threaded.statistic).all()
    assert short.valid.all()


def test_sdp_engine_decides_alike():
    cells = frame(shape=(4, 96, 4))
    cells[1, 20] += 300 * oracle.steer(-2.0, 4) + 30 * oracle.steer(0.9, 4)
    direct, sdp = (joint(engine=engine).scan(cells, Window()) for engine in ("direct", "sdp"))
    assert places(direct) == places(sdp) == [(1, 20), TARGET]
    assert sdp.statistic[sdp.detected] == pytest.approx(direct.statistic[sdp.detected], abs=2e-6)
    assert sdp.solves["kernel", "solved"] >= 2


@pytest.mark.parametrize("scale", [1e-18, 1e18, 1e-200, 1e200])
def test_scale_does_not_matter(scale):
    cells = frame("shore").astype(np.complex64 if 1e-20 < scale < 1e20 else complex)
    plain, scaled = (joint(pfa=1e-3).scan(each, Window()) for each in (cells, cells * scale))
    assert scaled.valid.all()
    assert places(scaled) == places(plain)


@pytest.mark.parametrize("channels", [4, 8, 16])
@pytest.mark.parametrize("snr_db", [15, 40, 80])
@pytest.mark.parametrize("scatter_deg", [0, 15])
def test_echo_from_outside_is_not_reported_inside(channels, snr_db, scatter_deg):
    rng = np.random.default_rng(1)
    cells = scenes.background("noise", rng, (32, 128, channels))
    errors = np.exp(1j * np.radians(rng.normal(0, scatter_deg, channels)))
    phases = np.linspace(1.8 + 1.5 / channels**0.5, 2 * np.pi + 0.2 - 1.5 / channels**0.5, 32)
    cells[:, 40] += 10 ** (snr_db / 20) * errors * oracle.steer(phases, channels)
    cells[3, 43] += 5 * errors * oracle.steer(1.2, channels)
    cells[::2, 40] /= 100  # so that it is no ridge
    assert places(joint().scan(cells, Window())) == [(3, 43)]


@pytest.mark.parametrize("outside_db", [20, 40, 80])
def test_echo_from_outside_does_not_blind_its_own_cell(outside_db):
    cells = frame(snr_db=15)
    cells[TARGET] += 10 ** (outside_db / 20) * oracle.steer(-1.0, 8)
    result = joint({"in": SECTOR, "out": Sector(-1.0, 0.3)}).scan(cells, Window())
    assert places(result) == [(0, *TARGET), (1, *TARGET)]
    assert result.phase[result.detected] == pytest.approx([1.2, -1.0], abs=0.1)
    assert result.power_db[0][TARGET] == pytest.approx(15, abs=2)


@pytest.mark.parametrize("bad", [0, np.nan, np.inf])
@pytest.mark.parametrize("name", ["noise", "drifting"])
def test_bad_snapshots_cost_only_their_own_cells(name, bad):
    cells = frame(name, snr_db=30)
    spoiled = np.random.default_rng(0).random(cells.shape[:2]) < 0.03
    spoiled[TARGET], spoiled[9] = False, True
    cells[spoiled] = bad
    result = joint().scan(cells, Window())
    assert (result.skipped == np.where(spoiled, Skip.BAD_CUT, 0)).all()
    assert places(result) == [TARGET]


@pytest.mark.parametrize("fill", [0, np.nan, 1 + 1j])
@pytest.mark.parametrize("shape", [(8, 64, 4), (40, 2), (5, 3), (0, 4), (3, 1, 2)])
def test_frame_that_cannot_be_tested_is_skipped(shape, fill):
    result = joint().scan(np.full(shape, fill, complex), Window())
    assert result.skipped.shape == shape[:-1]
    assert result.skipped.all()


def test_dead_channel_is_left_out():
    cells, stream = frame(), Stream(joint(), Window())
    cells[5, 9] += 100 * oracle.steer(-1.5, 8)
    cells[..., 2] = np.nan
    result = stream.feed(cells)
    assert (list(stream.faults), places(result)) == ([2], [TARGET])
    assert result.valid.all()


def test_windows_that_slide_or_span_frames():
    data = scenes.background("compound", np.random.default_rng(0), (12, 20, 9, 8))
    data[-1, 7, 0] += 20 * oracle.steer(1.2, 8)
    sliding, spanning = Stream(joint(), Window()), Stream(joint(), Window(guard=1, frames=4))
    for seq, cells in enumerate(data):
        results = sliding.feed(cells[:, 0], cells[:, 1:]), spanning.feed(cells[:, 0])
        for result in results:
            assert (result.skipped == (Skip.WINDOW_FILLING if seq < 3 else 0)).all()
            assert places(result) == ([(7,)] if seq == 11 else [])


def test_what_it_learns_counts_toward_the_memory_limit():
    budget = MemoryBudget(30_000)
    first, second = (daemons_stream(joint(), budget) for _ in range(2))
    first.feed(frame(), None, 0)
    assert 15_000 < budget.used_bytes < 30_000
    with pytest.raises(WindowLimitError):
        second.feed(frame(), None, 0)
    first.close()
    assert places(second.feed(frame(), None, 0)) == [TARGET]


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"method": "Joint"}, "method = 'Joint': must be 'theta-mle' or 'joint'"),
        ({"method": "joint", "threshold": 0.8}, "threshold = 0.8: cannot go with the joint"),
        ({"method": "joint", "threshold": "fixed"}, "learns its own threshold"),
        ({"method": "joint", "estimator": "sample"}, "estimator: must be 'tyler'"),
        ({"method": "joint", "estimator": np.eye(4)}, "estimator: must be 'tyler'"),
    ],
)
def test_settings_that_cannot_apply_are_refused(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        Detector(SECTOR, **options)
