"""What the map and the range profile can show. A layer is drawn only while a page asks for it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from thetamle.core.arrays import Array, Floats, as_cube
from thetamle.core.processor import Processed
from thetamle.daemon.console.raster import Grid, Raster

_STEP_DB, _NARROWEST_DB, _WIDEST_DB = 5, 20, 60
_FLOOR_SHARE, _SAMPLED_SQUARES = 0.3, 2000


class Block(NamedTuple):
    """The latest frame of some range cells."""

    processed: Processed
    highest: Floats  # (sectors, bins, cells): each cell's highest statistic since the last tick
    latest: Floats  # the same shape: each cell's latest statistic that the shortcut did not skip


class Layer(ABC):
    """A layer's picture has levels from 1 to 255 across `span`, and 0 where it is blank."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self._raster = grid, Raster(grid)

    def draw(self, blocks: Collection[Block]) -> dict[str, Any]:
        self._raster.renew()
        for block in blocks:
            self._raster.draw(block.processed.ranges, self._values(block))
        return self._picture(self._raster.values, blocks)

    @abstractmethod
    def _values(self, block: Block) -> Array:
        """The layer's value in each cell, (Doppler bins, range cells)."""

    @abstractmethod
    def _picture(self, squares: Array, blocks: Collection[Block]) -> dict[str, Any]:
        """The levels and their span, and the profile over range."""


class Power(Layer):
    """The mean power over the live channels, in dB of the input's units."""

    _span_db = (-math.inf, -math.inf)

    def _values(self, block: Block) -> Array:
        cube = np.ascontiguousarray(as_cube(block.processed.snapshots))
        parts = cube.view(cube.real.dtype)
        with np.errstate(all="ignore"):
            power = np.einsum("bcn,bcn->bc", parts, parts)
            if not 1e-30 < np.fmax.reduce(power, axis=None) < 1e30:  # near float32's limits
                power = np.einsum("bcn,bcn->bc", parts, parts, dtype=float)
            power_db: Array = 10 * np.log10(power / block.processed.training.aperture.size)
        power_db[power_db == np.inf] = np.nan
        return power_db

    def _picture(self, squares: Array, blocks: Collection[Block]) -> dict[str, Any]:
        profile_db = np.fmax.reduce(squares)
        step = squares.size // _SAMPLED_SQUARES | 1  # odd, so that the samples cross the columns
        sample = squares.ravel()[::step]
        sample = sample[np.isfinite(sample)]
        if len(sample):
            self._follow(self._floor_db(sample), float(np.fmax.reduce(profile_db)))
        span_db = self._span_db if math.isfinite(self._span_db[0]) else (0, _NARROWEST_DB)
        return _as_levels(squares, *span_db) | {"power_db": _rounded(profile_db, 1)}

    def _floor_db(self, sample_db: Array) -> float:
        rank = int(_FLOOR_SHARE * len(sample_db))
        return float(np.partition(sample_db, rank)[rank])

    def _follow(self, floor_db: float, peak_db: float) -> None:
        """Move the colour scale only if the data leave it. A far stronger echo just saturates."""
        low_db, high_db = self._span_db
        if not low_db - 1 < floor_db < low_db + _STEP_DB + 2:
            low_db = _STEP_DB * math.floor(floor_db / _STEP_DB)
        if not high_db - 3 * _STEP_DB < peak_db < high_db + _STEP_DB:
            high_db = _STEP_DB * math.ceil(peak_db / _STEP_DB)
        width_db = 2 * _STEP_DB * math.ceil((high_db - low_db) / (2 * _STEP_DB))  # round midpoint
        self._span_db = low_db, low_db + min(max(width_db, _NARROWEST_DB), _WIDEST_DB)


class OverBackground(Power):
    """The joint method's `power_db`: each cell's power over its local background."""

    def _values(self, block: Block) -> Array:
        result, ranges = block.processed.result, block.processed.ranges
        power_db: Array = np.fmax.reduce(result.power_db).reshape(-1, len(ranges))
        return power_db

    def _floor_db(self, sample_db: Array) -> float:
        return 0


class Statistic(Layer):
    """The profile shows the cell of each column that is highest relative to its threshold."""

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid)
        # A pair is margin + j·threshold. Maxima go by the real part, so the threshold follows.
        self._pairs = Raster(grid, complex, flat=True)

    def _values(self, block: Block) -> Array:
        highest: Array = np.fmax.reduce(block.highest)
        return _searched(highest)

    def _picture(self, squares: Array, blocks: Collection[Block]) -> dict[str, Any]:
        self._pairs.renew()
        for processed, _, latest in blocks:
            thresholds = processed.result.threshold.reshape(latest.shape)
            pairs = (_searched(latest) - thresholds + 1j * thresholds).reshape(-1, latest.shape[-1])
            self._pairs.draw(processed.ranges, np.fmax.reduce(pairs, keepdims=True))
        margins, thresholds = self._pairs.values[0].real, self._pairs.values[0].imag
        return _as_levels(squares, 0, 1) | {
            "statistic": _rounded(margins + thresholds, 4),
            "threshold": _rounded(np.where(np.isnan(margins), np.nan, thresholds), 4),
        }


LAYERS: dict[str, type[Layer]] = {
    "power": Power,
    "over_background": OverBackground,
    "statistic": Statistic,
}


def _searched(statistics: Array) -> Array:
    """Blank the cells that a method ruled out without a search: their 0 is not a statistic."""
    return np.where(statistics > 0, statistics, np.nan)


def _as_levels(squares: Array, low: float, high: float) -> dict[str, Any]:
    levels = (1.5 + (squares - low) * (254 / (high - low))).clip(1, 255)
    return {"map": np.fmax(levels, 0).astype(np.uint8).tobytes(), "span": (low, high)}


def _rounded(values: Array, digits: int) -> list[float]:
    rounded: list[float] = values.astype(float).round(digits).tolist()
    return rounded
