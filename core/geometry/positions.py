"""An array given by its elements' positions, and a sector of azimuth and elevation for it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from thetamle.core.arrays import MAX_CHANNELS, MAX_DIMENSIONS, MIN_CHANNELS, Booleans, Floats
from thetamle.core.checks import SettingError, require
from thetamle.core.geometry.directions import Box
from thetamle.core.geometry.grid import GRID_RAD
from thetamle.core.geometry.sector import require_angle
from thetamle.core.geometry.surface import tile_counts

SAME_PLACE_WAVELENGTHS = 1e-4  # so that rounded positions still make a line, a plane or a grid

_WIDEST_WAVELENGTHS = 1000
_MOST_TILES = 2**19
_MOST_GRID_VALUES = 2**25  # of a large array's steering vectors, over a half space
_USUAL_ELEVATION_DEG = 60.0
_NAME = "positions_wavelengths"


@dataclass(frozen=True, init=False)
class Geometry:
    """Each channel's x (right), y (forward) and z (up), in wavelengths.

    A plane wave from the unit vector u gives each channel the factor exp(j2π·position·u).
    """

    positions_wavelengths: tuple[tuple[float, ...], ...]

    def __init__(self, positions_wavelengths: ArrayLike) -> None:
        rows = tuple(map(tuple, _checked(positions_wavelengths).tolist()))
        object.__setattr__(self, _NAME, rows)

    def sector(
        self,
        centre_deg: float,
        half_width_deg: float,
        elevation_deg: tuple[float, ...] | None = None,
    ) -> "Region":
        """The azimuths within `half_width_deg` of `centre_deg`, between two elevations.

        The elevations default to the horizon if the array has no height. Otherwise they default
        to ±60°, or to less if the rows are so far apart that ±60° would be ambiguous.
        """
        require_angle("centre", centre_deg, 360)
        require(0 <= half_width_deg <= 180, "half_width", half_width_deg, "must be from 0 to 180")
        if elevation_deg is None:
            elevation_deg = -self._unambiguous_deg, self._unambiguous_deg
        require_elevations(elevation_deg)
        low, high = map(math.radians, elevation_deg)
        azimuth = math.remainder(math.radians(centre_deg), math.tau)
        box = Box(azimuth, (low + high) / 2, math.radians(half_width_deg), (high - low) / 2)
        tiles = math.prod(tile_counts(math.tau * self._centred, box))
        small = len(axes_of(self._centred)) < 2 or tiles <= _MOST_TILES
        rule = "holds too many beams to search with an array this wide; narrow it or its elevations"
        require(small, "half_width", half_width_deg, rule)
        return Region(self, box)

    @cached_property
    def _centred(self) -> Floats:
        positions = np.array(self.positions_wavelengths)
        centred: Floats = positions - positions.mean(axis=0)
        return centred

    @property
    def _unambiguous_deg(self) -> float:
        heights = np.diff(np.sort(self._centred[:, 2]))
        gaps = heights[heights > SAME_PLACE_WAVELENGTHS]
        if not len(gaps):
            return 0.0
        limit_deg = math.degrees(math.asin(min(0.45 / gaps.min(), 1)))
        return min(float(math.ceil(limit_deg)), _USUAL_ELEVATION_DEG)


@dataclass(frozen=True)
class Region:
    """A sector of a `Geometry`, which `Geometry.sector` makes."""

    geometry: Geometry
    box: Box

    @property
    def channels(self) -> int:
        return len(self.geometry.positions_wavelengths)


def require_elevations(elevation_deg: tuple[float, ...]) -> None:
    ordered = len(elevation_deg) == 2 and -90 <= elevation_deg[0] <= elevation_deg[1] <= 90
    rule = "must be [lowest, highest], from -90 to 90"
    require(ordered, "elevation_deg", list(elevation_deg), rule)


def axes_of(positions: Floats) -> Floats:
    """The unit vectors, (0 to 3, 3), that span the line, plane or volume of positions, (N, 3)."""
    centred = positions - positions.mean(axis=0)
    axes: Floats = np.linalg.svd(centred)[2]
    spanned: Booleans = np.abs(centred @ axes.T).max(axis=0) > SAME_PLACE_WAVELENGTHS / 4
    return axes[spanned]


def mounted(positions: Floats, roll_deg: float, pitch_deg: float, yaw_deg: float) -> Floats:
    """Roll the positions, (N, 3), right side down, then pitch them up, then yaw them right."""
    turned = np.array(positions, float)
    for start, toward, angle_deg in (2, 0, roll_deg), (1, 2, pitch_deg), (1, 0, yaw_deg):
        plane = (turned[:, start] + 1j * turned[:, toward]) * np.exp(1j * math.radians(angle_deg))
        turned[:, start], turned[:, toward] = plane.real, plane.imag
    return turned.round(12)


def _checked(given: ArrayLike) -> Floats:
    form = "must be a list with [x, y, z] for each channel"
    try:
        positions = np.array(given)
    except ValueError:
        raise SettingError(_NAME, None, f"{form}, and its entries differ in length") from None
    require(positions.dtype.kind in "fiu" and positions.shape[1:] == (3,), _NAME, None, form)
    rule = f"has {len(positions)} position(s): must have {MIN_CHANNELS} to {MAX_CHANNELS}"
    require(MIN_CHANNELS <= len(positions) <= MAX_CHANNELS, _NAME, None, rule)
    for channel, position in enumerate(positions.tolist()):
        rule = f"channel {channel} is at {position}, which is not finite"
        require(all(map(math.isfinite, position)), _NAME, None, rule)
    span = max(max(along) - min(along) for along in positions.T.tolist())
    rule = "all are equal, so no direction can be told from another"
    require(span > SAME_PLACE_WAVELENGTHS, _NAME, None, rule)
    rule = f"they span {span:g} wavelengths: must span at most {_WIDEST_WAVELENGTHS}"
    require(span <= _WIDEST_WAVELENGTHS, _NAME, None, rule)
    if len(positions) > MAX_DIMENSIONS and len(axes_of(positions)) > 1:
        offsets, half_space = positions - positions.mean(axis=0), Box(0, 0, *[math.pi / 2] * 2)
        points = math.prod(tile_counts(math.tau * offsets, half_space, GRID_RAD))
        rule = f"{len(positions)} elements over {span:g} wavelengths have too many beams to search"
        require(points * len(positions) <= _MOST_GRID_VALUES, _NAME, None, rule)
    return positions.astype(float)
