"""Whitened snapshots: the norm of each, and the scatter matrix of their directions."""

import numpy as np

from thetamle.core.arrays import LEAST_AMPLITUDE, Array
from thetamle.core.kernels.jit import kernel, subkernel
from thetamle.core.kernels.lanes import (
    LANES,
    Lanes,
    compose,
    conj,
    load,
    mul_add,
    real,
    spread,
    sqrt,
    store,
    where,
)
from thetamle.core.kernels.matrices import (
    complex_lanes,
    gather_lower,
    gather_rows,
    largest_part,
    scale_row,
    scatter_lower,
    set_identity,
    whiten,
)

_GROUP = 4


@subkernel
def _add_outer_products(vectors: Array, count: int, scatter: Array) -> None:
    """Add v vᴴ for the first `count` rows. A group saves loads and stores of `scatter`."""
    for i in range(len(scatter)):
        for j in range(i + 1):
            total = load(scatter, (i, j))
            for row in range(count):
                total = mul_add(total, load(vectors, (row, i)), conj(load(vectors, (row, j))))
            store(scatter, (i, j), total)


@subkernel
def _mean_gain(whitener: Array, scratch: Array) -> Lanes:
    """The N-th root of the determinant."""
    determinant = spread(1.0, whitener)
    for i in range(len(whitener)):
        determinant *= real(load(whitener, (i, i)))
    store(scratch, (0,), determinant)
    for lane in range(LANES):
        scratch[0, lane] **= 1 / len(whitener)
    return load(scratch, (0,))


@kernel
def whiten_sets(
    pool: Array,
    origins: Array,
    offsets: Array,
    whiteners: Array,
    which: Array,
    norms: Array,
    scatters: Array,
) -> None:
    """For each snapshot c of set i, with W = whiteners[which[i]]:  ‖W c‖,  and  u = W c / ‖W c‖.

    pool: complex (snapshots, N). Set i is pool[origins[i, 0] + offsets[origins[i, 1]]].
    norms: (sets, K), set to ‖W c‖ for W scaled to a determinant of 1, or to NaN for a snapshot
        that is zero or not finite.
    scatters: complex128 (sets, N, N), whose lower triangles are set to Σ u uᴴ over the other
        snapshots; or empty, to save that work.
    """
    total, count, channels = len(origins), offsets.shape[1], pool.shape[1]
    whitener = complex_lanes(channels, channels, norms.dtype)
    scatter = complex_lanes(channels, channels, norms.dtype)
    vectors = complex_lanes(_GROUP, channels, norms.dtype)
    sets, chosen = np.empty(LANES, np.int64), np.empty(LANES, np.int64)
    starts, found = np.empty(LANES, np.int64), np.empty((1, LANES))
    nothing = compose(spread(0.0, found), 0.0)

    for first in range(0, total, LANES):
        for lane in range(LANES):
            sets[lane] = min(first + lane, total - 1)
            chosen[lane] = which[sets[lane]]
        gather_lower(whiteners, chosen, whitener, starts)
        gain = _mean_gain(whitener, found)
        set_identity(scatter, 0.0)
        for k in range(count):
            for lane in range(LANES):
                own = np.uint64(sets[lane])  # unsigned, so that numba does not test for wrapping
                starts[lane] = (origins[own, 0] + offsets[np.uint64(origins[own, 1]), k]) * channels
            row = k % _GROUP
            gather_rows(pool, starts, vectors, row, channels)
            largest = largest_part(vectors, row)
            usable = largest > LEAST_AMPLITUDE
            scale_row(vectors, row, 1.0 / largest)
            norm = sqrt(whiten(whitener, vectors, row))
            store(found, (0,), where(usable, norm / gain * largest, np.nan))
            for lane in range(LANES):
                norms[np.uint64(sets[lane]), k] = found[0, lane]
            if len(scatters):
                scale = 1.0 / norm
                for n in range(channels):
                    store(
                        vectors, (row, n), where(usable, load(vectors, (row, n)) * scale, nothing)
                    )
                if row == _GROUP - 1 or k == count - 1:
                    _add_outer_products(vectors, row + 1, scatter)
        if len(scatters):
            scatter_lower(scatter, scatters, sets, starts)
