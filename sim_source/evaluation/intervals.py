"""Estimates with 95% confidence intervals."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, gammaincinv, stdtrit

from thetamle.core.arrays import Floats

_TAIL = 0.025


class Estimate(NamedTuple):
    value: float
    low: float
    high: float

    def over(self, divisor: float) -> "Estimate":
        return Estimate(*(each / divisor for each in self))


def proportion(hits: int, trials: int) -> Estimate:
    """The proportion of hits, with Clopper and Pearson's exact interval."""
    low = betaincinv(hits, trials - hits + 1, _TAIL) if hits else 0.0
    high = betaincinv(hits + 1, trials - hits, 1 - _TAIL) if hits < trials else 1.0
    return Estimate(hits / trials, float(low), float(high))


def mean_of_blocks(values: Floats, blocks: int) -> Estimate:
    """The mean of a correlated series, with Student's interval from the means of its blocks."""
    means = [each.mean() for each in np.array_split(values, blocks)]
    margin = stdtrit(blocks - 1, 1 - _TAIL) * np.std(means, ddof=1) / math.sqrt(blocks)
    mean = float(values.mean())
    return Estimate(mean, max(mean - float(margin), 0.0), mean + float(margin))


def weighted_rate(weights_of_hits: Floats, trials: int) -> Estimate:
    """The rate, with Fay and Feuer's gamma interval, which allows for one more top-weight hit."""
    if not len(weights_of_hits):
        return Estimate(0.0, 0.0, 1.0)

    def quantile(weights: Floats, level: float) -> float:
        scale = weights @ weights / weights.sum()
        return float(scale * gammaincinv(weights.sum() / scale, level) / trials)

    one_more = np.append(weights_of_hits, weights_of_hits.max())
    value = float(weights_of_hits.sum() / trials)
    return Estimate(value, quantile(weights_of_hits, _TAIL), quantile(one_more, 1 - _TAIL))


def crossing(xs: Floats, curve: Sequence[Estimate], level: float) -> Estimate:
    """Where a rising curve first reaches `level`; infinite beyond either end of `xs`."""

    def first(ys: Floats) -> float:
        reached = np.flatnonzero(ys >= level)
        if not len(reached) or reached[0] == 0:
            return -math.inf if len(reached) else math.inf
        around = slice(reached[0] - 1, reached[0] + 1)
        return float(np.interp(level, ys[around], xs[around]))

    values, lows, highs = np.array(curve).T
    return Estimate(first(values), first(highs), first(lows))
