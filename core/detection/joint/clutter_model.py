"""What the joint method learns of the clutter, from one frame or from a stream's recent ones."""

import math
from typing import NamedTuple

import numpy as np

from thetamle.core.arrays import Array, Floats, Indices
from thetamle.core.constants import JOINT
from thetamle.core.covariance.power import log_noise_quantile
from thetamle.core.detection.joint.covariances import Origin
from thetamle.core.detection.joint.law import ANCHOR_SHARE, Tail
from thetamle.core.kernels.quantiles import count_into, histogram_quantiles


class Texture:
    """The classes of clutter. A separate tail is learned for each."""

    SMOOTH = 0
    MILD = 1  # like SMOOTH, but the common covariance did not fit it
    SPIKY = 2
    COUNT = 3


KINDS = Origin.COUNT * Texture.COUNT
"""Each pair of an origin and a texture has an alignment of its own."""

_MEMORY_FRAMES = 1, 4, 16
_RATIO_EDGES, _ODDS_EDGES = np.linspace(-4.0, 12.0, 257), np.linspace(-1.0, 5.0, 65)
_SHARES = 0.2, ANCHOR_SHARE, 0.95  # the quantiles of r that give its tail
_SLOPE_ERROR = 1.75  # the slope's relative error from one cell, by the two quantiles' variances
_STEEPEST = 8.0  # where the law's tables end
_FEWEST_STRONG_CELLS = 8
_LAW_TOLERANCE, _ODDS_ERROR = 0.03, 0.7  # the law's error and one cell's, in units of `reach`


class RunningMean:
    """A fading mean of a quantity that cannot be negative. It is 0 until it is significant."""

    def __init__(self) -> None:
        self._sums = np.zeros(3)  # the count, the sum, and the sum of squares

    def add(self, samples: Floats) -> None:
        self._sums *= 1 - 1 / _MEMORY_FRAMES[-1]
        self._sums += np.array([len(samples), samples.sum(), samples @ samples])

    @property
    def value(self) -> float:
        count, total, squares = self._sums.tolist()
        if count < 2 or total <= 0:
            return 0.0
        mean = total / count
        variance_of_mean = (squares / count - mean**2) / (count - 1)
        return math.sqrt(max(mean**2 - JOINT.clear_errors**2 * variance_of_mean, 0))


class PowerLaw(NamedTuple):
    """How r is distributed in one texture."""

    tail: Tail
    log_scale: float  # the log of the clutter's r over the r that `tail` describes
    log_strong: float  # the r that `strong_share` of the cells exceed


