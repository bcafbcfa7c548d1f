"""CFAR normalisation: the local level of a frame's whitened power. All powers are logarithms.

The coarsest estimate has the least noise, so a finer one counts only as far as it clearly differs.
Maps are float32, (Doppler bins, range cells), or have one entry for each step along range.
"""

import math

import numpy as np

from thetamle.core.arrays import Array
from thetamle.core.constants import JOINT
from thetamle.core.kernels.jit import kernel, subkernel
from thetamle.core.kernels.quantiles import median_of, sliding_quartiles

_LOWER, _MEDIAN, _UPPER = range(3)
_WIDE_CELLS, _PROFILE_CELLS = JOINT.wide_cells, JOINT.profile_cells
_CLEAR_ERRORS, _OUTLIER_SPREADS = JOINT.clear_errors, JOINT.outlier_spreads
_SIDE_CELLS = _WIDE_STEP = _WIDE_CELLS // 8 * 2
_SIDE_STEP = _SIDE_CELLS // 2
_BEND_CELLS = JOINT.cfar_guard_cells  # nearer cells are correlated after a windowed transform
_OBJECT_CELLS = 7  # an extended object is an outlier in all but two of so many cells
_MOST_BORROWED = math.log(2)  # the most of the range profile that applies to a cell not `usual`
# For n normal samples: √n times the median's standard error, over the interquartile range; and the
# median's variance over the mean's.
_MEDIAN_ERROR_PER_SPREAD, _MEDIAN_VARIANCE = 0.93, math.pi / 2
# The median of `_bends` over the interquartile range; and √n times its relative standard error.
_BEND_PER_SPREAD, _BEND_ERROR = math.sqrt(1.5) / 2, 1.4


@subkernel
def _clear(difference: float, error: float) -> float:
    """Shrink a difference to nearly 0 if its standard error explains it. Keep a large one."""
    if np.isnan(difference):
        return 0.0
    excess = (difference / np.fmax(_CLEAR_ERRORS * error, 1e-3)) ** 4
    return float(difference * excess / (1 + excess))


@subkernel
def _quartiles(
    values: Array, first: int, step: int, windows: int, width: int, slide: bool
) -> Array:
    """Quartiles of windows along each row. At an end they `slide` in, or need half their cells."""
    firsts = np.empty(windows, np.int64)
    for n in range(windows):
        start = first + n * step
        firsts[n] = min(max(start, 0), values.shape[1] - width) if slide else start
    fewest = 1 if slide else width // 2
    return sliding_quartiles(values, firsts, max(width, fewest), fewest)


