"""The array manifold: the steering vectors of one sector, for the live channels of one array.

A steering vector is exp(j · elements · parameters). Three of the four steering parameters give
the direction, and the last is the echo's Doppler ambiguity. A "beam" is a unit of one beamwidth.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from thetamle.core.arrays import MAX_DIMENSIONS, Booleans, Complexes, Floats
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.geometry.directions import Box, Y
from thetamle.core.geometry.grid import Grid
from thetamle.core.geometry.surface import Surface

PARAMETER_COUNT, AMBIGUITY = 4, 3
BEAMS_PER_RAD = math.sqrt(12) / math.tau  # per rad rms of phase; a row's first null is at 1 beam
EDGE_BEAMS = 0.03  # an echo this near a sector may be on its edge
LENGTH_PER_AMBIGUITY = 0.5  # the length that each further ambiguity's first edge counts as

_LENGTH_PER_AREA = 3.0  # the false alarms of unit area over unit length, at a usual threshold


class Extent(NamedTuple):
    """How much there is to search in white clutter."""

    length: float
    width: float = 0.0  # the area over the length

    @property
    def beams(self) -> float:
        """Roughly how many independent beams there are, beyond the first."""
        return self.length * (1 + _LENGTH_PER_AREA * self.width)


class Bearings(NamedTuple):
    """The angles of echoes. An angle that the array cannot measure is NaN."""

    phase_rad: Floats
    angle_deg: Floats
    azimuth_deg: Floats
    elevation_deg: Floats


@dataclass(frozen=True, eq=False)
class Manifold(ABC):
    aperture: Aperture
    hole: Box | None = field(default=None, kw_only=True)  # a part of `sweep` to leave unsearched

    @property
    @abstractmethod
    def whole(self) -> Self:
        """The manifold over every direction that the array can tell from another."""

    @property
    @abstractmethod
    def rest(self) -> Self | None:
        """A manifold over at least the directions outside the sector, or None if there are none."""

    @property
    @abstractmethod
    def measures_elevation(self) -> bool: ...

    @property
    @abstractmethod
    def _offsets(self) -> Floats:
        """Each element's phase for a unit of each direction parameter, (N, 3)."""

    @property
    @abstractmethod
    def sweep(self) -> tuple[float, Box]:
        """A factor and a box. The directions to search are the factor times its unit vectors."""

    @abstractmethod
    def directions_at(self, azimuths: Floats, elevations: Floats) -> Floats:
        """The direction parameters, (3, cells), at these angles of the `sweep`, in radians."""

    @abstractmethod
    def measure(self, whiteners: Complexes, dtype: Any) -> Sequence[Floats]:
        """Each cell's whitened length and area, without ambiguities. whiteners: (cells, N, N)."""

    @abstractmethod
    def within(self, parameters: Floats) -> tuple[Floats, Floats]:
        """The sector's own form of these parameters, (cells, 4), and their beams outside it."""

    @abstractmethod
    def tangents(self, parameters: Floats) -> Floats:
        """A step of about one beam along each angle that is measured, (..., 1 or 2, 4)."""

    @abstractmethod
    def in_beams(self, parameters: Floats) -> Floats:
        """The directions, (..., 3), of steering parameters, (..., 4), in units of one beam."""

    @abstractmethod
    def bearings(self, parameters: Floats) -> Bearings: ...

    @abstractmethod
    def parameters_toward(self, toward: Floats) -> Floats:
        """The steering parameters, (..., 4), of unaliased echoes from unit vectors, (..., 3)."""

    @abstractmethod
    def part(self, across: float, up: float, width: float, height: float) -> Self:
        """The manifold over another box, in units that run from −1 to 1 over the sector."""

    @cached_property
    def elements(self) -> Floats:
        """Each element's phase for a unit of each steering parameter, (N, 4)."""
        return np.column_stack([self._offsets, self.aperture.ambiguity_phases])

    @property
    def measures_angle(self) -> bool:
        return True

    @property
    def doppler_ambiguities(self) -> int:
        return self.aperture.doppler_ambiguities

    @property
    def tap_count(self) -> int:
        """The Doppler taps of a snapshot. With several, a search also finds `fractions_of`."""
        return 1

    @property
    def on_channels(self) -> "Manifold":
        """The manifold before any projection."""
        return self

    @cached_property
    def mixing(self) -> Complexes:
        """The matrix that turns a wave on the channels into a snapshot, at a bin's centre."""
        return np.eye(self.aperture.channels, dtype=complex)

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
        """The period of the first axis of `in_beams`."""
        return math.inf

    @cached_property
    def without_doppler_ambiguities(self) -> Self:
        return replace(self, aperture=replace(self.aperture, tdm_schedule=None))

    @cached_property
    def white(self) -> Extent:
        length, area = (float(each[0]) for each in self.extent(self.aperture.white(1), np.float64))
        return Extent(length, area / length if area else 0.0)

    def lengths(self, whiteners: Complexes, dtype: Any = np.float64) -> Floats:
        """Each cell's L: the length at the white sector's width that gives as many false alarms."""
        length, area = self.extent(whiteners, dtype)
        if not (width := self.white.width):
            return length
        return (length + _LENGTH_PER_AREA * area) / (1 + _LENGTH_PER_AREA * width)

    def extent(self, whiteners: Complexes, dtype: Any) -> Sequence[Floats]:
        """Clutter is slow, so it lies in the first Doppler ambiguity and the others are white."""
        length, area = self.measure(whiteners, dtype)
        if others := self.aperture.doppler_ambiguities - 1:
            white, width = self.without_doppler_ambiguities.white
            return length + others * (white + LENGTH_PER_AMBIGUITY), area + others * white * width
        return length, area

    @cached_property
    def surfaces(self) -> list[Surface | Grid]:
        ambiguities = range(self.aperture.doppler_ambiguities)
        return [self.surface_over(self.sweep[1], each) for each in ambiguities]

    def surface_over(self, box: Box, ambiguity: int = 0) -> Surface | Grid:
        elements = self.elements_in(ambiguity, self.sweep[0])
        if len(elements) > MAX_DIMENSIONS:
            return Grid(elements, box)
        return Surface(elements, box, self.hole)

    def steering(self, parameters: Floats) -> Complexes:
        """The steering vectors, (..., N), of steering parameters, (..., 4)."""
        vectors: Complexes = np.exp(1j * (parameters @ self.elements.T))
        return vectors

    def steering_and_slopes(
        self, parameters: Floats, tangents: Floats
    ) -> tuple[Complexes, Complexes]:
        """`steering`, and its change, (..., axes, N), along each of `tangents`, (..., axes, 4)."""
        vectors = self.steering(parameters)
        return vectors, 1j * (tangents @ self.elements.T) * vectors[..., None, :]

    def moved(self, parameters: Floats, steps: Floats) -> Floats:
        """The steering parameters after these steps, each of which is a sum of `tangents`."""
        return parameters + steps

    def nearest(self, vectors: Complexes) -> tuple[Floats, Floats]:
        """Match each of the vectors, (count, N), with the nearest unaliased steering vector.

        Returns the fits, from 0 to 1, and the direction parameters, (3, count).
        """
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

    def holds(self, parameters: Floats) -> Booleans:
        """Whether the sector holds these very directions. Grating lobes need not count."""
        return ~self.outside(parameters)

    def elements_in(self, ambiguity: int, scale: float = 1.0) -> Floats:
        """The elements, (N, 4), for a `Surface`. Centred on the live ones, phases vary least."""
        elements, live = np.zeros_like(self.elements), self.aperture.live
        elements[live] = self.elements[live] - self.elements[live].mean(axis=0)
        return elements * [scale, scale, scale, ambiguity]


def steering_parameters_of(directions: Floats) -> Floats:
    """The steering parameters, (..., 4), of unaliased echoes. directions: (..., 1 to 3)."""
    parameters = np.zeros((*directions.shape[:-1], PARAMETER_COUNT))
    parameters[..., : directions.shape[-1]] = directions
    return parameters


def ambiguities_of(parameters: Floats) -> Floats:
    """The whole Doppler spans by which each echo is faster than its bin. parameters: (..., 4)."""
    return np.rint(parameters[..., AMBIGUITY])


def fractions_of(parameters: Floats) -> Floats:
    """δ, each echo's distance from its bin's centre in cycles per pulse. It is 0 without taps."""
    return parameters[..., AMBIGUITY] - ambiguities_of(parameters)
