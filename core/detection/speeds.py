"""The choice between a detection's unaliased speed and a faster one in the same Doppler bin.

The search prefers a faster speed wherever that fits clearly better. Several echoes in one cell
often fit one too, so each method asks for more evidence before it reports such a speed.
"""

import math

import numpy as np

from thetamle.core.arrays import Complexes, Floats, in_double
from thetamle.core.constants import JOINT
from thetamle.core.engines.search import searcher_of
from thetamle.core.geometry.manifold import Manifold, ambiguities_of

_NOISE_MARGIN, _LEAD = 1.3, 2.5


def resolve_speeds(
    manifold: Manifold,
    whiteners: Complexes,
    cuts: Complexes,
    statistics: Floats,
    parameters: Floats,
    least_leads: Floats,
) -> Floats:
    """Return the steering parameters, unaliased wherever Λ leads the unaliased Λ by too little.

    Each row is a detection. whiteners: (rows, N, N). cuts: (rows, N). parameters: (rows, 4).
    """
    fast = np.flatnonzero(ambiguities_of(parameters) > 0)
    if not len(fast):
        return parameters
    searcher = searcher_of(manifold.without_doppler_ambiguities)
    unaliased_statistics, unaliased = searcher.maximise(whiteners[fast], in_double(cuts[fast]))
    falls_back = statistics[fast] - unaliased_statistics < least_leads[fast]
    resolved = parameters.copy()
    resolved[fast[falls_back]] = unaliased[falls_back]
    return resolved


def theta_mle_leads(statistics: Floats, power_db: Floats) -> Floats:
    """The lead in Λ that an aliased speed needs. It grows with the misfit beyond the noise."""
    noise = _NOISE_MARGIN * 10 ** (-power_db / 10)
    return _LEAD * (1 - statistics - noise)


def joint_leads(
    statistics: Floats, log_ratios: Floats, cycles_per_loop: Floats, channels: int, pfa: float
) -> Floats:
    """The lead in Λ that an aliased speed needs under the joint method, for each detection.

    In units of one channel's noise, the lead is a log likelihood ratio. A speed that is wrong by a
    whole Doppler span is a false target, so near zero Doppler it needs odds of 1 / pfa. The lead
    must also exceed the misfit that several echoes in one cell would leave. `cycles_per_loop` is
    the unaliased Doppler frequency, from −0.5 to 0.5.
    """
    noise = np.exp(-log_ratios)
    extra_spans = 1 - 2 * np.abs(cycles_per_loop)
    log_odds = 1 - math.log(pfa) * extra_spans
    misfit = np.maximum(1 - statistics - channels * noise, 0)
    leads: Floats = log_odds * noise + JOINT.fast_lead * misfit
    return leads
