"""What the detector says about each cell."""

from collections import Counter
from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from thetamle.core.arrays import Array, Booleans, Complexes, Floats, Indices

TESTED = 0

Skips = NDArray[np.uint8]  # per cell: TESTED, or a `Skip`
SolveCounts = Counter[tuple[str, str]]  # SDP solves, by solver and status


class Skip(IntEnum):
    """Why a cell was not tested."""

    WINDOW_FILLING = 1
    SHORT_FRAME = 2
    BAD_CUT = 3
    BAD_SECONDARY = 4
    SINGULAR = 5
    UNCONVERGED = 6
    SDP_FAILED = 7

    @property
    def cause(self) -> str:
        return _CAUSES[self]


_CAUSES = {
    Skip.WINDOW_FILLING: "the window is not full yet",
    Skip.SHORT_FRAME: "the frame has too few range cells for window.secondary, guard and stride",
    Skip.BAD_CUT: "the snapshot under test is all zero, NaN or infinite",
    Skip.BAD_SECONDARY: "too many of the window's snapshots are all zero, NaN or infinite",
    Skip.SINGULAR: "the covariance is singular: look for a dead or duplicated channel",
    Skip.UNCONVERGED: "Tyler's iteration did not converge: too many snapshots are alike",
    Skip.SDP_FAILED: "the SDP was not solved accurately, warm or cold",
}


@dataclass(frozen=True, eq=False)
class Result:
    """One entry per cell, shaped like the cells given. An untested cell's numbers are NaN.

    A detector with named sectors puts one more axis in front, for the sectors in their order.
    """

    statistic: Floats
    """Λ, from 0 to 1."""
    phase: Floats
    """The φ that gives Λ, in radians, from θ − β to θ + β. Without a uniform row, it is π times
    the x component of the direction."""
    threshold: Floats
    snr_db: Floats
    """Target power over the cell's clutter power, per element. NaN unless detected."""
    p_value: Floats
    """The chance that clutter alone gives this statistic or more. NaN unless detected."""
    detected: Booleans
    valid: Booleans
    skipped: Skips
    """0, or the `Skip` that says why the cell is not valid."""
    effective_secondary: float
    """The K that the thresholds are for: the window's, unless it is learned."""
    power_db: Floats
    """The cell's whitened power over the local background. Under θ-MLE, NaN unless detected."""
    azimuth_deg: Floats
    elevation_deg: Floats
    """The direction that gives Λ. NaN without a `Geometry`, or if it cannot measure that angle."""


class Cues(NamedTuple):
    """The best cells that are no detections, from which tracks may start. Each is one row."""

    cells: Indices
    steering_parameters: Floats  # (rows, 4)
    p_values: Floats
    sectors: Indices


class Evidence(NamedTuple):
    """What a tracker needs to weigh any cell of a frame. Cells have flat indices."""

    cues: Cues
    whiteners: Complexes  # (groups, N, N)
    odds_factors: Floats  # (groups,): these turn Λ/(1 − Λ) into that of a known covariance
    groups: Indices  # (cells,)
    log_ratios: Array  # (cells,): whitened power, about N in the background; −inf if not tested
    spikiness: float  # 1 in Gaussian noise
    renewal: float  # the share of a frame's speckle that counts as new


@dataclass(frozen=True, eq=False)
class Findings(Result):
    """A result with what the daemon's reports, audit and metrics need. It is not public."""

    steering_parameters: Floats
    """(4, ...): each cell's direction and Doppler ambiguity, as `Manifold` defines them."""
    margin_db: Floats
    """How much weaker a joint detection could be and still pass at its Λ. NaN in other cells."""
    whiteners: Complexes
    """(detections, N, N), by sector and then by cell."""
    solves: SolveCounts
    partial_windows: int
    """The number of tested cells whose windows lacked a snapshot."""
    uses_power: bool
    """Whether power counted in the test, so that a strong echo's flanks are detections too."""
    evidence: Evidence | None = None

    def confined_to(self, in_range: Booleans) -> Self:
        """The result with no detection outside `in_range`, which is (sectors, range cells)."""
        return self.keeping(in_range if self.detected.ndim == 2 else in_range[:, None])

    def keeping(self, allowed: Booleans) -> Self:
        """The result with detections only in the cells that are `allowed`."""
        kept = self.detected & allowed
        return replace(
            self,
            detected=kept,
            threshold=np.where(allowed | ~self.valid, self.threshold, 1.0),
            snr_db=np.where(kept, self.snr_db, np.nan),
            p_value=np.where(kept, self.p_value, np.nan),
            whiteners=self.whiteners[kept[self.detected]],
        )


PER_CELL = [each.name for each in fields(Result) if each.name != "effective_secondary"]
PER_CELL += ["margin_db", "steering_parameters"]
"""The arrays of `Findings` whose last axes are the cells'."""
