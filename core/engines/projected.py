"""The search of a `ProjectedManifold`, over the sector and within the Doppler bin."""

from collections.abc import Callable

import numpy as np

from thetamle.core.arrays import Complexes, Floats, Indices, unit_scaled, whitened
from thetamle.core.geometry.grid import MISSED_BY_A_GRID, newton_step
from thetamle.core.geometry.manifold import AMBIGUITY, PARAMETER_COUNT, fractions_of
from thetamle.core.geometry.projected import ProjectedManifold

Found = tuple[Floats, Floats]  # each cell's Λ, and its steering parameters, (cells, 4)
Search = Callable[[Complexes, Complexes, Floats, str], Found]

_NEWTON_STEPS, _LONGEST_STEP_BEAMS = 2, 0.25
_VALUES_AT_ONCE = 2**18
_WORTH_A_LATTICE = 4  # cells that share a whitener


class ProjectedSearch:
    """At one Doppler frequency, a cell reduces to one that has only space, which `on_channels`
    searches. So the frequency is found first, and the engine then gives the final Λ there."""

    def __init__(self, manifold: ProjectedManifold, on_channels: Search) -> None:
        self._manifold, self._on_channels = manifold, on_channels

    def maximise(self, whiteners: Complexes, cuts: Complexes, floors: Floats, engine: str) -> Found:
        manifold = self._manifold
        if manifold.taps.count == 1:
            return self._across(whiteners, cuts, floors, engine)
        statistics, parameters = np.zeros(len(cuts)), np.zeros((len(cuts), PARAMETER_COUNT))
        rough_floors = (1 - MISSED_BY_A_GRID) * floors
        for fraction in manifold.searched_fractions:
            fractions, least = np.full(len(cuts), fraction), np.fmax(statistics, rough_floors)
            values, places = self._at(whiteners, cuts, fractions, least, "direct")
            is_better = (values > statistics) | np.isnan(values)
            statistics[is_better], parameters[is_better] = values[is_better], places[is_better]
        near = np.flatnonzero(statistics > rough_floors)
        if len(near):
            whiteners, cuts = whiteners[near], cuts[near]
            fractions = self._best_fractions(whiteners, cuts, parameters[near])
            found = self._at(whiteners, cuts, fractions, np.zeros(len(near)), engine)
            statistics[near], parameters[near] = found
        return statistics, parameters

    def _best_fractions(self, whiteners: Complexes, cuts: Complexes, parameters: Floats) -> Floats:
        """Climb in angle and Doppler at once, since a clutter ridge couples the two."""
        manifold, units = self._manifold, whitened(whiteners, unit_scaled(cuts))
        units /= np.linalg.norm(units, axis=1, keepdims=True)
        reach = manifold.reach_bins / manifold.taps.pulses
        best, best_fractions = np.zeros(len(cuts)), fractions_of(parameters)
        for _ in range(_NEWTON_STEPS + 1):
            tangents = manifold.tangents(parameters)
            steering, slopes = manifold.steering_and_slopes(parameters, tangents)
            waves = np.concatenate([steering[:, None], slopes], axis=1) @ whiteners.mT
            statistics, beams = newton_step(units, waves)
            best_fractions = np.where(statistics > best, fractions_of(parameters), best_fractions)
            best = np.fmax(best, statistics)
            beams /= np.maximum(np.abs(beams).max(axis=1, keepdims=True) / _LONGEST_STEP_BEAMS, 1)
            parameters = manifold.moved(parameters, (beams[:, None] @ tangents)[:, 0])
        return best_fractions.clip(-reach, reach)

    def _at(
        self, whiteners: Complexes, cuts: Complexes, fractions: Floats, floors: Floats, engine: str
    ) -> Found:
        lowers, spatial, shares = self._manifold.in_space(whiteners, cuts, fractions)
        statistics, parameters = 0 * shares, np.zeros((len(cuts), PARAMETER_COUNT))
        some = np.flatnonzero(shares > floors)
        if len(some):
            found = self._across(lowers[some], spatial[some], floors[some] / shares[some], engine)
            statistics[some], parameters[some] = found[0] * shares[some], found[1]
        parameters[:, AMBIGUITY] += fractions
        return statistics, parameters

    def _across(self, whiteners: Complexes, cuts: Complexes, floors: Floats, engine: str) -> Found:
        """The search over directions, for cells of one tap."""
        manifold, parameters = self._manifold, np.zeros((len(cuts), PARAMETER_COUNT))
        beams, aperture = manifold.beams, manifold.space.aperture
        if not manifold.measures_angle:
            return np.ones(len(cuts)), parameters
        if beams is None:
            on_channels = np.zeros((len(cuts), aperture.channels), complex)
            on_channels[:, aperture.live] = cuts
            return self._on_channels(aperture.embedded(whiteners), on_channels, floors, engine)
        if engine == "sdp":  # this engine needs neither a triangle nor a full rank
            square = np.pad(
                whiteners @ beams, ((0, 0), (0, aperture.channels - len(beams)), (0, 0))
            )
            return self._on_channels(square, cuts @ beams.conj(), floors, engine)
        statistics, azimuths, elevations = manifold.grid.maximise(whiteners, cuts, floors)
        parameters[:, :AMBIGUITY] = manifold.directions_at(azimuths, elevations).T
        return statistics, parameters


def screened(
    manifold: ProjectedManifold, whiteners: Complexes, groups: Indices, cuts: Complexes
) -> Found:
    """A rough search of cells that share whiteners, for the price of a matrix product.

    Λ may be too low by `MISSED_BY_A_GRID`, and is NaN where too few cells share one to pay.
    """
    statistics, parameters = np.full(len(cuts), np.nan), np.zeros((len(cuts), PARAMETER_COUNT))
    for group in np.flatnonzero(np.bincount(groups) >= _WORTH_A_LATTICE):
        (points, waves), rows = manifold.lattice, np.flatnonzero(groups == group)
        with np.errstate(all="ignore"):  # what is beyond float32 comes out as NaN
            whitener = whiteners[group].astype(np.complex64)
            filters = _of_unit_length(waves @ whitener.T).conj()
            for some in np.array_split(rows, 1 + len(rows) * len(points) // _VALUES_AT_ONCE):
                units = _of_unit_length(cuts[some].astype(np.complex64, copy=False) @ whitener.T)
                sizes = np.abs(units @ filters.T)
                best = sizes.argmax(axis=1)
                statistics[some] = sizes[np.arange(len(some)), best] ** 2
                parameters[some] = points[best]
    return np.where(statistics > 0, statistics, np.nan), parameters


def _of_unit_length(vectors: Complexes) -> Complexes:
    parts = vectors.view(np.float32)
    parts *= 1 / np.sqrt(np.einsum("ij,ij->i", parts, parts))[:, None]
    return vectors
