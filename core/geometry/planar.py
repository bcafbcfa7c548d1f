"""The manifold of elements in a plane or a volume. Its direction parameters are a unit vector."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from thetamle.core.arrays import Booleans, Complexes, Floats
from thetamle.core.geometry.directions import Box, Y, Z, angles_of, unit_vectors
from thetamle.core.geometry.grid import Grid
from thetamle.core.geometry.manifold import (
    AMBIGUITY,
    BEAMS_PER_RAD,
    Bearings,
    Manifold,
    steering_parameters_of,
)
from thetamle.core.geometry.positions import axes_of
from thetamle.core.geometry.surface import Surface

SAME_WAVE = 1 - 1e-4  # two steering vectors with a Λ over this are indistinguishable

_HALF_PI = math.pi / 2
_LONGEST_TANGENT_RAD = 1.0  # a planar array's beam is very wide near endfire
_PARALLEL_COSINE = 1 - 1e-9  # a smaller tilt is negligible
_PARTS = 9, 7  # the columns and rows into which `matches` divides the sector
_UP_THEN_FORWARD = np.array([1e-7, 1e-6, 1e-5])  # breaks a tie between a plane's two sides


@dataclass(frozen=True, eq=False)
class PlanarManifold(Manifold):
    box: Box
    positions_wavelengths: Floats

    @cached_property
    def normal(self) -> Floats | None:
        """A planar array's normal, on the side where echoes are assumed if the sector has both."""
        axes = axes_of(self.positions_wavelengths[self.aperture.live])
        if len(axes) == 3:
            return None
        normal: Floats = np.cross(*axes)
        return normal if normal @ (self.box.centre + _UP_THEN_FORWARD) > 0 else -normal

    @cached_property
    def whole(self) -> Self:
        if self._faces(Z):
            half_height = 0 if self._on_the_horizon else _HALF_PI / 2
            return replace(self, box=Box(0, half_height, math.pi, half_height))
        return replace(self, box=Box(0, 0, _HALF_PI if self._faces(Y) else math.pi, _HALF_PI))

    @cached_property
    def rest(self) -> Self:
        return replace(self.whole, hole=self.box)

    @property
    def measures_elevation(self) -> bool:
        return not self._on_the_horizon

    @property
    def boresight(self) -> Floats:
        return Y if self.normal is None else self.normal

    def part(self, across: float, up: float, width: float, height: float) -> Self:
        azimuth, elevation, half_width, half_height = self.box
        centre = azimuth + across * half_width, elevation + up * half_height
        halves = min(width * half_width, math.pi), min(height * half_height, _HALF_PI)
        return replace(self, box=Box(*centre, *halves))

    def sample_elevations_deg(self, count: int) -> list[float]:
        elevations = self.box.elevation + self.box.half_height * np.linspace(-1, 1, count)
        return list(np.degrees(np.unique(elevations)))

    def directions_at(self, azimuths: Floats, elevations: Floats) -> Floats:
        toward = unit_vectors(azimuths, elevations)
        if self.normal is not None:
            images = self.mirrored(toward)
            better = (toward @ self.normal < 0) & self.box.holds(images)
            toward[better] = images[better]
        return toward.T

    def mirrored(self, toward: Floats) -> Floats:
        """The mirror images, (..., 3), which a planar array cannot tell from these directions."""
        if self.normal is None:
            return toward
        return toward - 2 * (toward @ self.normal)[..., None] * self.normal

    def measure(self, whiteners: Complexes, dtype: Any) -> Sequence[Floats]:
        length, area = self.surfaces[0].extent(whiteners)
        if not self.box.has_area:
            return length * self._distinct_share, area
        area *= self._distinct_share
        return np.maximum(length, np.sqrt(area)), area  # a whole sphere has no outline to scale by

    def within(self, parameters: Floats) -> tuple[Floats, Floats]:
        unaliased, nearest = self.without_doppler_ambiguities, parameters.copy()
        fits, directions = unaliased.nearest(unaliased.steering(parameters))
        nearest[:, :AMBIGUITY] = directions.T
        return nearest, BEAMS_PER_RAD * np.arccos(np.sqrt(fits.clip(0, 1)))

    def holds(self, parameters: Floats) -> Booleans:
        toward = parameters[..., :AMBIGUITY]
        return self.box.holds(toward) | self.box.holds(self.mirrored(toward))

    def tangents(self, parameters: Floats) -> Floats:
        azimuth, elevation = angles_of(parameters[..., :AMBIGUITY])
        turned = unit_vectors(azimuth + _HALF_PI, 0), unit_vectors(azimuth, elevation + _HALF_PI)
        angle_count = 2 if self.measures_elevation else 1
        tangents = steering_parameters_of(np.stack(turned[:angle_count], axis=-2))
        beams = np.linalg.norm(self.in_beams(tangents), axis=-1, keepdims=True)
        tangents /= np.maximum(beams, 1 / _LONGEST_TANGENT_RAD)
        return tangents

    def moved(self, parameters: Floats, steps: Floats) -> Floats:
        moved = parameters + steps
        moved[..., :AMBIGUITY] /= np.linalg.norm(moved[..., :AMBIGUITY], axis=-1, keepdims=True)
        return moved

    def in_beams(self, parameters: Floats) -> Floats:
        return parameters[..., :AMBIGUITY] @ self._beams_per_unit

    def bearings(self, parameters: Floats) -> Bearings:
        azimuths_deg, elevations_deg = np.degrees(angles_of(parameters[..., :AMBIGUITY]))
        if self._on_the_horizon:
            elevations_deg = np.full_like(elevations_deg, np.nan)
        return Bearings(np.pi * parameters[..., 0], azimuths_deg, azimuths_deg, elevations_deg)

    def parameters_toward(self, toward: Floats) -> Floats:
        return steering_parameters_of(toward)

    @cached_property
    def _offsets(self) -> Floats:
        offsets: Floats = math.tau * (self.positions_wavelengths - self.positions_wavelengths[0])
        return offsets

    @cached_property
    def _beams_per_unit(self) -> Floats:
        variances, axes = np.linalg.eigh(np.cov(self._offsets[self.aperture.live].T, bias=True))
        scaled: Floats = BEAMS_PER_RAD * axes * np.sqrt(variances.clip(0))
        return scaled

    @property
    def sweep(self) -> tuple[float, Box]:
        return 1.0, self.box

    def _faces(self, axis: Floats) -> bool:
        return self.normal is not None and abs(float(self.normal @ axis)) > _PARALLEL_COSINE

    @property
    def _on_the_horizon(self) -> bool:
        """Whether the array is horizontal and the sector has only the elevation 0."""
        return self._faces(Z) and self.box.elevation == self.box.half_height == 0

    def matches(self, toward: Floats) -> Floats:
        """Each part's best match to each direction, (parts, 4, directions): Λ, then x, y and z."""
        vectors = self.without_doppler_ambiguities.steering(steering_parameters_of(toward))
        white, floors = self.aperture.white(len(toward)), np.full(len(toward), 0.5)
        found = np.array([each.maximise(white, vectors, floors) for each in self._parts])
        return np.concatenate([found[:, :1], unit_vectors(*found.swapaxes(0, 1)[1:]).mT], axis=1)

    @cached_property
    def _part_boxes(self) -> list[Box]:
        spans = self.box.half_width, self.box.half_height
        counts = (count if span else 1 for count, span in zip(_PARTS, spans, strict=True))
        return [Box(*each) for each in self.box.parts(*counts).tolist()]

    @cached_property
    def _parts(self) -> list[Surface | Grid]:
        return [self.surface_over(box) for box in self._part_boxes]

    @cached_property
    def _distinct_share(self) -> float:
        """The sector's distinct share. Mirror images and grating lobes add no false alarms."""
        # Sample off centre, so that an image seldom falls on the border between two parts.
        toward = np.array([box.at(0.13, 0.29) for box in self._part_boxes])
        twins = np.count_nonzero(self.matches(toward)[:, 0] > SAME_WAVE, axis=0).clip(1)
        if (twins == 1).all():
            return 1.0
        sizes = np.array([each.extent(self.aperture.white(1)) for each in self._parts])
        weights = sizes[:, 1 if self.box.has_area else 0, 0] + 1e-12
        return float(np.average(1 / twins, weights=weights))
