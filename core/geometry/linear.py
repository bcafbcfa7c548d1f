"""The manifold of a linear array, which measures one angle as the phase φ of a step along it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from thetamle.core.arrays import MAX_CHANNELS, MAX_DIMENSIONS, Complexes, Floats, read_only
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.geometry.directions import Box, X, Y, angles_of, unit_vectors
from thetamle.core.geometry.manifold import (
    AMBIGUITY,
    BEAMS_PER_RAD,
    LENGTH_PER_AMBIGUITY,
    Bearings,
    Extent,
    Manifold,
    steering_parameters_of,
)
from thetamle.core.geometry.positions import SAME_PLACE_WAVELENGTHS
from thetamle.core.geometry.sector import (
    FULL_CIRCLE,
    Sector,
    angle_of_phase,
    beyond,
    edges,
    wrapped,
)
from thetamle.core.kernels.length import measure

_STEP_OFF_GRID_WAVELENGTHS = 0.25  # so that no phase wraps around
_NEGLIGIBLE_TILT = 1e-3  # as a sine


@dataclass(frozen=True, eq=False)
class LinearManifold(Manifold):
    sector: Sector
    places: Floats  # (N,): each element's position along the line, in steps
    spacing_wavelengths: float  # the length of a step
    axis: Floats = field(default_factory=X.copy)
    broadside: Floats = field(default_factory=Y.copy)  # on the side where echoes are taken to be

    @classmethod
    def through(cls, positions: Floats, axis: Floats, box: Box, aperture: Aperture) -> Self:
        """For elements at `positions`, (N, 3). The sector has every phase that the box gives."""
        axis = axis if (positions[-1] - positions[0]) @ axis > 0 else -axis
        places, spacing = _on_a_grid(positions @ axis)
        low, high = (math.tau * spacing * each for each in box.reach(axis))
        sector = Sector((low + high) / 2, min(max(high - low, 0) / 2, math.pi))
        ahead = unit_vectors(box.azimuth + np.array([0, math.pi / 2]), 0)
        sides = ahead - np.outer(ahead @ axis, axis)
        side = sides[0 if np.linalg.norm(sides[0]) > _NEGLIGIBLE_TILT else 1]
        return cls(aperture, sector, places, spacing, axis, side / np.linalg.norm(side))

    @cached_property
    def is_uniform(self) -> bool:
        return np.array_equal(self.places, np.arange(len(self.places)))

    @cached_property
    def is_on_a_grid(self) -> bool:
        return np.array_equal(self.places, self.places.round())

    @property
    def is_level(self) -> bool:
        return bool(abs(self.axis[2]) < _NEGLIGIBLE_TILT)

    @property
    def is_upright(self) -> bool:
        return math.hypot(*self.axis[:2]) < _NEGLIGIBLE_TILT

    @cached_property
    def whole(self) -> Self:
        visible = Sector(0.0, math.tau * _STEP_OFF_GRID_WAVELENGTHS)
        return replace(self, sector=FULL_CIRCLE if self.is_on_a_grid else visible)

    @property
    def rest(self) -> Self | None:
        return self.whole if self.sector.beta < math.pi else None

    @property
    def measures_elevation(self) -> bool:
        return not self.is_level

    @property
    def period_beams(self) -> float:
        return math.tau * self._beams_per_rad

    def part(self, across: float, up: float, width: float, height: float) -> Self:
        theta, beta = self.sector.theta, self.sector.beta
        return replace(self, sector=Sector(theta + across * beta, min(width * beta, math.pi)))

    def directions_at(self, azimuths: Floats, elevations: Floats) -> Floats:
        phases = (self.sweep[0] * np.sin(azimuths)).clip(*edges(self.sector))
        return np.outer(X, phases)

    @cached_property
    def white(self) -> Extent:
        ambiguities = self.aperture.doppler_ambiguities
        length = 2 * self.sector.beta * float(self.places[self.aperture.live].std())
        return Extent(length * ambiguities + LENGTH_PER_AMBIGUITY * (ambiguities - 1))

    def measure(self, whiteners: Complexes, dtype: Any) -> Sequence[Floats]:
        if not self.is_uniform:
            return [*self.surfaces[0].extent(whiteners)]
        lengths = whitened_length(whiteners, self.sector, dtype)
        return lengths, np.zeros(len(lengths))

    def within(self, parameters: Floats) -> tuple[Floats, Floats]:
        unwrapped, theta = parameters.copy(), self.sector.theta
        unwrapped[..., 0] = theta + wrapped(parameters[..., 0] - theta)
        return unwrapped, beyond(self.sector, parameters[..., 0]) * self._beams_per_rad

    def tangents(self, parameters: Floats) -> Floats:
        beamwidths_rad = np.full((*parameters.shape[:-1], 1, 1), 1 / self._beams_per_rad)
        return steering_parameters_of(beamwidths_rad)

    def in_beams(self, parameters: Floats) -> Floats:
        return parameters[..., :AMBIGUITY] * self._beams_per_rad

    def bearings(self, parameters: Floats) -> Bearings:
        phases, unknown = parameters[..., 0], np.full(parameters.shape[:-1], np.nan)
        angles_deg = angle_of_phase(phases, self.spacing_wavelengths)
        if self.is_uniform and self.axis[0] == self.broadside[1] == 1:
            return Bearings(phases, angles_deg, angles_deg, unknown)
        angles = np.radians(angles_deg)[..., None]
        toward = np.sin(angles) * self.axis + np.cos(angles) * self.broadside
        azimuths_deg, elevations_deg = np.degrees(angles_of(toward))
        if not self.is_uniform:
            phases = np.pi * toward[..., 0]
        if self.is_level:
            return Bearings(phases, azimuths_deg, azimuths_deg, unknown)
        if self.is_upright:
            return Bearings(phases, elevations_deg, unknown, elevations_deg)
        return Bearings(phases, azimuths_deg, azimuths_deg, elevations_deg)

    def parameters_toward(self, toward: Floats) -> Floats:
        phases = math.tau * self.spacing_wavelengths * (toward @ self.axis)[..., None]
        return steering_parameters_of(phases)

    @cached_property
    def _offsets(self) -> Floats:
        return np.outer(self.places, X)

    @cached_property
    def _beams_per_rad(self) -> float:
        if self.is_uniform:
            return len(self.places) / math.tau
        return BEAMS_PER_RAD * max(float(self.places[self.aperture.live].std()), 0.5)

    @property
    def sweep(self) -> tuple[float, Box]:
        reach_rad = 2 * max(*map(abs, edges(self.sector)), 1.0)
        low, high = (math.asin(each / reach_rad) for each in edges(self.sector))
        return reach_rad, Box((low + high) / 2, 0, (high - low) / 2, 0)


class SingleElement(LinearManifold):
    """One channel, which sees every direction alike."""

    @classmethod
    def alone(cls) -> Self:
        return cls(Aperture(1), Sector(0.0, 0.0), np.zeros(1), spacing_wavelengths=0.5)

    @property
    def measures_angle(self) -> bool:
        return False

    @cached_property
    def whole(self) -> Self:
        return self

    def tangents(self, parameters: Floats) -> Floats:
        return steering_parameters_of(np.zeros((*parameters.shape[:-1], 0, 1)))

    def bearings(self, parameters: Floats) -> Bearings:
        return Bearings(*np.full((4, *parameters.shape[:-1]), np.nan))


def _on_a_grid(wavelengths: Floats) -> tuple[Floats, float]:
    """The positions in steps of the coarsest grid that fits them, if any does, and the step."""
    offsets = wavelengths - wavelengths.min()
    most_places = MAX_DIMENSIONS if len(offsets) <= MAX_DIMENSIONS else 4 * MAX_CHANNELS
    for steps in range(1, most_places):
        spacing = float(offsets.max()) / steps or _STEP_OFF_GRID_WAVELENGTHS
        places = (offsets / spacing).round()
        if np.abs(places * spacing - offsets).max() < SAME_PLACE_WAVELENGTHS:
            return places, spacing
    return offsets / _STEP_OFF_GRID_WAVELENGTHS, _STEP_OFF_GRID_WAVELENGTHS


def whitened_length(whiteners: Complexes, sector: Sector, dtype: Any = np.float64) -> Floats:
    """Each cell's whitened sector length L, to about 2%, in `dtype`. whiteners: (cells, N, N)."""
    lengths = np.empty(len(whiteners), dtype)
    measure(read_only(whiteners), float(edges(sector)[0]), float(2 * sector.beta), lengths)
    return lengths.astype(np.float64, copy=False)
