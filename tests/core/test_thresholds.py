import numpy as np
import pytest
from scipy.special import hyp2f1

from support import oracle
from thetamle.core import Detector, Sector
from thetamle.core.thresholds import false_alarm_rate, fixed_threshold


@pytest.mark.parametrize(("beta", "simulated"), [(np.pi / 6, 0.782), (0, 0.705)])
def test_papers_setting_matches_thresholds_found_by_simulation(beta, simulated):
    assert fixed_threshold(1e-3, 8, 32, beta) == pytest.approx(simulated, abs=0.002)


@pytest.mark.parametrize("threshold", [0.2, 0.7, 0.99])
@pytest.mark.parametrize(("n", "k"), [(2, 3), (4, 16), (8, 9), (8, 32), (16, 200)])
def test_one_angle_matches_the_closed_form(n, k, threshold):
    expected = (1 - threshold) ** (n - 1) * hyp2f1(n - 1, n, k * n / (n + 1) + 1, threshold)
    assert false_alarm_rate(threshold, n, k, 0) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("channels", "count", "beta"), [(8, 32, np.pi / 6), (8, 32, np.pi), (4, 16, 0), (2, 8, 1.0)]
)
def test_measured_rate_is_the_set_one(channels, count, beta):
    detector = Detector(Sector(np.pi / 3, beta), pfa=1e-2)
    batches = (oracle.cells(seed, 20_000, channels, count, rho=0) for seed in range(5))
    rate = np.mean([detector.test(*batch).detected for batch in batches])
    assert 0.8e-2 < rate < 1.2e-2


@pytest.mark.parametrize(("channels", "count"), [(2, 3), (2, 4096), (8, 9), (32, 33), (32, 4096)])
@pytest.mark.parametrize("beta", [0, np.pi])
def test_threshold_exists_and_rises_over_the_whole_range_of_pfa(channels, count, beta):
    thresholds = [fixed_threshold(pfa, channels, count, beta) for pfa in (0.5, 1e-3, 1e-6, 1e-12)]
    assert thresholds[0] > 0
    assert thresholds[-1] < 1
    assert (np.diff(thresholds) > 0).all()
