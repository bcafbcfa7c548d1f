"""The cells of one call, and the two passes over them. Threads work on disjoint blocks."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from thetamle.core.aperture import Aperture
from thetamle.core.arrays import Booleans, Complexes, Floats, Indices, in_double
from thetamle.core.engines import direct, sdp
from thetamle.core.estimator import EXACT, SCREEN, Estimator, diagnose, usable
from thetamle.core.length import whitened_length
from thetamle.core.result import TESTED, Skip, Skips, SolveCounts
from thetamle.core.sector import Sector, steering
from thetamle.core.thresholds import MatchedThresholds
from thetamle.core.windows import Secondary


class Decided(NamedTuple):
    whiteners: list[Complexes]  # of the detections, by sector
    solves: SolveCounts


class Cells:
    """Each array of results is (sectors, cells)."""

    def __init__(
        self,
        cuts: Complexes,
        secondary: Secondary,
        aperture: Aperture,
        starts: Complexes | None,
        estimator: Estimator,
        sectors: Sequence[Sector],
    ) -> None:
        self._cuts, self._starts = in_double(aperture.silenced(cuts)), starts
        self._secondary, self._aperture = secondary.on_channels(aperture.live), aperture
        self._estimator, self._sectors = estimator, sectors
        results = np.full((6, len(sectors), len(cuts)), np.nan)
        self.statistic, self.phase, self.length, self.threshold, self.snr_db, self.p_value = results
        self.skipped: Skips = secondary.skipped.copy()
        self.left_out = np.zeros(len(cuts), np.int64)  # of each window's snapshots
        self._sound = np.zeros(len(cuts), bool)

    @property
    def tested(self) -> Booleans:
        tested: Booleans = self.skipped == TESTED
        return tested

    @property
    def doubtful(self) -> Booleans:
        """The screened cells whose numbers cannot be trusted."""
        doubtful: Booleans = self.tested & ~(self._sound & np.isfinite(self.statistic).all(axis=0))
        return doubtful

    def screen(self, block: Indices, with_lengths: bool) -> None:
        """Work in float32."""
        starts = None if self._starts is None else self._starts[block]
        estimates = self._estimator.estimate(self._secondary.take(block), SCREEN, starts)
        self._sound[block] = sound = estimates.sound
        self.left_out[block] = estimates.left_out
        if self._starts is not None:
            self._starts[block] = estimates.as_starts()
        whiteners = self._aperture.embedded(estimates.whiteners)
        cuts = self._cuts.take(block, axis=0)
        if not sound.all():
            whiteners[~sound] = np.nan  # these are redone, and can be very slow to search
        for index, sector in enumerate(self._sectors):
            peaks = direct.maximise(whiteners, cuts, sector)
            self.statistic[index][block], self.phase[index][block] = peaks
            if with_lengths:
                self.length[index][block] = whitened_length(whiteners, sector, SCREEN.dtype)

    def refine(
        self, block: Indices, solves: SolveCounts | None = None
    ) -> tuple[Indices, Complexes]:
        """Work in float64, by the SDP if there are `solves` to count. Only this skips a cell.

        Returns the cells that could be tested, and their whiteners.
        """
        secondary = self._secondary.take(block)
        estimates = self._estimator.estimate(secondary, EXACT, None)
        skipped = np.where(usable(self._cuts[block]), diagnose(secondary, estimates), Skip.BAD_CUT)
        self.skipped[block] = skipped
        block = block[skipped == TESTED]
        whiteners = self._aperture.embedded(estimates.whiteners[skipped == TESTED])
        for index, sector in enumerate(self._sectors):
            if solves is None:
                peaks = direct.maximise(whiteners, self._cuts[block], sector)
            else:
                peaks = sdp.maximise(whiteners, self._cuts[block], sector, solves)
            failure = Skip.SINGULAR if solves is None else Skip.SDP_FAILED
            self.skipped[block[np.isnan(peaks[0])]] = failure
            self.statistic[index, block], self.phase[index, block] = peaks
            self.length[index, block] = whitened_length(whiteners, sector)
        tested = self.skipped[block] == TESTED
        return block[tested], whiteners[tested]

    def decide(
        self, block: Indices, engine: str, thresholds: Sequence[MatchedThresholds]
    ) -> Decided:
        """Refine, and describe the detections. Only this declares one."""
        decided = Decided([], Counter())
        block, whiteners = self.refine(block, decided.solves if engine == "sdp" else None)
        for index, rule in enumerate(thresholds):
            self.threshold[index, block] = rule.at(self.length[index, block], self.left_out[block])
            over = self.statistic[index, block] > self.threshold[index, block]
            hits = index, block[over]
            statistic, phase, left_out = (
                self.statistic[hits],
                self.phase[hits],
                self.left_out[block[over]],
            )
            self.p_value[hits] = rule.p_values(statistic, self.length[hits], left_out)
            self.snr_db[hits] = _snr_db(whiteners[over], statistic, phase, self._aperture.size)
            decided.whiteners.append(whiteners[over])
        return decided


def _snr_db(whiteners: Complexes, statistic: Floats, phase: Floats, channels: int) -> Floats:
    """|α|² over the clutter power that is left beside the target: (N−1)·Λ/(1−Λ) / (pᴴM⁻¹p)."""
    whitened = np.einsum("cij,cj->ci", whiteners, steering(phase, whiteners.shape[-1]))
    gain = (np.abs(whitened) ** 2).sum(axis=1)
    residual = np.maximum(1 - statistic, np.finfo(float).eps)
    snr_db: Floats = 10 * np.log10((channels - 1) * statistic / residual / gain)
    return snr_db
