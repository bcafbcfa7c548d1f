"""One complex vector at a time, for work on too few cells to fill the lanes."""

import math

from thetamle.core.arrays import Array
from thetamle.core.kernels.jit import subkernel


@subkernel
def inner(left: Array, right: Array) -> complex:
    """leftᴴ · right."""
    total = 0j
    for n in range(len(left)):
        total += left[n].conjugate() * right[n]
    return total


@subkernel
def scale_to_unit(source: Array, target: Array) -> None:
    """target ← source, scaled to a largest part of 1, so that its square cannot overflow."""
    largest = 0.0
    for value in source:
        largest = max(largest, abs(value.real), abs(value.imag))
    for n in range(len(source)):
        target[n] = complex(source[n].real / largest, source[n].imag / largest)


@subkernel
def whiten_into(whitener: Array, source: Array, target: Array) -> float:
    """target ← W · source, for a lower-triangular W. Returns ‖target‖²."""
    power = 0.0
    for i in range(len(source)):
        total = 0j
        for j in range(i + 1):
            total += whitener[i, j] * source[j]
        target[i] = total
        power += total.real**2 + total.imag**2
    return power


@subkernel
def whiten_to_unit(whitener: Array, source: Array, target: Array) -> None:
    """target ← W · source / ‖W · source‖, at any scale. A bad source gives NaN."""
    scale_to_unit(source, target)
    power = 0.0
    for i in range(len(source) - 1, -1, -1):  # from the last row, so that it can work in place
        total = 0j
        for j in range(i + 1):
            total += whitener[i, j] * target[j]
        target[i] = total
        power += total.real**2 + total.imag**2
    scale = 1 / math.sqrt(power)
    for i in range(len(source)):
        target[i] *= scale


@subkernel
def coherence(whitener: Array, direction: Array, other: Array, scratch: Array) -> float:
    """|uᴴv|², of a whitened unit vector u and the whitened direction v of another snapshot."""
    whiten_to_unit(whitener, other, scratch)
    product = inner(direction, scratch)
    return product.real**2 + product.imag**2


@subkernel
def multiply_into(matrix: Array, source: Array, target: Array) -> None:
    for i in range(len(target)):
        total = 0j
        for j in range(len(source)):
            total += matrix[i, j] * source[j]
        target[i] = total


@subkernel
def add_multiple(target: Array, factor: complex, source: Array) -> None:
    for n in range(len(target)):
        target[n] += factor * source[n]
