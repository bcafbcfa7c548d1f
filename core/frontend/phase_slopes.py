"""Fits a slope of phase across the array to each echo.

An uncalibrated array adds a slope of its own to every echo, and the sum need not be the slope of
any real direction. The detector's search takes only those, and its whitening costs N² a beam.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from thetamle.core.arrays import Complexes, Floats, Indices
from thetamle.core.geometry.linear import LinearManifold
from thetamle.core.geometry.manifold import AMBIGUITY, Manifold
from thetamle.core.geometry.positions import axes_of

GRID_STEP_RAD = 0.5  # rms over the elements, so that the nearest point loses at most 6% an axis

_MOST_POINTS, _POINTS_AT_ONCE = 2**20, 2**11
_NEWTON_STEPS = 3


class Waves(NamedTuple):
    """The wave that best fits each echo."""

    fits: Floats  # (echoes,): the share of the echo's power that it explains
    vectors: Complexes  # (echoes, N), each entry of size 1
    ambiguities: Indices  # (echoes,): the Doppler ambiguity, whose phases are in `vectors`


class PhaseSlopes:
    def __init__(self, manifold: Manifold) -> None:
        self._aperture = manifold.aperture
        offsets = manifold.elements[:, :AMBIGUITY]
        spanned = (offsets - offsets.mean(axis=0)) @ axes_of(offsets / math.tau).T
        self._sizes_rad = spanned.std(axis=0)
        self.basis: Floats = spanned / self._sizes_rad
        """Orthogonal slopes of 1 rad rms, (N, 1 to 3), one along each axis of the array."""
        # A row's parameter is the phase of a step along it, and any other array's is a unit vector.
        if isinstance(manifold, LinearManifold):
            reach, endfire = math.pi, math.tau * manifold.spacing_wavelengths
            self._real_lengths = 0.0, endfire if endfire < math.pi else math.inf
        else:  # a plane sees only the part of a unit vector that lies in it
            is_seen_whole = spanned.shape[1] == 3 or not manifold.measures_elevation
            reach, self._real_lengths = 1.0, (1.0 if is_seen_whole else 0.0, 1.0)
        steps = np.ceil(reach * self._sizes_rad / GRID_STEP_RAD)
        if np.prod(2 * steps + 1) > _MOST_POINTS:
            raise ValueError("the array is so wide that it has too many beams to search")
        axes = np.meshgrid(*(GRID_STEP_RAD * np.arange(-each, each + 1) for each in steps))
        self._grid = np.column_stack([each.ravel() for each in axes])

    def search(self, echoes: Complexes, only_real: bool = False) -> Waves:
        """The best slope, or real direction, over all Doppler ambiguities. echoes: (echoes, N)."""
        grid = self._nearest_real(self._grid) if only_real else self._grid
        count = self._aperture.doppler_ambiguities
        rotations = self._aperture.ambiguity_rotations ** np.arange(count)[:, None, None]
        unfolded = (echoes * rotations.conj()).astype(np.complex64)  # (ambiguities, echoes, N)
        highest = np.full(unfolded.shape[:2], -1.0)
        points = np.zeros(unfolded.shape[:2], int)
        for first, beams in self._beams(grid):
            for ambiguity, each in enumerate(unfolded):
                sizes = np.abs(each @ beams)
                is_better = sizes.max(axis=1) > highest[ambiguity]
                points[ambiguity, is_better] = first + sizes[is_better].argmax(axis=1)
                highest[ambiguity, is_better] = sizes[is_better].max(axis=1)
        starts = rotations * np.exp(1j * grid[points] @ self.basis.T)
        fits, vectors = self.refine(echoes, starts)
        if only_real:
            slopes = grid[points] + np.angle(vectors / starts) @ self.basis / len(self.basis)
            vectors = rotations * np.exp(1j * self._nearest_real(slopes) @ self.basis.T)
            fits = _fits(echoes, vectors)
        best = fits.argmax(axis=0), np.arange(len(echoes))
        return Waves(fits[best], vectors[best], best[0])

    def ranked(self, echo: Complexes) -> Floats:
        """A grid of slopes in the `basis`, (points, axes), in the order of their fit to an echo."""
        sizes = np.concatenate([np.abs(echo @ beams) for _, beams in self._beams(self._grid)])
        return self._grid[np.argsort(-sizes)]

    def refine(self, echoes: Complexes, vectors: Complexes) -> tuple[Floats, Complexes]:
        """The fits and vectors after Gauss-Newton steps in slope from `vectors`, (..., N)."""
        for _ in range(_NEWTON_STEPS):
            residuals_rad = np.asarray(over_their_waves(echoes, vectors).imag, float)
            vectors = vectors * np.exp(1j * self.slope_in(residuals_rad))
        return _fits(echoes, vectors), vectors

    def slope_in(self, phases_rad: Floats) -> Floats:
        """The part of small phases, (..., N), that is a slope."""
        slope_rad: Floats = phases_rad @ self.basis @ self.basis.T / len(self.basis)
        return slope_rad

    def _nearest_real(self, slopes: Floats) -> Floats:
        """Stretch or shrink slopes in the `basis`, (..., axes), to those of real directions."""
        lengths = np.linalg.norm(slopes / self._sizes_rad, axis=-1, keepdims=True).clip(1e-12)
        real: Floats = slopes * lengths.clip(*self._real_lengths) / lengths
        return real

    def _beams(self, grid: Floats) -> Iterator[tuple[int, Complexes]]:
        """The grid in batches: each one's first point, and its beams' weights, (N, points)."""
        for first in range(0, len(grid), _POINTS_AT_ONCE):
            phases = self.basis @ grid[first : first + _POINTS_AT_ONCE].T
            yield first, np.exp(-1j * phases).astype(np.complex64)


def _fits(echoes: Complexes, vectors: Complexes) -> Floats:
    powers = echoes.shape[-1] * np.vecdot(echoes, echoes).real
    fits: Floats = np.abs(np.vecdot(vectors, echoes)) ** 2 / powers
    return fits


def over_their_waves(echoes: Complexes, vectors: Complexes) -> Complexes:
    """Each echo, (..., N), divided by its fitted wave. A perfect fit gives 1 on every channel."""
    flattened = echoes * vectors.conj()
    ratios: Complexes = flattened / flattened.mean(axis=-1, keepdims=True)
    return ratios
