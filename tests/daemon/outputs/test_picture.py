"""The picture of a frame."""

import numpy as np
import pytest
from matplotlib import pyplot

from support import oracle
from thetamle import Radar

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
