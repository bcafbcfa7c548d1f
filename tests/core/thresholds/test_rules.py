import numpy as np
import pytest

from support import oracle
from support.scenes import white_length
from thetamle.core import Detector, Sector, Window
from thetamle.core.thresholds.law import Law
from thetamle.core.thresholds.rules import Thresholds

PAPER, NARROW = Sector(np.pi / 3, np.pi / 6), Sector(np.pi / 3, np.pi / 15)
TWO_INSIDE = oracle.covariance(interferers=[(0.95, 40), (1.15, 40)])


def frame_of(matrix, cells, seed=0):
    return oracle.compound(np.random.default_rng(seed), (cells,), matrix)


@pytest.mark.parametrize(("beta", "simulated"), [(np.pi / 6, 0.7815), (0, 0.7025)])
def test_fixed_rule_matches_thresholds_found_by_simulation(beta, simulated):
    """The quantiles of 20 million cells of the paper's clutter, good to 0.0005."""
    result = Detector(Sector(np.pi / 3, beta), threshold="fixed").test(*oracle.cells(0, 9))
    assert result.threshold == pytest.approx(simulated, abs=0.001)
    assert np.ptp(result.threshold) == 0


@pytest.mark.parametrize("level", [0.2, 0.7, 0.99])
@pytest.mark.parametrize(("n", "k"), [(2, 3), (4, 16), (8, 9), (8, 32), (16, 200), (32, 65_536)])
def test_one_angle_matches_the_closed_forms(n, k, level):
    known = (1 - level) ** (n - 1)
    assert Law.of_known_covariance(n).rate(level, 0, 0) == pytest.approx(known, rel=1e-9, abs=0)
    sample = pytest.approx(oracle.sample_rate(level, n, k), rel=1e-4, abs=0)
    assert Law.of_sample_covariance(n, k).rate(level, 0, 0) == sample


@pytest.mark.slow
@pytest.mark.parametrize(
    ("matrix", "count", "sector"),
    [
        (oracle.covariance(), 32, PAPER),
        (oracle.covariance(), 16, Sector(0, np.pi)),
        (oracle.covariance(rho=0.99, ridge=1.0), 16, NARROW),
        (TWO_INSIDE, 32, NARROW),
        (oracle.covariance(4), 8, NARROW),
        (oracle.covariance(4), 16, Sector(1, 0)),
        (oracle.covariance(2), 8, Sector(1, 1)),
    ],
)
def test_counted_rate_is_the_set_one(matrix, count, sector):
    result = Detector(sector, pfa=1e-2).scan(frame_of(matrix, 100_000), Window(count))
    assert 0.8e-2 < result.detected.mean() < 1.25e-2


@pytest.mark.long
def test_fixed_rule_fails_where_the_cell_rule_holds():
    frame = frame_of(TWO_INSIDE, 200_000)
    cell, fixed = (Detector(NARROW, threshold=r).scan(frame, Window()) for r in ("cell", "fixed"))
    assert 0.8e-3 < cell.detected.mean() < 1.25e-3
    assert fixed.detected.mean() > 3e-3


@pytest.mark.slow
@pytest.mark.parametrize(("channels", "count"), [(2, 3), (4, 5), (8, 9), (8, 12)])
def test_window_under_2n_errs_on_the_safe_side(channels, count):
    cuts, secondary = oracle.cells(1, 60_000, channels, count)
    assert 0.4e-2 < Detector(PAPER, pfa=1e-2).test(cuts, secondary).detected.mean() < 1.25e-2


def test_threshold_follows_the_window_and_not_the_cell_under_test():
    cuts, secondary = oracle.cells(2, 50)
    jammed = oracle.cells(2, 50, interferers=[(1.0, 40)])[1]
    empty, occupied, raised = (
        Detector(NARROW).test(*data).threshold
        for data in ((cuts, secondary), (cuts + 99 * oracle.steer(1, 8), secondary), (cuts, jammed))
    )
    assert occupied == pytest.approx(empty, abs=1e-4)
    assert raised.min() > empty.max() + 0.01


def test_decisions_at_a_cells_own_threshold_are_those_of_float64():
    cuts, secondary = oracle.cells(3, 1, interferers=[(0.9, 55)])
    threshold = Detector(PAPER, engine="sdp").test(cuts, secondary).threshold[0]
    target = oracle.steer(1.3, 8)
    low, high = 0.0, 100.0
    for _ in range(30):
        middle = (low + high) / 2
        over = oracle.statistics(cuts + middle * target, secondary, PAPER)[0] > threshold
        low, high = (low, middle) if over else (middle, high)
    pair = cuts + np.outer([low * (1 - 1e-4), high * (1 + 1e-4)], target)
    result = Detector(PAPER).test(pair, secondary.repeat(2, axis=0))
    assert result.detected.tolist() == [False, True]
    assert result.threshold == pytest.approx(threshold, abs=1e-7)


def test_p_value_is_the_pfa_at_which_a_detection_is_lost():
    frame = frame_of(TWO_INSIDE, 50_000)
    loose, tight = (Detector(PAPER, pfa).scan(frame, Window()) for pfa in (2e-2, 2e-3))
    assert np.array_equal(np.isnan(loose.p_value), ~loose.detected)
    assert np.nanmax(loose.p_value) <= 2e-2
    assert tight.detected[loose.p_value < 1.99e-3].all()
    assert not tight.detected[loose.p_value > 2.01e-3].any()
    assert np.nanmedian(loose.p_value) == pytest.approx(1e-2, rel=0.15), "uniform in clutter"


@pytest.mark.parametrize("threshold", ["fixed", 0.5])
def test_p_value_is_the_same_under_any_rule(threshold):
    frame = oracle.frame(4, target=30)
    cell, other = (Detector(PAPER, threshold=t).scan(frame, Window()) for t in ("cell", threshold))
    assert 0 < cell.p_value[30] < 1e-9
    assert other.p_value[30] == pytest.approx(cell.p_value[30], rel=1e-3, abs=0)


@pytest.mark.parametrize(("channels", "count"), [(2, 3), (2, 4096), (8, 9), (32, 33), (32, 65_536)])
@pytest.mark.parametrize("beta", [0, np.pi])
@pytest.mark.parametrize("rule", ["cell", "fixed"])
def test_threshold_exists_and_rises_with_length_and_as_pfa_falls(channels, count, beta, rule):
    law, white = Law.of_tyler(channels, count), white_length(Sector(0, beta), channels)
    thresholds = np.array(
        [
            Thresholds(rule, pfa, law, white).at(np.array([0, 0.1, 1, 10, 100]))
            for pfa in (0.5, 1e-2, 1e-4, 1e-8, 1e-12)
        ]
    )
    assert ((thresholds > 0) & (thresholds < 1)).all()
    assert (np.diff(thresholds[:4], axis=0) > 0).all()
    assert (np.diff(thresholds, axis=0) >= 0).all()
    assert (np.diff(thresholds, axis=1) >= 0).all()


@pytest.mark.parametrize("pfa", [1e-2, 1e-8])
@pytest.mark.parametrize(("channels", "count"), [(4, 8), (8, 32), (32, 128)])
def test_table_of_thresholds_is_within_half_a_percent_of_the_law(channels, count, pfa):
    law, lengths = Law.of_tyler(channels, count), np.geomspace(1e-4, 300, 1000)
    thresholds = Thresholds("cell", pfa, law, 2.0).at(lengths)
    assert law.rate(thresholds, lengths, 2.0) / pfa == pytest.approx(1, abs=0.005)
