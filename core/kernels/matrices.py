"""Lower-triangular complex matrices in lane arrays of shape (N, N, 2, LANES).

Entries above the diagonal are never read, and the diagonal is real.
"""

from typing import Any

import numpy as np

from thetamle.core.arrays import Array
from thetamle.core.kernels.jit import subkernel
from thetamle.core.kernels.lanes import (
    LANES,
    Lanes,
    add_power,
    compose,
    conj,
    load,
    maximum,
    minimum,
    mul_add,
    real,
    spread,
    sqrt,
    store,
    widen,
)

_CACHE_LINE_BYTES = 64


@subkernel
def aligned_zeros(size: int, dtype: Any) -> Array:
    """A flat array that starts on a cache line, so that no vector straddles two."""
    spare = np.zeros(size + LANES, dtype)
    skip = (-np.int64(spare.ctypes.data) % _CACHE_LINE_BYTES) // spare.itemsize
    return spare[skip : skip + size]


@subkernel
def complex_lanes(rows: int, columns: int, dtype: Any) -> Array:
    """A zeroed complex lane array, (rows, columns, 2, LANES)."""
    return aligned_zeros(rows * columns * 2 * LANES, dtype).reshape((rows, columns, 2, LANES))


@subkernel
def set_identity(matrix: Array, diagonal: float) -> None:
    """matrix ← diagonal · I."""
    zero = spread(0.0, matrix)
    for i in range(len(matrix)):
        for j in range(i):
            store(matrix, (i, j), compose(zero, zero))
        store(matrix, (i, i), compose(zero + diagonal, zero))


@subkernel
def cholesky(hermitian: Array, loading: float) -> None:
    """hermitian ← L, where L Lᴴ = hermitian + loading · I."""
    for j in range(len(hermitian)):
        explained = spread(0.0, hermitian)
        for m in range(j):
            explained = add_power(explained, load(hermitian, (j, m)))
        pivot = sqrt(real(load(hermitian, (j, j))) + loading - explained)
        store(hermitian, (j, j), compose(pivot, 0.0))
        scale = -1.0 / pivot
        for i in range(j + 1, len(hermitian)):
            total = load(hermitian, (i, j)) * -1.0
            for m in range(j):
                total = mul_add(total, load(hermitian, (i, m)), conj(load(hermitian, (j, m))))
            store(hermitian, (i, j), total * scale)


@subkernel
def invert(lower: Array, inverse: Array) -> None:
    """inverse ← lower⁻¹."""
    for i in range(len(lower)):
        scale = 1.0 / real(load(lower, (i, i)))
        store(inverse, (i, i), compose(scale, 0.0))
        for j in range(i):
            total = load(lower, (i, j)) * real(load(inverse, (j, j)))
            for m in range(j + 1, i):
                total = mul_add(total, load(lower, (i, m)), load(inverse, (m, j)))
            store(inverse, (i, j), total * (0.0 - scale))


@subkernel
def premultiply(left: Array, product: Array) -> None:
    """product ← left · product, in float64 whatever the precision of `left`."""
    for i in range(len(left) - 1, -1, -1):
        diagonal = widen(real(load(left, (i, i))))
        for j in range(i + 1):
            total = load(product, (i, j)) * diagonal
            for m in range(j, i):
                total = mul_add(total, widen(load(left, (i, m))), load(product, (m, j)))
            store(product, (i, j), total)


@subkernel
def mean_power(lower: Array) -> Lanes:
    """trace(lower · lowerᴴ) / N."""
    total = spread(0.0, lower)
    for i in range(len(lower)):
        for j in range(i + 1):
            total = add_power(total, load(lower, (i, j)))
    return total * (1.0 / len(lower))


@subkernel
def least_condition(lower: Array) -> Lanes:
    """A lower bound on mean_power(lower) · mean_power(lower⁻¹), from the diagonal alone."""
    largest = smallest = real(load(lower, (0, 0)))
    for i in range(1, len(lower)):
        diagonal = real(load(lower, (i, i)))
        largest, smallest = maximum(largest, diagonal), minimum(smallest, diagonal)
    ratio = largest / (smallest * len(lower))
    return ratio * ratio


@subkernel
def fill_lane(lower: Array, lane: int, matrix: Array) -> None:
    """Copy the lower triangle of an ordinary complex (N, N) matrix into one lane."""
    for i in range(len(lower)):
        for j in range(i + 1):
            lower[i, j, 0, lane] = matrix[i, j].real
            lower[i, j, 1, lane] = matrix[i, j].imag
