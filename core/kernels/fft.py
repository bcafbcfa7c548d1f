"""The windowed FFT of many columns at once. SciPy's has vectors of only four numbers."""

import numpy as np

from thetamle.core.arrays import Array
from thetamle.core.kernels.jit import kernel
from thetamle.core.kernels.lanes import LANES, gather_pair, load, mul_add, scatter_pair, store
from thetamle.core.kernels.matrices import complex_lanes, entry


@kernel
def transform_columns(
    source: Array, window: Array, order: Array, twiddles: Array, target: Array
) -> None:
    """Set `target` to the FFT along the middle axis of source · window. It may be `source` itself.

    source: complex64 (planes, length, columns), whose length is a power of 2, with even columns.
    order: (length,), each index with its bits reversed. twiddles: e^{−2πjk / length} for each k.
    """
    planes, length, columns = source.shape
    pairs, starts = planes * columns // 2, np.empty(LANES, np.int64)
    rows = complex_lanes(length, 2, window.dtype)  # each lane has two adjacent columns
    for first in range(0, pairs, LANES):
        for lane in range(LANES):
            plane, column = divmod(2 * min(first + lane, pairs - 1), columns)
            starts[lane] = plane * length * columns + column
        for n in range(length):
            left, right = gather_pair(source, starts, n * columns, rows)
            store(rows, (order[n], 0), left * window[n])
            store(rows, (order[n], 1), right * window[n])
        half = 1
        while half < length:
            for k in range(half):
                twiddle = entry(twiddles[k * (length // (2 * half))], rows)
                for n in range(k, length, 2 * half):
                    for side in range(2):
                        even, odd = load(rows, (n, side)), load(rows, (n + half, side))
                        store(rows, (n, side), mul_add(even, twiddle, odd))
                        store(rows, (n + half, side), mul_add(even, twiddle * -1.0, odd))
            half *= 2
        for n in range(length):
            scatter_pair(target, starts, n * columns, load(rows, (n, 0)), load(rows, (n, 1)))
