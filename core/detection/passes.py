"""Running a job's passes in blocks, on threads or on a cluster."""

from collections.abc import Callable, Iterator

import numpy as np

from thetamle.core.arrays import Booleans, Selection
from thetamle.core.detection.workers import AnyJob, Outcome, Threads, Workers, block_size, blocks_of
from thetamle.core.kernels.tyler import UNIT_CELLS

_FEW_CELLS = 4 * UNIT_CELLS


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
        wanted: Booleans,
        channels: int,
    ) -> Iterator[tuple[Selection, Outcome]]:
        """Do `work` on the wanted cells of the job, and give each block with its outcome.

        A cluster starts on the blocks at once. Threads wait until the outcomes are read.
        """
        cells = np.flatnonzero(wanted)
        workers = self._workers_for(len(cells), len(wanted))
        size = block_size(len(cells), channels, workers.count)
        if not len(cells):
            return iter(())
        outcomes = workers.map(work, job, cells, size)
        return self._counted(zip(blocks_of(cells, size), outcomes, strict=True))

    def _workers_for(self, cells: int, frame_cells: int) -> Workers:
        """A small part of a frame is not worth a trip to another machine."""
        is_small = cells <= _FEW_CELLS and cells < frame_cells
        # Reading a cluster's count raises if it has no workers, even for a small part.
        return self._threads if self._workers.count and is_small else self._workers

    def _counted(self, outcomes: Iterator[Outcome]) -> Iterator[Outcome]:
        for each in outcomes:
            self.blocks_done += 1
            yield each
