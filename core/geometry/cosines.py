"""Directions as the cosines that an array measures, in which its phases are linear."""

from functools import lru_cache

import numpy as np

from thetamle.core.arrays import Floats, as_inputs
from thetamle.core.geometry.manifold import AMBIGUITY, Manifold
from thetamle.core.kernels.track_looks import Steering


class Cosines:
    """The direction cosines that an array measures, along its line or across its plane."""

    def __init__(self, manifold: Manifold) -> None:
        self._manifold, live = manifold, manifold.aperture.live
        unit_parameters = manifold.parameters_toward(np.eye(3))
        elements = manifold.elements - manifold.elements.mean(axis=0)
        phases = elements @ unit_parameters.T
        _, sizes, axes = np.linalg.svd(phases)
        self.count = int(np.count_nonzero(sizes > 1e-3 * sizes[0]))
        self.axes = axes[: self.count]
        phases = phases @ axes.T
        spreads = np.maximum(phases[live].var(axis=0), 1e-3)
        self.steering = Steering(
            *as_inputs(phases, elements[:, AMBIGUITY], spreads, manifold.mixing)
        )
        self._of_parameters = np.linalg.pinv(phases[:, : self.count]) @ elements[:, :AMBIGUITY]
        self.beam = 1.0  # unused with one channel
        if self.count:
            self.beam /= float(np.linalg.norm(manifold.in_beams(axes[0] @ unit_parameters)))
        self.period = manifold.period_beams * self.beam

    def of_parameters(self, parameters: Floats) -> Floats:
        cosines: Floats = parameters[:, :AMBIGUITY] @ self._of_parameters.T
        return cosines

    def as_parameters(self, cosines: Floats) -> Floats:
        """The steering parameters, (rows, 4), of directions on the side that the sector faces."""
        toward = cosines.clip(-0.9999, 0.9999) @ self.axes
        if self.count == 2 and self._manifold.measures_elevation:
            squares = (cosines**2).sum(axis=1, keepdims=True)
            toward += np.sqrt((1 - squares).clip(0)) * self._manifold.boresight
        if self.count > 1:
            toward /= np.linalg.norm(toward, axis=1, keepdims=True).clip(1e-12)
        return self._manifold.parameters_toward(toward)


cosines_of = lru_cache(maxsize=256)(Cosines)
