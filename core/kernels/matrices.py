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
    absolute,
    add_power,
    cast,
    compose,
    conj,
    gather_pair,
    imag,
    load,
    maximum,
    minimum,
    mul_add,
    real,
    scatter_pair,
    spread,
    sqrt,
    store,
)

_CACHE_LINE_BYTES = 64


@subkernel
def aligned_empty(size: int, dtype: Any) -> Array:
    """A flat array that starts on a cache line, so that no vector straddles two."""
    spare = np.empty(size + _CACHE_LINE_BYTES // 4, dtype)
    skip = (-np.int64(spare.ctypes.data) % _CACHE_LINE_BYTES) // spare.itemsize
    return spare[skip : skip + size]


@subkernel
def real_lanes(rows: int, columns: int, dtype: Any) -> Array:
    """A real lane array, (rows, columns, LANES), whose values are not set."""
    return aligned_empty(rows * columns * LANES, dtype).reshape((rows, columns, LANES))


@subkernel
def complex_lanes(rows: int, columns: int, dtype: Any) -> Array:
    """A zeroed complex lane array, (rows, columns, 2, LANES)."""
    flat = aligned_empty(rows * columns * 2 * LANES, dtype)
    flat[:] = 0.0
    return flat.reshape((rows, columns, 2, LANES))


@subkernel
def entry(number: complex, like: Array) -> Lanes:
    """One complex number in every lane."""
    return compose(spread(number.real, like), number.imag)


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
    """product ← left · product, in the precision of `product`."""
    for i in range(len(left) - 1, -1, -1):
        diagonal = cast(real(load(left, (i, i))), product)
        for j in range(i + 1):
            total = load(product, (i, j)) * diagonal
            for m in range(j, i):
                total = mul_add(total, cast(load(left, (i, m)), product), load(product, (m, j)))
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
def gather_rows(source: Array, starts: Array, rows: Array, row: int, length: int) -> None:
    """rows[row, :length] ← the numbers from source.flat[starts]. One more may be written too."""
    for wanted in range(0, length, 2):
        n = min(wanted, rows.shape[1] - 2)
        first, second = gather_pair(source, starts, n, rows)
        store(rows, (row, n), first)
        store(rows, (row, n + 1), second)


@subkernel
def gather_lower(matrices: Array, cells: Array, lower: Array, starts: Array) -> None:
    """lower ← matrices[cells]. matrices: complex (cells, N, N). starts: (LANES,), scratch."""
    size = len(lower)
    for i in range(size):
        for lane in range(LANES):
            starts[lane] = (cells[lane] * size + i) * size
        gather_rows(matrices, starts, lower, i, i + 1)


@subkernel
def scatter_lower(lower: Array, matrices: Array, cells: Array, starts: Array) -> None:
    """matrices[cells] ← lower, which must be zero above its diagonal."""
    size = len(lower)
    for lane in range(LANES):
        starts[lane] = cells[lane] * size * size
    for i in range(size):
        for wanted in range(0, i + 1, 2):
            j = min(wanted, size - 2)
            scatter_pair(
                matrices, starts, i * size + j, load(lower, (i, j)), load(lower, (i, j + 1))
            )


@subkernel
def copy_scaled(source: Array, scale: Lanes, target: Array) -> None:
    """target ← scale · source, in the precision of `target`."""
    for i in range(len(source)):
        for j in range(i + 1):
            store(target, (i, j), cast(load(source, (i, j)) * scale, target))


@subkernel
def largest_part(rows: Array, row: int) -> Lanes:
    """The largest |real or imaginary part| in a row; NaN if one of them is not finite."""
    largest = poison = spread(0.0, rows)
    for n in range(rows.shape[1]):
        parts = absolute(load(rows, (row, n)))
        largest = maximum(largest, maximum(real(parts), imag(parts)))
        poison += real(parts) * 0.0 + imag(parts) * 0.0
    return largest + poison


@subkernel
def scale_row(rows: Array, row: int, scale: Lanes) -> None:
    for n in range(rows.shape[1]):
        store(rows, (row, n), load(rows, (row, n)) * scale)


@subkernel
def whiten(whitener: Array, vectors: Array, row: int) -> Lanes:
    """v ← W v for one row of `vectors`. Returns ‖W v‖²."""
    power = zero = spread(0.0, vectors)
    for i in range(len(whitener) - 1, -1, -1):
        total = compose(zero, zero)
        for j in range(i + 1):
            total = mul_add(total, load(whitener, (i, j)), load(vectors, (row, j)))
        store(vectors, (row, i), total)
        power = add_power(power, total)
    return power
