"""Channels that are dead or copy one another, found from a sample of snapshots."""

import statistics
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from thetamle.core.arrays import (
    GOLDEN_STEP,
    LEAST_AMPLITUDE,
    MAX_DIMENSIONS,
    Complexes,
    Floats,
    Indices,
    in_double,
)

FAULT_KINDS = ("dead", "duplicate")

LEAST_SNAPSHOTS, _MOST_SNAPSHOTS = 48, 128  # for one verdict; the least exceeds MAX_DIMENSIONS
_DEAD_DB = -25.0  # relative to the median channel
_MOST_NOT_FINITE = 0.25  # of a channel's samples; fewer are left out as bad snapshots
_SUSPECT_RESIDUAL = 1e-6  # the share of a channel's power that another does not explain
_CERTAIN_RESIDUAL = 1e-14
_MOST_RESIDUAL_OVER_FLOOR = 1e-3
_MOST_RESIDUAL_OVER_NEXT = 1e-2  # a cheaper test, which any copy that passes the above passes


class ChannelFault(NamedTuple):
    kind: str
    twin: int | None = None  # the channel that a duplicate equals

    def __str__(self) -> str:
        return self.kind if self.twin is None else f"a duplicate of channel {self.twin}"


class ChannelWatch:
    """Checks a stream's channels afresh in each message, or in every few if they are small."""

    def __init__(self) -> None:
        self.faults: dict[int, ChannelFault] = {}
        self._samples: list[Complexes] = []
        self._sampled = 0

    def observe(self, snapshots: Complexes) -> None:
        rows = snapshots.reshape(-1, snapshots.shape[-1])
        self._samples.append(rows[_sampled_rows(len(rows))])
        self._sampled += len(self._samples[-1])
        if self._sampled >= LEAST_SNAPSHOTS:
            found = find_faults(np.concatenate(self._samples))
            self._samples, self._sampled = [], 0
            self.faults = self.faults if found is None else found


@lru_cache(maxsize=64)
def _sampled_rows(count: int) -> Indices:
    """Step by the golden ratio, since even steps could hit the same range cell in every bin."""
    if count <= _MOST_SNAPSHOTS:
        return np.arange(count)
    return (np.arange(_MOST_SNAPSHOTS) * GOLDEN_STEP % 1 * count).astype(np.int64)


def find_faults(samples: Complexes) -> dict[int, ChannelFault] | None:
    """The faults by channel, or None if the samples, (count, N), are too empty to tell.

    Both of a duplicated pair are at fault, since nothing shows which holds its own element's echo.
    """
    finite = np.isfinite(samples)
    values = np.where(finite, in_double(samples), 0)
    present = values.any(axis=1)
    count = np.count_nonzero(present)
    if count <= min(samples.shape[1], MAX_DIMENSIONS):
        return None
    values = values[present]
    mostly_finite = finite[present].sum(axis=0) >= count * (1 - _MOST_NOT_FINITE)
    # This runs on every frame, and a list is faster than NumPy for so few numbers.
    levels = (_levels(values) * mostly_finite).tolist()
    if not any(levels):
        return None
    floor = statistics.median(filter(None, levels)) * 10 ** (_DEAD_DB / 20)
    faults = {
        channel: ChannelFault("dead") for channel, level in enumerate(levels) if level <= floor
    }
    live = [channel for channel in range(len(levels)) if channel not in faults]
    for copy, original in _copies(values[:, live]).items():
        faults[live[copy]] = ChannelFault("duplicate", live[original])
        faults.setdefault(live[original], ChannelFault("duplicate", live[copy]))
    return faults


def _levels(values: Complexes) -> Floats:
    """The upper quartile of each channel's differences, which is robust to offsets and spikes."""
    steps = np.abs(np.diff(values / 4, axis=0))
    quartile = 3 * len(steps) // 4
    levels: Floats = np.partition(steps, quartile, axis=0)[quartile]
    return levels


def _copies(values: Complexes) -> dict[int, int]:
    """Map each channel that is a multiple of an earlier channel to that channel.

    A strong interferer makes channels alike too, but only down to the floor of the others' noise.
    """
    rows = values / 4 / np.abs(values / 4).max(axis=1, keepdims=True, initial=LEAST_AMPLITUDE)
    products = rows.T @ rows.conj()
    sizes = np.sqrt(products.diagonal().real + 1e-300)
    correlation = products / sizes / sizes[:, None]
    if np.count_nonzero(np.abs(correlation) ** 2 > 1 - _SUSPECT_RESIDUAL) <= len(sizes):
        return {}
    residuals = 1 - np.abs(np.tril(correlation, -1)) ** 2
    least, originals = residuals.min(axis=1), residuals.argmin(axis=1)
    order = np.argsort(least)
    for count in range(np.count_nonzero(least < _SUSPECT_RESIDUAL), 0, -1):
        copies, rest = order[:count], order[count:]
        residual = least[copies[-1]]
        stands_apart = residual < _MOST_RESIDUAL_OVER_NEXT * least[rest[0]]
        floor = _noise_floor(correlation, rest) if stands_apart else 0
        if residual < max(_MOST_RESIDUAL_OVER_FLOOR * floor, _CERTAIN_RESIDUAL):
            return {int(copy): int(originals[copy]) for copy in sorted(copies)}
    return {}


def _noise_floor(correlation: Complexes, channels: Indices) -> float:
    """The least eigenvalue of the first of these channels: of no more than the snapshots span."""
    some = channels[:MAX_DIMENSIONS]
    return float(np.linalg.eigvalsh(correlation[np.ix_(some, some)])[0]) if len(some) > 1 else 0.0
