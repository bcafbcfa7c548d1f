"""The two plane waves that best explain a whitened snapshot."""

from typing import NamedTuple

import numpy as np

from thetamle.core.arrays import Booleans, Complexes, Floats, as_inputs, unit_scaled
from thetamle.core.engines.search import filters_and_gains, searcher_of
from thetamle.core.geometry.manifold import Manifold, ambiguities_of
from thetamle.core.kernels.two_waves import step_waves

FEWEST_CHANNELS = 4  # with fewer, two waves explain any snapshot
LEAST_POWER_RATIO = 10**-0.75  # weaker over stronger; 30° of channel phase error gives less

_GAUSS_NEWTON_STEPS = 5
_LEAST_BEAMS_APART = 0.75
_ALIASED_RESIDUAL_RATIO = 0.5  # the most that an aliased fit may leave, over an unaliased one


class TwoWaves(NamedTuple):
    """A fit of two plane waves to each cell. Powers are shares of the whitened snapshot's power."""

    steering_parameters: Floats  # (2, cells, 4)
    powers: Floats  # (2, cells)
    unexplained: Floats  # (cells,)

    def resolved(self, manifold: Manifold) -> Booleans:
        """Whether the waves are far enough apart to be two."""
        first, second = self.steering_parameters
        return manifold.beams_apart(first, second) > _LEAST_BEAMS_APART


def fit_two_waves(
    manifold: Manifold, whiteners: Complexes, cuts: Complexes, first: Floats
) -> TwoWaves:
    """whiteners: (cells, N, N). cuts: (cells, N). first: (cells, 4), the best single plane waves.

    Two unaliased echoes can look like one aliased echo, so an unaliased fit is tried as well.
    """
    cuts, whole = unit_scaled(cuts), manifold.whole
    found = _fit_from(whole, whiteners, cuts, first)
    aliased = np.flatnonzero(ambiguities_of(found.steering_parameters).any(axis=0))
    if len(aliased):
        unaliased, cells = whole.without_doppler_ambiguities, (whiteners[aliased], cuts[aliased])
        _, starts = searcher_of(unaliased).maximise(*cells)
        refit = _fit_from(unaliased, *cells, starts)
        better = found.unexplained[aliased] > _ALIASED_RESIDUAL_RATIO * refit.unexplained
        found.steering_parameters[:, aliased[better]] = refit.steering_parameters[:, better]
        found.powers[:, aliased[better]] = refit.powers[:, better]
        found.unexplained[aliased[better]] = refit.unexplained[better]
    return found


def _fit_from(manifold: Manifold, whiteners: Complexes, cuts: Complexes, first: Floats) -> TwoWaves:
    """Start the second wave at the best fit to the first one's residual, then refine both."""
    amplitudes = (filters_and_gains(manifold, whiteners, first)[0] * cuts).sum(axis=1)
    residuals = cuts - amplitudes[:, None] * manifold.steering(first)
    _, second = searcher_of(manifold).maximise(whiteners, residuals)
    parameters = np.stack([first, np.where(np.isnan(second), first, second)], axis=1)
    for _ in range(_GAUSS_NEWTON_STEPS):
        _, steps = gauss_newton(manifold, whiteners, cuts, parameters)
        parameters = manifold.moved(parameters, steps)
    shares, _ = gauss_newton(manifold, whiteners, cuts, parameters)
    return TwoWaves(parameters.swapaxes(0, 1), shares[:2], shares[2])


def gauss_newton(
    manifold: Manifold, whiteners: Complexes, cuts: Complexes, parameters: Floats
) -> tuple[Floats, Floats]:
    """Both waves' and the residual's power shares, (3, cells), and the next step, (cells, 2, 4)."""
    tangents = manifold.tangents(parameters)
    shares, beams = np.empty((3, len(cuts))), np.empty(tangents.shape[:-1])
    waves = manifold.steering_and_slopes(parameters, tangents)
    step_waves(*as_inputs(whiteners, cuts, *waves), shares, beams)
    return shares, (beams[..., None, :] @ tangents)[..., 0, :]
