"""The NumPy twin of core/kernels/levels.py."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d

from thetamle.core.arrays import Array, Booleans, Indices
from thetamle.core.covariance.power import log_noise_quantile, quantiles

_WIDE_CELLS, _WIDE_STEP = 64, 16  # an object that fills under half of them is not clutter
_SIDE_CELLS, _SIDE_STEP = 16, 8
_FEWEST_BINS = 8  # for a profile along range
_PROFILE_CELLS = 9  # over twice the width of an echo, so that its ridge stands out
_MOST_BORROWED = math.log(2)
_CLEAR_ERRORS = 3.0
_MEDIAN_ERROR_PER_SPREAD = 0.93  # of one normal sample, over its interquartile range
_MEDIAN_VARIANCE = math.pi / 2  # over that of the mean
_BEND_CELLS = 2  # nearer cells are alike after a windowed transform
_BEND_PER_SPREAD = math.sqrt(1.5) / 2  # the median bend of normal samples
_BEND_ERROR = 1.4  # of that median from one sample, over itself
_OBJECT_ECHOES, _OBJECT_CELLS = 5, 7
_RARE_IN_NOISE = 0.999
_RARE_IN_CLUTTER = 2.0  # times the distance from the lower quartile to the median


class Levels(NamedTuple):
    log_ratios: Array  # log(q/s), so that q/s is Gamma(N) in noise
    roughness: Array  # how much it varies from cell to cell, over what it does in noise


def standing_out(log_powers: Array, channels: int) -> Booleans:
    """The cells that may be echoes, and so must not train. log_powers: (bins, ranges)."""
    lower, median = _wide(log_powers, 0.25, 0.5)
    in_noise = log_noise_quantile(channels, _RARE_IN_NOISE) - log_noise_quantile(channels, 0.5)
    limits = median + np.maximum(in_noise, _RARE_IN_CLUTTER * (median - lower))
    # The highest of three steps, since the high side of an edge is clutter.
    limits = maximum_filter1d(np.nan_to_num(limits, nan=-np.inf), 3)
    outliers: Booleans = log_powers > _by_cell(limits, _WIDE_STEP, log_powers)
    return outliers


def objects_among(echoes: Booleans) -> Booleans:
    """The stretches of range in which too many cells stand out for them to be spikes of clutter."""
    starts = echoes.shape[1] - _OBJECT_CELLS + 1
    counts = sum(echoes[:, n : n + starts].view(np.uint8) for n in range(_OBJECT_CELLS))
    objects = np.zeros_like(echoes)
    for n in range(_OBJECT_CELLS):
        objects[:, n : n + starts] |= counts >= _OBJECT_ECHOES
    return objects


def levels(
    log_powers: Array, objects: Booleans, usual: Booleans, channels: int, correlation: float
) -> Levels:
    """The `usual` cells have the kind of estimate that most have. `correlation` is how many
    adjacent cells are worth one independent one."""
    profile = _range_profile(log_powers, channels, correlation)
    # Another estimate may have nulled the ridge that the usual cells see.
    flat = log_powers - np.where(usual, profile, np.minimum(profile, _MOST_BORROWED))
    clutter, noise_median = np.where(objects, np.nan, flat), log_noise_quantile(channels, 0.5)
    (median,) = _wide(clutter, 0.5)
    per_wide = math.sqrt(correlation / min(_WIDE_CELLS, flat.shape[1]))
    noise_spread = log_noise_quantile(channels, 0.75) - log_noise_quantile(channels, 0.25)
    (bend,) = _wide(_bends(clutter), 0.5)
    roughness = _smoothed(bend / (_BEND_PER_SPREAD * noise_spread), _BEND_ERROR * per_wide)
    roughness = maximum_filter1d(roughness, 3)  # an edge lies anywhere within a step

    error = _MEDIAN_ERROR_PER_SPREAD * noise_spread * roughness  # of one independent cell
    overall = quantiles(median.ravel(), 0.5)
    wide = overall + _clear(median - overall, error * per_wide)
    sides = _higher_side(clutter)
    level, error = (_by_cell(each, _WIDE_STEP // _SIDE_STEP, sides) for each in (wide, error))
    # Beside an edge, the higher side sets the level.
    level += _clear(np.fmax(sides - level, 0), error * math.sqrt(correlation / _SIDE_CELLS))
    log_ratios = flat - _by_cell(level - noise_median, _SIDE_STEP, flat)
    return Levels(log_ratios, _by_cell(roughness, _WIDE_STEP, flat))


def _bends(values: Array) -> Array:
    """Each cell's distance from the mean of two others. A slope or a broad echo gives little."""
    bends, reach = np.full_like(values, np.nan), _BEND_CELLS
    before, after = values[:, : -2 * reach], values[:, 2 * reach :]
    bends[:, reach:-reach] = values[:, reach:-reach] - (before + after) / 2
    return np.abs(bends)


