"""Compiling the kernels before the first frame."""

import numpy as np

from thetamle.core.arrays import Complexes
from thetamle.core.covariance.power import log_powers
from thetamle.core.covariance.tyler import EXACT, SCREEN, estimate
from thetamle.core.detection.detector import Detector
from thetamle.core.detection.passes import Passes
from thetamle.core.engines.two_waves import fit_two_waves
from thetamle.core.frontend import FrontEnd
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.geometry.construction import manifold_of
from thetamle.core.geometry.directions import Box
from thetamle.core.geometry.projected import ProjectedManifold
from thetamle.core.geometry.sector import Sector
from thetamle.core.geometry.surface import Surface
from thetamle.core.geometry.taps import Taps
from thetamle.core.messages import Frame
from thetamle.core.processor import ChainSettings, Processor
from thetamle.core.tracks.tracker import TrackSettings
from thetamle.core.windows.history import MemoryBudget
from thetamle.core.windows.secondary import Secondary, Window

_SECTOR, _APERTURE = Sector(0.0, 1.0), Aperture(2)


def compile_kernels(with_tracks: bool = True) -> None:
    """Compile every kernel, or load it from the cache, so that no frame has to wait for that."""
    window = np.exp(1j * np.outer(np.arange(64) ** 2, [0, 1]))
    manifold = manifold_of(_SECTOR, _APERTURE)
    for cube in window[None].astype(np.complex64), window[None]:
        for precision in SCREEN, EXACT:
            whiteners = estimate(Secondary.given(cube), precision).whiteners
            manifold.lengths(whiteners, precision.dtype)
        log_powers(Secondary.given(cube), whiteners)
        _follow_an_echo(cube.copy(), with_tracks)
    fit_two_waves(manifold, whiteners, window[:1], np.zeros((1, 4)))
    ProjectedManifold.of(manifold, None, Taps(2, 4)).lengths(np.eye(4, dtype=complex)[None])
    Surface(np.eye(2, 4), Box(0, 0, 1, 0)).extent(whiteners)


def _follow_an_echo(cube: Complexes, with_tracks: bool) -> None:
    """Two frames take the joint method, and the tracker, through all of their own kernels."""
    detector = Detector({"main": _SECTOR}, pfa=1e-4, method="joint")
    tracks = TrackSettings(enabled=with_tracks)
    settings = ChainSettings(FrontEnd(), detector, Window(), tracks=tracks, frame_period_s=1.0)
    processor = Processor(settings, Passes(1), MemoryBudget(2**20))
    cube[0, 20] = 100
    for seq in range(2):
        processor.process(Frame(seq, cube))
