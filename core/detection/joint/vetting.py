"""Two checks on detections that the threshold cannot make: a drifting ridge, and the speed."""

import numpy as np

from thetamle.core.arrays import Booleans, Complexes, Floats, Indices, in_double
from thetamle.core.constants import JOINT
from thetamle.core.engines.search import maximise
from thetamle.core.frontend.scales import signed_bin
from thetamle.core.geometry.look import FOLD, Look

_NEAREST_CELLS = 8


def are_on_a_ridge(
    cube: Complexes, cells: Indices, waves: Floats, look: Look, pfa: float
) -> Booleans:
    """Whether each is no more than the clutter that its beam holds in the nearest range cells.

    A window that lies to one side cannot show where a drifting ridge has got to, so the ridge gets
    past the null. A fixed beam is far too wide to notice that drift, and CFAR in it is sound.
    """
    _, ranges, channels = cube.shape
    rows, columns = np.divmod(cells, ranges)
    steps = JOINT.cfar_guard_cells + 1 + np.arange(_NEAREST_CELLS)
    inward = np.where(2 * columns < ranges, 1, -1)[:, None]
    near = (columns[:, None] + inward * np.append(0, steps)).clip(0, ranges - 1)
    snapshots = np.nan_to_num(in_double(cube[rows[:, None], near]), posinf=0, neginf=0)
    snapshots /= np.abs(snapshots[:, :1]).max(axis=2, keepdims=True)
    in_beam = np.abs(np.vecdot(look.steering(waves)[:, None], snapshots)) ** 2
    own, beside = in_beam[:, 0], in_beam[:, 1:].sum(axis=1)
    in_all = np.vecdot(snapshots[:, 1:], snapshots[:, 1:]).real.sum(axis=1)
    holds_clutter = beside > JOINT.clutter_gain * in_all
    on_ridge: Booleans = holds_clutter & (own < (pfa ** (-1 / _NEAREST_CELLS) - 1) * beside)
    return on_ridge


def resolve_speeds(
    look: Look,
    whiteners: Complexes,
    cuts: Complexes,
    statistics: Floats,
    waves: Floats,
    log_ratios: Floats,
    bins: Indices,
    doppler_bins: int,
) -> Floats:
    """The waves, with each fast one replaced by the slow one unless it has real evidence.

    In units of one channel's noise, the gain in Λ is a log likelihood ratio. It must beat the odds
    on the slower speed, and the misfit that several echoes in one cell would leave.
    """
    fast = np.flatnonzero(waves[:, FOLD] > 0)
    if not len(fast):
        return waves
    slow_statistics, slow_waves = maximise(look.slow, whiteners[fast], cuts[fast])
    noise = np.exp(-log_ratios[fast])
    extra_speed = 1 - 2 * np.abs(signed_bin(bins[fast], doppler_bins)) / doppler_bins  # in spans
    log_odds = 1 + JOINT.log_odds_on_slow * extra_speed
    misfit = np.maximum(1 - statistics[fast] - look.aperture.size * noise, 0)
    is_slow = statistics[fast] - slow_statistics < log_odds * noise + JOINT.fast_lead * misfit
    resolved = waves.copy()
    resolved[fast[is_slow]] = slow_waves[is_slow]
    return resolved
