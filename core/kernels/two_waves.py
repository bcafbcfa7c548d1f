"""One Gauss-Newton step of the fit of two plane waves to each whitened snapshot."""

import math

import numpy as np

from thetamle.core.arrays import Array
from thetamle.core.kernels.jit import kernel, subkernel
from thetamle.core.kernels.vectors import add_multiple, inner, phase_of, steer, whiten_into

_LOADING = 1e-12
_LONGEST_STEP_BEAMS = 0.2


@subkernel
def _project_out(pair: Array, vector: Array) -> tuple[complex, complex]:
    """Take the best mix of two unit vectors out of `vector`, and return its amplitudes."""
    overlap, first, second = inner(pair[0], pair[1]), inner(pair[0], vector), inner(pair[1], vector)
    per_determinant = 1 / ((1 + _LOADING) ** 2 - overlap.real**2 - overlap.imag**2)
    amplitudes = (
        ((1 + _LOADING) * first - overlap * second) * per_determinant,
        ((1 + _LOADING) * second - overlap.conjugate() * first) * per_determinant,
    )
    for wave in range(2):
        add_multiple(vector, -amplitudes[wave], pair[wave])
    return amplitudes


@subkernel
def _solve(system: Array) -> None:
    """Gauss-Jordan on a positive definite matrix, with the right side as a last column."""
    for pivot in range(len(system)):
        per_pivot = 1 / system[pivot, pivot]
        for column in range(system.shape[1]):
            system[pivot, column] *= per_pivot
        for row in range(len(system)):
            factor = 0.0 if row == pivot else system[row, pivot]
            for column in range(system.shape[1]):
                system[row, column] -= factor * system[pivot, column]


@kernel
def step_waves(
    whiteners: Array,
    cuts: Array,
    elements: Array,
    parameters: Array,
    tangents: Array,
    shares: Array,
    steps: Array,
) -> None:
    """parameters: (cells, 2, 4). tangents: (cells, 2, 1 or 2, 4), each about a beam long.

    shares: (3, cells), set to each wave's share of the whitened power, and to the residual's.
    steps: (cells, 2, 4), zero on entry. It is set to a sum of `tangents` that cuts the residual.
    """
    channels, count = cuts.shape[1], tangents.shape[2]
    vectors = np.empty((6 + 2 * count, channels), np.complex128)
    steering, pair, residual, slope, moves = (
        vectors[:2],
        vectors[2:4],
        vectors[4],
        vectors[5],
        vectors[6:],
    )
    system = np.empty((2 * count, 2 * count + 1))
    for cell in range(len(cuts)):
        whitener = whiteners[cell]
        total = whiten_into(whitener, cuts[cell], residual)
        for wave in range(2):
            steer(elements, parameters[cell, wave], steering[wave])
            scale = 1 / math.sqrt(whiten_into(whitener, steering[wave], pair[wave]))
            for n in range(channels):
                steering[wave, n] *= scale
                pair[wave, n] *= scale
        amplitudes = _project_out(pair, residual)
        for wave in range(2):
            shares[wave, cell] = abs(amplitudes[wave]) ** 2 / total
        shares[2, cell] = inner(residual, residual).real / total

        # Find what a step along each tangent would add that new amplitudes could not.
        for move in range(len(moves)):
            wave, axis = divmod(move, count)
            for n in range(channels):
                turn = 1j * phase_of(elements[n], tangents[cell, wave, axis])
                slope[n] = turn * amplitudes[wave] * steering[wave, n]
            whiten_into(whitener, slope, moves[move])
            _project_out(pair, moves[move])
        for move in range(len(moves)):
            for other in range(len(moves)):
                system[move, other] = inner(moves[move], moves[other]).real
            system[move, move] += _LOADING * system[move, move] + 1e-300
            system[move, len(moves)] = inner(moves[move], residual).real
        _solve(system)
        for move in range(len(moves)):
            (wave, axis), beams = divmod(move, count), system[move, len(moves)]
            if not np.isnan(beams):
                beams = min(max(beams, -_LONGEST_STEP_BEAMS), _LONGEST_STEP_BEAMS)
                for part in range(parameters.shape[2]):
                    steps[cell, wave, part] += beams * tangents[cell, wave, axis, part]
