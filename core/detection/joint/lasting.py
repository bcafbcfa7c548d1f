"""Tests whether plain peaks, those that an ordered-statistic CFAR sees, keep their direction.

A spike of clutter can be as strong as an echo, and can even stay in place, but its speckle is new
in each frame. The test needs no calibration and no geometry, and it uses no learned tail.
"""

import math
from collections import OrderedDict
from typing import NamedTuple

import numpy as np

from thetamle.core.arrays import Booleans, Complexes, Floats, Indices, as_inputs
from thetamle.core.constants import JOINT
from thetamle.core.detection.joint.clutter_model import RunningMean
from thetamle.core.detection.joint.covariances import Covariances, coherences_under
from thetamle.core.detection.joint.ridges import is_along_clutter
from thetamle.core.detection.joint.tiles import sample_of
from thetamle.core.kernels.peaks import path_chances, prominent_peaks

_SAMPLED_CELLS = 128
_MOST_BYTES = 2**24  # of one stream's history, however many blocks of range it has
_SHARE_OF_PFA = 0.5  # this test's share, which only the heaviest tail uses in full


class PlainPeaks(NamedTuple):
    """Each array has a row for each peak."""

    cells: Indices
    prominences: Floats  # the peak's power over the upper quartile of its range neighbours
    along_clutter: Booleans
    repeat_chances: Floats  # the probability that clutter repeats its direction so well

    @classmethod
    def none(cls) -> "PlainPeaks":
        return cls(np.zeros(0, np.int64), np.zeros(0), np.zeros(0, bool), np.zeros(0))

    def take(self, rows: Indices | Booleans) -> "PlainPeaks":
        return PlainPeaks._make(each[rows] for each in self)

    def p_values(self, direction_chances: Floats) -> Floats:
        """Power and direction are independent in clutter, so Fisher's rule joins their chances."""
        plain = 10 ** (JOINT.plain_db / 10)
        product = (self.prominences / plain) ** -JOINT.heaviest_tail_index * direction_chances
        product = np.maximum(product, np.finfo(float).tiny)
        plain_share = 0.25 * plain**-JOINT.heaviest_tail_index  # bounds the share of plain cells
        p_values: Floats = plain_share * product * (1 - np.log(product)) / _SHARE_OF_PFA
        return p_values


class _PastPeaks(NamedTuple):
    ages: Indices  # 1 for the last frame's
    cells: Indices
    prominences: Floats
    snapshots: Complexes

    def after(self, newest: "_PastPeaks") -> "_PastPeaks":
        kept = self.ages < JOINT.remembered_frames
        older = self._replace(ages=self.ages + 1)
        columns = zip(newest, older, strict=True)
        return _PastPeaks._make(np.concatenate([new, old[kept]]) for new, old in columns)


class _Past(NamedTuple):
    """The history of one block of range cells."""

    peaks: _PastPeaks
    sample: Complexes  # (sampled cells, N), from the last frame

    @property
    def size_bytes(self) -> int:
        return self.sample.nbytes + sum(each.nbytes for each in self.peaks)


class PeakHistory:
    def __init__(self) -> None:
        self._blocks: OrderedDict[tuple[object, ...], _Past] = OrderedDict()
        self.lingering = RunningMean()  # the speckle's squared correlation between frames
        self._lingering_cells, self._lingering_samples = np.zeros(0, np.int64), np.zeros(0)
        self.size_bytes = 0

    def follow(
        self,
        cube: Complexes,
        taps: int,
        covariances: Covariances,
        scale: float,
        block: tuple[int, int],
    ) -> PlainPeaks:
        """Find the plain peaks, and follow each back in time. Call `learn_lingering` next.

        cube: (Doppler bins, range cells, N). `scale` brings its amplitudes near 1. `block` holds
        the frame's first cell, and the bytes that the history may use. CFAR sees the first tap.
        """
        first_cell, room_bytes = block
        key, snapshots = (first_cell, cube.shape, cube.dtype), cube.reshape(-1, cube.shape[2])
        plain, faded = 10 ** (JOINT.plain_db / 10), 10 ** (JOINT.plain_db / 20)
        count = min(JOINT.cfar_cells, cube.shape[1] // 2)
        cube, first_tap = as_inputs(cube, cube[..., : cube.shape[2] // taps])
        cells, prominences = prominent_peaks(first_tap, scale, count, JOINT.cfar_guard_cells, faded)
        sampled = sample_of(len(snapshots), _SAMPLED_CELLS)
        remembered = _PastPeaks(np.ones_like(cells), cells, prominences, snapshots[cells])

        cells, prominences = cells[prominences > plain], prominences[prominences > plain]
        along = is_along_clutter(cube, covariances, cells)
        peaks = PlainPeaks(cells, prominences, along, np.ones(len(cells)))
        self._lingering_cells, self._lingering_samples = sampled[:0], np.zeros(0)
        past = self._blocks.pop(key, None)
        if past is not None:
            self.size_bytes -= past.size_bytes
            self._sample_lingering(covariances, sampled, snapshots[sampled], past.sample)
            if len(cells) and len(past.peaks.cells):
                chances = self._repeat_chances(cube, covariances, peaks, past.peaks)
                peaks = peaks._replace(repeat_chances=chances)
            remembered = past.peaks.after(remembered)
        self._keep(key, _Past(remembered, snapshots[sampled]), min(room_bytes, _MOST_BYTES))
        return peaks

    def learn_lingering(self, clutter: Booleans) -> None:
        """Learn how much speckle persists between frames. Only the cells marked in `clutter`,
        (cells,), count, since an echo's skirt persists too."""
        samples = self._lingering_samples
        self.lingering.add(samples[clutter[self._lingering_cells] & np.isfinite(samples)])

    def _sample_lingering(
        self, covariances: Covariances, cells: Indices, now: Complexes, before: Complexes
    ) -> None:
        """Measure how much more each cell resembles its own past than another cell's past."""
        pasts = np.stack([before, np.roll(before, 1, axis=0)], axis=1)
        own, other = coherences_under(covariances.whiteners, covariances.group[cells], now, pasts).T
        self._lingering_cells = cells
        self._lingering_samples = (own - other) / (1 - 1 / now.shape[1])

    def _repeat_chances(
        self, cube: Complexes, covariances: Covariances, peaks: PlainPeaks, past: _PastPeaks
    ) -> Floats:
        # Clutter from one direction repeats its direction too, so its spikes must have been plain.
        least_prominences = np.where(peaks.along_clutter, 10 ** (JOINT.plain_db / 10), 0)
        lingering = min(math.sqrt(self.lingering.value), JOINT.most_lingering)
        frame = as_inputs(cube, covariances.whiteners, covariances.group, peaks.cells)
        limits = JOINT.fastest_cells_per_frame, lingering
        return path_chances(*frame, least_prominences, (*past,), limits)

    def _keep(self, key: tuple[object, ...], past: _Past, room_bytes: int) -> None:
        self._blocks[key] = past
        self.size_bytes += past.size_bytes
        while self._blocks and self.size_bytes > room_bytes:
            _, oldest = self._blocks.popitem(last=False)
            self.size_bytes -= oldest.size_bytes
