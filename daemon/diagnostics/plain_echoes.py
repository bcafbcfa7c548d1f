"""Finds plain echoes: the peaks that an ordered-statistic CFAR sees in the summed power.

This is the check on both methods, so it uses none of their kernels and nothing that they learn.
"""

from typing import NamedTuple

import numpy as np

from thetamle.core.arrays import (
    MAX_DIMENSIONS,
    Array,
    Booleans,
    Complexes,
    Indices,
    Selection,
    unit_scaled,
)

OVER_NEIGHBOURS_DB = 15
LASTING_FRAMES = 4

_TRAINING_CELLS, _GUARD_CELLS, _FEWEST_RANGE_CELLS = 32, 2, 16
_END_CELLS = 3  # the cells at each end of the range hold the transmitter's leakage or its image
_MOST_CELLS_PER_FRAME = 3  # how far in range an echo may move
_CHANCE_OF_A_REPEAT = 0.02  # that a clutter spike in the same place repeats its direction
_SAMPLED_CELLS, _DIAGONAL_LOADING = 509, 1e-6
_MOST_PEAKS = 512
_AROUND = np.mgrid[-1:2, -1:2].reshape(2, 9)  # the offsets of a cell and its eight neighbours


class PlainEchoes(NamedTuple):
    """The plain echoes of one frame. Each array has a row for each echo."""

    bins: Indices
    cells: Indices
    snapshots: Complexes  # (echoes, N)
    run_lengths: Indices  # the consecutive frames, up to this one, in which it kept its direction

    def take(self, rows: Booleans | Selection) -> "PlainEchoes":
        return PlainEchoes._make(each[rows] for each in self)


def plain_echoes(cube: Complexes, wanted: Booleans) -> PlainEchoes:
    """The wanted peaks that stand far above the upper quartile of their training cells in range.

    cube: (Doppler bins, range cells, N). wanted: (Doppler bins, range cells).
    """
    ranges, factor = cube.shape[1], 10 ** (OVER_NEIGHBOURS_DB / 10)
    bins = cells = np.zeros(0, np.int64)
    with np.errstate(all="ignore"):
        power = np.vecdot(cube, cube).real
        # The noise floor of each Doppler bin rules out nearly every cell, at little cost.
        floors = np.sort(power[:, :: 1 + ranges // 32], axis=1)
        likely = wanted & (power > factor * floors[:, floors.shape[1] // 8, None])
        likely[:, :_END_CELLS] = likely[:, -_END_CELLS:] = False
        if ranges >= _FEWEST_RANGE_CELLS and likely.any():
            bins, cells = local_maxima(power, likely)
            near = np.sort(power[bins[:, None], _training_cells(cells, ranges)], axis=1)
            is_plain = power[bins, cells] > factor * near[:, 3 * near.shape[1] // 4]
            bins, cells = bins[is_plain], cells[is_plain]
    return PlainEchoes(bins, cells, cube[bins, cells], np.ones(len(bins), np.int64))


def local_maxima(power: Array, wanted: Booleans) -> tuple[Indices, Indices]:
    """The bins and cells of the wanted local maxima. No wanted cell may be at an end in range."""
    bins, cells = np.nonzero(wanted)
    around = power[(bins[:, None] + _AROUND[0]) % len(power), cells[:, None] + _AROUND[1]]
    is_peak = around.max(axis=1) == power[bins, cells]
    return bins[is_peak], cells[is_peak]


def track_plain_echoes(
    cube: Complexes, valid: Booleans, previous: PlainEchoes | None
) -> PlainEchoes:
    """This frame's plain echoes. One that matches a `previous` echo extends that echo's run.

    A match is near, and has the same direction. One channel shows no direction, so it cannot tell
    an echo from a spike of clutter, and has no matches. The axes are as in `plain_echoes`.
    """
    now = plain_echoes(cube, valid)
    now = now.take(slice(None, None, 1 + len(now.cells) // _MOST_PEAKS))
    if previous is None or cube.shape[2] == 1 or not (len(now.cells) and len(previous.cells)):
        return now
    # The sample of cells is too small to whiten a large array, so its strongest channels serve.
    channels = np.sort(np.abs(now.snapshots).max(axis=0).argsort()[-MAX_DIMENSIONS:])
    whitener = _whitener(cube[..., channels][valid])
    ours, theirs = (
        _unit(unit_scaled(each.snapshots[:, channels]) @ whitener.T) for each in (now, previous)
    )
    least_coherence = 1 - _CHANCE_OF_A_REPEAT ** (1 / (len(channels) - 1))
    repeats = np.abs(ours @ theirs.conj().T) ** 2 > least_coherence
    repeats &= are_near(now, previous.bins, previous.cells, len(cube), (1, _MOST_CELLS_PER_FRAME))
    return now._replace(run_lengths=1 + (repeats * previous.run_lengths).max(axis=1))


def are_near(
    echoes: PlainEchoes, bins: Array, cells: Array, doppler_bins: int, reach: tuple[float, float]
) -> Booleans:
    """Whether each echo is within reach of each place, (echoes, places). Doppler wraps around."""
    reach_bins, reach_cells = reach
    doppler_offsets = (echoes.bins[:, None] - bins + reach_bins) % doppler_bins
    range_offsets = np.abs(echoes.cells[:, None] - cells)
    return (doppler_offsets <= 2 * reach_bins) & (range_offsets <= reach_cells)


def _whitener(snapshots: Complexes) -> Complexes:
    """Whitens by a sample of the cells, or all spikes of correlated clutter would look alike."""
    sample = _unit(unit_scaled(snapshots[:: 1 + len(snapshots) // _SAMPLED_CELLS]))
    scatter = sample.T @ sample.conj() / len(sample) + _DIAGONAL_LOADING * np.eye(sample.shape[1])
    return np.linalg.inv(np.linalg.cholesky(scatter))


def _unit(vectors: Complexes) -> Complexes:
    units: Complexes = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    return units


def _training_cells(cells: Indices, ranges: int) -> Indices:
    count = min(_TRAINING_CELLS, ranges // 2)
    firsts = (cells - count // 2 - _GUARD_CELLS).clip(0, ranges - count - 2 * _GUARD_CELLS - 1)
    near = firsts[:, None] + np.arange(count)
    past_guard: Indices = near + (2 * _GUARD_CELLS + 1) * (near >= cells[:, None] - _GUARD_CELLS)
    return past_guard
