"""The library's public classes: `Detector` for single frames, and `Stream` for a sequence."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from thetamle.core.arrays import (
    MAX_DIMENSIONS,
    Complexes,
    as_cube,
    as_snapshots,
    require_secondary_fits,
)
from thetamle.core.checks import require, require_choice, require_count
from thetamle.core.covariance.baselines import KnownCovariance, SampleCovariance
from thetamle.core.covariance.tyler import EXACT, Estimator, Tyler, diagnose, usable
from thetamle.core.detection.array_stream import ArrayStream, Arrived
from thetamle.core.detection.joint.method import Joint
from thetamle.core.detection.method import Cells, Method, Settings
from thetamle.core.detection.passes import Passes
from thetamle.core.detection.theta_mle import ThetaMle
from thetamle.core.detection.views import merged
from thetamle.core.detection.workers import usable_cores
from thetamle.core.engines import sdp
from thetamle.core.engines.search import NO_SDP, searcher_of
from thetamle.core.frontend.transforms import holds_beat_tones
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.geometry.channel_faults import ChannelFault
from thetamle.core.geometry.construction import AnySector, by_name, manifold_of
from thetamle.core.geometry.positions import Region
from thetamle.core.geometry.sector import Sector
from thetamle.core.result import PER_CELL, Result, Skip
from thetamle.core.thresholds.rules import require_rule
from thetamle.core.windows.history import MemoryBudget
from thetamle.core.windows.secondary import Neighbours, Secondary, Window

METHODS: dict[str, type[Method[Any]]] = {"theta-mle": ThetaMle, "joint": Joint}
ENGINES = ("direct", "sdp", "screened-sdp")
ESTIMATORS: dict[str, Estimator] = {"tyler": Tyler(), "sample": SampleCovariance()}
MAX_WINDOW_BYTES = 2**31

_RAW_SAMPLES = (
    "these snapshots look like raw FMCW samples, in which a Detector finds nothing: it takes range "
    "cells. Use thetamle.Radar, which makes those cells from the samples"
)


class Detector:
    """Tests cells for a target anywhere in a sector. It keeps nothing between calls.

    Args:
        sector: where a target may be: a `Sector` of a uniform row, or one that a `Geometry` has
            made. A mapping gives several by name, which share each cell's estimate.
        pfa: the false-alarm probability of one cell, in one sector.
        engine: "direct"; "sdp" for the paper's semidefinite program in every cell; or
            "screened-sdp" for that program in the cells that may be detections.
        threshold: "cell", "fixed" or "learned" to derive it from `pfa`, or a number from 0 to 1.
        threads: how many threads share the cells; 0 for one per core.
        estimator: "tyler", "sample" for the sample covariance, or a known covariance, (N, N).
        method: "theta-mle" for the paper's test, or "joint", which also uses a cell's power.
    """

    def __init__(
        self,
        sector: AnySector | Mapping[str, AnySector],
        pfa: float = 1e-3,
        engine: str = "direct",
        threshold: str | float = "cell",
        threads: int = 1,
        estimator: str | ArrayLike = "tyler",
        method: str = "theta-mle",
    ) -> None:
        self.sectors = by_name(sector)
        """The sectors by name. A single sector is called "main"."""
        require(1e-12 <= pfa <= 0.5, "pfa", pfa, "must be from 1e-12 to 0.5")
        require_choice("engine", engine, ENGINES)
        if engine != "direct" and isinstance(first := next(iter(self.sectors.values())), Region):
            searcher = searcher_of(manifold_of(first, Aperture(first.channels)))
            require(searcher.has_sdp, "engine", engine, NO_SDP)
        require_rule(threshold)
        require_count("threads", threads, 0, 1024)
        require_choice("method", method, METHODS)
        self.sector, self.pfa, self.engine, self.threshold = sector, pfa, engine, threshold
        self.threads, self.estimator, self.method = threads or usable_cores(), estimator, method
        self._passes, self._has_scanned = Passes(self.threads), False
        method_of(self, self._passes)  # refuses settings that do not go together

    def test(self, cut: ArrayLike, secondary: ArrayLike | None = None) -> Result:
        """Test cells against their own secondary data. cut: (..., N). secondary: (..., K, N)."""
        cuts, windows = self._given(cut, secondary)
        if windows is not None and cuts.shape[-1] > MAX_DIMENSIONS:
            result = Stream(self, Window(windows.shape[-2])).feed(cuts[None], windows[None])
            return _squeezed(result, -cuts.ndim)
        return self._detect(cuts, _training(cuts, windows))

    def solve_sdp(
        self, cut: ArrayLike, secondary: ArrayLike | None = None
    ) -> list[sdp.SdpSolution]:
        """Solve the paper's program for one cell of a uniform row. cut: (N,). secondary: (K, N).

        There is a solution for each arc of the sector, in order. The largest t is the statistic.
        """
        if not isinstance(sector := self.sector, Sector):
            raise ValueError("solve_sdp needs a detector that was given one Sector")
        cuts, windows = self._given(cut, secondary)
        if cuts.ndim > 1 or len(cuts) > MAX_DIMENSIONS:
            raise ValueError(f"cut has shape {cuts.shape}: must be (N,), up to ({MAX_DIMENSIONS},)")
        training = _training(cuts, windows)
        estimator = method_of(self, self._passes).settings.estimator
        estimator.law(len(cuts), training.count)  # refuses a known M of another size
        estimates = estimator.estimate(training, EXACT, None)
        if skip := (diagnose(training, estimates)[0] if usable(cuts) else Skip.BAD_CUT):
            raise ValueError(f"the cell cannot be tested: {Skip(skip).cause}")
        if not (solutions := sdp.solve(estimates.whiteners[0], cuts, sector)):
            raise ArithmeticError(Skip.SDP_FAILED.cause)
        return solutions

    def scan(self, snapshots: ArrayLike, window: Window) -> Result:
        """Test every cell of a frame against its neighbours: (cells, N) or (doppler, cells, N).

        The cells must be those after the range transform. `thetamle.Radar` takes raw samples.
        """
        require(isinstance(window, Window), "window", window, "must be a Window")
        rule = "must be 1 here, since scan sees one frame; feed the frames to a Stream"
        require(window.frames == 1, "window.frames", window.frames, rule)
        frame = as_snapshots(snapshots, "snapshots", min_axes=2)
        if not self._has_scanned and holds_beat_tones(as_cube(frame)):
            warnings.warn(_RAW_SAMPLES, stacklevel=2)
        self._has_scanned = True
        if frame.shape[-1] > MAX_DIMENSIONS:
            return Stream(self, window).feed(frame)
        return self._detect(frame, Neighbours(frame[None], window))

    def _given(
        self, cut: ArrayLike, secondary: ArrayLike | None
    ) -> tuple[Complexes, Complexes | None]:
        cuts = as_snapshots(cut, "cut", min_axes=1)
        if secondary is None:
            known = not isinstance(self.estimator, str)
            require(known, "secondary", None, "must be given, unless the covariance is known")
            return cuts, None
        windows = as_snapshots(secondary, "secondary", min_axes=2)
        require_secondary_fits(cuts, windows)
        return cuts, windows

    def _detect(self, snapshots: Complexes, training: Secondary | Neighbours) -> Result:
        rule = f"can be a known covariance only for up to {MAX_DIMENSIONS} channels"
        require(snapshots.shape[-1] <= MAX_DIMENSIONS, "estimator", None, rule)
        cells = Cells(snapshots, training, Aperture(snapshots.shape[-1]))
        return method_of(self, self._passes).detect(cells, None)


class Stream:
    """A detector with the windows of one array. Feed it frames in order, from one thread."""

    def __init__(self, detector: Detector, window: Window) -> None:
        self._method = method_of(detector, Passes(detector.threads))
        self._state = ArrayStream(self._method, window, MemoryBudget(MAX_WINDOW_BYTES))

    def feed(
        self, snapshots: ArrayLike, secondary: ArrayLike | None = None, first_cell: int = 0
    ) -> Result:
        """Test the cells from `first_cell` on. snapshots: (cells, N) or (doppler, cells, N).

        `secondary`, (..., cells, k, N), brings k new snapshots for each cell's own window.
        Without it, the windows are taken from this frame and those before it.
        """
        cuts = as_snapshots(snapshots, "snapshots", min_axes=2)
        if secondary is not None:
            secondary = as_snapshots(secondary, "secondary", min_axes=3, in_place=False)
            require_secondary_fits(cuts, secondary)
        views = self._state.feed(Arrived(cuts, secondary, first_cell))
        result, settings = merged(views, [*self._method.settings.sectors]), self._method.settings
        if cuts.shape[-1] <= MAX_DIMENSIONS:
            return result
        if not isinstance(self._method.sectors[0], Region):  # its spacing is not known
            result.azimuth_deg[:] = np.nan
        return result if settings.named else _squeezed(result, -cuts.ndim)

    @property
    def resets(self) -> int:
        """How often a change in the frames' shape has emptied windows."""
        return self._state.resets

    @property
    def faults(self) -> dict[int, ChannelFault]:
        """The channels that are left out, and why."""
        return self._state.faults


