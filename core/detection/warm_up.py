"""Compiling the kernels before the first frame."""

import numpy as np

from thetamle.core.arrays import Complexes, as_inputs
from thetamle.core.covariance.power import log_powers
from thetamle.core.covariance.tyler import EXACT, SCREEN, Tyler, estimate
from thetamle.core.detection.joint.method import Joint
from thetamle.core.detection.method import Cells, Settings
from thetamle.core.detection.passes import Passes
from thetamle.core.engines.two_waves import fit_two_waves
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.geometry.construction import manifold_of
from thetamle.core.geometry.directions import Box
from thetamle.core.geometry.sector import Sector
from thetamle.core.geometry.surface import Surface
from thetamle.core.kernels.echoes import climb, mark_distinct, place_peaks
from thetamle.core.windows.secondary import Neighbours, Secondary, Window

_SECTOR, _APERTURE = Sector(0.0, 1.0), Aperture(2)


def compile_kernels() -> None:
    """Compile every kernel, or load it from the cache, so that no frame has to wait for that."""
    window = np.exp(1j * np.outer(np.arange(64) ** 2, [0, 1]))
    manifold, first = manifold_of(_SECTOR, _APERTURE), np.zeros(1, np.int64)
    for cube in window[None].astype(np.complex64), window[None]:
        for precision in SCREEN, EXACT:
            whiteners = estimate(Secondary.given(cube), precision).whiteners
            manifold.lengths(whiteners, precision.dtype)
        log_powers(Secondary.given(cube), whiteners)
        place_peaks(*as_inputs(cube, window[:1], first, first), np.empty((3, 1)))
        hits = as_inputs(first, first, whiteners, window[:1], np.ones(1))
        climb(*as_inputs(cube), hits, first.copy(), (False, False), first.copy())
        _follow_an_echo(cube.copy())
    mark_distinct(*as_inputs(first, first, np.zeros((1, 3))), (1, 1.0), np.ones(1, bool))
    fit_two_waves(manifold, whiteners, window[:1], np.zeros((1, 4)))
    Surface(np.eye(2, 4), Box(0, 0, 1, 0)).extent(whiteners)


def _follow_an_echo(cube: Complexes) -> None:
    """Two frames take the joint method through all of its own kernels."""
    settings = Settings({"": _SECTOR}, False, 1e-4, "direct", "learned", Tyler(), False)
    method = Joint(settings, Passes(1))
    memory = method.new_state(_APERTURE, Window().secondary, None)
    cube[0, 20] = 100
    cells = Cells(cube, Neighbours(cube[None], Window()), _APERTURE, room_bytes=2**20)
    for _ in range(2):
        method.detect(cells, memory)
