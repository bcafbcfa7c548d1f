"""Every real direction, on an even lattice of direction cosines, for a search in white noise."""

from functools import lru_cache

import numpy as np

from thetamle.core.arrays import Complexes, Floats
from thetamle.core.geometry.cosines import cosines_of
from thetamle.core.geometry.manifold import Manifold

KEPT_BY_A_STEP = 0.7  # the least share of a beam's power that the nearest point gets

_STEP_RAD = 0.7  # the rms turn of a steering vector from one point to the next
_POINTS_PER_BEAM = 2.5  # along each axis


class Lattice:
    """Steering vectors on the axes that an array measures: along its line, or across its plane."""

    def __init__(self, manifold: Manifold) -> None:
        self._aperture = manifold.aperture
        cosines = cosines_of(manifold)
        self.phases = cosines.steering.phases[:, : cosines.count]
        """Each channel's phase for a unit of each direction cosine, (N, axes)."""
        self.steps = _STEP_RAD / self.phases[self._aperture.live].std(axis=0)
        self.cosines = _real_directions(self.steps)
        self.waves = self.waves_at(self.cosines).astype(np.complex64)
        self.beams = len(self.cosines) / _POINTS_PER_BEAM ** len(self.steps)

    def waves_and_slopes(self, cosines: Floats) -> Complexes:
        """Each steering vector, and its change in a step along each axis, (..., 1 + axes, N)."""
        factors = np.vstack([np.ones(len(self.phases)), 1j * (self.phases * self.steps).T])
        return np.asarray(self.waves_at(cosines)[..., None, :] * factors)

    def waves_at(self, cosines: Floats) -> Complexes:
        return self._aperture.silenced(np.exp(1j * (cosines @ self.phases.T)))


lattice_of = lru_cache(maxsize=16)(Lattice)


def _real_directions(steps: Floats) -> Floats:
    """The points, (points, axes), in the unit disc. On three axes they lie on the sphere."""
    points = np.zeros((1, 0))
    for step in steps.tolist():
        line = step * np.arange(-round(1 / step), round(1 / step) + 1)
        points = np.column_stack([points.repeat(len(line), axis=0), np.tile(line, len(points))])
    nearest = np.linalg.norm((np.abs(points) - steps / 2).clip(0), axis=1)
    farthest = np.linalg.norm(np.abs(points) + steps / 2, axis=1)
    return points.compress((nearest <= 1) & ((farthest >= 1) | (len(steps) < 3)), axis=0)
