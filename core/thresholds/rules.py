"""From a cell's whitened sector length to its threshold, and from its statistic to a p-value."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real

import numpy as np
from scipy.special import expit

from thetamle.core.arrays import Floats, Indices
from thetamle.core.checks import require
from thetamle.core.thresholds.law import Law

RULES = ("cell", "fixed", "learned")
RULES_BY_LENGTH = ("cell", "learned")

_LENGTHS = np.concatenate([[0.0], np.geomspace(1e-3, 400, 80)])  # beyond any row of 32 channels
_LOGIT_RANGE = (-12.0, 36.0)  # up to the last threshold that float64 can hold below 1
_HALVINGS = 12


def require_rule(threshold: object) -> None:
    in_range = isinstance(threshold, Real) and 0 < float(threshold) < 1
    named = isinstance(threshold, str) and threshold in RULES
    rule = "must be 'cell', 'fixed', 'learned', or a number between 0 and 1"
    require(in_range or named, "threshold", threshold, rule)


def with_odds_times(shares: Floats, factors: Floats) -> Floats:
    scaled = shares * factors
    return scaled / (scaled + (1 - shares))


@dataclass(frozen=True)
class Thresholds:
    """The thresholds of one sector. `learned` is `cell` with the law of the effective K."""

    rule: str | float
    pfa: float
    law: Law
    white_length: float

    def at(self, lengths: Floats) -> Floats:
        if self.rule in RULES_BY_LENGTH:
            return np.interp(lengths, *_table(self.law, self.white_length, self.pfa))
        if self.rule == "fixed":
            return np.full(len(lengths), _fixed(self.law, self.white_length, self.pfa))
        return np.full(len(lengths), float(self.rule))

    def p_values(self, statistics: Floats, lengths: Floats) -> Floats:
        """The p-values of detections. Under every rule, each uses the cell's own sector length."""
        rates = self.law.rate(statistics, lengths, self.white_length)
        # The table is interpolated, so a cell just over it may be up to 0.5% over `pfa`.
        return np.minimum(rates, self.pfa if self.rule in RULES_BY_LENGTH else 1.0)


@dataclass(frozen=True)
class MatchedThresholds:
    """One sector's thresholds, each matched to the snapshots that remain in the cell's window."""

    for_left_out: Callable[[int], Thresholds]

    def at(self, lengths: Floats, left_out: Indices) -> Floats:
        return self._by_window(Thresholds.at, left_out, lengths)

    def p_values(self, statistics: Floats, lengths: Floats, left_out: Indices) -> Floats:
        return self._by_window(Thresholds.p_values, left_out, statistics, lengths)

    def _by_window(
        self, method: Callable[..., Floats], left_out: Indices, *columns: Floats
    ) -> Floats:
        if not left_out.any():
            return method(self.for_left_out(0), *columns)
        values = np.empty(len(left_out))
        for count in np.unique(left_out).tolist():
            alike = left_out == count
            values[alike] = method(self.for_left_out(count), *(each[alike] for each in columns))
        return values


@lru_cache(maxsize=4096)
def _table(law: Law, white_length: float, pfa: float) -> tuple[Floats, Floats]:
    lengths = np.union1d(_LENGTHS, white_length)  # the rate has a corner there
    if white_length > _LENGTHS[-1] / 4:  # as in a sparse array
        lengths = np.union1d(lengths, white_length * np.geomspace(0.25, 4, 13))
    return lengths, _solve(lambda level: law.rate(level, lengths, white_length), pfa, len(lengths))


@lru_cache(maxsize=1024)
def _fixed(law: Law, white_length: float, pfa: float) -> float:
    return float(_solve(lambda level: law.white_rate(level, white_length), pfa, 1)[0])


def _solve(rates: Callable[[Floats], Floats], pfa: float, count: int) -> Floats:
    """The `count` thresholds at which `rates` are all `pfa`: bisection, then one secant step."""

    def excess(logits: Floats) -> Floats:
        return np.log(np.maximum(rates(expit(logits)), 1e-300) / pfa)

    low, width = np.full(count, _LOGIT_RANGE[0]), _LOGIT_RANGE[1] - _LOGIT_RANGE[0]
    for _ in range(_HALVINGS):
        width /= 2
        low += width * (excess(low + width) > 0)
    over, under = excess(low), excess(low + width)
    thresholds: Floats = expit(low + width * (over / np.maximum(over - under, 1e-300)).clip(0, 1))
    return thresholds
