"""The search over a sector: each candidate cell's Λ, and the steering parameters that give it."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from thetamle.core.arrays import Complexes, Floats, Indices, Selection, in_double
from thetamle.core.detection.joint.covariances import Covariances
from thetamle.core.detection.passes import Passes
from thetamle.core.engines.search import searcher_of
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.geometry.construction import Domain, manifold_of
from thetamle.core.result import SolveCounts


class Searched(NamedTuple):
    statistics: Floats  # (cells,): NaN where the search failed
    steering_parameters: Floats  # (cells, 4)
    solves: SolveCounts


@dataclass(frozen=True, eq=False)
class _Search:
    whiteners: Complexes  # (groups, N, N)
    groups: Indices  # (cells,)
    cuts: Complexes  # (cells, N)
    floors: Floats  # (cells,)
    sector: Domain
    aperture: Aperture
    engine: str

    def __len__(self) -> int:
        return len(self.cuts)

    def take(self, some: Selection) -> Self:
        whiteners, rows = self.whiteners[self.groups[some]], (self.cuts[some], self.floors[some])
        groups = np.arange(len(whiteners))
        return type(self)(whiteners, groups, *rows, self.sector, self.aperture, self.engine)

    def run(self) -> Searched:
        """Call this only on a result of `take`, which has one whitener for each cell."""
        solves: SolveCounts = Counter()
        manifold, cuts = manifold_of(self.sector, self.aperture), in_double(self.cuts)
        searcher = searcher_of(manifold)
        found = searcher.maximise(self.whiteners, cuts, self.floors, self.engine, solves)
        return Searched(*found, solves)


@dataclass(frozen=True, eq=False)
class SectorSearch:
    """Searches chosen cells of one frame, over one sector."""

    passes: Passes
    covariances: Covariances
    snapshots: Complexes  # (cells, N)
    sector: Domain
    aperture: Aperture

    def search(self, cells: Indices, floors: Floats, engine: str = "direct") -> Searched:
        """Search these cells. A statistic that is under its floor may come out too low."""
        whiteners, groups = self.covariances.whiteners, self.covariances.group[cells]
        cuts, searcher = self.snapshots[cells], searcher_of(manifold_of(self.sector, self.aperture))
        statistics, parameters, wanted = searcher.screen(whiteners, groups, cuts, floors)
        found = Searched(statistics, parameters, Counter())
        job = _Search(whiteners, groups, cuts, floors, self.sector, self.aperture, engine)
        for block, part in self.passes.run(_Search.run, job, wanted, cuts.shape[1]):
            found.statistics[block] = part.statistics
            found.steering_parameters[block] = part.steering_parameters
            found.solves.update(part.solves)
        return found