class ClutterModel:
    def __init__(self, channels: int, sectors: int) -> None:
        self.channels = channels
        self._ratios = np.zeros((len(_MEMORY_FRAMES), Texture.COUNT, len(_RATIO_EDGES) - 1))
        self.reset_alignments(sectors)

    @staticmethod
    def size_bytes(sectors: int) -> int:
        ratios = len(_MEMORY_FRAMES) * Texture.COUNT * len(_RATIO_EDGES)
        return 8 * (ratios + sectors * KINDS * len(_ODDS_EDGES))

    def reset_alignments(self, sectors: int) -> None:
        """Forget the alignments, which hold only for the sectors that they were learned in."""
        self._odds = np.zeros((sectors, KINDS, len(_ODDS_EDGES) - 1))

    def learn_powers(self, log_ratios: Array, textures: Indices, weight: float) -> list[PowerLaw]:
        """Learn from one frame's log r, (cells,), ignoring NaN. A cell counts as `weight` samples.

        Memories of three lengths are kept. A shorter one replaces the longer as soon as it clearly
        differs, so the model follows a change at once and is otherwise steady.
        """
        fading = 1 / np.array(_MEMORY_FRAMES)
        fading[-1] = min(fading[-1], weight * log_ratios.size / JOINT.memory_cells)
        self._ratios *= 1 - fading[:, None, None]
        self._odds *= 1 - fading[-1]
        newest = self._ratios[0]
        count_into(newest, _RATIO_EDGES, log_ratios.astype(float), textures, weight)
        self._ratios[1:] += newest

        shares = [*_SHARES, 1 - JOINT.strong_share]
        order = np.argsort(shares)
        summaries = np.empty((len(_MEMORY_FRAMES), Texture.COUNT, 1 + len(shares)))
        histograms = self._ratios.reshape(-1, newest.shape[1])
        found = histogram_quantiles(
            histograms, _RATIO_EDGES, np.sort(shares), np.full(len(histograms), np.inf)
        )
        summaries.reshape(len(found), -1)[:, [0, *(1 + order)]] = found
        laws = []
        for texture in range(Texture.COUNT):
            *shorter, longest = summaries[:, texture].tolist()
            for memory in reversed(range(len(shorter))):
                if _differ(shorter[memory], longest):
                    self._ratios[memory + 1 :, texture] = self._ratios[memory, texture]
                    self._odds[:, texture :: Texture.COUNT] = 0
                    longest = shorter[memory]
            laws.append(self._power_law(*longest))
        return laws

    def _power_law(self, count: float, *quantiles: float) -> PowerLaw:
        """Fit a law to the quantiles of log r. With no cells to learn from, it is that of noise."""
        in_noise = [log_noise_quantile(self.channels, share) for share in _SHARES]
        if not count:
            return PowerLaw(Tail(1.0, _SLOPE_ERROR), 0.0, math.inf)
        low, anchor, high, log_strong = quantiles
        lower = max((anchor - low) / (in_noise[1] - in_noise[0]), 1.0)
        upper = max((high - anchor) / (in_noise[2] - in_noise[1]), 1.0)
        error = _SLOPE_ERROR / math.sqrt(max(count, 1.0))
        # Extrapolate a change of slope, unless most cells are noise: then echoes caused it.
        textured = min((lower - 1) / (JOINT.textured_slope - 1), 1.0)
        rise, fall = max(upper / lower - 2 * error, 1.0), min(upper / lower + 2 * error, 1.0)
        slope = upper * (rise**JOINT.tail_growth * fall**JOINT.tail_decline) ** textured
        tail = Tail(min(max(slope, 1.0), _STEEPEST), error)
        return PowerLaw(tail, anchor - in_noise[1], log_strong)

    def learn_alignments(
        self, sector: int, log_odds: Floats, kinds: Indices, weight: float, reach: float
    ) -> Floats:
        """For each kind, by how much strong cells' log odds of Λ clearly exceed the law's.

        `log_odds`, (cells,), are relative to the level that `aligned_rate` of the cells exceed
        under the law. Cells that are higher than the rest by `reach` are echoes, and are trimmed.
        """
        histograms = self._odds[sector]
        count_into(histograms, _ODDS_EDGES, log_odds, kinds, weight)
        shares = np.array([0.25, 1 - JOINT.aligned_rate])
        counts, quartiles, _ = histogram_quantiles(
            histograms, _ODDS_EDGES, shares, np.full(KINDS, np.inf)
        ).T
        excesses: Floats = np.where(counts < 4 * _FEWEST_STRONG_CELLS, 0, np.fmax(quartiles, 0))
        for _ in range(3):
            counts, _, quantiles = histogram_quantiles(
                histograms, _ODDS_EDGES, shares, excesses + reach
            ).T
            errors = reach * (_LAW_TOLERANCE + _ODDS_ERROR / np.sqrt(np.maximum(counts, 1)))
            is_too_few = counts < _FEWEST_STRONG_CELLS
            excesses = np.where(is_too_few, excesses, np.fmax(quantiles - errors, 0))
        return excesses


def _differ(shorter: list[float], longer: list[float]) -> bool:
    """Whether two memories' spreads of log r differ by more than the shorter one's error allows."""
    count, low, _, high, _ = shorter
    if count < 1 / JOINT.strong_share:
        return False
    change = math.log((high - low) / (longer[3] - longer[1]))
    return abs(change) > JOINT.clear_errors * _SLOPE_ERROR / math.sqrt(count)
