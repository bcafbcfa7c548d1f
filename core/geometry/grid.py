"""The search of a box of directions on a grid, for an array that is too large for `Surface`."""

from functools import cached_property, lru_cache

import numpy as np

from thetamle.core.arrays import Complexes, Floats, unit_scaled, whitened
from thetamle.core.geometry.directions import Box, unit_vectors
from thetamle.core.geometry.surface import tile_counts

GRID_RAD = 0.3  # the turn of a steering vector in half a step, which is a third of a beam
MISSED_BY_A_GRID = 0.25  # the most of a peak's Λ that a grid this fine misses

_NEWTON_STEPS = 3
_VALUES_AT_ONCE = 2**20


class Grid:
    """The steering vectors of a box of directions, as `Surface` has them, after a projection.

    beams: (E, N), which turn the channels into the E numbers of a cell. Without them a cell holds
    the channels themselves, and the only whitener is that of white noise.
    """

    def __init__(self, elements: Floats, box: Box, beams: Complexes | None = None) -> None:
        self._elements, self._box, self._beams = elements, box, beams
        counts = np.array(tile_counts(elements, box, GRID_RAD))
        halves = np.array([box.half_width, box.half_height])
        self._axes = np.flatnonzero(halves)
        self._steps_rad = 2 * halves / counts
        self._edges = np.array(box[:2]) - halves, np.array(box[:2]) + halves
        self._shape = tuple(np.where(halves, counts + 1, 1).tolist())

    @cached_property
    def angles(self) -> Floats:
        """Each point's azimuth and elevation, (points, 2)."""
        return _angles_on(self._box, self._shape)

    @cached_property
    def table(self) -> Complexes:
        """The steering vector at each point, (points, E or N), without a Doppler ambiguity."""
        waves = _waves_on(self._elements[:, :3].tobytes(), self._box, self._shape)
        return waves if self._beams is None else waves @ self._beams.T

    def maximise(self, whiteners: Complexes, cuts: Complexes, floors: Floats) -> Floats:
        """Λ and its azimuth and elevation, (3, cells). A Λ under its floor may be too low."""
        found, size = np.empty((3, len(cuts))), 1 + _VALUES_AT_ONCE // self._values_per_cell
        with np.errstate(all="ignore"):  # a bad cell's Λ is NaN
            for first in range(0, len(cuts), size):
                some = slice(first, first + size)
                found[:, some] = self._maximise(whiteners[some], cuts[some], floors[some])
        return found

    def extent(self, whiteners: Complexes) -> Floats:
        """The whitened length, which is half the perimeter, and the whitened area, (2, cells)."""
        blocks = np.array_split(whiteners, 1 + len(whiteners) * self.table.size // _VALUES_AT_ONCE)
        with np.errstate(all="ignore"):
            return np.hstack([self._extent(each) for each in blocks])

    @property
    def _values_per_cell(self) -> int:
        return len(self.table) if self._beams is None else self.table.size

    def _extent(self, whiteners: Complexes) -> Floats:
        units = self._whiten(whiteners, self.table[None])
        units = units.reshape(len(units), *self._shape, self.table.shape[1])
        across = turns(units[:, 1:], units[:, :-1])
        up = turns(units[:, :, 1:], units[:, :, :-1])
        length = across[:, :, [0, -1]].sum(axis=(1, 2)) + up[:, [0, -1]].sum(axis=(1, 2))
        # Each square of the grid is a parallelogram, whose sides and diagonal give its area.
        a, b, c = across[:, :, :-1], up[:, :-1], turns(units[:, 1:, :-1], units[:, :-1, 1:])
        squares = (a * b) ** 2 - ((a**2 + b**2 - c**2) / 2) ** 2
        return np.array([length / 2, np.sqrt(squares.clip(0)).sum(axis=(1, 2))])

    def _maximise(self, whiteners: Complexes, cuts: Complexes, floors: Floats) -> Floats:
        units = self._whiten(whiteners, unit_scaled(cuts)[:, None])[:, 0]
        units /= np.linalg.norm(units, axis=1, keepdims=True)
        values = self._on_the_grid(whiteners, units)
        best = values.argmax(axis=1)
        statistics, angles = values[np.arange(len(best)), best].astype(float), self.angles[best]
        near = np.flatnonzero(statistics > (1 - MISSED_BY_A_GRID) * floors)
        if len(near):
            whiteners = whiteners if self._beams is None else whiteners[near]
            statistics[near], angles[near] = self._climb(whiteners, units[near], angles[near])
        return np.vstack([statistics.clip(max=1), angles.T])

    def _on_the_grid(self, whiteners: Complexes, units: Complexes) -> Floats:
        """Λ at every point, (cells, points)."""
        if self._beams is None:
            filters = units.conj() * np.exp(1j * self._elements[:, 3])
            gains = np.trace(whiteners[0]).real
        else:
            filters = whitened(whiteners.mT, units.conj())
            is_new = np.append(True, (whiteners[1:] != whiteners[:-1]).any(axis=(1, 2)))
            waves = self._whiten(whiteners[is_new], self.table[None])
            gains = np.vecdot(waves, waves).real[is_new.cumsum() - 1]
        values: Floats = np.abs(filters.astype(self.table.dtype) @ self.table.T) ** 2 / gains
        return values

    def _climb(self, whiteners: Complexes, units: Complexes, angles: Floats) -> tuple[Floats, ...]:
        """Move from each point to its peak, and keep the best place on the way."""
        best, best_angles = np.zeros(len(units)), angles.copy()
        for _ in range(_NEWTON_STEPS + 1):
            statistics, steps = newton_step(units, self._whiten(whiteners, self._waves_at(angles)))
            is_better = statistics > best
            best[is_better], best_angles[is_better] = statistics[is_better], angles[is_better]
            angles[:, self._axes] += steps.clip(-0.7, 0.7) * self._steps_rad[self._axes]
            angles = angles.clip(*self._edges)
        return best, best_angles

    def _waves_at(self, angles: Floats) -> Complexes:
        """The steering vector, and its change in a step along each axis, (cells, 1 + axes, E)."""
        azimuths, elevations = angles.T
        across = unit_vectors(azimuths + np.pi / 2, 0) * np.cos(elevations)[:, None]
        tangents = np.stack([across, unit_vectors(azimuths, elevations + np.pi / 2)], axis=1)
        tangents = (tangents * self._steps_rad[:, None])[:, self._axes]
        positions = self._elements[:, :3].T
        phases = unit_vectors(azimuths, elevations) @ positions + self._elements[:, 3]
        wave = np.exp(1j * phases)[:, None]
        waves: Complexes = np.concatenate([wave, 1j * (tangents @ positions) * wave], axis=1)
        return waves if self._beams is None else np.tensordot(waves, self._beams.T, axes=1)

    def _whiten(self, whiteners: Complexes, vectors: Complexes) -> Complexes:
        """vectors: (cells or 1, count, E or N)."""
        if self._beams is None:
            return np.asarray(vectors * whiteners[0].diagonal().real.astype(np.float32))
        return vectors @ whiteners.mT


def turns(first: Complexes, second: Complexes) -> Floats:
    """The angles between vectors, (..., N), in radians, whatever their phases."""
    squares = np.vecdot(first, first).real * np.vecdot(second, second).real
    angles: Floats = np.arccos((np.abs(np.vecdot(first, second)) / np.sqrt(squares)).clip(max=1))
    return angles


def newton_step(units: Complexes, waves: Complexes) -> tuple[Floats, Floats]:
    """Each cell's Λ, and Gauss and Newton's step toward its peak, (cells, axes).

    units: (cells, N), the whitened cells at unit length. waves: (cells, 1 + axes, N), the whitened
    steering vectors, and then their slopes along each axis.
    """
    wave, slopes = waves[:, :1], waves[:, 1:]
    gains = np.vecdot(wave, wave).real
    amplitudes = np.vecdot(wave, units[:, None]) / gains
    slopes = (slopes - (np.vecdot(wave, slopes) / gains)[..., None] * wave) * amplitudes[..., None]
    curvatures = np.nan_to_num((slopes.conj() @ slopes.mT).real) + 1e-12 * np.eye(slopes.shape[1])
    steps = np.linalg.solve(curvatures, np.vecdot(slopes, units[:, None]).real[..., None])
    return (np.abs(amplitudes) ** 2 * gains)[:, 0], np.nan_to_num(steps[..., 0])


def _angles_on(box: Box, shape: tuple[int, ...]) -> Floats:
    across, up = np.meshgrid(*(np.linspace(-1, 1, count) for count in shape), indexing="ij")
    angles = box.azimuth + across * box.half_width, box.elevation + up * box.half_height
    return np.stack(angles, axis=-1).reshape(-1, 2)


@lru_cache(maxsize=2)  # so that the Doppler ambiguities of one array share a table
def _waves_on(positions: bytes, box: Box, shape: tuple[int, ...]) -> Complexes:
    toward, offsets = unit_vectors(*_angles_on(box, shape).T), np.frombuffer(positions)
    parts = np.array_split(toward, 1 + len(toward) * len(offsets) // _VALUES_AT_ONCE)
    offsets = offsets.reshape(-1, 3).T
    return np.vstack([np.exp(1j * (each @ offsets)).astype(np.complex64) for each in parts])