@subkernel
def _wide(values: Array) -> Array:
    """The quartiles, (3, bins, steps), of a wide window that is centred on each step."""
    width, steps = min(_WIDE_CELLS, values.shape[1]), -(-values.shape[1] // _WIDE_STEP)
    return _quartiles(values, (_WIDE_STEP - width) // 2, _WIDE_STEP, steps, width, True)


@subkernel
def _row_quartiles(values: Array) -> Array:
    """The quartiles, (3, rows, 1), of each whole row."""
    return _quartiles(values, 0, 0, 1, values.shape[1], True)


@subkernel
def _highest_of_three(values: Array, row: int, step: int) -> float:
    """The maximum over a step and its neighbours, as a clutter edge may lie anywhere in a step."""
    before, after = values[row, max(step - 1, 0)], values[row, min(step + 1, values.shape[1] - 1)]
    return float(max(before, values[row, step], after))


@kernel
def mark_outliers(log_powers: Array, rare_in_noise: float, outliers: Array) -> None:
    """Mark the cells that are further over the local median than noise or clutter would be."""
    wide, (bins, ranges) = _wide(log_powers), log_powers.shape
    limits = wide[_UPPER]
    for row in range(bins):
        for step in range(limits.shape[1]):
            lower, median = wide[_LOWER, row, step], wide[_MEDIAN, row, step]
            limit = median + max(rare_in_noise, _OUTLIER_SPREADS * (median - lower))
            limits[row, step] = np.fmax(limit, -np.inf)
        for step in range(limits.shape[1]):
            limit = _highest_of_three(limits, row, step)  # the high side of an edge is clutter
            for cell in range(step * _WIDE_STEP, min((step + 1) * _WIDE_STEP, ranges)):
                outliers[row, cell] = log_powers[row, cell] > limit


@kernel
def mark_objects(echoes: Array, objects: Array) -> None:
    """Mark the stretches of range that have too many outliers for those to be clutter spikes."""
    for row in range(len(echoes)):
        count = 0
        for cell in range(echoes.shape[1]):
            count, first = count + echoes[row, cell], cell + 1 - _OBJECT_CELLS
            if first >= 0:
                if count >= _OBJECT_CELLS - 2:
                    objects[row, first : cell + 1] = True
                count -= echoes[row, first]


@subkernel
def _range_profile(log_powers: Array, channels: int, correlation: float) -> Array:
    """The level that all Doppler bins share: the receiver's filter, a coast, or an echo's ridge."""
    (bins, ranges), reach = log_powers.shape, _PROFILE_CELLS // 2
    profile = np.zeros(ranges)
    if bins < _PROFILE_CELLS - 1:  # one echo could fill half of them
        return profile
    of_bins, columns = _row_quartiles(log_powers), np.empty((ranges, bins), log_powers.dtype)
    for row in range(bins):
        for cell in range(ranges):
            columns[cell, row] = log_powers[row, cell] - of_bins[_MEDIAN, row, 0]
    of_cells, padded = _row_quartiles(columns), np.empty((2, ranges + 2 * reach), log_powers.dtype)
    for place in range(padded.shape[1]):
        cell = min(max(place - reach, 0), ranges - 1)
        padded[0, place] = of_cells[_MEDIAN, cell, 0]
        padded[1, place] = of_cells[_UPPER, cell, 0] - of_cells[_LOWER, cell, 0]
    near = _quartiles(padded, 0, 1, ranges, _PROFILE_CELLS, True)
    for cell in range(ranges):
        smooth, scatter = near[_MEDIAN, 0, cell], near[_MEDIAN, 1, cell]
        error = _MEDIAN_ERROR_PER_SPREAD * scatter * math.sqrt(correlation / bins)
        detail = _clear(of_cells[_MEDIAN, cell, 0] - smooth, error)
        if detail > 0:  # a ridge comes from one direction, so one beam gets all of its excess
            detail = math.log1p(channels * math.expm1(min(detail, 50.0)))
        profile[cell] = _clear(smooth, error / 2) + detail
    return profile


@subkernel
def _bends(values: Array) -> Array:
    """Each cell's distance from the mean of two others. A slope or a broad echo gives little."""
    bends = np.full(values.shape, np.nan, values.dtype)
    for row in range(len(values)):
        for first in range(values.shape[1] - 2 * _BEND_CELLS):  # from 0, so that it is vectorised
            before, after = values[row, first], values[row, first + 2 * _BEND_CELLS]
            middle = first + _BEND_CELLS
            bends[row, middle] = abs(values[row, middle] - (before + after) / 2)
    return bends


@subkernel
def _roughness(clutter: Array, noise_spread: float, error: float) -> Array:
    """The cell-to-cell variation over that of noise, (bins, steps). Each step's estimate is shrunk
    toward those of the whole frame, of its range and of its Doppler bin.
    """
    rest: Array = _wide(_bends(clutter))[_MEDIAN]
    bins, steps = rest.shape
    columns, smooth = np.empty((steps, bins), rest.dtype), np.empty(steps)
    for row in range(bins):
        for step in range(steps):
            over_noise = rest[row, step] / (_BEND_PER_SPREAD * noise_spread)
            rest[row, step] = columns[step, row] = np.log(np.maximum(over_noise, 0.25))
    overall, of_steps = median_of(rest), _row_quartiles(columns)
    for step in range(steps):
        difference = of_steps[_MEDIAN, step, 0] - overall
        smooth[step] = overall + _clear(difference, error / math.sqrt(bins / _MEDIAN_VARIANCE))
        for row in range(bins):
            rest[row, step] -= smooth[step]
    of_bins, windows = _row_quartiles(rest), max(steps * _WIDE_STEP / _WIDE_CELLS, 1)
    for row in range(bins):
        of_bin = _clear(of_bins[_MEDIAN, row, 0], error / math.sqrt(windows))
        for step in range(steps):
            own = _clear(rest[row, step] - of_bin, error)
            rest[row, step] = np.exp(np.fmax(smooth[step] + of_bin + own, 0.0))
    return rest


@kernel
def divide_by_levels(
    log_powers: Array,
    objects: Array,
    usual: Array,
    channels: int,
    correlation: float,
    noise: tuple[float, float],
    with_profile: bool,
    log_ratios: Array,
    roughness: Array,
) -> None:
    """Set `log_ratios` to each cell's power over its local level, and fill in `roughness`.

    usual: the cells whose covariance has the same origin as most. objects: left out of the level.
    noise: the median and the interquartile range of the log power of noise.
    """
    (bins, ranges), (noise_median, noise_spread) = log_powers.shape, noise
    profile, clutter = np.zeros(ranges), np.empty_like(log_powers)
    if with_profile:
        profile = _range_profile(log_powers, channels, correlation)
    for row in range(bins):
        for cell in range(ranges):
            # Another estimate may have nulled the ridge that the usual cells see.
            shared = profile[cell] if usual[row, cell] else min(profile[cell], _MOST_BORROWED)
            log_ratios[row, cell] = flat = log_powers[row, cell] - shared
            clutter[row, cell] = np.nan if objects[row, cell] else flat

    per_wide = math.sqrt(correlation / min(_WIDE_CELLS, ranges))
    per_side = math.sqrt(correlation / _SIDE_CELLS)
    medians = _wide(clutter)[_MEDIAN]
    rough = _roughness(clutter, noise_spread, _BEND_ERROR * per_wide)
    overall = median_of(medians)
    steps, skip = -(-ranges // _SIDE_STEP), _SIDE_CELLS // _SIDE_STEP + 1
    sides = _quartiles(clutter, -_SIDE_CELLS, _SIDE_STEP, steps + skip, _SIDE_CELLS, False)[_MEDIAN]
    for row in range(bins):
        for step in range(steps):
            wide_step = step * _SIDE_STEP // _WIDE_STEP
            here = _highest_of_three(rough, row, wide_step)
            error = _MEDIAN_ERROR_PER_SPREAD * noise_spread * here  # of one independent cell
            level = overall + _clear(medians[row, wide_step] - overall, error * per_wide)
            higher = np.fmax(sides[row, step], sides[row, step + skip])  # greatest-of, for edges
            level += _clear(np.fmax(higher - level, 0.0), error * per_side)
            for cell in range(step * _SIDE_STEP, min((step + 1) * _SIDE_STEP, ranges)):
                log_ratios[row, cell] -= level - noise_median
                roughness[row, cell] = here
