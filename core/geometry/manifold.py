"""A sector as the live channels of one array see it.

A wave is four numbers, which give the elements their phases by a plain product: three for the
direction, and the fold of the Doppler axis that the echo's speed is in.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from thetamle.core.arrays import Booleans, Complexes, Floats, whitened
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.geometry.directions import Box, Y
from thetamle.core.geometry.surface import Surface

PARAMETER_COUNT, AMBIGUITY = 4, 3
BEAMS_PER_RAD = math.sqrt(12) / math.tau  # of the phases' scatter; a row's first null is one beam
EDGE_BEAMS = 0.03  # an echo this near a sector may be on its edge
LENGTH_PER_AMBIGUITY = 0.5  # what the first edge of a further fold counts for

_LENGTH_PER_AREA = 3.0  # how many false alarms each brings, near a usual threshold


class Extent(NamedTuple):
    """How much there is to search in white clutter."""

    length: float
    width: float = 0.0  # the area over the length

    @property
    def beams(self) -> float:
        """Roughly how many independent ones there are, beyond the first."""
        return self.length * (1 + _LENGTH_PER_AREA * self.width)


class Bearings(NamedTuple):
    """Of waves. NaN is what the array cannot tell."""

    phase_rad: Floats
    angle_deg: Floats
    azimuth_deg: Floats
    elevation_deg: Floats


@dataclass(frozen=True, eq=False)
class Manifold(ABC):
    aperture: Aperture
    hole: Box | None = field(default=None, kw_only=True)  # of `sweep`, which need not be searched

    @property
    @abstractmethod
    def whole(self) -> Self:
        """In every direction that the array can tell from another."""

    @property
    @abstractmethod
    def rest(self) -> Self | None:
        """In all the directions outside its sector, and perhaps more. None if there are none."""

    @property
    @abstractmethod
    def measures_elevation(self) -> bool: ...

    @property
    @abstractmethod
    def _offsets(self) -> Floats:
        """(N, 3): the elements' phases for each part of a direction."""

    @property
    @abstractmethod
    def sweep(self) -> tuple[float, Box]:
        """Its directions are this factor times the unit vectors of this box."""

    @abstractmethod
    def directions_at(self, azimuths: Floats, elevations: Floats) -> Floats:
        """(3, cells): the direction parameters at these angles of the `sweep`, in radians."""

    @abstractmethod
    def measure(self, whiteners: Complexes, dtype: Any) -> Sequence[Floats]:
        """The whitened length and area of the slow fold."""

    @abstractmethod
    def within(self, parameters: Floats) -> tuple[Floats, Floats]:
        """The same waves as the sector names them, and how many beams outside it each is."""

    @abstractmethod
    def tangents(self, parameters: Floats) -> Floats:
        """(..., 1 or 2, 4): for each wave, a step of about a beam each way that it can turn."""

    @abstractmethod
    def in_beams(self, parameters: Floats) -> Floats:
        """(..., 3): their directions, on axes where a unit is a beam."""

    @abstractmethod
    def bearings(self, parameters: Floats) -> Bearings: ...

    @abstractmethod
    def parameters_toward(self, toward: Floats) -> Floats:
        """Of a slow echo from each of these unit vectors."""

    @cached_property
    def elements(self) -> Floats:
        """(N, 4)."""
        return np.column_stack([self._offsets, self.aperture.ambiguity_phases])

    @property
    def is_upright(self) -> bool:
        """Whether the elements lie on a vertical line, and so measure no azimuth."""
        return False

    @property
    def boresight(self) -> Floats:
        """The unit vector along which the array faces."""
        return Y

    def sample_elevations_deg(self, count: int) -> list[float]:
        """At most `count` elevations that span the sector, for a picture of it."""
        return [0.0]

    @property
    def period_beams(self) -> float:
        """Of the first of `in_beams`."""
        return math.inf

    @cached_property
    def without_doppler_ambiguities(self) -> Self:
        """Without the other folds."""
        return replace(self, aperture=replace(self.aperture, tdm_schedule=None))

    @cached_property
    def white(self) -> Extent:
        length, area = (float(each[0]) for each in self._extent(self.aperture.white(1), np.float64))
        return Extent(length, area / length if area else 0.0)

    def lengths(self, whiteners: Complexes, dtype: Any = np.float64) -> Floats:
        """Each cell's L: the length of a sector of the white one's width with as many alarms."""
        length, area = self._extent(whiteners, dtype)
        if not (width := self.white.width):
            return length
        return (length + _LENGTH_PER_AREA * area) / (1 + _LENGTH_PER_AREA * width)

    def _extent(self, whiteners: Complexes, dtype: Any) -> Sequence[Floats]:
        """Clutter is slow, so the other folds count as white."""
        length, area = self.measure(whiteners, dtype)
        if others := self.aperture.doppler_ambiguities - 1:
            white, width = self.without_doppler_ambiguities.white
            return length + others * (white + LENGTH_PER_AMBIGUITY), area + others * white * width
        return length, area

    @cached_property
    def surfaces(self) -> list[Surface]:
        (scale, box), ambiguities = self.sweep, range(self.aperture.doppler_ambiguities)
        return [
            Surface(self.elements_in(ambiguity, scale), box, self.hole) for ambiguity in ambiguities
        ]

    def steering(self, parameters: Floats) -> Complexes:
        """With the channels on the last axis."""
        vectors: Complexes = np.exp(1j * (parameters @ self.elements.T))
        return vectors

    def whitened_steering(self, whiteners: Complexes, parameters: Floats) -> Complexes:
        """W p for each cell. whiteners: (cells, N, N), waves: (cells, 4)."""
        return whitened(whiteners, self.steering(parameters))

    def moved(self, parameters: Floats, steps: Floats) -> Floats:
        """The steering parameters after these steps, each of which is a sum of `tangents`."""
        return parameters + steps

    def nearest(self, vectors: Complexes) -> tuple[Floats, Floats]:
        """How well the nearest unaliased steering vector fits each of these, (count, N), from 0 to
        1; and its direction parameters, (3, count)."""
        white, floors = self.aperture.white(len(vectors)), np.zeros(len(vectors))
        fits, azimuths, elevations = self.surfaces[0].maximise(white, vectors, floors)
        return fits, self.directions_at(azimuths, elevations)

    def beams_apart(self, first: Floats, second: Floats) -> Floats:
        offsets = np.abs(self.in_beams(first) - self.in_beams(second))
        offsets[..., 0] %= self.period_beams
        offsets[..., 0] = np.minimum(offsets[..., 0], self.period_beams - offsets[..., 0])
        beams: Floats = np.linalg.norm(offsets, axis=-1)
        return beams

    def outside(self, parameters: Floats) -> Booleans:
        return self.within(parameters)[1] > EDGE_BEAMS

    def elements_in(self, ambiguity: int, scale: float = 1.0) -> Floats:
        """(N, 4): the elements of a `Surface`. Their phases are counted from the live ones' mean,
        where they turn least."""
        elements, live = np.zeros_like(self.elements), self.aperture.live
        elements[live] = self.elements[live] - self.elements[live].mean(axis=0)
        return elements * [scale, scale, scale, ambiguity]


def steering_parameters_of(directions: Floats) -> Floats:
    """Of slow echoes. directions: (..., 1 to 3)."""
    parameters = np.zeros((*directions.shape[:-1], PARAMETER_COUNT))
    parameters[..., : directions.shape[-1]] = directions
    return parameters
