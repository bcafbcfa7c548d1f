"""The distribution of the statistic in clutter alone. docs/mathematics.md derives it."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_expit

from thetamle.core.arrays import Floats

# Nodes for the mean over the loss s. Uniform steps in its logit resolve both tails.
_LOSS_LOGITS = np.arange(-40.0, 30.0, 0.125)
_LOG_LOSSES, _LOG_COMPLEMENTS = log_expit(_LOSS_LOGITS), log_expit(-_LOSS_LOGITS)
_NEGLIGIBLE_WEIGHT = 1e-20

# Fitted to simulation, once for all N and K; `thetamle evaluate false-alarms` checks the result.
_SHORTENED_BEAMS = 3.3  # the stretch of curve that an alarm shortens, times N
_SHORTENING_LIMIT = 0.3  # the curve loses at most the inverse of this
_RECOUNTS_PER_RAD = 0.3  # alarms that cross the threshold twice, where the curve loops


@dataclass(frozen=True)
class Law:
    """Estimating the covariance divides the odds Λ/(1 − Λ) by a loss s ~ Beta(kept, lost)."""

    channels: int
    kept: float
    lost: float
    width: float = 0.0  # the whitened sector's area over its length

    @classmethod
    def of_known_covariance(cls, channels: int) -> Self:
        return cls(channels, kept=1.0, lost=0.0)

    @classmethod
    def of_sample_covariance(cls, channels: int, secondary: float) -> Self:
        """This law is exact in Gaussian clutter."""
        return cls(channels, kept=secondary - channels + 1, lost=channels)

    @classmethod
    def of_tyler(cls, channels: int, secondary: float) -> Self:
        """Tyler's estimate behaves like the sample covariance of fewer snapshots.

        Under K = 2N the far tail comes from all snapshots but one lying near a hyperplane, which
        bounds `kept` by K − N. A smaller `lost` gives back some of what that bound takes.
        """
        n, spare = channels, secondary - channels
        equivalent = secondary * n / (n + 1) + 1 - 2 / n
        return cls(n, kept=min(equivalent - n + 1, spare), lost=n - max(n / spare - 1, 0) / 2)

    def across(self, width: float) -> Self:
        return replace(self, width=width)

    def rate(self, statistic: ArrayLike, length: ArrayLike, white_length: float) -> Floats:
        """P(Λ > statistic) for a cell whose own estimate gives the sector this length."""
        estimated = np.asarray(length, float)[..., None]
        # An alarm is likeliest where the estimate lacks power, and there it shortens the curve.
        stretch = 1 / np.sqrt(self._losses[0]) - 1
        limit = self.channels / _SHORTENED_BEAMS + stretch * _SHORTENING_LIMIT
        true_length = estimated * (1 + stretch / (1 + estimated * limit))
        recounts = _RECOUNTS_PER_RAD * np.maximum(estimated - white_length, 0)
        return self._exceedance(statistic, true_length, recounts)

    def white_rate(self, statistic: ArrayLike, white_length: float) -> Floats:
        """P(Λ > statistic) in white clutter, whatever length the cell's estimate gives."""
        return self._exceedance(statistic, white_length, recounts=0.0)

    def _exceedance(
        self, statistic: ArrayLike, length: Floats | float, recounts: Floats | float
    ) -> Floats:
        """Either the sector's first edge is over the level, or the curve crosses it further on."""
        n, (losses, weights) = self.channels, self._losses
        level = np.asarray(statistic, float)[..., None].clip(1e-12, 1 - np.finfo(float).epsneg)
        odds = level / (1 - level) * losses
        log_at_edge = (1 - n) * np.log1p(odds)
        at_edge, not_at_edge = np.exp(log_at_edge), -np.expm1(log_at_edge)
        per_rad = math.exp(math.lgamma(n) - math.lgamma(n - 0.5)) * np.sqrt(odds / math.pi)
        if self.width:  # peaks inside an area
            heights = (n - 1) * odds
            per_rad = per_rad + self.width * heights * heights / (heights + 0.5) / math.pi
        crossings = np.maximum(length * per_rad - recounts, 0) * at_edge
        by_loss = at_edge - not_at_edge * np.expm1(-crossings / not_at_edge)
        rates: Floats = (by_loss * weights).sum(axis=-1)  # BLAS would round a row by its place
        return rates

    @property
    def _losses(self) -> tuple[Floats, Floats]:
        return _quadrature(self.kept, self.lost)


@lru_cache(maxsize=256)
def _quadrature(kept: float, lost: float) -> tuple[Floats, Floats]:
    """Nodes and weights for the mean over s."""
    if not lost:
        return np.ones(1), np.ones(1)
    logs = kept * _LOG_LOSSES + lost * _LOG_COMPLEMENTS
    weights = np.exp(logs - logs.max())
    matter = weights > _NEGLIGIBLE_WEIGHT
    return np.exp(_LOG_LOSSES[matter]), weights[matter] / weights.sum()
