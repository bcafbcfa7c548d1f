"""Peaks of a frame, and whether two snapshots come from one direction.

A cube is complex (Doppler bins, range cells, N), and a cell is an index into its first two axes,
flattened. The Doppler axis wraps around. Cell i is whitened by whiteners[group[i]].
"""

import math

import numpy as np

from thetamle.core.arrays import Array
from thetamle.core.kernels.jit import kernel, subkernel
from thetamle.core.kernels.vectors import coherence, inner, scale_to_unit, whiten_to_unit

_PATH_TOLERANCE_CELLS = 1.5  # what rounding to whole cells leaves of a straight path
_DOPPLER_BINS_PER_FRAME = 1
_FEWEST_PAST_PEAKS = 2  # a straight path goes through any one


@kernel
def measure_coherences(
    whiteners: Array, groups: Array, firsts: Array, seconds: Array, coherences: Array
) -> None:
    """coherences[i, k] = |uᴴv|², for the whitened directions of firsts[i] and seconds[i, k]."""
    direction, scratch = np.empty((2, firsts.shape[1]), np.complex128)
    for i in range(len(firsts)):
        whitener = whiteners[groups[i]]
        whiten_to_unit(whitener, firsts[i], direction)
        for k in range(seconds.shape[1]):
            coherences[i, k] = coherence(whitener, direction, seconds[i, k], scratch)


@kernel
def measure_in_beams(cube: Array, nearby: Array, beams: Array, powers: Array) -> None:
    """Set `powers`, (2, cells, k), to the power in each cell's beam, and in all, of its k `nearby`
    cells. The first of those sets the scale, and a sample that is not finite counts as 0."""
    snapshots, beam = cube.reshape((-1, cube.shape[2])), np.empty(cube.shape[2], np.complex128)
    for i in range(len(nearby)):
        scale_to_unit(beams[i], beam)
        per_beam, largest = 1 / inner(beam, beam).real, 0.0
        for value in snapshots[nearby[i, 0]]:
            largest = max(largest, abs(value.real), abs(value.imag))
        for k in range(nearby.shape[1]):
            snapshot, in_beam, in_all, scale = snapshots[nearby[i, k]], 0j, 0.0, 1 / largest
            for n in range(len(beam)):
                value = complex(snapshot[n].real * scale, snapshot[n].imag * scale)
                if np.isfinite(snapshot[n]):
                    in_beam += beam[n].conjugate() * value
                    in_all += value.real**2 + value.imag**2
            powers[0, i, k] = (in_beam.real**2 + in_beam.imag**2) * per_beam
            powers[1, i, k] = in_all


@subkernel
def _is_peak(values: Array, row: int, column: int) -> bool:
    for across in range(row - 1, row + 2):
        near = values[across % len(values)]
        for along in range(max(column - 1, 0), min(column + 2, len(near))):
            if near[along] > values[row, column]:
                return False
    return True


@kernel
def peaks_among(values: Array, wanted: Array) -> Array:
    """The wanted cells of a map that none of their eight neighbours exceeds."""
    cells, count = np.empty(values.size, np.int64), 0
    for row in range(len(values)):
        for column in range(values.shape[1]):
            if wanted[row, column] and _is_peak(values, row, column):
                cells[count] = row * values.shape[1] + column
                count += 1
    return cells[:count]


@subkernel
def _summed_powers(cube: Array, scale: float) -> Array:
    """Each cell's power, summed over the channels. It is 0 for a snapshot that is not finite."""
    powers = np.empty(cube.shape[:2])
    for row in range(len(cube)):
        for column in range(cube.shape[1]):
            total = 0.0
            for n in range(cube.shape[2]):
                value = cube[row, column, n]
                total += (scale * value.real) ** 2 + (scale * value.imag) ** 2
            powers[row, column] = total if np.isfinite(total) else 0.0
    return powers