def _smoothed(roughness: Array, error: float) -> Array:
    """Toward what their range, their Doppler bin and the frame have. `error` is relative."""
    bins, steps = roughness.shape
    rest = np.log(np.maximum(roughness, 0.25))
    smooth = quantiles(rest.ravel(), 0.5)
    smooth = smooth + _clear(
        quantiles((rest - smooth).T, 0.5), error / math.sqrt(bins / _MEDIAN_VARIANCE)
    )
    windows = max(steps * _WIDE_STEP / _WIDE_CELLS, 1)
    smooth = smooth + _clear(quantiles(rest - smooth, 0.5).T, error / math.sqrt(windows))
    smoothed: Array = np.exp(np.fmax(smooth + _clear(rest - smooth, error), 0))
    return smoothed


def _range_profile(log_powers: Array, channels: int, correlation: float) -> Array:
    """What all Doppler bins share: the receiver's filter, a coast, and strong echoes' ridges."""
    bins, ranges = log_powers.shape
    if bins < _FEWEST_BINS:
        return np.zeros(ranges, log_powers.dtype)
    (row_medians,) = quantiles(log_powers, 0.5)
    lower, median, upper = quantiles((log_powers - row_medians[:, None]).T, 0.25, 0.5, 0.75)
    near = np.arange(ranges)[:, None] + np.arange(_PROFILE_CELLS) - _PROFILE_CELLS // 2
    smooth, spread = quantiles(np.array([median, upper - lower]).take(near, 1, mode="clip"), 0.5)[0]
    error = _MEDIAN_ERROR_PER_SPREAD * spread * math.sqrt(correlation / bins)
    detail = _clear(median - smooth, error)
    # A ridge comes from one direction, so one beam gets all N channels' share of its excess.
    ridges = np.log1p(channels * np.expm1(detail.clip(0, 50)))
    profile: Array = np.nan_to_num(_clear(smooth, error / 2) + np.minimum(detail, 0) + ridges)
    return profile


def _clear(difference: Array, error: Array | float) -> Array:
    """Nearly none of a difference that its standard error explains, and all of a large one."""
    known = np.where(difference == difference, difference, 0)
    excess = np.square(np.square(known / np.fmax(_CLEAR_ERRORS * error, 1e-3)))
    kept: Array = known * (excess / (1 + excess))
    return kept


def _wide(values: Array, *shares: float) -> Array:
    return quantiles(values.take(_wide_windows(values.shape[1]), axis=1), *shares)


def _higher_side(values: Array) -> Array:
    """For each step, the higher median of the cells just before it and of those just after it."""
    steps, skip = -(-values.shape[1] // _SIDE_STEP), _SIDE_CELLS // _SIDE_STEP + 1
    padded = np.full((len(values), steps * _SIDE_STEP + 2 * _SIDE_CELLS), np.nan, values.dtype)
    padded[:, _SIDE_CELLS : _SIDE_CELLS + values.shape[1]] = values
    windows = sliding_window_view(padded, _SIDE_CELLS, axis=1)[:, ::_SIDE_STEP]
    (medians,) = quantiles(windows, 0.5, fewest=_SIDE_CELLS // 2)
    higher: Array = np.fmax(medians[:, :steps], medians[:, skip:])
    return higher


def _by_cell(by_step: Array, step: int, like: Array) -> Array:
    return by_step.repeat(step, axis=1)[:, : like.shape[1]]


@lru_cache(maxsize=8)
def _wide_windows(ranges: int) -> Indices:
    """(steps, cells): centred on each step, and shifted near an end."""
    width = min(_WIDE_CELLS, ranges)
    firsts = np.arange(0, ranges, _WIDE_STEP) + (_WIDE_STEP - width) // 2
    windows: Indices = firsts.clip(0, ranges - width)[:, None] + np.arange(width)
    return windows
