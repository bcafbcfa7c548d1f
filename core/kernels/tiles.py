"""The whiteness test that decides whether tiles of a frame can share a covariance estimate."""

import numpy as np

from thetamle.core.arrays import Array
from thetamle.core.constants import JOINT
from thetamle.core.kernels.jit import kernel, subkernel

_KEENEST_CELLS = JOINT.keenest_cells


@subkernel
def _misfit(
    scatter: Array, count: float, trained: float, samples: float, correlation: float
) -> float:
    """The score test of n directions against an estimate from `samples` snapshots.

    If it fits, (N + 1)/N · ‖N·Σ u uᴴ − n·I‖² / n is χ² with N² − 1 degrees of freedom.
    """
    channels, squares = len(scatter), 0.0
    for i in range(channels):
        for j in range(i + 1):
            squares += (scatter[i, j].real ** 2 + scatter[i, j].imag ** 2) * (1 if i == j else 2)
    # The estimate's own error adds to the misfit, and its fit to these very cells takes from it.
    expected = max(1 + (count - 2 * trained) / max(samples, 1.0), 0.25) * correlation
    expected = max(expected, count / _KEENEST_CELLS)
    return (channels + 1) * (channels * squares - count**2) / (expected * max(count, 1.0))


@kernel
def confirm_white(
    scatters: Array,
    counts: Array,
    keys: Array,
    order: Array,
    correlation: float,
    most_misfit: float,
    fits: Array,
) -> None:
    """Pool the tiles that share a key and still fit, and clear `fits` for each pool that fails.

    scatters: (tiles, N, N), lower triangles of Σ u uᴴ. `order` sorts the keys.
    counts: (3, tiles): the cells tested, the training cells among those, and all training cells.
    """
    scatter, first = np.empty(scatters.shape[1:], scatters.dtype), 0
    while first < len(order):
        scatter[:], count, trained, end = 0, 0.0, 0.0, first
        while end < len(order) and keys[order[end]] == keys[order[first]]:
            tile = order[end]
            if fits[tile]:
                count, trained = count + counts[0, tile], trained + counts[1, tile]
                for i in range(len(scatter)):
                    for j in range(i + 1):
                        scatter[i, j] += scatters[tile, i, j]
            end += 1
        misfit = _misfit(scatter, count, trained, counts[2, order[first]], correlation)
        if not misfit <= most_misfit:
            for place in range(first, end):
                fits[order[place]] = False
        first = end
