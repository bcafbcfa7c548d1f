"""Running a job's passes in blocks, on threads or on a cluster."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from thetamle.core.arrays import Booleans, Selection
from thetamle.core.detection.jobs import Job, Refined, Screened
from thetamle.core.detection.sieve import SectorThreshold, Sifted, sift
from thetamle.core.detection.workers import AnyJob, Outcome, Threads, Workers, block_size, blocks_of
from thetamle.core.kernels.tyler import UNIT_CELLS

_SDP_BLOCK_CELLS, _FEW_CELLS = 16, 4 * UNIT_CELLS


class Passes:
    def __init__(self, threads: int, cluster: Workers | None = None) -> None:
        self._threads = Threads(threads)
        self._workers = cluster or self._threads
        self.blocks_done = 0
        """A watchdog reads this count to see that a long frame is making progress."""

    def run(
        self,
        work: Callable[[AnyJob], Outcome],
        job: AnyJob,
        cells: Booleans,
        channels: int,
        engine: str = "direct",
    ) -> Iterator[tuple[Selection, Outcome]]:
        """Do `work` on these cells of the job, and give each block with its outcome."""
        if engine == "sdp":
            return self._in_blocks(self._workers, work, job, cells, _SDP_BLOCK_CELLS)
        workers = self._workers_for(cells)
        size = block_size(int(np.count_nonzero(cells)), channels, workers.count)
        return self._in_blocks(workers, work, job, cells, size)

    def screen(
        self, job: Job, cells: Booleans, with_lengths: bool
    ) -> Iterator[tuple[Selection, Screened]]:
        work = partial(Job.screen, with_lengths=with_lengths)
        return self.run(work, job, cells, job.aperture.channels)

    def sift(
        self, job: Job, cells: Booleans, sector_thresholds: Sequence[SectorThreshold]
    ) -> Iterator[tuple[Selection, Sifted]]:
        size = block_size(int(np.count_nonzero(cells)), job.aperture.channels, self._workers.count)
        work = partial(sift, sector_thresholds=sector_thresholds)
        return self._in_blocks(self._workers, work, job, cells, size)

    def refine(
        self, job: Job, cells: Booleans, engine: str = "direct"
    ) -> Iterator[tuple[Selection, Refined]]:
        work = partial(Job.refine, engine=engine)
        return self.run(work, job, cells, job.aperture.channels, engine)

    def _workers_for(self, cells: Booleans) -> Workers:
        """A small part of a frame is not worth a trip to another machine."""
        is_small = np.count_nonzero(cells) <= min(_FEW_CELLS, len(cells) - 1)
        # Reading a cluster's count raises if it has no workers, even for a small part.
        return self._threads if self._workers.count and is_small else self._workers

    def _in_blocks(
        self,
        workers: Workers,
        work: Callable[[AnyJob], Outcome],
        job: AnyJob,
        wanted: Booleans,
        size: int,
    ) -> Iterator[tuple[Selection, Outcome]]:
        """A cluster starts on the blocks at once. Threads wait until the outcomes are read."""
        cells = np.flatnonzero(wanted)
        if not len(cells):
            return iter(())
        outcomes = workers.map(work, job, cells, size)
        return self._counted(zip(blocks_of(cells, size), outcomes, strict=True))

    def _counted(self, outcomes: Iterator[Outcome]) -> Iterator[Outcome]:
        for each in outcomes:
            self.blocks_done += 1
            yield each
