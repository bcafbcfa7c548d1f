"""Compiling the kernels that a setup needs, so that no frame has to wait for that."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from thetamle.core.arrays import Complexes
from thetamle.core.covariance.power import log_powers
from thetamle.core.covariance.tyler import EXACT, SCREEN, Precision, estimate
from thetamle.core.detection.detector import Detector
from thetamle.core.detection.joint.covariances import Covariances
from thetamle.core.detection.joint.lasting import PeakHistory
from thetamle.core.detection.joint.normalisation import normalise, outliers_of
from thetamle.core.detection.passes import Passes
from thetamle.core.engines.pruning import LagBound
from thetamle.core.engines.search import searcher_of
from thetamle.core.engines.two_waves import fit_two_waves
from thetamle.core.frontend import FrontEnd
from thetamle.core.frontend.transforms import spectra
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.geometry.construction import manifold_of
from thetamle.core.geometry.directions import Box
from thetamle.core.geometry.positions import Region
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
_ROW, _WHITE = manifold_of(_SECTOR, _APERTURE), _APERTURE.white(1)
_CUBE = np.exp(1j * np.outer(np.arange(64) ** 2, [0, 1]))[None]
_MEMORY_BYTES = 2**20


class Needs(NamedTuple):
    """What a setup uses beyond θ-MLE on a uniform row of complex64 cells. The default is all."""

    joint: bool = True
    tracks: bool = True
    any_array: bool = True
    raw_samples: bool = True
    sdp: bool = True
    complex128: bool = True

    @classmethod
    def of(cls, settings: ChainSettings, audits: bool, complex128: bool) -> Self:
        detector, tracks = settings.detector, settings.tracks.enabled
        regions = [each for each in detector.sectors.values() if isinstance(each, Region)]
        manifolds = (manifold_of(each, Aperture(each.channels)) for each in regions)
        # Whether a row can resolve its Doppler ambiguities is found by the search of any array.
        unfolds = settings.resolves_doppler_ambiguities and settings.front_end.code.chirps > 1
        return cls(
            joint=detector.method == "joint" or tracks,
            tracks=tracks,
            any_array=unfolds or any(searcher_of(each).is_expensive for each in manifolds),
            raw_samples=settings.front_end.transform is not None,
            sdp=audits or detector.engine != "direct",
            complex128=complex128,
        )


def compile_kernels(needs: Needs | None = None, backward: bool = False) -> None:
    """Compile the kernels, or load them from the cache.

    Two processes share the work if one goes `backward`: each finds the other's half in the cache.
    """
    exercises = _exercises(needs or Needs())
    for exercise in reversed(exercises) if backward else exercises:
        exercise()


def _exercises(needs: Needs) -> list[Callable[[], object]]:
    """The chain reaches most kernels. The exercises at the two ends take the slowest off it."""
    chain, search = partial(_follow_an_echo, needs), searcher_of(_ROW).maximise
    wanted: list[tuple[bool, Callable[[], object]]] = [
        (True, partial(_estimate, np.complex64, SCREEN)),
        (needs.joint, partial(fit_two_waves, _ROW, _WHITE, _CUBE[0, :1], np.zeros((1, 4)))),
        (True, partial(chain, np.complex64)),
        (needs.complex128, partial(chain, np.complex128)),
        (needs.complex128, partial(_estimate, np.complex128, SCREEN)),
        (needs.complex128, partial(_estimate, np.complex128, EXACT)),
        (needs.sdp, partial(search, _WHITE, _CUBE[0, :1], engine="sdp")),
        (needs.any_array, _search_any_array),
        (needs.raw_samples, _transform_samples),
        (True, partial(_estimate, np.complex64, EXACT)),
        (needs.joint, _follow_peaks),
        (needs.joint, _normalise),
    ]
    return [exercise for is_wanted, exercise in wanted if is_wanted]


def _follow_an_echo(needs: Needs, dtype: Any) -> None:
    """Two frames take the method, and the tracker, through all of their own kernels."""
    detector = Detector({"main": _SECTOR}, 1e-4, method="joint" if needs.joint else "theta-mle")
    tracks = TrackSettings(enabled=needs.tracks)
    settings = ChainSettings(FrontEnd(), detector, Window(), tracks=tracks, frame_period_s=1.0)
    processor = Processor(settings, Passes(1), MemoryBudget(_MEMORY_BYTES))
    for seq in range(2):
        processor.process(Frame(seq, _with_an_echo(dtype)))


def _estimate(dtype: Any, precision: Precision) -> None:
    windows = Secondary.given(_CUBE.astype(dtype))
    whiteners = estimate(windows, precision).whiteners
    _ROW.lengths(whiteners, precision.dtype)
    log_powers(windows, whiteners)


def _search_any_array() -> None:
    elements, box = np.eye(2, 4), Box(0, 0, 1, 0)
    LagBound(elements, box, 1).may_reach(_WHITE, np.zeros(1, np.int64), _CUBE[0, :1], np.ones(1))
    Surface(elements, box).extent(_WHITE)


def _transform_samples() -> None:
    spectra("hann", _CUBE.astype(np.complex64), axis=1)
    ProjectedManifold.of(_ROW, None, Taps(2, 4)).lengths(np.eye(4, dtype=complex)[None])


def _follow_peaks() -> None:
    cube, group = _with_an_echo(np.complex64), np.zeros(_CUBE.shape[1], np.int64)
    covariances = Covariances(_WHITE, np.ones(1), group[:1], group, group > 0)
    history = PeakHistory()
    for _ in range(2):
        history.follow(cube, taps=1, covariances=covariances, scale=1.0, block=(0, _MEMORY_BYTES))


def _with_an_echo(dtype: Any) -> Complexes:
    cube: Complexes = _CUBE.astype(dtype)
    cube[0, 20] = 100
    return cube


def _normalise() -> None:
    log_powers = np.zeros(_CUBE.shape[:2], np.float32)
    outliers = outliers_of(log_powers, _APERTURE.size)
    normalise(log_powers, outliers, ~outliers, _APERTURE.size, correlation_cells=1.0)
