"""The θ-MLE detector: a float32 screen of every cell, and a float64 confirmation of a few."""

import os
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from numbers import Real
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from thetamle.core.arrays import Complexes, Floats, Indices, as_snapshots, require_secondary_fits
from thetamle.core.checks import require, require_choice, require_count
from thetamle.core.engines import direct, sdp
from thetamle.core.estimator import EXACT, SCREEN, diagnose, estimate, usable
from thetamle.core.result import TESTED, Result, Skip, Skips, SolveCounts
from thetamle.core.sector import Sector, steering
from thetamle.core.thresholds import fixed_threshold
from thetamle.core.windows import Secondary, Window

ENGINES = ("direct", "sdp")
THRESHOLD_RULES = ("cell", "fixed")

_SCREEN_MARGIN = 2e-3  # twice the screen's promised error
_BLOCK_CELLS = 512  # not tied to the thread count, so that results are not either

Outcome = TypeVar("Outcome")


class Detector:
    """Tests cells for a target anywhere in a sector. It keeps nothing between calls.

    Args:
        sector: where a target may be.
        pfa: the false-alarm probability of one cell.
        engine: "direct", or "sdp" for the paper's semidefinite program.
        threshold: "cell" or "fixed" to derive it from `pfa`, or a number between 0 and 1.
        threads: how many threads share the cells; 0 for one per core.
    """

    def __init__(
        self,
        sector: Sector,
        pfa: float = 1e-3,
        engine: str = "direct",
        threshold: str | float = "cell",
        threads: int = 1,
    ) -> None:
        require(isinstance(sector, Sector), "sector", sector, "must be a Sector")
        require(1e-12 <= pfa <= 0.5, "pfa", pfa, "must be from 1e-12 to 0.5")
        require_choice("engine", engine, ENGINES)
        in_range = isinstance(threshold, Real) and 0 < float(threshold) < 1
        rule = "must be 'cell', 'fixed', or a number between 0 and 1"
        require(in_range or threshold in THRESHOLD_RULES, "threshold", threshold, rule)
        require_count("threads", threads, 0, 1024)
        self.sector, self.pfa, self.engine, self.threshold = sector, pfa, engine, threshold
        self.threads = threads or _usable_cores()
        self._pool = ThreadPoolExecutor(self.threads, "detector") if self.threads > 1 else None

    def test(self, cut: ArrayLike, secondary: ArrayLike) -> Result:
        """Test cells against their own secondary data. cut: (..., N). secondary: (..., K, N)."""
        cuts = as_snapshots(cut, "cut", min_axes=1)
        windows = as_snapshots(secondary, "secondary", min_axes=2)
        require_secondary_fits(cuts, windows)
        return self._detect(cuts, Secondary.given(windows))

    def scan(self, snapshots: ArrayLike, window: Window) -> Result:
        """Test every cell of a frame against its neighbours: (cells, N) or (doppler, cells, N)."""
        require(isinstance(window, Window), "window", window, "must be a Window")
        rule = "must be 1 here, since scan sees one frame; feed the frames to a Stream"
        require(window.frames == 1, "window.frames", window.frames, rule)
        frame = as_snapshots(snapshots, "snapshots", min_axes=2)
        return self._detect(frame, Secondary.from_frames(frame[None], window))

    def _detect(
        self, snapshots: Complexes, secondary: Secondary, starts: Complexes | None = None
    ) -> Result:
        """`starts`, (cells, N, N), has each cell's previous whitener, and is given the new one."""
        *shape, channels = snapshots.shape
        threshold = self._threshold(channels, secondary.offsets.shape[1])
        cells = _Cells(snapshots.reshape(-1, channels), secondary, starts, self.sector, threshold)

        pending = np.flatnonzero(secondary.skipped == TESTED)
        if self.engine == "direct" and len(pending):
            pending = np.concatenate(self._in_blocks(cells.screen, pending))
        confirmed = self._in_blocks(lambda block: cells.confirm(block, self.engine), pending)

        valid = cells.skipped == TESTED
        cells.statistic[~valid] = cells.phase[~valid] = np.nan
        no_whiteners = np.empty((0, channels, channels), np.complex128)
        return Result(
            statistic=cells.statistic.reshape(shape),
            phase=cells.phase.reshape(shape),
            threshold=np.where(valid, threshold, np.nan).reshape(shape),
            snr_db=cells.snr_db.reshape(shape),
            detected=(cells.statistic > threshold).reshape(shape),
            valid=valid.reshape(shape),
            skipped=cells.skipped.reshape(shape),
            _whiteners=np.concatenate([no_whiteners, *(block.whiteners for block in confirmed)]),
            _solves=sum((block.solves for block in confirmed), Counter()),
        )

    def _threshold(self, channels: int, secondary: int) -> float:
        if isinstance(self.threshold, str):
            return fixed_threshold(self.pfa, channels, secondary, self.sector.beta)
        return float(self.threshold)

    def _in_blocks(self, work: Callable[[Indices], Outcome], cells: Indices) -> list[Outcome]:
        blocks = [cells[i : i + _BLOCK_CELLS] for i in range(0, len(cells), _BLOCK_CELLS)]
        if self._pool is None or len(blocks) < 2:
            return [work(block) for block in blocks]
        return list(self._pool.map(work, blocks))


