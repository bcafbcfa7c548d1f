"""Every real direction, on an even lattice of direction cosines, for a search in white noise."""

from functools import lru_cache

import numpy as np

from thetamle.core.arrays import Complexes, Floats
from thetamle.core.geometry.grid import newton_step
from thetamle.core.geometry.manifold import Manifold

KEPT_BY_A_STEP = 0.7  # the least share of a beam's power that the nearest point gets

_STEP_RAD = 0.7  # the rms turn of a steering vector from one point to the next
_POINTS_PER_BEAM = 2.5  # along each axis


class Lattice:
    """Its axes are those that the array measures: along its line, or across its plane."""

    def __init__(self, manifold: Manifold) -> None:
        self._is_live = np.isin(np.arange(manifold.aperture.channels), manifold.aperture.live)
        phases = manifold.elements @ manifold.parameters_toward(np.eye(3)).T
        phases -= phases[self._is_live].mean(axis=0)
        _, sizes, axes = np.linalg.svd(phases[self._is_live], full_matrices=False)
        self.phases = phases @ axes[sizes > 1e-3 * sizes[0]].T
        """Each channel's phase for a unit of each direction cosine, (N, axes)."""
        self._steps = _STEP_RAD / self.phases[self._is_live].std(axis=0)
        self.cosines = _real_directions(self._steps)
        self.waves = self._waves_at(self.cosines).astype(np.complex64)
        self.beams = len(self.cosines) / _POINTS_PER_BEAM ** len(self._steps)

    def strongest(self, snapshots: Complexes) -> Complexes:
        """The strongest plane wave in each snapshot, (cells, N), as `waves_and_slopes` gives it."""
        points = np.abs(snapshots.conj().astype(np.complex64) @ self.waves.T).argmax(axis=1)
        return self.waves_and_slopes(self.climb(snapshots, self.cosines[points], steps=2)[1])

    def climb(
        self, snapshots: Complexes, cosines: Floats, steps: int, mixing: Complexes | None = None
    ) -> tuple[Floats, Floats]:
        """Take Newton's steps toward each beam's peak, and return its power and its cosines.

        snapshots: (cells, E). mixing: (E, N), from the channels, if the snapshots are not those.
        """
        best, best_cosines = np.zeros(len(snapshots)), cosines.copy()
        for _ in range(steps + 1):
            waves = self.waves_and_slopes(cosines)
            waves = waves if mixing is None else np.tensordot(waves, mixing.T, axes=1)
            powers, moves = newton_step(snapshots, waves)
            is_better = powers > best
            best[is_better], best_cosines[is_better] = powers[is_better], cosines[is_better]
            cosines = cosines + moves.clip(-1, 1) * self._steps
        return best, best_cosines

    def waves_and_slopes(self, cosines: Floats) -> Complexes:
        """Each steering vector, and its change in a step along each axis, (cells, 1 + axes, N)."""
        factors = np.vstack([np.ones(len(self.phases)), 1j * (self.phases * self._steps).T])
        return np.asarray(self._waves_at(cosines)[:, None] * factors)

    def _waves_at(self, cosines: Floats) -> Complexes:
        return np.asarray(np.exp(1j * (cosines @ self.phases.T)) * self._is_live)


lattice_of = lru_cache(maxsize=16)(Lattice)


def _real_directions(steps: Floats) -> Floats:
    """The points, (points, axes), in the unit disc. On three axes they lie on the sphere."""
    points = np.zeros((1, 0))
    for step in steps.tolist():
        line = step * np.arange(-round(1 / step), round(1 / step) + 1)
        points = np.column_stack([points.repeat(len(line), axis=0), np.tile(line, len(points))])
    nearest, farthest = (
        np.linalg.norm((np.abs(points) + each).clip(0), axis=1) for each in (-steps / 2, steps / 2)
    )
    return points.compress((nearest <= 1) & ((farthest >= 1) | (len(steps) < 3)), axis=0)
