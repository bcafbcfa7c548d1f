"""Running a job's passes in blocks, on threads."""

from collections.abc import Callable, Iterator

import numpy as np

from thetamle.core.arrays import Booleans, Selection
from thetamle.core.detection.workers import AnyJob, Outcome, Threads, block_size, blocks_of


class Passes:
    def __init__(self, threads: int) -> None:
        self._threads = Threads(threads)
        self.blocks_done = 0
        """A watchdog reads this count to see that a long frame is making progress."""

    def __reduce__(self) -> tuple[object, ...]:
        """A result refers to its passes, and a cluster's worker cannot send its threads along."""
        return Passes, (1,)

    def run(
        self,
        work: Callable[[AnyJob], Outcome],
        job: AnyJob,
        wanted: Booleans,
        channels: int,
    ) -> Iterator[tuple[Selection, Outcome]]:
        """Do `work` on the wanted cells of the job, and give each block with its outcome."""
        cells = np.flatnonzero(wanted)
        size = block_size(len(cells), channels, self._threads.count)
        blocks = blocks_of(cells, size)
        for done in zip(blocks, self._threads.map(work, job, blocks), strict=True):
            self.blocks_done += 1
            yield done