class _Confirmed(NamedTuple):
    whiteners: Complexes  # of the detections
    solves: SolveCounts


class _Cells:
    """The cells of one call. Threads fill in the results of disjoint blocks."""

    def __init__(
        self,
        cuts: Complexes,
        secondary: Secondary,
        starts: Complexes | None,
        sector: Sector,
        threshold: float,
    ) -> None:
        self._cuts, self._secondary, self._starts = cuts, secondary, starts
        self._sector, self._threshold = sector, threshold
        self.statistic, self.phase, self.snr_db = np.full((3, len(cuts)), np.nan)
        self.skipped: Skips = secondary.skipped.copy()

    def screen(self, block: Indices) -> Indices:
        """Work in float32, and return the cells that are not safely below the threshold."""
        starts = None if self._starts is None else self._starts[block]
        estimates = estimate(self._secondary.take(block), SCREEN, starts)
        statistic, phase = direct.maximise(estimates.whiteners, self._cuts[block], self._sector)
        self.statistic[block], self.phase[block] = statistic, phase
        cleared = estimates.sound & (statistic < self._threshold - _SCREEN_MARGIN)
        if self._starts is not None:
            self._starts[block] = estimates.as_starts()
        return block[~cleared]

    def confirm(self, block: Indices, engine: str) -> _Confirmed:
        """Work in float64. Only this decides that a cell is a detection, or cannot be tested."""
        secondary = self._secondary.take(block)
        estimates = estimate(secondary, EXACT)
        skipped = np.where(usable(self._cuts[block]), diagnose(secondary, estimates), Skip.BAD_CUT)
        self.skipped[block] = skipped
        block, whiteners = block[skipped == TESTED], estimates.whiteners[skipped == TESTED]

        solves: SolveCounts = Counter()
        if engine == "sdp":
            statistic, phase = sdp.maximise(whiteners, self._cuts[block], self._sector, solves)
            self.skipped[block[np.isnan(statistic)]] = Skip.SDP_FAILED
        else:
            statistic, phase = direct.maximise(whiteners, self._cuts[block], self._sector)
        self.statistic[block], self.phase[block] = statistic, phase

        hits = statistic > self._threshold
        self.snr_db[block[hits]] = _snr_db(whiteners[hits], statistic[hits], phase[hits])
        return _Confirmed(whiteners[hits], solves)


def _snr_db(whiteners: Complexes, statistic: Floats, phase: Floats) -> Floats:
    """|α|² over the clutter power that is left beside the target: (N−1)·Λ/(1−Λ) / (pᴴM⁻¹p)."""
    channels = whiteners.shape[-1]
    whitened = np.einsum("cij,cj->ci", whiteners, steering(phase, channels))
    gain = (np.abs(whitened) ** 2).sum(axis=1)
    residual = np.maximum(1 - statistic, np.finfo(float).eps)
    snr_db: Floats = 10 * np.log10((channels - 1) * statistic / residual / gain)
    return snr_db


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def compile_kernels() -> None:
    """Compile every kernel, or load it from the cache, so that no frame has to wait for that."""
    window = np.array([[1, 0], [0, 1], [1, 1j]])
    for dtype in (np.complex64, np.complex128):
        for precision in (SCREEN, EXACT):
            whiteners = estimate(Secondary.given(window.astype(dtype)), precision).whiteners
    direct.maximise(whiteners, window[:1], Sector(0.0, 1.0))