@kernel
def prominent_peaks(
    cube: Array, scale: float, count: int, guard: int, least: float
) -> tuple[Array, Array]:
    """Ordered-statistic CFAR on the summed power: its peaks' cells, and their prominences.

    A prominence is the power over the upper quartile of the `count` nearest range cells beyond the
    guard, and must exceed `least`. `scale` brings the cube's amplitudes near 1.
    """
    powers, (bins, ranges, _) = _summed_powers(cube, scale), cube.shape
    cells, prominences, found = np.empty(powers.size, np.int64), np.empty(powers.size), 0
    near, rank, columns = np.empty(count), 3 * count // 4, np.empty(ranges, np.int64)
    for row in range(bins):
        line, tops = powers[row], 0
        for column in range(ranges):  # without a branch, which noise would make unpredictable
            beside = max(line[max(column - 1, 0)], line[min(column + 1, ranges - 1)])
            columns[tops] = column
            tops += line[column] >= beside
        for column in columns[:tops]:
            below = min(max(count // 2, count - (ranges - 1 - column - guard)), column - guard)
            below = max(below, 0)
            limit, over = line[column] / least, 0
            for n in range(count):
                offset = -guard - 1 - n if n < below else guard + 1 + n - below
                near[n] = line[column + offset]
                over += near[n] >= limit
                if over == count - rank:
                    break
            if over < count - rank and _is_peak(powers, row, column):
                near.sort()
                if near[rank] > 0:
                    cells[found] = row * ranges + column
                    prominences[found] = line[column] / near[rank]
                    found += 1
    return cells[:found].copy(), prominences[:found].copy()


@kernel
def mark_skirts(log_ratios: Array, peaks: Array, floor: float, marked: Array) -> None:
    """Mark every cell that is reached downhill from these peaks, to the first under `floor`."""
    bins, ranges = log_ratios.shape
    stack, size = np.empty(log_ratios.size + len(peaks), np.int64), len(peaks)
    for n in range(size):  # assigning a slice would take two seconds longer to compile
        stack[n] = peaks[n]
    stacked = np.zeros(log_ratios.shape, np.bool_)
    while size:
        size -= 1
        row, column = divmod(stack[size], ranges)
        for step in range(-1, 2):
            across = (row + step) % bins
            for along in range(max(column - 1, 0), min(column + 2, ranges)):
                marked[across, along] = True
                is_skirt = floor < log_ratios[across, along] < log_ratios[row, column]
                if is_skirt and not stacked[across, along]:
                    stacked[across, along], stack[size] = True, across * ranges + along
                    size += 1


@kernel
def peaks_above(
    cube: Array,
    whiteners: Array,
    group: Array,
    log_powers: Array,
    detected: Array,
    least_coherence: float,
) -> Array:
    """Climb from each detection through stronger cells with the same direction. Returns for each
    undetected peak so reached the detection that led to it, and −1 for all other cells."""
    bins, ranges, channels = cube.shape
    direction, scratch = np.empty((2, channels), np.complex128)
    skirts = np.full(bins * ranges, -1)
    for start in np.flatnonzero(detected):
        cell, last = int(start), -1
        while cell != last and (cell == start or not detected[cell]):
            last, (row, column) = cell, divmod(cell, ranges)
            whitener = whiteners[group[last]]
            for step in range(-1, 2):
                across = (row + step) % bins
                for along in range(max(column - 1, 0), min(column + 2, ranges)):
                    other = across * ranges + along
                    if not log_powers[other] > log_powers[cell]:
                        continue
                    if detected[other]:
                        cell = other
                        continue
                    whiten_to_unit(whitener, cube[row, column], direction)
                    alike = coherence(whitener, direction, cube[across, along], scratch)
                    if alike > least_coherence:
                        cell = other
        if not detected[cell]:
            skirts[cell] = start
    return skirts


@subkernel
def _surprisal(coherence: float, lingering: float, channels: int) -> float:
    """−log of this coherence's chance in speckle whose amplitude correlation is `lingering`."""
    amplitude = math.sqrt(min(coherence, 1 - 1e-12))
    if not amplitude > lingering:
        return 0.0
    fresh = (amplitude - lingering) / (1 - lingering * amplitude)
    return -(channels - 1) * math.log1p(-(fresh**2))


@subkernel
def _chance_of_sum(surprisal: float, terms: int) -> float:
    """Fisher's method: a sum of independent surprisals is Gamma(terms)."""
    total = term = 1.0
    for n in range(1, terms):
        term *= surprisal / n
        total += term
    return total * math.exp(-surprisal)


@subkernel
def _first_steps(index: Array, row: int, column: int, ages: int, fastest: int) -> Array:
    """The age and the two offsets, (steps, 3), of each past peak within reach, slowest first."""
    (_, bins, ranges), count = index.shape, 0
    steps = np.empty((ages * (2 * ages + 1) * (2 * ages * fastest + 1), 3), np.int64)
    for speed in range(fastest + 1):
        for age in range(1, ages + 1):
            reach = min(age * _DOPPLER_BINS_PER_FRAME, (bins - 1) // 2)
            for distance in range(max((speed - 1) * age + 1, 0), speed * age + 1):
                for along in range(-distance, distance + 1, max(2 * distance, 1)):
                    if not 0 <= column + along < ranges:
                        continue
                    for across in range(-reach, reach + 1):
                        if index[age - 1, (row + across) % bins, column + along] >= 0:
                            steps[count, 0], steps[count, 1], steps[count, 2] = age, across, along
                            count += 1
    return steps[:count]


@subkernel
def _best_match(
    index: Array, middle: tuple[float, float], tolerance: float, surprisals: Array
) -> tuple[float, int, int]:
    """The highest surprisal among a past frame's peaks near a place, and that peak's bin and cell.
    The log of the number of peaks is subtracted. It is 0 unless an echo is likelier than not.
    """
    (bins, ranges), (row, column) = index.shape, middle
    bin_tolerance = tolerance if bins > 2 else 0.0
    first, last = max(math.ceil(column - tolerance), 0), min(int(column + tolerance), ranges - 1)
    best, best_row, best_column, choices = 0.0, 0, 0, 0
    for across in range(math.ceil(row - bin_tolerance), math.floor(row + bin_tolerance) + 1):
        for along in range(first, last + 1):
            peak = index[across % bins, along]
            if peak >= 0 and surprisals[peak] >= 0:
                choices += 1
                if surprisals[peak] > best:
                    best, best_row, best_column = surprisals[peak], across, along
    if not choices or best < math.log(2 * choices):
        return 0.0, 0, 0
    return best - math.log(choices), best_row, best_column


@subkernel
def _path_chance(index: Array, row: int, column: int, step: Array, surprisals: Array) -> float:
    """The chance that clutter gives the path that goes back from a cell through this first step.
    Each peak that the path meets corrects its slope."""
    known_age, across, along = step
    chance, total, hits = 1.0, 0.0, 0
    for age in range(step[0], len(index) + 1):
        middle = row + across * age / known_age, column + along * age / known_age
        tolerance = _PATH_TOLERANCE_CELLS if hits else 0.0
        surprisal, its_row, its_column = _best_match(index[age - 1], middle, tolerance, surprisals)
        if surprisal > 0:
            total, hits = total + surprisal, hits + 1
            known_age, across, along = age, its_row - row, its_column - column
            if hits >= _FEWEST_PAST_PEAKS:
                chance = min(chance, _chance_of_sum(total, hits))
        elif not hits:
            break
    return chance


@kernel
def path_chances(
    cube: Array,
    whiteners: Array,
    group: Array,
    cells: Array,
    least_prominences: Array,
    past: tuple[Array, Array, Array, Array],
    limits: tuple[int, float],
) -> Array:
    """For each cell, the chance that clutter repeats its direction so well along a straight path.

    past: the ages from 1, cells, prominences and snapshots of earlier frames' peaks.
    limits: a path's top speed in cells per frame, and the speckle's frame-to-frame correlation.
    The slowest paths are tried first, and each chance is multiplied by the number tried so far.
    """
    ages, past_cells, prominences, snapshots = past
    (fastest, lingering), (bins, ranges, channels) = limits, cube.shape
    oldest, chances = ages.max(), np.ones(len(cells))
    index = np.full((oldest, bins, ranges), -1, np.int32)
    past_rows, past_columns = past_cells // ranges, past_cells % ranges
    for peak in range(len(ages)):
        index[ages[peak] - 1, past_rows[peak], past_columns[peak]] = peak
    direction, scratch = np.empty((2, channels), np.complex128)
    surprisals = np.empty(len(ages))  # −1 for a peak that may not be on the path

    for n in range(len(cells)):
        (row, column), whitener = divmod(cells[n], ranges), whiteners[group[cells[n]]]
        whiten_to_unit(whitener, cube[row, column], direction)
        for peak in range(len(ages)):
            across, surprisals[peak] = abs(past_rows[peak] - row), -1.0
            is_near = min(across, bins - across) <= ages[peak] * _DOPPLER_BINS_PER_FRAME + 1
            is_near &= abs(past_columns[peak] - column) <= ages[peak] * fastest + 1
            if is_near and prominences[peak] >= least_prominences[n]:
                alike = coherence(whitener, direction, snapshots[peak], scratch)
                surprisals[peak] = _surprisal(alike, lingering ** ages[peak], channels)
        steps = _first_steps(index, row, column, max(oldest - _FEWEST_PAST_PEAKS + 1, 0), fastest)
        for tried in range(len(steps)):
            chance = _path_chance(index, row, column, steps[tried], surprisals)
            chances[n] = min(chances[n], (tried + 1) * chance)
    return chances
