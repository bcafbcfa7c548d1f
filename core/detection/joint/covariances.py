"""Covariances that groups of cells share: the one type that every later stage works with."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from thetamle.core.arrays import Booleans, Complexes, Floats, Indices, Selection, as_inputs
from thetamle.core.covariance.tyler import EXACT, SCREEN, Estimates, diagnose, estimate
from thetamle.core.detection.passes import Passes
from thetamle.core.kernels.peaks import measure_coherences
from thetamle.core.result import TESTED, Skips
from thetamle.core.windows.secondary import Secondary

# Mixed clutter converges slowly, and going on costs far less than starting again in float64.
_FIRST_TRY = replace(SCREEN, max_sweeps=100)
_SECOND_TRY = replace(EXACT, tolerance=SCREEN.tolerance / 10)


class Origin:
    """What a covariance was estimated from. This is no enum, which NumPy is slow to take in."""

    COMMON = 0  # the frame's largest group of tiles
    TILES = 1  # any other group of tiles
    WINDOW = 2  # a local window, on both sides of a few adjacent cells
    ONE_SIDED_WINDOW = 3  # a local window on one side, near an end of the range axis
    COUNT = 4


@dataclass(frozen=True, eq=False)
class Covariances:
    whiteners: Complexes  # (groups, channels, channels): NaN where there is no estimate
    effective_sample_counts: Floats  # (groups,)
    origins: Indices  # (groups,)
    group: Indices  # (cells,)
    trained: Booleans  # (cells,): whether the cell is among its own group's snapshots

    @cached_property
    def cell_origins(self) -> Indices:
        return self.origins.take(self.group)

    def of(self, cells: Indices) -> Complexes:
        return self.whiteners.take(self.group[cells], axis=0)


def coherences_under(
    whiteners: Complexes, groups: Indices, firsts: Complexes, seconds: Complexes
) -> Floats:
    """|uᴴv|², (n, k), for the whitened unit vectors of firsts, (n, N), and seconds, (n, k, N).

    It is 1 for equal directions. Independent clutter exceeds x with probability (1 − x)^(N−1).
    """
    coherences = np.empty(seconds.shape[:2])
    measure_coherences(*as_inputs(whiteners, groups, firsts, seconds), coherences)
    return coherences


def coherence_at_chance(chance: float, channels: int) -> float:
    return float(1 - chance ** (1 / (channels - 1)))


class Estimated(NamedTuple):
    """One entry for each set of snapshots."""

    whiteners: Complexes  # (sets, N, N), on the live channels
    skipped: Skips
    left_out: Indices  # how many of the set's snapshots are zero or not finite


@dataclass(frozen=True, eq=False)
class TrainingSets:
    sets: Secondary
    starts: Complexes | None = None  # each set's last whitener

    def __len__(self) -> int:
        return len(self.sets.origins)

    def take(self, some: Selection) -> Self:
        return type(self)(self.sets.take(some), None if self.starts is None else self.starts[some])

    def estimate(self) -> tuple[Estimated, Complexes | None]:
        """The estimates, and the next frame's starts."""
        estimated, first = estimate_sets(self.sets, estimate, self.starts)
        return estimated, None if self.starts is None else first.as_starts()


def estimate_sets(
    sets: Secondary, estimator: Callable[..., Estimates], *starts: Complexes | None
) -> tuple[Estimated, Estimates]:
    """Tyler's estimates, in float64 only where float32 fails; and those of the first try."""
    first = estimator(sets, _FIRST_TRY, *starts)
    whiteners, skipped = first.whiteners, np.zeros(len(first.sound), np.uint8)
    if len(unsound := np.flatnonzero(~first.sound)):
        again = sets.take(unsound)
        second = estimator(again, _SECOND_TRY)
        whiteners[unsound], skipped[unsound] = second.whiteners, diagnose(again, second)
        whiteners[skipped != TESTED] = np.nan
    return Estimated(whiteners, skipped, first.left_out), first


def estimate_in_blocks(passes: Passes, job: TrainingSets) -> Estimated:
    """Estimate every set, in blocks, and update the job's warm starts."""
    channels, skipped = job.sets.pool.shape[1], job.sets.skipped.copy()
    whiteners = np.empty((len(job), channels, channels), complex)
    whiteners[skipped != TESTED] = np.nan
    left_out = np.zeros(len(job), np.int64)
    outcomes = passes.run(TrainingSets.estimate, job, skipped == TESTED, channels)
    for block, (estimated, starts) in outcomes:
        whiteners[block], skipped[block], left_out[block] = estimated
        if job.starts is not None:
            job.starts[block] = starts
    return Estimated(whiteners, skipped, left_out)
