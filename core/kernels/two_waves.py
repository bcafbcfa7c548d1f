"""One Gauss-Newton step of the fit of two plane waves to each whitened snapshot."""

import math

import numpy as np

from thetamle.core.arrays import Array
from thetamle.core.kernels.jit import kernel, subkernel
from thetamle.core.kernels.vectors import add_multiple, inner, whiten_into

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
    whiteners: Array, cuts: Array, steering: Array, slopes: Array, shares: Array, steps: Array
) -> None:
    """steering: (cells, 2, N). slopes: (cells, 2, axes, N), its change per beam along each axis.

    shares: (3, cells), set to each wave's share of the whitened power, and to the residual's.
    steps: (cells, 2, axes), set to the beams to move along each axis to cut the residual.
    """
    channels, count = cuts.shape[1], slopes.shape[2]
    vectors, scales = np.empty((3 + 2 * count, channels), np.complex128), np.empty(2)
    pair, residual, moves = vectors[:2], vectors[2], vectors[3:]
    system = np.empty((2 * count, 2 * count + 1))
    for cell in range(len(cuts)):
        whitener = whiteners[cell]
        total = whiten_into(whitener, cuts[cell], residual)
        for wave in range(2):
            scales[wave] = 1 / math.sqrt(whiten_into(whitener, steering[cell, wave], pair[wave]))
            for n in range(channels):
                pair[wave, n] *= scales[wave]
        amplitudes = _project_out(pair, residual)
        for wave in range(2):
            shares[wave, cell] = abs(amplitudes[wave]) ** 2 / total
        shares[2, cell] = inner(residual, residual).real / total

        # Find what a step along each axis would add that new amplitudes could not.
        for move in range(len(moves)):
            wave, axis = divmod(move, count)
            whiten_into(whitener, slopes[cell, wave, axis], moves[move])
            for n in range(channels):
                moves[move, n] *= amplitudes[wave] * scales[wave]
            _project_out(pair, moves[move])
        for move in range(len(moves)):
            for other in range(len(moves)):
                system[move, other] = inner(moves[move], moves[other]).real
            system[move, move] += _LOADING * system[move, move] + 1e-300
            system[move, len(moves)] = inner(moves[move], residual).real
        _solve(system)
        for move in range(len(moves)):
            (wave, axis), beams = divmod(move, count), system[move, len(moves)]
            beams = 0.0 if np.isnan(beams) else beams
            steps[cell, wave, axis] = min(max(beams, -_LONGEST_STEP_BEAMS), _LONGEST_STEP_BEAMS)
