"""θ-MLE's shortcut: the cells that cannot be detections, told from a rough estimate.

Two sweeps from a nearby estimate leave an error that the size of the last one foretells, and each
cell gets the benefit of that doubt. The exception is a window with K/N snapshots of one strong
echo, where the sweeps are small and go on for long. But the echo jolts the estimate as it enters
or leaves the window, so no cell near a jolt is given up.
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
_FEWEST_PER_CHANNEL = 2.5  # snapshots; with fewer, the sweeps creep and tell too little


class SectorThreshold(NamedTuple):
    """What a sector's cells must reach."""

    thresholds: Thresholds
    least_length: float


class Sifted(NamedTuple):
    candidates: Booleans
    estimate_jumps: Booleans
    left_out: Indices
    starts: Complexes | None


def can_be_rough(job: Job) -> bool:
    """It needs a start. Where the search is the slow part, lower floors would cost more."""
    secondary = job.secondary
    is_warm = secondary.overlapping or job.starts is not None
    is_ample = secondary.count >= _FEWEST_PER_CHANNEL * job.aperture.size
    return is_warm and is_ample and not job.search_is_expensive


def odds_margin_of(estimates: Estimates) -> Floats:
    """The factor by which rough estimates' odds, Λ/(1 − Λ), may be too low."""
    changes = np.fmin(estimates.errors, 1, dtype=float)
    odds_margin: Floats = _LEAST_MARGIN * np.exp(_MARGIN_PER_SQUARED_CHANGE * changes**2)
    return odds_margin


def sift(job: Job, sector_thresholds: Sequence[SectorThreshold]) -> Sifted:
    is_rough = can_be_rough(job)
    estimates = job.estimator.estimate(job.secondary, ROUGH if is_rough else SCREEN, job.starts)
    starts = None if job.starts is None else estimates.as_starts()
    odds_margin = odds_margin_of(estimates) if is_rough else np.ones(len(job.cuts))
    whiteners, cuts = job.aperture.embedded(estimates.whiteners), in_double(job.cuts)
    unsteady = _are_unsteady(job, estimates) if is_rough else ~estimates.sound
    candidates, whiteners[unsteady] = unsteady.copy(), np.nan  # which ends their search at once

    for manifold, (thresholds, least_length) in zip(job.manifolds, sector_thresholds, strict=True):
        floors = _lowered(thresholds.at(np.array([least_length])), odds_margin)
        statistics, _ = searcher_of(manifold).maximise(whiteners, cuts, floors)
        candidates |= np.isnan(statistics)
        over = np.flatnonzero(statistics > floors)
        lengths = manifold.lengths(whiteners[over], SCREEN.dtype) / odds_margin[over]
        candidates[over] |= ~(
            statistics[over] < _lowered(thresholds.at(lengths), odds_margin[over])
        )
    estimate_jumps = unsteady & (is_rough and job.secondary.overlapping)
    return Sifted(candidates, estimate_jumps, estimates.left_out, starts)


def near_estimate_jumps(estimate_jumps: Booleans) -> Booleans:
    near: Booleans = maximum_filter1d(estimate_jumps, 2 * _JUMP_REACH_CELLS + 1)
    return near


def _are_unsteady(job: Job, estimates: Estimates) -> Booleans:
    """A cell with a window of its own is given no start for as long as it creeps."""
    if job.starts is None:
        steady = estimates.errors < _JUMP
    else:
        steady = (estimates.errors < _JUMP_IN_TIME) & (job.starts[:, 0, 0] != 0)
    unsteady: Booleans = ~(steady & estimates.well_conditioned)
    return unsteady


def _lowered(thresholds: Floats, odds_margin: Floats) -> Floats:
    return with_odds_times(thresholds, 1 / odds_margin) - 2 * SCREEN_MARGIN
