"""Results do not depend on how the cells are shared out."""

import numpy as np
import pytest

from support import oracle
from thetamle.core import Detector, Sector, Stream, Window

SECTOR = Sector(1.0, 0.5)


@pytest.mark.parametrize("channels", [3, 12])
def test_every_bit_is_the_same_on_any_number_of_threads(channels):
    frame = oracle.cells(0, 5000, channels, 4)[0]
    one, *others = (Detector(SECTOR, 0.3, threads=n).scan(frame, Window()) for n in (1, 2, 3, 16))
    assert one.detected.sum() > 1024, "the decisions must span blocks too"
    for other in others:
        for name in ("statistic", "phase", "threshold", "snr_db", "p_value", "detected"):
            np.testing.assert_array_equal(getattr(one, name), getattr(other, name))


def test_skipped_cells_do_not_make_the_blocks_matter():
    cuts, secondary = oracle.cells(0, 3000, 4, 8, interferers=[(1.0, 90)])
    secondary[::7] = secondary[::7, :1]
    one, three = (Detector(SECTOR, 0.3, threads=n).test(cuts, secondary) for n in (1, 3))
    assert 0 < np.count_nonzero(one.valid) < 3000
    np.testing.assert_array_equal(one.phase, three.phase)


@pytest.mark.parametrize("shape", [(0, 64), (2, 0), (0,)])
def test_empty_frame_has_an_empty_result(shape):
    cuts, secondary = np.zeros((*shape, 8), complex), np.zeros((*shape, 1, 8), complex)
    stream = Stream(Detector(SECTOR), Window(frames=2))
    assert stream.feed(cuts).valid.shape == stream.feed(cuts, secondary).valid.shape == shape
