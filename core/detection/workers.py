"""Sharing a job out in blocks, among threads."""

import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Protocol, Self, TypeVar

from thetamle.core.arrays import Indices, Selection
from thetamle.core.kernels.tyler import UNIT_CELLS


class Divisible(Protocol):
    """A job with a row for each cell, any of which can be done apart from the rest."""

    def __len__(self) -> int: ...

    def take(self, cells: Selection, /) -> Self: ...


Outcome = TypeVar("Outcome")
AnyJob = TypeVar("AnyJob", bound=Divisible)

_BLOCK_BYTES = 2**19  # of a block's whiteners, so that they stay in the cache


class Threads:
    """A thread pool in which the caller works too, so no time is lost while the others wake."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._helpers = ThreadPoolExecutor(count - 1, "detector") if count > 1 else None

    def map(
        self, work: Callable[[AnyJob], Outcome], job: AnyJob, blocks: list[Selection]
    ) -> Iterator[Outcome]:
        def do(block: Selection) -> Outcome:
            return work(job.take(block))

        if self._helpers is None or len(blocks) == 1:
            yield from map(do, blocks)
            return
        offered = deque((block, self._helpers.submit(do, block)) for block in blocks)
        begun: deque[Future[Outcome]] = deque()
        try:
            while offered:
                block, future = offered.popleft()
                if future.cancel():  # no helper has taken it
                    future = Future()
                    future.set_result(do(block))
                begun.append(future)
                while begun and (begun[0].done() or not offered):
                    yield begun.popleft().result()
        finally:
            for _, future in offered:
                future.cancel()


def block_size(cells: int, channels: int, workers: int) -> int:
    """Blocks are large, since each has a fixed cost, but several workers get two each. The size
    changes no result."""
    size = _BLOCK_BYTES // (16 * channels**2)
    if workers > 1:
        size = min(cells // (2 * workers), size)
    return max(size // UNIT_CELLS, 1) * UNIT_CELLS


def blocks_of(cells: Indices, size: int) -> list[Selection]:
    """Split ascending cell indices into blocks. One without gaps is a slice, to avoid a copy."""
    blocks = (cells[first : first + size] for first in range(0, len(cells), size))
    return [
        slice(block[0], block[-1] + 1) if block[-1] - block[0] < len(block) else block
        for block in blocks
    ]


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
