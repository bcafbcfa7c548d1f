"""What must not change the statistic, over random arrays, windows, sectors and clutter."""

from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support import oracle
from thetamle.core import Detector, Sector

engines = pytest.mark.parametrize("engine", ["direct", "sdp"])


class Case(NamedTuple):
    sector: Sector
    cuts: np.ndarray
    secondary: np.ndarray
    seed: int


@st.composite
def cases(draw):
    channels, seed = draw(st.integers(2, 10)), draw(st.integers(0, 2**32))
    sector = Sector(draw(st.floats(-4, 4)), draw(st.floats(0, np.pi)))
    scene = {
        "rho": draw(st.sampled_from([0, 0.4, 0.99])),
        "interferers": draw(st.lists(st.tuples(st.floats(-3, 3), st.floats(0, 50)), max_size=2)),
    }
    count = draw(st.integers(channels + 1, 5 * channels))
    return Case(sector, *oracle.cells(seed, 3, channels, count, **scene), seed)


def assert_same(engine, case, **changes):
    results = [
        Detector(each.sector, engine=engine, threshold=1e-9).test(each.cuts, each.secondary)
        for each in (case, case._replace(**changes))
    ]
    assert results[0].valid.all()
    assert results[1].statistic == pytest.approx(results[0].statistic, abs=1e-6)
    return results


@pytest.mark.slow
@engines
@settings(max_examples=40)
@given(case=cases(), decades=st.sampled_from([1, 18, 150]))
def test_scale_and_phase_of_each_snapshot(engine, case, decades):
    rng = np.random.default_rng(case.seed)

    def rescaled(snapshots):
        shape = (*snapshots.shape[:-1], 1)
        return snapshots * 10 ** rng.uniform(-decades, decades, shape) * oracle.gaussian(rng, shape)

    assert_same(engine, case, cuts=rescaled(case.cuts), secondary=rescaled(case.secondary))


@pytest.mark.slow
@engines
@settings(max_examples=40)
@given(case=cases())
def test_order_of_the_secondary_data(engine, case):
    assert_same(
        engine, case, secondary=np.random.default_rng(case.seed).permutation(case.secondary, 1)
    )


@engines
@settings(max_examples=40)
@given(case=cases())
def test_mirrored_array_sees_the_mirrored_sector(engine, case):
    mirrored = Sector(-case.sector.theta, case.sector.beta)
    cuts, secondary = case.cuts[..., ::-1], case.secondary[..., ::-1]
    ours, theirs = assert_same(engine, case, sector=mirrored, cuts=cuts, secondary=secondary)
    assert np.exp(-1j * theirs.phase) == pytest.approx(np.exp(1j * ours.phase), abs=1e-3)


@given(case=cases(), turn=st.floats(-7, 7))
def test_turning_the_scene_with_the_sector(case, turn):
    ramp = oracle.steer(turn, case.cuts.shape[-1])
    turned = Sector(case.sector.theta + turn, case.sector.beta)
    assert_same(
        "direct", case, sector=turned, cuts=case.cuts * ramp, secondary=case.secondary * ramp
    )
