"""Fits a slope of phase across the array to each echo.

The detector's search takes only real directions. An uncalibrated array adds a slope of its own to
every echo, and the sum need not be the slope of any direction.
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
        sizes_rad = spanned.std(axis=0)
        self.basis: Floats = spanned / sizes_rad
        """Orthogonal slopes of 1 rad rms, (N, 1 to 3), one along each axis of the array."""
        # A row's parameter is the phase of a step along it, and any other array's is a unit vector.
        reach = math.pi if isinstance(manifold, LinearManifold) else 1.0
        steps = np.ceil(reach * sizes_rad / GRID_STEP_RAD)
        if np.prod(2 * steps + 1) > _MOST_POINTS:
            raise ValueError("the array has too many beams to search them all: use a reflector")
        axes = np.meshgrid(*(GRID_STEP_RAD * np.arange(-each, each + 1) for each in steps))
        self._grid = np.column_stack([each.ravel() for each in axes])

    def search(self, echoes: Complexes) -> Waves:
        """The best of all slopes and Doppler ambiguities. echoes: (echoes, N)."""
        count = self._aperture.doppler_ambiguities
        rotations = self._aperture.ambiguity_rotations ** np.arange(count)[:, None, None]
        unfolded = (echoes * rotations.conj()).astype(np.complex64)  # (ambiguities, echoes, N)
        highest = np.full(unfolded.shape[:2], -1.0)
        points = np.zeros(unfolded.shape[:2], int)
        for first, beams in self._beams():
            for ambiguity, each in enumerate(unfolded):
                sizes = np.abs(each @ beams)
                is_better = sizes.max(axis=1) > highest[ambiguity]
                points[ambiguity, is_better] = first + sizes[is_better].argmax(axis=1)
                highest[ambiguity, is_better] = sizes[is_better].max(axis=1)
        starts = rotations * np.exp(1j * self._grid[points] @ self.basis.T)
        fits, vectors = self.refine(echoes, starts)
        best = fits.argmax(axis=0), np.arange(len(echoes))
        return Waves(fits[best], vectors[best], best[0])

    def ranked(self, echo: Complexes) -> Floats:
        """A grid of slopes in the `basis`, (points, axes), in the order of their fit to an echo."""
        sizes = np.concatenate([np.abs(echo @ beams) for _, beams in self._beams()])
        return self._grid[np.argsort(-sizes)]

    def refine(self, echoes: Complexes, vectors: Complexes) -> tuple[Floats, Complexes]:
        """The fits and vectors after Gauss-Newton steps in slope from `vectors`, (..., N)."""
        for _ in range(_NEWTON_STEPS):
            residuals_rad = np.asarray(over_their_waves(echoes, vectors).imag, float)
            vectors = vectors * np.exp(1j * self.slope_in(residuals_rad))
        powers = echoes.shape[-1] * np.vecdot(echoes, echoes).real
        return np.abs(np.vecdot(vectors, echoes)) ** 2 / powers, vectors

    def slope_in(self, phases_rad: Floats) -> Floats:
        """The part of small phases, (..., N), that is a slope."""
        slope_rad: Floats = phases_rad @ self.basis @ self.basis.T / len(self.basis)
        return slope_rad

    def _beams(self) -> Iterator[tuple[int, Complexes]]:
        """The grid in batches: each one's first point, and its beams' weights, (N, points)."""
        for first in range(0, len(self._grid), _POINTS_AT_ONCE):
            phases = self.basis @ self._grid[first : first + _POINTS_AT_ONCE].T
            yield first, np.exp(-1j * phases).astype(np.complex64)


def over_their_waves(echoes: Complexes, vectors: Complexes) -> Complexes:
    """Each echo, (..., N), divided by its fitted wave. A perfect fit gives 1 on every channel."""
    flattened = echoes * vectors.conj()
    ratios: Complexes = flattened / flattened.mean(axis=-1, keepdims=True)
    return ratios
