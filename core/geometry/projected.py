"""An array manifold as the method sees it, through beams and Doppler taps.

A cell holds S taps of E numbers each: the live channels, or beams. An echo's steering vector is
then b(δ) ⊗ B·p, where p is its steering vector on the channels, and δ is its distance from the
Doppler bin's centre in cycles per pulse. δ is the fraction of the last steering parameter.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from thetamle.core.arrays import Complexes, Floats, as_inputs, in_double
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.geometry.directions import Box
from thetamle.core.geometry.grid import Grid, turns
from thetamle.core.geometry.manifold import (
    AMBIGUITY,
    BEAMS_PER_RAD,
    PARAMETER_COUNT,
    Bearings,
    Manifold,
    ambiguities_of,
    fractions_of,
)
from thetamle.core.geometry.surface import tile_counts
from thetamle.core.geometry.taps import Taps
from thetamle.core.kernels.taps import at_frequency

_STEPS_PER_BIN, _STEPS_PER_BIN_BEYOND = 3, 1.5
_MEASURED_POINTS, _CELLS_AT_ONCE = 9, 256
_BEYOND_BEAMS = 3.0  # an echo from farther outside the beams looks much like one from here
_AREA_PER_VOLUME = 2.0  # the false alarms of unit volume over unit area, at a usual threshold


@dataclass(frozen=True, eq=False)
class ProjectedManifold(Manifold):
    space: Manifold  # over the channels
    beams: Complexes | None  # (E, N), with orthonormal rows; None takes the live channels
    taps: Taps
    reach_bins: float = 0.5  # how far from the bin's centre to search

    @classmethod
    def of(cls, space: Manifold, beams: Complexes | None, taps: Taps) -> Self:
        size = space.aperture.size if beams is None else len(beams)
        return cls(Aperture(taps.count * size), space, beams, taps)

    def project(self, channels: Complexes) -> Complexes:
        """From the channels, (..., N), to the E numbers of one tap."""
        if self.beams is None:
            return channels.take(self.space.aperture.live, axis=-1)
        rows = channels.reshape(-1, channels.shape[-1]) @ self.beams.T.astype(channels.dtype)
        return rows.reshape(*channels.shape[:-1], len(self.beams))

    @cached_property
    def whole(self) -> Self:
        """This also reaches the Doppler bins beside its own, whose echoes the taps let in."""
        space = self.space.whole
        if self.beams is not None:
            scale, box = self.sweep
            beams = tile_counts(self.space.elements_in(0, scale), box, 0.5 / BEAMS_PER_RAD)
            space = self.space.part(0, 0, *(1 + 2 * _BEYOND_BEAMS / each for each in beams))
        reach_bins = min(self.taps.count / 2 + 1.5, 0.49 * self.taps.pulses)
        return replace(self, space=space, reach_bins=reach_bins)

    @property
    def rest(self) -> Self:
        return self.whole

    @cached_property
    def without_doppler_ambiguities(self) -> Self:
        return replace(self, space=self.space.without_doppler_ambiguities)

    @property
    def doppler_ambiguities(self) -> int:
        return self.space.doppler_ambiguities

    @property
    def tap_count(self) -> int:
        return self.taps.count

    @property
    def on_channels(self) -> Manifold:
        return self.space

    @cached_property
    def mixing(self) -> Complexes:
        spatial = self.project(np.eye(self.space.aperture.channels, dtype=complex)).T
        return np.kron(self.taps.response(np.zeros(1)).T, spatial)

    @cached_property
    def searched_fractions(self) -> Floats:
        """The values of δ at which a search starts."""
        density = _STEPS_PER_BIN if self.reach_bins <= 0.5 else _STEPS_PER_BIN_BEYOND
        count = math.ceil(2 * self.reach_bins * density)
        return ((2 * np.arange(count) + 1) / count - 1) * self.reach_bins / self.taps.pulses

    @cached_property
    def grid(self) -> Grid:
        """The search of the beams."""
        scale, box = self.space.sweep
        return Grid(self.space.elements_in(0, scale), box, self.beams)

    @cached_property
    def lattice(self) -> tuple[Floats, Complexes]:
        """Steering parameters, (points, 4), all over the manifold, and their steering vectors."""
        directions = self.directions_at(*self.grid.angles.T).T
        fractions = self.searched_fractions if self.taps.count > 1 else np.zeros(1)
        speeds = np.add.outer(np.arange(self.doppler_ambiguities), fractions).ravel()
        points = np.c_[np.tile(directions, (len(speeds), 1)), speeds.repeat(len(directions))]
        return points, self.steering(points).astype(np.complex64)

    def in_space(
        self, whiteners: Complexes, cuts: Complexes, fractions: Floats
    ) -> tuple[Complexes, Complexes, Floats]:
        """Each cell at one δ, as a whitener and a snapshot of one tap, and a factor on their Λ."""
        cells, size = len(cuts), cuts.shape[1] // self.taps.count
        lowers, spatial = np.empty((cells, size, size), complex), np.empty((cells, size), complex)
        weights, shares = self.taps.response(fractions), np.empty(cells)
        inputs = as_inputs(in_double(whiteners), in_double(cuts), weights)
        at_frequency(*inputs, lowers, spatial, shares)
        return lowers, spatial, shares

    def steering(self, parameters: Floats) -> Complexes:
        spatial = self.project(self.space.steering(_without_fractions(parameters)))
        return _kronecker(self.taps.response(fractions_of(parameters)), spatial)

    def steering_and_slopes(
        self, parameters: Floats, tangents: Floats
    ) -> tuple[Complexes, Complexes]:
        across, along = tangents * [1, 1, 1, 0], tangents[..., AMBIGUITY, None]
        on_channels = self.space.steering_and_slopes(_without_fractions(parameters), across)
        spatial, spatial_slopes = map(self.project, on_channels)
        fractions = fractions_of(parameters)
        response, response_slope = (self.taps.response(fractions, each) for each in (False, True))
        slopes = _kronecker(response[..., None, :], spatial_slopes)
        slopes += along * _kronecker(response_slope, spatial)[..., None, :]
        return _kronecker(response, spatial), slopes

    def tangents(self, parameters: Floats) -> Floats:
        """With taps, the last is a step of one Doppler bin."""
        across = self.space.tangents(parameters)
        along = np.zeros((*parameters.shape[:-1], int(self.taps.count > 1), PARAMETER_COUNT))
        along[..., AMBIGUITY] = 1 / self.taps.pulses
        return np.concatenate([across, along], axis=-2)

    def moved(self, parameters: Floats, steps: Floats) -> Floats:
        moved = self.space.moved(parameters, steps)
        fractions = fractions_of(parameters) + steps[..., AMBIGUITY]
        moved[..., AMBIGUITY] = ambiguities_of(parameters) + fractions.clip(-0.49, 0.49)
        return moved

    def within(self, parameters: Floats) -> tuple[Floats, Floats]:
        nearest, beyond = self.space.within(parameters)
        beyond_bins = np.abs(fractions_of(parameters)) * self.taps.pulses - self.reach_bins
        return nearest, np.hypot(beyond, beyond_bins.clip(0))

    def beams_apart(self, first: Floats, second: Floats) -> Floats:
        bins = (fractions_of(first) - fractions_of(second)) * self.taps.pulses
        return np.hypot(self.space.beams_apart(first, second), bins)

    def measure(self, whiteners: Complexes, dtype: Any) -> Sequence[Floats]:
        """The search over δ sweeps the sector's own curve or surface along one more axis."""
        if self.taps.count == 1:
            return [*self.grid.extent(whiteners)]
        ones = np.ones(whiteners.shape[:2], complex)
        lowers, _, _ = self.in_space(whiteners, ones, np.zeros(len(whiteners)))
        if self.beams is not None:
            length, area = self.grid.extent(lowers)
        elif self.space.measures_angle:
            length, area = self.space.extent(self.space.aperture.embedded(lowers), dtype)
        else:
            length = area = np.zeros(len(lowers))
        line = self._along_doppler
        waves, in_noise = line @ whiteners.mT, turns(line[1:], line[:-1]).sum()
        with np.errstate(all="ignore"):
            along = turns(waves[:, 1:], waves[:, :-1]).sum(axis=1)
        return length + along, area + in_noise * (length + _AREA_PER_VOLUME * area)

    @cached_property
    def _along_doppler(self) -> Complexes:
        """The steering vectors along the Doppler axis, in the middle of the sector."""
        parameters = np.zeros((_MEASURED_POINTS, PARAMETER_COUNT))
        parameters[:, :AMBIGUITY] = self.directions_at(*np.array(self.sweep[1][:2])[:, None]).T
        parameters[:, AMBIGUITY] = np.linspace(-1, 1, len(parameters)) * self.reach_bins
        return self.steering(parameters / [1, 1, 1, self.taps.pulses])

    # Directions are those of the array itself.

    @property
    def measures_angle(self) -> bool:
        return self.space.measures_angle

    @property
    def measures_elevation(self) -> bool:
        return self.space.measures_elevation

    @property
    def is_upright(self) -> bool:
        return self.space.is_upright

    @property
    def period_beams(self) -> float:
        return self.space.period_beams

    @property
    def sweep(self) -> tuple[float, Box]:
        return self.space.sweep

    @property
    def _offsets(self) -> Floats:
        return self.space.elements[:, :AMBIGUITY]

    def part(self, across: float, up: float, width: float, height: float) -> Self:
        return replace(self, space=self.space.part(across, up, width, height))

    def directions_at(self, azimuths: Floats, elevations: Floats) -> Floats:
        return self.space.directions_at(azimuths, elevations)

    def in_beams(self, parameters: Floats) -> Floats:
        return self.space.in_beams(parameters)

    def bearings(self, parameters: Floats) -> Bearings:
        return self.space.bearings(parameters)

    def parameters_toward(self, toward: Floats) -> Floats:
        return self.space.parameters_toward(toward)


def projected(channels: Complexes, views: Sequence[ProjectedManifold]) -> list[Complexes]:
    """`project` for each view. A block of cells stays in the cache while all views take it."""
    if views[0].beams is None:
        return [each.project(channels) for each in views]
    beams = np.array([each.beams for each in views], channels.dtype).mT.copy()
    rows = channels.reshape(-1, channels.shape[-1])
    outputs = np.empty((len(views), len(rows), beams.shape[2]), channels.dtype)
    with np.errstate(all="ignore"):  # a bad sample spoils its cell, which is skipped
        for first in range(0, len(rows), _CELLS_AT_ONCE):
            some = slice(first, first + _CELLS_AT_ONCE)
            np.matmul(rows[some], beams, out=outputs[:, some])
    return [*outputs.reshape(len(views), *channels.shape[:-1], beams.shape[2])]


def _without_fractions(parameters: Floats) -> Floats:
    whole = parameters.copy()
    whole[..., AMBIGUITY] = ambiguities_of(parameters)
    return whole


def _kronecker(taps: Complexes, spatial: Complexes) -> Complexes:
    products = taps[..., :, None] * spatial[..., None, :]
    return products.reshape(*products.shape[:-2], math.prod(products.shape[-2:]))
