"""The threshold that gives a set false-alarm probability. docs/mathematics.md derives it."""

import math
from functools import lru_cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import betaincinv, expit, gammaln

from thetamle.core.arrays import Floats

# The logit of 1 − b's quantiles, for the mean over b: uniform steps here resolve both tails.
_LOGITS = np.arange(-50.0, 20.0, 0.25)


def false_alarm_rate(threshold: float, channels: int, secondary: int, beta: float) -> float:
    """P(Λ > threshold) in white clutter, for a sector of half-width `beta`.

    With the sample covariance of K′ snapshots, Λ > t exactly when a known-covariance statistic
    exceeds τ = t(1 − b)/(1 − tb), where b ~ Beta(N, K′ − N + 1). That happens at the sector's
    first edge with probability (1 − τ)^(N−1), or at one of L·h(τ) upcrossings. Tyler's estimate
    of K snapshots behaves like the sample covariance of K′ = KN/(N + 1).
    """
    n = channels
    spare, weights, length_per_rad = _loss_model(channels, secondary)
    odds = threshold * spare / (1 - threshold)  # τ / (1 − τ)
    below = 1 / (1 + odds)  # 1 − τ
    crossing_scale = math.exp(gammaln(n) - gammaln(n - 0.5)) / math.sqrt(math.pi)
    crossings = 2 * beta * length_per_rad * crossing_scale * np.sqrt(odds) * below ** (n - 1)
    return float(weights @ np.minimum(below ** (n - 1) + crossings, 1))


@lru_cache(maxsize=64)
def _loss_model(channels: int, secondary: int) -> tuple[Floats, Floats, float]:
    """Quadrature nodes and weights for 1 − b, and the mean whitened length of a radian of phase."""
    freedom = secondary * channels / (channels + 1) - channels + 1
    weights = expit(_LOGITS) * expit(-_LOGITS)
    shrinkage = math.exp(2 * gammaln(freedom + 1.5) - gammaln(freedom + 1) - gammaln(freedom + 2))
    length_per_rad = math.sqrt((channels**2 - 1) / 12) * shrinkage
    return betaincinv(freedom, channels, expit(_LOGITS)), weights / weights.sum(), length_per_rad


@lru_cache(maxsize=256)
def fixed_threshold(pfa: float, channels: int, secondary: int, beta: float) -> float:
    """The t at which `false_alarm_rate` is `pfa`, or the largest that float64 can hold below 1."""

    def excess(logit: float) -> float:
        rate = false_alarm_rate(expit(logit), channels, secondary, beta)
        return math.log(max(rate, 1e-300) / pfa)

    lowest, highest = -36.0, 36.0
    return float(expit(highest if excess(highest) > 0 else brentq(excess, lowest, highest)))
