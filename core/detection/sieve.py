"""θ-MLE's shortcut: a rough covariance estimate rules out the cells that cannot be detections.

After two sweeps of Tyler's iteration from a nearby estimate, the size of the last sweep predicts
the remaining error, and each cell's threshold is lowered to allow for it. That fails in a window
with K/N snapshots of one strong echo, where the sweeps are small but go on for long. However, the
estimate jumps as such an echo enters or leaves the window, so no cell near a jump is ruled out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from thetamle.core.arrays import Booleans, Complexes, Floats, Indices, in_double
from thetamle.core.covariance.tyler import ROUGH, SCREEN, Estimates
from thetamle.core.detection.jobs import SCREEN_MARGIN, Job
from thetamle.core.engines.search import searcher_of
from thetamle.core.thresholds.rules import Thresholds, with_odds_times

_LEAST_MARGIN, _MARGIN_PER_SQUARED_CHANGE = 1.3, 15.0
_JUMP, _JUMP_IN_TIME, _JUMP_REACH_CELLS = 0.3, 0.2, 10
_FEWEST_PER_CHANNEL = 2.5  # snapshots; with fewer, convergence is too slow to predict the error


class SectorThreshold(NamedTuple):
    """A sector's thresholds, and the shortest whitened length that a cell is assumed to have."""

    thresholds: Thresholds
    least_length: float


class Sifted(NamedTuple):
    candidates: Booleans
    estimate_jumps: Booleans
    left_out: Indices
    starts: Complexes | None


def can_be_rough(job: Job) -> bool:
    """Whether a rough estimate will do. It needs a warm start and enough snapshots, and its lower
    floors would cost more than it saves in an expensive search that has no quick bound."""
    secondary = job.secondary
    is_warm = secondary.overlapping or job.starts is not None
    is_ample = secondary.count >= _FEWEST_PER_CHANNEL * job.aperture.size
    searchers = map(searcher_of, job.manifolds)
    return (
        is_warm and is_ample and all(each.has_bound or not each.is_expensive for each in searchers)
    )


def odds_margin_of(estimates: Estimates) -> Floats:
    """The factor by which rough estimates' odds, Λ/(1 − Λ), may be too low."""
    changes = np.fmin(estimates.errors, 1, dtype=float)
    odds_margin: Floats = _LEAST_MARGIN * np.exp(_MARGIN_PER_SQUARED_CHANGE * changes**2)
    return odds_margin


def sift(job: Job, sector_thresholds: Sequence[SectorThreshold], is_rough: bool) -> Sifted:
    estimates = job.estimator.estimate(job.secondary, ROUGH if is_rough else SCREEN, job.starts)
    starts = None if job.starts is None else estimates.as_starts()
    odds_margin = odds_margin_of(estimates) if is_rough else np.ones(len(job.cuts))
    whiteners, cuts = job.aperture.embedded(estimates.whiteners), in_double(job.cuts)
    unsteady = _are_unsteady(job, estimates) if is_rough else ~estimates.sound
    candidates, whiteners[unsteady] = unsteady.copy(), np.nan  # NaN ends their search at once

    for manifold, (thresholds, least_length) in zip(job.manifolds, sector_thresholds, strict=True):
        floors = _lowered(thresholds.at(np.array([least_length])), odds_margin)
        searcher = searcher_of(manifold)
        if is_rough and searcher.has_bound:  # a second pass searches the cells that this leaves
            candidates |= searcher.screen(whiteners, np.arange(len(cuts)), cuts, floors)[2]
            continue
        statistics, _ = searcher.maximise(whiteners, cuts, floors)
        candidates |= np.isnan(statistics)
        over = np.flatnonzero(statistics > floors)
        lengths = manifold.lengths(whiteners[over], SCREEN.dtype) / odds_margin[over]
        is_below = statistics[over] < _lowered(thresholds.at(lengths), odds_margin[over])
        candidates[over] |= ~is_below
    estimate_jumps = unsteady & (is_rough and job.secondary.overlapping)
    return Sifted(candidates, estimate_jumps, estimates.left_out, starts)


def near_estimate_jumps(estimate_jumps: Booleans) -> Booleans:
    near: Booleans = maximum_filter1d(estimate_jumps, 2 * _JUMP_REACH_CELLS + 1)
    return near


def _are_unsteady(job: Job, estimates: Estimates) -> Booleans:
    """Which rough estimates cannot be trusted. That includes a cell with its own window and no warm
    start, which it lacks for as long as it converges slowly."""
    if job.starts is None:
        steady = estimates.errors < _JUMP
    else:
        steady = (estimates.errors < _JUMP_IN_TIME) & (job.starts[:, 0, 0] != 0)
    return ~(steady & estimates.well_conditioned)


def _lowered(thresholds: Floats, odds_margin: Floats) -> Floats:
    return with_odds_times(thresholds, 1 / odds_margin) - 2 * SCREEN_MARGIN
