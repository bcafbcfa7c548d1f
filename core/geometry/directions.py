"""Directions, and boxes of them. Looking along broadside, x is right, y forward and z up."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from thetamle.core.arrays import Booleans, Floats
from thetamle.core.geometry.sector import wrapped

X, Y, Z = np.eye(3)


def unit_vectors(azimuth_rad: ArrayLike, elevation_rad: ArrayLike) -> Floats:
    """The unit vectors, (..., 3), at these angles. Azimuth runs from y toward x."""
    azimuth, elevation = np.broadcast_arrays(azimuth_rad, elevation_rad)
    flat = np.cos(elevation)
    return np.stack([flat * np.sin(azimuth), flat * np.cos(azimuth), np.sin(elevation)], axis=-1)


def angles_of(vectors: Floats) -> tuple[Floats, Floats]:
    """The azimuths, from −π to π, and the elevations of vectors, (..., 3)."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.arctan2(x, y), np.arctan2(z, np.hypot(x, y))


class Box(NamedTuple):
    """A span of azimuth and a span of elevation around a centre, in radians."""

    azimuth: float
    elevation: float
    half_width: float
    half_height: float

    @property
    def centre(self) -> Floats:
        return unit_vectors(self.azimuth, self.elevation)

    @property
    def has_area(self) -> bool:
        return self.half_width > 0 and self.half_height > 0

    def at(self, across: ArrayLike, up: ArrayLike) -> Floats:
        """The unit vectors, (..., 3), at these coordinates in the box, each from −1 to 1."""
        return unit_vectors(
            self.azimuth + np.multiply(across, self.half_width),
            self.elevation + np.multiply(up, self.half_height),
        )

    def holds(self, vectors: Floats) -> Booleans:
        azimuth, elevation = angles_of(vectors)
        in_elevation: Booleans = np.abs(elevation - self.elevation) <= self.half_height + 1e-9
        return in_elevation & (np.abs(wrapped(azimuth - self.azimuth)) <= self.half_width + 1e-9)

    def surrounds(self, vectors: Floats, half_width: float, half_height: float) -> Booleans:
        """Whether this box contains a box of the given size around each of the vectors."""
        inner = self.half_width - half_width, self.half_height - half_height
        return Box(self.azimuth, self.elevation, *inner).holds(vectors)

    def parts(self, columns: int, rows: int) -> Floats:
        """Equal boxes that tile this one, as rows of their fields, (columns · rows, 4)."""
        across, up = np.meshgrid(*((2 * np.arange(n) + 1) / n - 1 for n in (columns, rows)))
        fields = (
            self.azimuth + across.ravel() * self.half_width,
            self.elevation + up.ravel() * self.half_height,
            self.half_width / columns,
            self.half_height / rows,
        )
        return np.column_stack(np.broadcast_arrays(*fields))

    def sides(self) -> list["Box"]:
        """The edges, as boxes without area. A full circle has only a top and a bottom."""
        azimuth, elevation, width, height = self
        horizontal = [Box(azimuth, elevation + sign * height, width, 0.0) for sign in (-1, 1)]
        vertical = [Box(azimuth + sign * width, elevation, 0.0, height) for sign in (-1, 1)]
        return horizontal + vertical if width < math.pi else horizontal

    def reach(self, axis: Floats) -> tuple[float, float]:
        """The least and the greatest component along `axis` of any unit vector in the box."""

        def greatest(x: float, y: float, z: float) -> float:
            horizontal = _highest(y, x, self.azimuth, self.half_width)
            return _highest(horizontal, z, self.elevation, self.half_height)

        return -greatest(*-axis), greatest(*axis)


def _highest(a: float, b: float, centre: float, half_width: float) -> float:
    """The maximum of a·cos t + b·sin t, for t within `half_width` of `centre`."""
    beyond = max(abs(math.remainder(math.atan2(b, a) - centre, math.tau)) - half_width, 0)
    return math.hypot(a, b) * math.cos(beyond)
