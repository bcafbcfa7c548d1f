"""A space-time cell at one Doppler frequency, as an equivalent cell that has only space.

A snapshot holds S taps of E numbers each. At one frequency, every steering vector is b ⊗ p for one
b, so its whitened form is A·p, where A = W·(b ⊗ I). With A = Q·L, and Q's columns orthonormal,

    Λ(W, z, b ⊗ p) = share · Λ(L, z′, p),    z′ = L⁻¹Qᴴu,  share = ‖Qᴴu‖²,  u = W z / ‖W z‖
"""

import math

import numpy as np

from thetamle.core.arrays import Array
from thetamle.core.kernels.jit import kernel
from thetamle.core.kernels.vectors import add_multiple, inner, whiten_to_unit


@kernel
def at_frequency(
    whiteners: Array, cuts: Array, weights: Array, lowers: Array, spatial: Array, shares: Array
) -> None:
    """Set `lowers`, (cells, E, E), to L; `spatial`, (cells, E), to z′; and `shares`, (cells,).

    whiteners: (cells, S·E, S·E), lower triangular. cuts: (cells, S·E). weights: (cells, S), b.
    """
    dimensions, taps, size = cuts.shape[1], weights.shape[1], spatial.shape[1]
    columns, unit = np.empty((size, dimensions), np.complex128), np.empty(dimensions, np.complex128)
    for cell in range(len(cuts)):
        whitener, lower, share = whiteners[cell], lowers[cell], 0.0
        whiten_to_unit(whitener, cuts[cell], unit)
        for j in range(size - 1, -1, -1):  # Gram-Schmidt from the last column leaves L lower
            for row in range(dimensions):
                total = 0j
                for tap in range(min(taps, (row - j) // size + 1)):
                    total += whitener[row, tap * size + j] * weights[cell, tap]
                columns[j, row] = total
            for i in range(j + 1, size):
                lower[i, j], lower[j, i] = inner(columns[i], columns[j]), 0
                add_multiple(columns[j], -lower[i, j], columns[i])
            length = math.sqrt(inner(columns[j], columns[j]).real)
            for row in range(dimensions):
                columns[j, row] *= 1 / length
            lower[j, j] = length
        for i in range(size):
            total = inner(columns[i], unit)
            share += total.real**2 + total.imag**2
            for j in range(i):
                total -= lower[i, j] * spatial[cell, j]
            spatial[cell, i] = total * (1 / lower[i, i].real)
        shares[cell] = share
