"""The effective K: a window's count of independent snapshots, estimated from the statistic.

Correlated snapshots make a worse estimate, which raises every cell's statistic. The level that a
fifth of the cells exceed shows by how much, and a few targets barely move it.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from thetamle.core.arrays import GOLDEN_STEP, Booleans, Floats
from thetamle.core.geometry.manifold import Extent
from thetamle.core.thresholds.law import Law
from thetamle.core.thresholds.rules import Thresholds

MIN_CELLS = 200  # with fewer, the estimate's own scatter would do more harm than good

_TOP_SHARE = 0.2
# Targets can fill a share this small, so it may lower K − N only to a part of what the bulk gives.
_TAIL_SHARE, _LEAST_BY_THE_TAIL = 0.005, 0.6
_LOGIT_EDGES = np.linspace(-8.0, 16.0, 481)
_MEMORY_CELLS, _MEMORY_FRAMES = 65_536, 16  # whichever is longer
# Refit when this share of the remembered cells is new. A fit that only feeds a gauge can wait.
_STALE_SHARE, _STALE_SHARE_OF_A_GAUGE = 1 / 32, 1 / 2
_STEP = 0.01  # of log(K − N); rounding to it lets a stream reuse its tables of thresholds

_NEAR = 4 * _STEP
_AMPLE_CELLS, _FEWEST_TO_SAMPLE, _SAMPLED_ONE_IN = 8192, 1024, 8
_MOST_SAMPLED, _MOST_SAMPLED_FOR_A_GAUGE = 512, 128

_CLEAR_CELLS = 2000
_CLEAR_PFA, _CLEAR_EXCESS = 1e-3, 2.0


def remaining_sample_count(
    effective: float, secondary: int, left_out: float, channels: int
) -> float:
    """The effective sample count of a window that lacks `left_out` of its snapshots."""
    if not left_out:
        return effective
    spare = max(effective * (1 - left_out / secondary) - channels, 1.0)
    return _rounded_count(channels, math.log(spare))


def _rounded_count(channels: int, log_spare: float) -> float:
    """The K for which log(K − N) is `log_spare`, rounded to the nearest `_STEP`."""
    return channels + math.exp(_STEP * round(log_spare / _STEP))


class EffectiveK:
    """A fading histogram of the statistic in each sector, with the sector's mean length."""

    def __init__(
        self,
        law_of: Callable[[int, float], Law],
        channels: int,
        secondary: int,
        white_extents: Sequence[Extent],
        first_guess: float | None = None,
        sets_thresholds: bool = True,
        fits_the_tail: bool = False,
    ) -> None:
        self.channels, self.secondary, self._fits_the_tail = channels, secondary, fits_the_tail
        self._stale_share = _STALE_SHARE if sets_thresholds else _STALE_SHARE_OF_A_GAUGE
        self._most_sampled = _MOST_SAMPLED if sets_thresholds else _MOST_SAMPLED_FOR_A_GAUGE
        self._samplings = 0
        self._law_of, self._extents = law_of, white_extents
        self._counts = np.zeros((len(white_extents), len(_LOGIT_EDGES) - 1))
        self._length_sums = np.zeros(len(white_extents))
        self._cells = self._cells_since_fit = self._left_out = 0.0
        self._effective = float(max(first_guess or secondary, channels + 1))
        self._excess: float | None = None  # `_excess_of` the latest fit, computed on demand
        self.gauges: dict[str, float] = {}
        self.history_bytes = 0

    def sample(self, cells: int) -> Booleans | None:
        """Which cells of a frame to learn from. None means all, as when few have been seen."""
        if self._cells < _AMPLE_CELLS or cells < _FEWEST_TO_SAMPLE:
            return None
        self._samplings += 1
        count = min(cells // _SAMPLED_ONE_IN, self._most_sampled)
        places = (self._samplings * count + np.arange(count)) * GOLDEN_STEP % 1 * cells
        sampled = np.zeros(cells, bool)
        sampled[places.astype(int)] = True
        return sampled

    def add(self, statistics: Floats, lengths: Floats, left_out: int = 0, whole: int = 0) -> None:
        """Learn from tested cells, (sectors, cells), whose windows lack `left_out` snapshots in
        all. The cells may be a sample from a frame of `whole` cells."""
        bins, cells = self._counts.shape[1], max(statistics.shape[1], whole)
        if not statistics.size:
            return
        weight = cells / statistics.shape[1]
        kept = 1 - min(cells / _MEMORY_CELLS, 1 / _MEMORY_FRAMES)
        with np.errstate(divide="ignore"):
            logits = np.log(statistics / (1 - statistics))  # several times as fast as SciPy's
        places = (logits - _LOGIT_EDGES[0]) / (_LOGIT_EDGES[1] - _LOGIT_EDGES[0])
        for counts, place in zip(self._counts, places.clip(0, bins - 1), strict=True):
            counts[:] = kept * counts + weight * np.bincount(place.astype(np.intp), minlength=bins)
        self._length_sums = kept * self._length_sums + weight * lengths.sum(axis=1)
        self._cells = kept * self._cells + cells
        self._left_out = kept * self._left_out + weight * left_out
        self._cells_since_fit += cells

    @property
    def effective_secondary(self) -> float:
        """It lies from N + 1 to the window's K, and is that K until enough cells have been seen."""
        self._refit_if_stale()
        return self._effective

    @property
    def contradicts_window(self) -> bool:
        """Whether thresholds for the window's own K would clearly give too many alarms."""
        self._refit_if_stale()
        if self._cells < _CLEAR_CELLS:
            return False
        if self._excess is None:
            self._excess = self._excess_of(self._effective)
        return self._excess > _CLEAR_EXCESS

    def _refit_if_stale(self) -> None:
        if self._cells < MIN_CELLS or self._cells_since_fit < self._stale_share * self._cells:
            return
        self._cells_since_fit = 0
        self._effective, self._excess = self._fit(_TOP_SHARE), None
        if self._fits_the_tail:
            least = self._rounded(math.log(_LEAST_BY_THE_TAIL * (self._effective - self.channels)))
            self._effective = min(self._effective, max(self._fit(_TAIL_SHARE), least))

    def _fit(self, top_share: float) -> float:
        wanted = (1 - top_share) * self._cells
        levels = [expit(np.interp(wanted, row.cumsum(), _LOGIT_EDGES[1:])) for row in self._counts]

        def surplus(log_spare: float) -> float:
            law = self._typical_law(self.channels + math.exp(log_spare))
            return self._mean_rate(law, levels) - top_share

        most = math.log(self.secondary - self.channels)
        last = math.log(self._effective - self.channels)
        if last < most - _NEAR:
            here, there = surplus(last), surplus(last + _NEAR)
            if there < 0 < here + (here - there):  # K changes slowly, so a secant step will do
                return self._rounded(last + _NEAR * here / (here - there))
        if surplus(most) >= 0:
            return float(self.secondary)
        found = 0.0 if surplus(0.0) <= 0 else brentq(surplus, 0.0, most, xtol=_STEP / 4)
        return self._rounded(found)

    def _rounded(self, log_spare: float) -> float:
        return min(_rounded_count(self.channels, max(log_spare, 0)), self.secondary)

    def _excess_of(self, effective: float) -> float:
        """The false-alarm rate over the set one, if the window's own K is assumed."""
        assumed, actual = map(self._typical_law, (self.secondary, effective))
        levels = [
            Thresholds("cell", _CLEAR_PFA, assumed.across(width), white).at(np.array([length]))[0]
            for (white, width), length in zip(self._extents, self._mean_lengths, strict=True)
        ]
        return self._mean_rate(actual, levels) / _CLEAR_PFA

    def _typical_law(self, effective: float) -> Law:
        left_out = self._left_out / self._cells
        remaining = remaining_sample_count(effective, self.secondary, left_out, self.channels)
        return self._law_of(self.channels, remaining)

    def _mean_rate(self, law: Law, levels: Sequence[float]) -> float:
        sectors = zip(levels, self._mean_lengths, self._extents, strict=True)
        rates = [law.across(width).rate(at, mean, white) for at, mean, (white, width) in sectors]
        return sum(map(float, rates)) / len(levels)

    @property
    def _mean_lengths(self) -> Floats:
        return self._length_sums / self._cells
