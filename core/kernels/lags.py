"""A quick bound that proves a cell's Λ to be under a level t everywhere in a sector.

Λ reaches t where |uᴴW p|² / t − ‖W p‖² is positive. That is a constant plus a sinusoid for each lag
between two elements. It is nowhere positive if the constant outweighs all the amplitudes, or if on
a grid it is further under 0 than the curvature can make up. Beside a null both tests fail.
"""

import numpy as np

from thetamle.core.arrays import Array
from thetamle.core.kernels.jit import kernel, subkernel
from thetamle.core.kernels.lanes import (
    LANES,
    Lanes,
    add_power,
    all_lanes,
    cast,
    compose,
    conj,
    imag,
    load,
    maximum,
    mul_add,
    real,
    spread,
    sqrt,
    store,
    where,
)
from thetamle.core.kernels.matrices import complex_lanes, entry, mean_power
from thetamle.core.kernels.statistic import FILTER, load_matched

POINTS_AT_ONCE = 4

_ROUNDING = 1e-4  # on the scale that makes the mean of ‖W p‖² equal 1


@subkernel
def _pair_terms(whitener: Array, vectors: Array, level: Lanes, pairs: Array, terms: Array) -> Lanes:
    """Set each pair's sinusoid, and return how far their constant is under 0. Both are halved."""
    scale, own = 1.0 / (mean_power(whitener) * len(whitener)), spread(0.0, vectors)
    per_level, nothing = 1.0 / level, compose(own, own)
    for n in range(len(whitener)):
        own = add_power(own, load(vectors, (FILTER, n)))
    for pair in range(len(pairs)):
        m, n = pairs[pair, 0], pairs[pair, 1]
        term = mul_add(nothing, load(vectors, (FILTER, m)), conj(load(vectors, (FILTER, n))))
        gain = nothing
        for i in range(max(m, n), len(whitener)):
            gain = mul_add(gain, load(whitener, (i, m)), conj(load(whitener, (i, n))))
        store(terms, (0, pair), cast((term * per_level - gain) * scale, terms))
    return cast((1.0 - _ROUNDING - own * per_level * scale) * 0.5, terms)


@subkernel
def _highest_on_grid(sinusoids: Array, grid: Array) -> Lanes:
    """The largest sum of the sinusoids but the first. grid: (blocks, lags, POINTS_AT_ONCE)."""
    highest = spread(-np.inf, sinusoids)
    for block in range(len(grid)):
        a = b = c = d = spread(0.0, sinusoids)
        for lag in range(1, grid.shape[1]):
            term, turns = load(sinusoids, (0, lag)), grid[block, lag]
            a += real(term) * turns[0].real - imag(term) * turns[0].imag
            b += real(term) * turns[1].real - imag(term) * turns[1].imag
            c += real(term) * turns[2].real - imag(term) * turns[2].imag
            d += real(term) * turns[3].real - imag(term) * turns[3].imag
        highest = maximum(highest, maximum(maximum(a, b), maximum(c, d)))
    return highest


@kernel
def rule_out(
    whiteners: Array,
    groups: Array,
    cuts: Array,
    levels: Array,
    pairs: Array,
    rotations: Array,
    grid: Array,
    curvatures: Array,
    may_reach: Array,
) -> None:
    """Clear `may_reach`, (ambiguities, cells), where Λ is provably under the cell's level.

    Cell i is cuts[i], with the whitener whiteners[groups[i]]. A bad cell is never cleared.
    pairs: (pairs, 3), two elements and the index of the lag from the second to the first.
    rotations: (ambiguities, pairs), the factor that each Doppler ambiguity gives each pair.
    grid: complex64 (blocks, lags, POINTS_AT_ONCE), each lag's phasor at each point, if any.
    curvatures: (lags,), the most that a unit sinusoid can lose on the way to the nearest point.
    """
    channels, open_cells = cuts.shape[1], np.flatnonzero(may_reach.sum(axis=0))
    whitener = complex_lanes(channels, channels, levels.dtype)
    vectors, found = complex_lanes(3, channels, levels.dtype), np.empty((1, LANES))
    terms = complex_lanes(1, len(pairs), curvatures.dtype)
    sinusoids = complex_lanes(1, len(curvatures), curvatures.dtype)
    cells, chosen = np.empty(LANES, np.int64), np.empty(LANES, np.int64)
    starts, zero = np.empty(LANES, np.int64), spread(0.0, terms)
    for first in range(0, len(open_cells), LANES):
        for lane in range(LANES):
            cells[lane] = open_cells[min(first + lane, len(open_cells) - 1)]
            chosen[lane], found[0, lane] = groups[cells[lane]], levels[cells[lane]]
        load_matched(whiteners, chosen, cuts, cells, whitener, vectors, starts)
        constant = _pair_terms(whitener, vectors, load(found, (0,)), pairs, terms)

        for ambiguity in range(len(rotations)):
            for lag in range(len(curvatures)):
                store(sinusoids, (0, lag), compose(zero, zero))
            for pair in range(len(pairs)):
                lag, rotation = pairs[pair, 2], entry(rotations[ambiguity, pair], terms)
                total = mul_add(load(sinusoids, (0, lag)), load(terms, (0, pair)), rotation)
                store(sinusoids, (0, lag), total)
            margin, amplitudes, slack = constant - real(load(sinusoids, (0, 0))), zero, zero
            for lag in range(1, len(curvatures)):
                amplitude = sqrt(add_power(zero, load(sinusoids, (0, lag))))
                amplitudes, slack = amplitudes + amplitude, slack + amplitude * curvatures[lag]
            highest = amplitudes
            if len(grid) and not all_lanes(amplitudes < margin):
                on_grid = _highest_on_grid(sinusoids, grid) + slack
                highest = where(on_grid < amplitudes, on_grid, amplitudes)
            store(found, (0,), cast(margin - highest, found))
            for lane in range(LANES):
                may_reach[ambiguity, cells[lane]] &= not found[0, lane] > 0.0
