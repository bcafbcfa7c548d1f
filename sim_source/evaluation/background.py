"""A scene's clutter, noise and interference, as a map from white Gaussian snapshots."""

import numpy as np

from thetamle.core.arrays import Complexes, Floats
from thetamle.core.checks import require
from thetamle.core.covariance.tyler import EXACT
from thetamle.sim_source.scene import Scene
from thetamle.sim_source.simulator import covariances, draw_texture


class Background:
    """The texture scales only the clutter, which in a suitable basis is one gain for each axis."""

    def __init__(self, scene: Scene) -> None:
        self.channels, self._clutter, self._manifold = scene.channels, scene.clutter, scene.manifold
        textured, steady = covariances(scene)
        self.covariance: Complexes = textured + steady
        powers = np.linalg.eigvalsh(self.covariance)
        testable = powers[0] * EXACT.max_condition > powers[-1]
        require(testable, "the scene", None, "spans over 120 dB, so its covariance is singular")
        factor = np.linalg.cholesky(self.covariance)
        inverse = np.linalg.inv(factor)
        shares, axes = np.linalg.eigh(inverse @ steady @ inverse.conj().T)
        self._steady_shares, self._factor = shares.clip(0, 1), factor @ axes
        self._whitener = axes.conj().T @ inverse

    def colour(self, white: Complexes, rng: np.random.Generator) -> Complexes:
        """Turn white snapshots of unit power, (..., N), into snapshots of the scene."""
        rows = white.reshape(-1, self.channels)
        texture = draw_texture(self._clutter, rng, len(rows))[:, None]
        gains = np.sqrt(texture * (1 - self._steady_shares) + self._steady_shares)
        coloured: Complexes = (rows * gains) @ self._factor.T
        return coloured.reshape(white.shape)

    def whitened_steering(self, parameters: Floats) -> Complexes:
        """Steering parameters (count, 4) to whitened steering vectors (count, N)."""
        vectors: Complexes = self._manifold.steering(parameters) @ self._whitener.T
        return vectors
