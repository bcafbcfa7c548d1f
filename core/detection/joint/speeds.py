"""The choice between an echo's slow speed and a fast one that lies in the same Doppler bin."""

import math

import numpy as np

from thetamle.core.arrays import Complexes, Floats, Indices, in_double
from thetamle.core.constants import JOINT
from thetamle.core.engines.search import maximise
from thetamle.core.frontend.scales import signed_bin
from thetamle.core.geometry.look import FOLD, Look


def resolve_speeds(
    look: Look,
    cube: Complexes,
    cells: Indices,
    whiteners: Complexes,
    statistics: Floats,
    waves: Floats,
    log_ratios: Floats,
    pfa: float,
) -> Floats:
    """The waves, with each fast one replaced by the slow one unless it has real evidence.

    cube: (Doppler bins, range cells, N). The other arrays have a row for each of `cells`.

    In units of one channel's noise, the gain in Λ is a log likelihood ratio. A speed that is wrong
    by a whole span is a false target, so it needs odds of 1 / pfa. The gain must also beat the
    misfit that several echoes in one cell would leave.
    """
    fast = np.flatnonzero(waves[:, FOLD] > 0)
    if not len(fast):
        return waves
    bins, columns = np.divmod(cells[fast], cube.shape[1])
    slow_statistics, slow_waves = maximise(
        look.slow, whiteners[fast], in_double(cube[bins, columns])
    )
    noise = np.exp(-log_ratios[fast])
    extra_spans = 1 - 2 * np.abs(signed_bin(bins, len(cube))) / len(cube)
    log_odds = 1 - math.log(pfa) * extra_spans
    misfit = np.maximum(1 - statistics[fast] - look.aperture.size * noise, 0)
    is_slow = statistics[fast] - slow_statistics < log_odds * noise + JOINT.fast_lead * misfit
    resolved = waves.copy()
    resolved[fast[is_slow]] = slow_waves[is_slow]
    return resolved
