"""θ-MLE's screening and refining passes. Each needs only its job, so it can run on any thread."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from thetamle.core.arrays import Booleans, Complexes, Floats, Indices, Selection, in_double
from thetamle.core.covariance.tyler import EXACT, SCREEN, Estimator, diagnose, usable
from thetamle.core.engines.search import searcher_of
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.geometry.construction import Domain, manifold_of
from thetamle.core.geometry.manifold import PARAMETER_COUNT, Manifold
from thetamle.core.result import TESTED, Skip, Skips, SolveCounts
from thetamle.core.windows.secondary import Secondary

SCREEN_MARGIN = 2e-3  # twice the screen's promised error
LENGTH = 1 + PARAMETER_COUNT  # the index of the whitened sector length in a cell's measures


class Screened(NamedTuple):
    measures: Floats  # (5 or 6, sectors, cells): Λ, 4 steering parameters, the sector length
    sound: Booleans
    left_out: Indices
    starts: Complexes | None


class Refined(NamedTuple):
    measures: Floats
    skipped: Skips
    whiteners: Complexes
    solves: SolveCounts


@dataclass(frozen=True, eq=False)
class Job:
    cuts: Complexes  # (cells, N)
    secondary: Secondary  # the training data, on the live channels only
    starts: Complexes | None
    aperture: Aperture
    estimator: Estimator
    sectors: tuple[Domain, ...]

    def __len__(self) -> int:
        return len(self.cuts)

    @property
    def manifolds(self) -> list[Manifold]:
        return [manifold_of(sector, self.aperture) for sector in self.sectors]

    @property
    def search_is_expensive(self) -> bool:
        return any(searcher_of(manifold).is_expensive for manifold in self.manifolds)

    def take(self, cells: Selection) -> "Job":
        starts = None if self.starts is None else self.starts[cells]
        shared = self.aperture, self.estimator, self.sectors
        return Job(self.cuts[cells], self.secondary.take(cells), starts, *shared)

    def screen(self, with_lengths: bool) -> Screened:
        """Estimate each cell's covariance in float32, and search each sector."""
        estimates = self.estimator.estimate(self.secondary, SCREEN, self.starts)
        starts, sound = None if self.starts is None else estimates.as_starts(), estimates.sound
        whiteners, cuts = self.aperture.embedded(estimates.whiteners), in_double(self.cuts)
        if not sound.all():
            whiteners[~sound] = np.nan  # these are redone, and can be very slow to search
        rows = LENGTH + 1 if with_lengths else LENGTH
        measures = np.empty((rows, len(self.sectors), len(cuts)))
        for index, manifold in enumerate(self.manifolds):
            measures[0, index], parameters = searcher_of(manifold).maximise(whiteners, cuts)
            measures[1:LENGTH, index] = parameters.T
            if with_lengths:
                measures[LENGTH, index] = manifold.lengths(whiteners, SCREEN.dtype)
        return Screened(measures, sound, estimates.left_out, starts)

    def refine(self, engine: str) -> Refined:
        """Estimate and search in float64. Only this pass may mark a cell as skipped."""
        estimates, cuts = self.estimator.estimate(self.secondary, EXACT, None), in_double(self.cuts)
        skipped = diagnose(self.secondary, estimates)
        skipped[~usable(cuts)] = Skip.BAD_CUT
        whiteners, fit = self.aperture.embedded(estimates.whiteners), skipped == TESTED
        measures = np.full((LENGTH + 1, len(self.sectors), len(cuts)), np.nan)
        whiteners[~fit] = np.nan  # removing them would move the others to other SIMD lanes
        solves: SolveCounts = Counter()
        for index, manifold in enumerate(self.manifolds):
            some = fit if engine == "sdp" else slice(None)
            statistics, parameters = searcher_of(manifold).maximise(
                whiteners[some], cuts[some], None, engine, solves
            )
            measures[0, index, some], measures[1:LENGTH, index, some] = statistics, parameters.T
            measures[LENGTH, index] = manifold.lengths(whiteners)
        failure = Skip.SDP_FAILED if engine == "sdp" else Skip.SINGULAR
        skipped[fit & np.isnan(measures[0]).any(axis=0)] = failure
        return Refined(measures, skipped, whiteners, solves)
