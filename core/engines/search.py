"""The search of a manifold: each cell's largest Λ, and the steering parameters that give it."""

import math
from collections import Counter
from functools import cached_property, lru_cache, partial

import numpy as np

from thetamle.core.arrays import MAX_DIMENSIONS, Booleans, Complexes, Floats, Indices, as_inputs
from thetamle.core.engines import direct, sdp
from thetamle.core.engines.projected import ProjectedSearch, screened
from thetamle.core.engines.pruning import LagBound
from thetamle.core.geometry.grid import MISSED_BY_A_GRID
from thetamle.core.geometry.linear import LinearManifold
from thetamle.core.geometry.manifold import AMBIGUITY, PARAMETER_COUNT, Manifold
from thetamle.core.geometry.projected import ProjectedManifold
from thetamle.core.kernels.echoes import match_filters
from thetamle.core.result import SolveCounts

NO_SDP = "serves only a row of two or more elements that lie on a uniform grid of at most 32 places"

PRIOR_ODDS_ON_UNALIASED = 30.0  # a wrong ambiguity puts the speed out by a whole span


class Searcher:
    """Searches one manifold with the engine that suits its array. Get it by `searcher_of`.

    In every method, whiteners are (cells, N, N), the cells under test are (cells, N), and floors
    are (cells,). A floor is the Λ below which the caller has no use for a cell's exact value.
    """

    def __init__(self, manifold: Manifold) -> None:
        self.manifold = manifold
        self._row: LinearManifold | None = None  # if its elements lie on a uniform grid
        if isinstance(manifold, LinearManifold) and manifold.is_on_a_grid:
            self._row = manifold if 0 < manifold.places.max() < MAX_DIMENSIONS else None
        self.is_expensive = not (self._row and self._row.is_uniform)
        """Whether a search costs far more than a covariance estimate, so that floors save time."""

    @property
    def has_sdp(self) -> bool:
        if isinstance(self.manifold, ProjectedManifold):
            return searcher_of(self.manifold.space).has_sdp
        return self._row is not None

    @property
    def has_bound(self) -> bool:
        """Whether `screen` can rule out a cell that has a whitener of its own."""
        is_small = self.manifold.aperture.channels <= MAX_DIMENSIONS
        return self.is_expensive and is_small and not isinstance(self.manifold, ProjectedManifold)

    def maximise(
        self,
        whiteners: Complexes,
        cuts: Complexes,
        floors: Floats | None = None,
        engine: str = "direct",
        solves: SolveCounts | None = None,
    ) -> tuple[Floats, Floats]:
        """Each cell's Λ, and its steering parameters, (cells, 4). A Λ under its floor may be low.

        Λ is the largest over all Doppler ambiguities. The parameters are those of the unaliased
        speed, unless that fits clearly worse.
        """
        floors = np.zeros(len(cuts)) if floors is None else floors
        if isinstance(self.manifold, ProjectedManifold):
            on_channels = partial(searcher_of(self.manifold.space).maximise, solves=solves)
            search = ProjectedSearch(self.manifold, on_channels)
            return search.maximise(whiteners, cuts, floors, engine)
        if not (self.has_bound and floors.any()):
            return self._search(whiteners, cuts, floors, engine, solves)
        statistics, parameters = np.zeros(len(cuts)), np.zeros((len(cuts), PARAMETER_COUNT))
        kept = np.flatnonzero(self._bound.may_reach(whiteners, np.arange(len(cuts)), cuts, floors))
        if len(kept):
            found = self._search(whiteners[kept], cuts[kept], floors[kept], engine, solves)
            statistics[kept], parameters[kept] = found
        return statistics, parameters

    def in_white_noise(self, snapshots: Complexes) -> tuple[Floats, Floats]:
        """`maximise` for snapshots, (cells, N), with no clutter to whiten."""
        aperture = self.manifold.aperture
        cuts = np.ascontiguousarray(aperture.silenced(snapshots))
        if not self.manifold.measures_angle:
            return np.ones(len(cuts)), np.zeros((len(cuts), PARAMETER_COUNT))
        return self.maximise(aperture.white(len(cuts)), cuts)

    def screen(
        self, whiteners: Complexes, groups: Indices, cuts: Complexes, floors: Floats
    ) -> tuple[Floats, Floats, Booleans]:
        """Rough values, and the cells that still need `maximise`. `groups` pick whiteners."""
        if isinstance(self.manifold, ProjectedManifold):
            statistics, parameters = screened(self.manifold, whiteners, groups, cuts)
            return statistics, parameters, ~(statistics < (1 - MISSED_BY_A_GRID) * floors)
        wanted = np.ones(len(cuts), bool)
        if self.has_bound and len(some := np.flatnonzero(floors > 0)):
            wanted[some] = self._bound.may_reach(whiteners, groups[some], cuts[some], floors[some])
        return np.zeros(len(cuts)), np.zeros((len(cuts), PARAMETER_COUNT)), wanted

    @cached_property
    def _bound(self) -> LagBound:
        manifold = self.manifold
        scale, box = manifold.sweep
        ambiguities = manifold.aperture.doppler_ambiguities
        return LagBound(manifold.elements_in(1, scale), box, ambiguities, manifold.hole)

    def _search(
        self,
        whiteners: Complexes,
        cuts: Complexes,
        floors: Floats,
        engine: str,
        solves: SolveCounts | None,
    ) -> tuple[Floats, Floats]:
        aperture = self.manifold.aperture
        found = np.zeros((aperture.doppler_ambiguities, 1 + PARAMETER_COUNT, len(cuts)))
        if engine == "sdp" and self._row:
            places = None if self._row.is_uniform else self._row.places.astype(int)
            solves = Counter() if solves is None else solves
            for ambiguity, rows in enumerate(found):
                if ambiguity:
                    rotation = aperture.ambiguity_rotations
                    whiteners = whiteners * np.outer(rotation.conj(), rotation)
                    cuts = cuts * rotation.conj()
                rows[:2] = sdp.maximise(whiteners, cuts, self._row.sector, solves, places)
        elif self._row and self._row.is_uniform:
            # Λ is a ratio of trigonometric polynomials, which the direct engine maximises at once.
            setting = self._row.sector, floors, aperture
            found[:, 0], found[:, 1] = direct.maximise(whiteners, cuts, *setting)
        else:  # branch and bound over boxes of directions, which serves any array
            self._search_surfaces(whiteners, cuts, floors, found)
        return _best_ambiguity(found, aperture.size)

    def _search_surfaces(
        self, whiteners: Complexes, cuts: Complexes, floors: Floats, found: Floats
    ) -> None:
        """A later ambiguity matters only if it is better, which the bound can often rule out."""
        cells = some = np.arange(len(cuts))
        for ambiguity, surface in enumerate(self.manifold.surfaces):
            if ambiguity and self.has_bound:
                floors = np.fmax(floors, found[ambiguity - 1, 0])
                only = slice(ambiguity, ambiguity + 1)
                some = np.flatnonzero(self._bound.may_reach(whiteners, cells, cuts, floors, only))
            if len(some):
                statistics, *angles = surface.maximise(whiteners[some], cuts[some], floors[some])
                found[ambiguity, 0, some] = statistics
                found[ambiguity, 1 : 1 + AMBIGUITY, some] = self.manifold.directions_at(*angles).T


