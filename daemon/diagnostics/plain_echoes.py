"""Echoes that anyone would see in the map of summed power, whatever a detector says.

This is the check on both methods, so it uses none of their kernels and nothing that they learn.
"""

from typing import NamedTuple

import numpy as np

from thetamle.core.arrays import Booleans, Complexes, Floats, Indices, unit_scaled
from thetamle.core.reports.targets import AROUND

OVER_NEIGHBOURS_DB = 15
LASTING_FRAMES = 4

_NEIGHBOURS, _GUARD, _FEWEST_RANGES = 32, 2, 16
_END_CELLS = 3  # they hold the transmitter's leakage, and its image
_FASTEST_CELLS = 3  # from one frame to the next
_CHANCE_OF_A_REPEAT = 0.02  # in one frame, for a spike of clutter that stays in place
_SAMPLED_CELLS, _LOADING = 509, 1e-6
_MOST_PEAKS = 512


class PlainEchoes(NamedTuple):
    """One frame's. Each array has a row for each."""

    bins: Indices
    cells: Indices
    snapshots: Complexes  # (rows, N)
    runs: Indices  # the frames in a row, up to this one, in which it has had its direction

    def take(self, rows: Booleans | slice) -> "PlainEchoes":
        return PlainEchoes._make(each[rows] for each in self)


def plain_echoes(cube: Complexes, wanted: Booleans) -> PlainEchoes:
    """The peaks, in a map of wanted cells, that stand over the upper quartile of their neighbours
    in range. cube: (Doppler bins, range cells, N)."""
    ranges, factor = cube.shape[1], 10 ** (OVER_NEIGHBOURS_DB / 10)
    bins = cells = np.zeros(0, np.int64)
    with np.errstate(all="ignore"):
        power = np.vecdot(cube, cube).real
        # The floor of each bin rules out nearly every cell, at little cost.
        floors = np.sort(power[:, :: 1 + ranges // 32], axis=1)
        likely = wanted & (power > factor * floors[:, floors.shape[1] // 8, None])
        likely[:, :_END_CELLS] = likely[:, -_END_CELLS:] = False
        if ranges >= _FEWEST_RANGES and likely.any():
            bins, cells = np.nonzero(likely)
            around = (bins[:, None] + AROUND[0]) % len(cube), cells[:, None] + AROUND[1]
            is_peak = power[around].max(axis=1) == power[bins, cells]
            bins, cells = bins[is_peak], cells[is_peak]
            near = np.sort(power[bins[:, None], _neighbours(cells, ranges)], axis=1)
            is_plain = power[bins, cells] > factor * near[:, 3 * near.shape[1] // 4]
            bins, cells = bins[is_plain], cells[is_plain]
    return PlainEchoes(bins, cells, cube[bins, cells], np.ones(len(bins), np.int64))


def followed(cube: Complexes, valid: Booleans, before: PlainEchoes | None) -> PlainEchoes:
    """This frame's plain echoes. One with the direction of a near one `before` goes on its run."""
    now = plain_echoes(cube, valid)
    now = now.take(slice(None, None, 1 + len(now.cells) // _MOST_PEAKS))
    if before is None or not (len(now.cells) and len(before.cells)):
        return now
    whitener = _whitener(cube[valid])
    ours, theirs = (_unit(unit_scaled(each.snapshots) @ whitener.T) for each in (now, before))
    least = 1 - _CHANCE_OF_A_REPEAT ** (1 / (cube.shape[2] - 1))
    repeats = np.abs(ours @ theirs.conj().T) ** 2 > least
    repeats &= _are_within(now, before.bins, before.cells, len(cube), 1, _FASTEST_CELLS)
    return now._replace(runs=1 + (repeats * before.runs).max(axis=1))


def are_near(
    echoes: PlainEchoes, places: Floats | Indices, doppler_bins: int, reach: float
) -> Booleans:
    """Whether each has one of these places, (n, 2) as Doppler bin and range cell, within reach."""
    within = _are_within(echoes, places[:, 0], places[:, 1], doppler_bins, reach, reach)
    return np.asarray(within.any(axis=1))


def _are_within(
    echoes: PlainEchoes,
    bins: Floats | Indices,
    cells: Floats | Indices,
    doppler_bins: int,
    reach_bins: float,
    reach_cells: float,
) -> Booleans:
    """(echoes, places). The Doppler axis wraps around."""
    across = (echoes.bins[:, None] - bins + reach_bins) % doppler_bins
    along = np.abs(echoes.cells[:, None] - cells)
    within: Booleans = (across <= 2 * reach_bins) & (along <= reach_cells)
    return within


def _whitener(snapshots: Complexes) -> Complexes:
    """From a sample's directions. Unwhitened, all spikes of correlated clutter would look alike."""
    sample = _unit(unit_scaled(snapshots[:: 1 + len(snapshots) // _SAMPLED_CELLS]))
    scatter = sample.T @ sample.conj() / len(sample) + _LOADING * np.eye(sample.shape[1])
    whitener: Complexes = np.linalg.inv(np.linalg.cholesky(scatter))
    return whitener


def _unit(vectors: Complexes) -> Complexes:
    units: Complexes = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    return units


def _neighbours(cells: Indices, ranges: int) -> Indices:
    count = min(_NEIGHBOURS, ranges // 2)
    firsts = (cells - count // 2 - _GUARD).clip(0, ranges - count - 2 * _GUARD - 1)
    near = firsts[:, None] + np.arange(count)
    past_guard: Indices = near + (2 * _GUARD + 1) * (near >= cells[:, None] - _GUARD)
    return past_guard
