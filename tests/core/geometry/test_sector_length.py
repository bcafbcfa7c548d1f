import numpy as np
import pytest

from support import oracle
from support.scenes import white_length
from thetamle.core import Sector
from thetamle.core.covariance.tyler import EXACT, estimate
from thetamle.core.geometry.linear import whitened_length
from thetamle.core.windows.secondary import Secondary

PAPER = Sector(np.pi / 3, np.pi / 6)
EDGE = np.pi / 6


@pytest.mark.long
@pytest.mark.parametrize("channels", [2, 4, 8, 16])
@pytest.mark.parametrize(
    ("sector", "scene"),
    [
        (PAPER, {}),
        (Sector(3.0, np.pi), {"interferers": [(-2.0, 40)]}),
        (PAPER, {"rho": 0.999, "ridge": 1.0}),
        (PAPER, {"interferers": [(1.0, 60)]}),
        (PAPER, {"interferers": [(0.9, 40), (1.2, 40)]}),
        (PAPER, {"interferers": [(EDGE - 0.04, 60), (EDGE + 0.04, 60)]}),
    ],
    ids=["paper", "circle", "ridge", "one null", "two nulls", "edge between two nulls"],
)
def test_length_is_that_of_a_very_fine_polygon(channels, sector, scene):
    matrix = oracle.covariance(channels, **scene)
    windows = oracle.compound(np.random.default_rng(0), (4, 2 * channels), matrix)
    whiteners = estimate(Secondary.given(windows), EXACT).whiteners
    double, single = (whitened_length(whiteners, sector, kind) for kind in (np.float64, np.float32))
    assert double == pytest.approx([oracle.length(each, sector) for each in whiteners], rel=0.03)
    assert single == pytest.approx(double, rel=2e-3)


@pytest.mark.parametrize("beta", [0, 0.2, np.pi])
@pytest.mark.parametrize("channels", [2, 7, 32])
def test_white_length_is_the_identitys(channels, beta):
    sector, identity = Sector(1, beta), np.eye(channels, dtype=complex)[None]
    assert whitened_length(identity, sector) == pytest.approx([white_length(sector, channels)])


def test_a_null_of_100_db_adds_one_loop_to_a_narrow_sector():
    factor = np.linalg.cholesky(oracle.covariance(rho=0, interferers=[(1.0, 100)]))
    whitener = np.tril(np.linalg.inv(factor))[None]
    assert whitened_length(whitener, Sector(1.0, 0.003)) == pytest.approx([np.pi], rel=0.02)


def test_a_bad_cell_spares_its_neighbours():
    whiteners = np.array([np.diag([each] * 4) for each in (1, np.nan, 0, np.inf, 1)], complex)
    found = whitened_length(whiteners, PAPER)
    assert found[[0, 4]] == pytest.approx(white_length(PAPER, 4))
    assert np.isnan(found[1:4]).all()
