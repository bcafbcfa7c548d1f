"""Quantiles of many windows at once, by a sorting network; of a whole map; and of histograms."""

import numpy as np

from thetamle.core.arrays import Array
from thetamle.core.kernels.jit import kernel, subkernel
from thetamle.core.kernels.lanes import LANES, load, maximum, minimum, spread, store, where
from thetamle.core.kernels.matrices import aligned_empty


@subkernel
def _network(count: int) -> Array:
    """Batcher's sorting network, (comparisons, 2), which compares the same places in every lane."""
    rounds = int(np.ceil(np.log2(count)))
    pairs, made = np.empty((count * rounds * (rounds + 1) // 4, 2), np.uint32), 0
    for merges in range(rounds):
        merged = gap = 1 << merges
        while gap:
            for first in range(gap & (merged - 1), count - gap, 2 * gap):
                if first ^ (first + gap) < 2 * merged:
                    for n in range(first, min(first + gap, count - gap)):
                        pairs[made, 0], pairs[made, 1] = n, n + gap
                        made += 1
            gap >>= 1
    return pairs[:made]


@subkernel
def _sort(window: Array, network: Array) -> None:
    for n in range(len(network)):
        first, second = network[n, 0], network[n, 1]
        low, high = load(window, (first,)), load(window, (second,))
        # Without the + 0.0 the compiler makes this a masked store, which is slow on AVX2.
        store(window, (first,), minimum(low, high) + 0.0)
        store(window, (second,), maximum(high, low))


@kernel
def sliding_quartiles(values: Array, firsts: Array, width: int, fewest: int) -> Array:
    """The quartiles, (3, rows, windows), of values[row, first : first + width], ignoring NaN.

    A window may reach past the row's ends. One with under `fewest` values gives NaN.
    """
    found = np.empty((3, len(values) * len(firsts)), values.dtype)
    window = aligned_empty(width * LANES, values.dtype).reshape((width, LANES))
    counts, total = np.empty((1, LANES), values.dtype), found.shape[1]
    network = _network(width)
    for done in range(0, total, LANES):
        row, which = divmod(done, len(firsts))
        for lane in range(min(LANES, total - done)):
            start, end = max(firsts[which], 0), min(firsts[which] + width, values.shape[1])
            for n in range(end - start):  # unsigned, so that numba does not test for wrapping
                window[n, lane] = values[np.uint64(row), np.uint64(start + n)]
            for n in range(max(end - start, 0), width):
                window[np.uint64(n), lane] = np.nan
            row, which = (row, which + 1) if which + 1 < len(firsts) else (row + 1, 0)
        count = spread(0.0, window)
        for n in range(width):
            is_known = load(window, (n,)) > -np.inf
            store(window, (n,), where(is_known, load(window, (n,)), np.inf) + 0.0)
            count = where(is_known, count + 1.0, count)
        store(counts, (0,), count)
        _sort(window, network)
        for lane in range(min(LANES, total - done)):
            last = int(counts[0, lane]) - 1
            for quartile in range(3):
                below, quarters = divmod((quartile + 1) * last, 4)
                low, high = window[below, lane], window[min(below + 1, last), lane]
                value = low + (high - low) * quarters / 4
                found[quartile, done + lane] = value if last >= fewest - 1 else np.nan
    return found.reshape((3, len(values), len(firsts)))


@subkernel
def median_of(values: Array) -> float:
    """The median of a whole map, ignoring NaN, by Hoare's selection."""
    known, count = np.empty(values.size, values.dtype), 0
    for value in values.flat:
        known[count] = value
        count += value > -np.inf
    middle, first, last = count // 2, 0, count - 1
    while first < last:
        pivot, low, high = known[middle], first, last
        while low <= high:
            while known[low] < pivot:
                low += 1
            while known[high] > pivot:
                high -= 1
            if low <= high:
                known[low], known[high] = known[high], known[low]
                low, high = low + 1, high - 1
        first, last = low if high < middle else first, high if middle < low else last
    before = -np.inf
    for n in range(count - middle):  # for an odd count, this takes in the middle value too
        before = max(before, known[n])
    return float((before + known[middle]) / 2) if count else np.nan


@kernel
def count_into(counts: Array, edges: Array, values: Array, which: Array, weight: float) -> None:
    """Add each value but NaN to its histogram, counts[which]. The end bins take all beyond them."""
    per_unit, last = 1 / (edges[1] - edges[0]), counts.shape[1] - 1.0
    for n in range(len(values)):
        if not np.isnan(values[n]):
            counts[which[n], int(min(max((values[n] - edges[0]) * per_unit, 0.0), last))] += weight


@kernel
def histogram_quantiles(counts: Array, edges: Array, shares: Array, limits: Array) -> Array:
    """The total count under each histogram's limit, and then the quantiles of the values under it.
    counts: (histograms, bins). The result is (histograms, 1 + shares)."""
    found = np.full((len(counts), 1 + len(shares)), np.nan)
    for which in range(len(counts)):
        row = counts[which, : np.searchsorted(edges, limits[which])]
        found[which, 0] = total = row.sum()
        below, done = 0.0, 0
        for n in range(len(row) if total else 0):
            while done < len(shares) and below + row[n] > shares[done] * total:
                within = (shares[done] * total - below) / row[n] if n else 1.0
                found[which, 1 + done] = edges[n] + within * (edges[n + 1] - edges[n])
                done += 1
            below += row[n]
    return found