searcher_of = lru_cache(maxsize=2048)(Searcher)


def filters_and_gains(
    manifold: Manifold, whiteners: Complexes, parameters: Floats
) -> tuple[Complexes, Floats]:
    """Each cell's matched filter pᴴM⁻¹ / (pᴴM⁻¹p), (cells, N), and its gain pᴴM⁻¹p, (cells,).

    whiteners: (cells, N, N). parameters: (cells, 4), which give the steering vectors p.
    """
    filters, gains = np.empty(whiteners.shape[:2], complex), np.empty(len(parameters))
    match_filters(*as_inputs(whiteners, manifold.steering(parameters)), filters, gains)
    return filters, gains


def _best_ambiguity(found: Floats, channels: int) -> tuple[Floats, Floats]:
    """From (ambiguities, 5, cells) to each cell's Λ and steering parameters."""
    if len(found) == 1:
        return found[0, 0], found[0, 1:].T
    found[:, 1 + AMBIGUITY] = np.arange(len(found))[:, None]
    highest = found[:, 0].max(axis=0)
    least_ratio = math.exp(math.log(PRIOR_ODDS_ON_UNALIASED) / (channels - 1))
    is_aliased = 1 - found[0, 0] > least_ratio * (1 - highest) + 1e-6
    best = np.where(is_aliased, found[:, 0].argmax(axis=0), 0)
    return highest, found[best, 1:, np.arange(len(best))]
