"""The false-alarm rate of T = Λ·r / (r + ν), from the laws of Λ and r, which are independent.

Λ is that of a known covariance here; `estimation_loss` turns a cell's own into it.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.special import expit, gammaincc, gammaln, logit

from thetamle.core.arrays import Floats, Indices
from thetamle.core.constants import JOINT
from thetamle.core.covariance.power import log_noise_quantile
from thetamle.core.thresholds.law import Law

ANCHOR_SHARE = 0.6

_T_LOGITS = np.arange(-8.0, 6.01, 0.125)
_STATISTIC_LOGITS = np.arange(-8.0, 12.01, 0.125)  # the edges of the bins of Λ
_LOG_RATIOS = np.arange(-12.0, 50.0, 1 / 32)
_LOG_NOISE = np.arange(-12.0, 6.5, 1 / 128)
_LENGTH_STEP = 0.35  # of log(1 + L)
_LOG_LENGTHS = _LENGTH_STEP * np.arange(32)  # to beyond the widest array's
_LENGTHS = np.expm1(_LOG_LENGTHS)
_ERRORS, _ERROR_WEIGHTS = np.polynomial.hermite_e.hermegauss(7)  # for a mean over the slope's error
_LEAST_RATE = 1e-300

_NUS = 2.0 ** np.array([3, 3.5, 4, 4.5, 5, 6, 7, 9, 11, 14, 18, 22, 26])
_NU_PENALTY = 0.005  # in log SNR per e-fold of ν, since a large ν relies on the tail's fit
# ν is chosen for echoes in which these shares of the power are one plane wave.
_PURITIES = np.array([1.0, 0.85, 0.7, 0.55])
_MOST_IMPURE_SNR = 1e4  # an impure echo that needs more is given up
_OFF_THE_TABLE = 1e30


class Tail(NamedTuple):
    """log r = slope·(log g − a) + a, where g is Gamma(N), and a its `ANCHOR_SHARE` quantile."""

    slope: float  # 1 in Gaussian noise, and more the spikier the clutter
    error: float  # the slope's relative standard error

    def rounded(self, finest: float) -> "Tail":
        """Round the tail to well within its error, so that a stream can reuse cached laws."""
        error = 2 ** (round(2 * math.log2(self.error)) / 2)
        step = max(finest, error / 3)
        return Tail(math.exp(step * round(math.log(self.slope) / step)), error)


@dataclass(frozen=True, eq=False)
class JointLaw:
    nu: float
    log_rates: Floats  # (T, lengths)
    thresholds: Floats  # (lengths,)

    def threshold(self, lengths: Floats | float) -> Floats:
        """The T that clutter exceeds at the set rate, in cells whose sectors have these lengths."""
        return _at_lengths(self.thresholds, lengths)

    def p_values(self, weighted: Floats, lengths: Floats) -> Floats:
        rows = np.interp(logit(weighted), _T_LOGITS, np.arange(len(_T_LOGITS)))
        places = rows, np.log1p(lengths) / _LENGTH_STEP
        p_values: Floats = np.exp(map_coordinates(self.log_rates, places, order=1, mode="nearest"))
        return p_values


def law_for(tail: Tail, known: Law, pfa: float, usual_length: float) -> JointLaw:
    """The law of T at the best ν. `known` is the law of Λ under a known covariance."""
    nu = _best_nu(tail.rounded(0.04), known, pfa, round(math.log1p(usual_length) / _LENGTH_STEP))
    return _law(tail.rounded(0.01), known, pfa, nu)


@lru_cache(maxsize=256)
def known_law(channels: int, width: float = 0.0) -> Law:
    return Law.of_known_covariance(channels).across(width)


def power_chances(tail: Tail, channels: int, log_ratios: Floats) -> Floats:
    """The probability that clutter with this tail exceeds each log r."""
    by_ratio = _log_survival(tail.rounded(0.01), channels)
    return np.exp(np.interp(log_ratios, _LOG_RATIOS, by_ratio))


def log_odds_at_rate(rate: float, known: Law, lengths: Floats | float) -> Floats:
    """The log odds of the Λ that clutter exceeds at this rate, whatever its power."""
    return _at_lengths(_log_odds_by_length(rate, known), lengths)


def estimation_loss(channels: int, sample_count: int) -> float:
    """The factor that converts a non-training cell's odds Λ/(1 − Λ) to a known covariance's.

    It is the loss s of θ-MLE's law, at the mean that counts in the tail: E[s⁻ᵐ]^(−1/m).
    """
    law = Law.of_tyler(channels, max(sample_count, channels + 2))
    order, whole = min(JOINT.tail_order * (channels - 1), 0.9 * law.kept), law.kept + law.lost
    log_mean = gammaln(law.kept - order) - gammaln(law.kept)
    log_mean = log_mean - gammaln(whole - order) + gammaln(whole)
    return math.exp(-log_mean / order)


def estimation_losses(channels: int, sample_counts: Floats) -> Floats:
    counts = sample_counts.astype(int)
    return _loss_table(channels, int(counts.max(initial=0)).bit_length()).take(counts)


@lru_cache(maxsize=64)
def _loss_table(channels: int, bits: int) -> Floats:
    return np.array([estimation_loss(channels, count) for count in range(2**bits)])


def log_alarm_bias(channels: int, sample_count: Floats) -> Floats:
    """An alarm is likeliest where the estimate lacks power, and there r reads high by this much."""
    usual_statistic = 12 / (channels + 11)
    return -np.log1p(-usual_statistic * channels / np.maximum(sample_count, channels + 2))


@lru_cache(maxsize=4096)
def _best_nu(tail: Tail, known: Law, pfa: float, length_index: int) -> float:
    """The ν at which echoes need the least SNR, in a cell of the clutter's median power.

    An echo of whitened SNR ρ and purity γ in clutter of power N has T = (γρ + 1) / (ρ + N + ν).
    """
    length_index = min(length_index, len(_LENGTHS) - 1)
    masses = _masses(known)[:, length_index]
    t = _thresholds(np.column_stack([_log_rates(tail, known, nu, masses) for nu in _NUS]), pfa)
    margins = np.maximum(_PURITIES[:, None] - t, 1e-9)
    needed = np.maximum((t * (known.channels + _NUS) - 1) / margins, 1e-3)
    needed[1:] = np.minimum(needed[1:], np.maximum(needed[0], _MOST_IMPURE_SNR))
    needed[:, (t <= expit(_T_LOGITS[0])) | (t >= expit(_T_LOGITS[-1]))] *= _OFF_THE_TABLE
    weights = np.append(1 - JOINT.impure_weight, JOINT.impure_weight * np.array([3, 2, 1]) / 6)
    return float(_NUS[np.argmin(weights @ np.log(needed) + _NU_PENALTY * np.log(_NUS))])


@lru_cache(maxsize=256)
def _law(tail: Tail, known: Law, pfa: float, nu: float) -> JointLaw:
    log_rates = _log_rates(tail, known, nu, _masses(known))
    return JointLaw(nu, log_rates, _thresholds(log_rates, pfa))


def _log_rates(tail: Tail, known: Law, nu: float, masses: Floats) -> Floats:
    """The rate is a sum over the bins of Λ: the mass of each, times P(r > the r that it needs)."""
    (log_needed, which), by_ratio = _log_needed(), _log_survival(tail, known.channels)
    survivals = np.exp(np.interp(log_needed + math.log(nu), _LOG_RATIOS, by_ratio))
    survivals[log_needed == np.inf] = 0  # as good as the least rate, and far quicker to multiply
    log_rates: Floats = np.log(np.maximum(survivals.take(which) @ masses, _LEAST_RATE))
    return log_rates


def _thresholds(log_rates: Floats, pfa: float) -> Floats:
    """The T at which each column, (T, columns), falls to `pfa`."""
    logits = [np.interp(-math.log(pfa), column, _T_LOGITS) for column in -log_rates.T]
    return np.asarray(expit(logits))


@lru_cache(maxsize=8)
def _log_survival(tail: Tail, channels: int) -> Floats:
    """log P(log r > each of `_LOG_RATIOS`)."""
    slopes = tail.slope * np.exp(min(tail.error, 0.3) * _ERRORS)
    anchor = log_noise_quantile(channels, ANCHOR_SHARE)
    noise = (_LOG_RATIOS - anchor) / slopes[:, None] + anchor
    survivals = np.exp(np.interp(noise, _LOG_NOISE, _log_noise_survival(channels)))
    mean: Floats = np.log(_ERROR_WEIGHTS @ survivals / _ERROR_WEIGHTS.sum())
    mean[-1] = math.log(_LEAST_RATE)  # for a T that the Λ cannot reach at any r
    return mean


@lru_cache(maxsize=32)
def _log_noise_survival(channels: int) -> Floats:
    survival: Floats = np.log(np.maximum(gammaincc(channels, np.exp(_LOG_NOISE)), _LEAST_RATE))
    return survival


@lru_cache(maxsize=1)
def _log_needed() -> tuple[Floats, Indices]:
    """log(r/ν) at which each Λ reaches each T, or infinity; and the index, (T, Λ), into those.
    They are sorted, which makes them quick to look up."""
    middles = np.append((_STATISTIC_LOGITS[1:] + _STATISTIC_LOGITS[:-1]) / 2, np.inf)
    t = expit(_T_LOGITS)[:, None]
    with np.errstate(divide="ignore"):
        return np.unique(np.log(t / np.maximum(expit(middles) - t, 0)), return_inverse=True)


@lru_cache(maxsize=128)
def _rates(known: Law) -> Floats:
    """(Λ, lengths): P(Λ > each bin's lower edge)."""
    edges = expit(_STATISTIC_LOGITS)
    return np.column_stack([known.white_rate(edges, length) for length in _LENGTHS])


@lru_cache(maxsize=128)
def _masses(known: Law) -> Floats:
    return np.maximum(-np.diff(_rates(known), axis=0, append=0), 0)


@lru_cache(maxsize=128)
def _log_odds_by_length(rate: float, known: Law) -> Floats:
    columns = -np.log(np.maximum(_rates(known).T, _LEAST_RATE))
    return np.array([np.interp(-math.log(rate), column, _STATISTIC_LOGITS) for column in columns])


def _at_lengths(values: Floats, lengths: Floats | float) -> Floats:
    return np.interp(np.log1p(lengths), _LOG_LENGTHS, values)
