"""Echoes that last: peaks that plain CFAR sees, and whose direction repeats along a straight path.

A spike of clutter can be as strong, and can even stay in place, but its speckle is new in each
frame. The test needs no calibration and no geometry, and it uses no learned tail.
"""

import math
from collections import OrderedDict
from typing import NamedTuple

import numpy as np

from thetamle.core.arrays import (
    Booleans,
    Complexes,
    Floats,
    Indices,
    as_inputs,
    unit_scaled,
    whitened,
)
from thetamle.core.constants import JOINT
from thetamle.core.detection.joint.background import Maps
from thetamle.core.detection.joint.clutter_model import RunningMean
from thetamle.core.detection.joint.covariances import Covariances, coherences_under
from thetamle.core.detection.joint.tiles import spread_over
from thetamle.core.kernels.peaks import path_chances, prominent_peaks

_SAMPLED_CELLS = 128
_MOST_BYTES = 2**24  # of one stream's history, however many blocks of range it has
_SHARE_OF_PFA = 0.25


class Lasting(NamedTuple):
    """The frame's plain peaks that are more than clutter would give."""

    cells: Indices
    p_values: Floats


class _Past(NamedTuple):
    """The peaks of one block's latest frames, and a sample of the last one's cells."""

    ages: Indices
    cells: Indices
    prominences: Floats
    snapshots: Complexes
    sample: Complexes

    @property
    def size_bytes(self) -> int:
        return sum(each.nbytes for each in self)


class PeakHistory:
    def __init__(self) -> None:
        self._blocks: OrderedDict[tuple[int, ...], _Past] = OrderedDict()
        self._lingering = RunningMean()  # of the speckle's power, from one frame to the next
        self.size_bytes = 0

    def follow(
        self,
        cube: Complexes,
        covariances: Covariances,
        maps: Maps,
        pfa: float,
        block: tuple[int, int],
    ) -> tuple[Lasting, Indices]:
        """The lasting echoes, and all peaks whose direction repeats, which include those.

        `block` is the frame's first cell, and the bytes that the history may have.
        """
        first_cell, room_bytes = block
        key, snapshots = (first_cell, *cube.shape), cube.reshape(-1, cube.shape[2])
        plain = 10 ** (JOINT.plain_db / 10)
        count = min(JOINT.cfar_cells, cube.shape[1] // 2)
        cfar = count, JOINT.cfar_guard_cells, math.sqrt(plain)  # an echo may fade, and still count
        cells, prominences = prominent_peaks(*as_inputs(cube), maps.scale, *cfar)
        (sampled,) = spread_over(np.array([len(snapshots)]), _SAMPLED_CELLS)
        newest = _Past(
            np.ones_like(cells), cells, prominences, snapshots[cells], snapshots[sampled]
        )

        cells, prominences = cells[prominences > plain], prominences[prominences > plain]
        # No more than this share of cells are so prominent, in the heaviest tail that is served.
        shares = 0.25 * prominences**-JOINT.heaviest_tail_index / _SHARE_OF_PFA
        chances = np.ones(len(cells))
        past = self._blocks.pop(key, None)
        if past is not None:
            self.size_bytes -= past.size_bytes
            self._learn_lingering(covariances, maps, sampled, newest.sample, past.sample)
            if len(cells) and len(past.cells):
                # Clutter from one direction repeats its direction too, so its spikes must stay.
                least = plain * is_along_clutter(covariances.of(cells), snapshots[cells])
                enough = np.minimum(pfa / shares, 1) * JOINT.significance
                lingering = min(math.sqrt(self._lingering.value), JOINT.most_lingering)
                frame = as_inputs(cube, covariances.whiteners, covariances.group, cells)
                limits = JOINT.lasting_frames, JOINT.fastest_cells_per_frame, lingering
                chances = path_chances(*frame, least, enough, past[:4], limits)
        self._keep(key, newest, past, min(room_bytes, _MOST_BYTES))
        p_values = shares * chances
        lasts = p_values < pfa
        return Lasting(cells[lasts], p_values[lasts]), cells[lasts | (chances < JOINT.significance)]

    def _learn_lingering(
        self,
        covariances: Covariances,
        maps: Maps,
        cells: Indices,
        now: Complexes,
        before: Complexes,
    ) -> None:
        """By how much more an ordinary cell resembles its own past than another cell's."""
        pasts = np.stack([before, np.roll(before, 1, axis=0)], axis=1).astype(now.dtype)
        coherences = coherences_under(covariances.whiteners, covariances.group[cells], now, pasts)
        is_ordinary = ~maps.outliers.take(cells) & np.isfinite(coherences).all(axis=1)
        own, other = coherences[is_ordinary].T
        self._lingering.add((own - other) / (1 - 1 / now.shape[1]))

    def _keep(
        self, key: tuple[int, ...], newest: _Past, past: _Past | None, room_bytes: int
    ) -> None:
        if past is not None and past.snapshots.dtype == newest.snapshots.dtype:
            kept = past.ages <= JOINT.lasting_frames  # one frame more, so that one may be missed
            older = past.ages + 1, past.cells, past.prominences, past.snapshots
            peaks = [
                np.concatenate([new, old[kept]]) for new, old in zip(newest[:4], older, strict=True)
            ]
            newest = _Past(*peaks, newest.sample)
        self._blocks[key] = newest
        self.size_bytes += newest.size_bytes
        while self._blocks and self.size_bytes > room_bytes:
            _, oldest = self._blocks.popitem(last=False)
            self.size_bytes -= oldest.size_bytes


def is_along_clutter(whiteners: Complexes, snapshots: Complexes) -> Booleans:
    """Whether whitening takes more from each snapshot than from the clutter as a whole."""
    snapshots = unit_scaled(snapshots)
    after = whitened(whiteners, snapshots)
    before_and_after = np.vecdot(snapshots, snapshots).real, np.vecdot(after, after).real
    along: Booleans = before_and_after[0] > JOINT.clutter_gain * before_and_after[1]
    return along
