"""Tyler's covariance estimate, in two precisions, with a check of each cell's result."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from thetamle.core.arrays import (
    LEAST_AMPLITUDE,
    Array,
    Booleans,
    Complexes,
    Indices,
    as_snapshots,
    read_only,
)
from thetamle.core.kernels.lanes import LANES
from thetamle.core.kernels.tyler import (
    COLD,
    FROM_GIVEN,
    FROM_NEIGHBOUR,
    MAX_SWEEPS_OF_A_START,
    POOLED,
    estimate_whiteners,
)
from thetamle.core.result import TESTED, Skip, Skips
from thetamle.core.thresholds.law import Law
from thetamle.core.windows.secondary import Secondary


@dataclass(frozen=True)
class Precision:
    """When to stop iterating. An error of e in the whitened estimate moves Λ by at most 0.55·e."""

    dtype: Any
    tolerance: float
    max_sweeps: int
    max_condition: float  # of trace(M)·trace(M⁻¹)/N², beyond which rounding would show in Λ
    is_rough: bool = False  # the tolerance is then on the last change; not all cells meet it


ROUGH = Precision(np.float32, tolerance=0.2, max_sweeps=8, max_condition=1e7, is_rough=True)
SCREEN = Precision(np.float32, tolerance=1e-3, max_sweeps=24, max_condition=1e7)
EXACT = Precision(np.float64, tolerance=1e-8, max_sweeps=1000, max_condition=1e12)


class Estimates(NamedTuple):
    whiteners: Complexes  # (cells, N, N): lower-triangular W with WᴴW = M⁻¹ and trace(M) = N
    converged: Booleans
    well_conditioned: Booleans
    sweeps: Indices
    left_out: Indices  # how many of the window's snapshots are zero or not finite
    errors: Array  # the distance from the fixed point, or the last change of a rough estimate

    @property
    def sound(self) -> Booleans:
        return self.converged & self.well_conditioned

    def as_starts(self) -> Complexes:
        """The whiteners as warm starts. Those that are unfit are zero, which means a cold start."""
        fit = self.sound & (self.sweeps <= MAX_SWEEPS_OF_A_START)
        with np.errstate(over="ignore", invalid="ignore"):
            starts = self.whiteners.astype(np.complex64)
        starts[~fit] = 0
        return starts


class Estimator(Protocol):
    """A way to find each cell's covariance. Tyler's is below, and the others are baselines."""

    adapts: bool
    """Whether the estimate depends on the secondary data."""

    def law(self, channels: int, secondary: float) -> Law:
        """How the statistic is distributed in clutter, with this many independent snapshots."""

    def estimate(
        self, secondary: Secondary, precision: Precision, starts: Complexes | None, /
    ) -> Estimates: ...


def estimate(
    secondary: Secondary, precision: Precision, starts: Complexes | None = None
) -> Estimates:
    """Estimate each cell's covariance. The iteration starts from the cell's whitener in `starts`,
    (cells, N, N), or else from that of a neighbour whose window overlaps."""
    start = FROM_NEIGHBOUR if secondary.overlapping else COLD
    return _estimates(secondary, precision, start, starts)


def estimate_pooled(secondary: Secondary, precision: Precision, blank: int) -> Estimates:
    """`estimate` for one large window, whose snapshots are shared out over the SIMD lanes.

    pool[blank] must be a snapshot of zeros, which makes the shares equal.
    """
    (first, pattern), padding = secondary.origins[0], np.full(-secondary.count % LANES, blank)
    shares = np.append(first + secondary.offsets[pattern], padding).reshape(LANES, -1)
    lanes = _estimates(Secondary.listed(secondary.pool, shares), precision, POOLED, None)
    one = Estimates._make(each[:1] for each in lanes)
    return one._replace(left_out=one.left_out + secondary.count - shares.shape[1])


def _estimates(
    secondary: Secondary, precision: Precision, start: int, starts: Complexes | None
) -> Estimates:
    cells, channels = len(secondary.origins), secondary.pool.shape[1]
    whiteners = np.zeros((cells + 1, channels, channels), np.complex128)
    if starts is not None:
        start, whiteners[:-1] = FROM_GIVEN, starts
    errors, conditions = np.empty(cells + 1, precision.dtype), np.empty(cells + 1)
    sweeps, left_out = np.empty((2, cells + 1), np.int64)
    windows = read_only(secondary.pool), read_only(secondary.origins), read_only(secondary.offsets)
    limits = precision.tolerance, precision.max_sweeps, precision.max_condition, precision.is_rough
    estimate_whiteners(*windows, start, limits, errors, conditions, sweeps, left_out, whiteners)
    most_error = np.inf if precision.is_rough else precision.tolerance
    verdicts = errors <= most_error, conditions <= precision.max_condition
    return Estimates._make(each[:-1] for each in (whiteners, *verdicts, sweeps, left_out, errors))


class Tyler:
    adapts = True
    law = staticmethod(Law.of_tyler)
    estimate = staticmethod(estimate)


def usable(snapshots: Complexes) -> Booleans:
    """Which snapshots, (..., N), are finite and not zero to within float64's range."""
    largest = np.maximum(np.abs(snapshots.real), np.abs(snapshots.imag)).max(axis=-1)
    return np.where(np.isfinite(largest), largest, 0) > LEAST_AMPLITUDE


def diagnose(secondary: Secondary, estimates: Estimates) -> Skips:
    """The reason to skip each cell, or TESTED where its estimate is sound."""
    skipped = np.full(len(estimates.whiteners), TESTED, np.uint8)
    if not estimates.sound.all():
        too_few = secondary.count - estimates.left_out <= secondary.pool.shape[1]
        skipped[~estimates.converged] = Skip.UNCONVERGED
        skipped[~estimates.well_conditioned] = Skip.SINGULAR
        skipped[too_few] = Skip.BAD_SECONDARY
    return skipped


def tyler(secondary: ArrayLike) -> Complexes:
    """Tyler's estimate M of each set of snapshots: (..., K, N) to (..., N, N), with trace N.

    Raises ValueError, naming the first set and the cause, if a set has no estimate.
    """
    snapshots = as_snapshots(secondary, "secondary", min_axes=2)
    *sets, _, channels = snapshots.shape
    windows = Secondary.given(snapshots)
    estimates = estimate(windows, EXACT)
    skipped = diagnose(windows, estimates)
    failed = np.flatnonzero(skipped | estimates.left_out)
    if len(failed):
        first = failed[0]
        bad = "a snapshot in it is all zero, NaN or infinite"
        cause = bad if estimates.left_out[first] else Skip(skipped[first]).cause
        index = [int(i) for i in np.unravel_index(first, sets)]
        raise ValueError(f"secondary{index or ''} has no estimate: {cause}")
    factors = np.linalg.inv(estimates.whiteners)
    covariances: Complexes = factors @ factors.conj().swapaxes(1, 2)
    return covariances.reshape(*sets, channels, channels)
