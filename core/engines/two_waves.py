"""The two plane waves that best explain a whitened snapshot."""

from typing import NamedTuple

import numpy as np

from thetamle.core.arrays import Booleans, Complexes, Floats, as_inputs, unit_scaled
from thetamle.core.engines.search import filters_and_gains, searcher_of
from thetamle.core.geometry.manifold import AMBIGUITY, Manifold
from thetamle.core.kernels.two_waves import step_waves

FEWEST_CHANNELS = 4  # two waves explain any snapshot of fewer
LEAST_POWER_RATIO = 10**-0.75  # of a pair; channels 30° apart in phase stay under it

_STEPS = 5
_LEAST_BEAMS_APART = 0.75
_CLEARLY_LESS = 0.5  # of what two slow waves leave


class TwoWaves(NamedTuple):
    """The first axis is the two waves. Powers are shares of the whitened snapshot's."""

    steering_parameters: Floats
    powers: Floats
    unexplained: Floats  # (cells,)

    def resolved(self, manifold: Manifold) -> Booleans:
        """Whether the waves are far enough apart to be two."""
        return (
            manifold.beams_apart(self.steering_parameters[0], self.steering_parameters[1])
            > _LEAST_BEAMS_APART
        )


def fit_two_waves(
    manifold: Manifold, whiteners: Complexes, cuts: Complexes, first: Floats
) -> TwoWaves:
    """whiteners: (cells, N, N). cuts: (cells, N). `first` is each one's best single wave.

    Two slow waves can look like a fast one, so they get a trial of their own.
    """
    cuts, whole = unit_scaled(cuts), manifold.whole
    found = _fit_from(whole, whiteners, cuts, first)
    if len(fast := np.flatnonzero(found.steering_parameters[..., AMBIGUITY].any(axis=0))):
        unaliased, cells = whole.without_doppler_ambiguities, (whiteners[fast], cuts[fast])
        _, starts = searcher_of(unaliased).maximise(*cells)
        slow = _fit_from(unaliased, *cells, starts)
        better = found.unexplained[fast] > _CLEARLY_LESS * slow.unexplained
        found.steering_parameters[:, fast[better]] = slow.steering_parameters[:, better]
        found.powers[:, fast[better]] = slow.powers[:, better]
        found.unexplained[fast[better]] = slow.unexplained[better]
    return found


def _fit_from(manifold: Manifold, whiteners: Complexes, cuts: Complexes, first: Floats) -> TwoWaves:
    """The second starts as the best wave in what the first leaves, and Gauss-Newton moves both."""
    amplitudes = (filters_and_gains(manifold, whiteners, first)[0] * cuts).sum(axis=1)
    _, second = searcher_of(manifold).maximise(
        whiteners, cuts - amplitudes[:, None] * manifold.steering(first)
    )
    parameters = np.stack([first, np.where(np.isnan(second), first, second)], axis=1)
    for _ in range(_STEPS):
        parameters = manifold.moved(
            parameters, gauss_newton(manifold, whiteners, cuts, parameters)[1]
        )
    shares, _ = gauss_newton(manifold, whiteners, cuts, parameters)
    return TwoWaves(parameters.swapaxes(0, 1), shares[:2], shares[2])


def gauss_newton(
    manifold: Manifold, whiteners: Complexes, cuts: Complexes, parameters: Floats
) -> tuple[Floats, Floats]:
    """The shares of power that these waves, (cells, 2, 4), have and leave; and their next step."""
    shares, steps = np.empty((3, len(cuts))), np.zeros(parameters.shape)
    step_waves(
        *as_inputs(whiteners, cuts, manifold.elements, parameters, manifold.tangents(parameters)),
        shares,
        steps,
    )
    return shares, steps