def _training(cuts: Complexes, windows: Complexes | None) -> Secondary:
    if windows is None:
        return Secondary.none(cuts[..., 0].size, cuts.shape[-1])
    return Secondary.given(windows)


def _squeezed(result: Result, axis: int) -> Result:
    """The result without an axis that is one long."""
    return replace(result, **{key: getattr(result, key).squeeze(axis) for key in PER_CELL})


def method_for_tracks(detector: Detector, passes: Passes, every_statistic: bool) -> Method[Any]:
    """The joint method for a detector's sectors and `pfa`, which also gives a tracker evidence."""
    settings = method_of(detector, passes, every_statistic).settings
    if detector.method != "joint":
        settings = Settings(settings.sectors, True, settings.pfa, "direct", "cell", Tyler(), False)
    return Joint(replace(settings, gives_evidence=True), passes)


def method_of(detector: Detector, passes: Passes, every_statistic: bool = True) -> Method[Any]:
    """Build the method that does a detector's work, on the threads of `passes`."""
    threshold = detector.threshold
    if isinstance(detector.estimator, str):
        require_choice("estimator", detector.estimator, ESTIMATORS)
        estimator = ESTIMATORS[detector.estimator]
    else:
        rule = "has nothing to learn when the covariance is known"
        require(threshold != "learned", "threshold", threshold, rule)
        estimator = KnownCovariance(detector.estimator)
    sectors, named = detector.sectors, not isinstance(detector.sector, AnySector)
    settings = Settings(
        sectors, named, detector.pfa, detector.engine, threshold, estimator, every_statistic
    )
    return METHODS[detector.method](settings, passes)
