"""Sharing a job out in blocks, among threads or whoever else can do them."""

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

_BLOCK_BYTES = 2**19  # of whiteners, to stay in the cache


class ClusterError(ConnectionError):
    """Workers on other machines did not do some work."""


class Workers(Protocol):
    @property
    def count(self) -> int:
        """How many blocks they can work on at once."""

    def map(
        self, work: Callable[[AnyJob], Outcome], job: AnyJob, cells: Indices, size: int, /
    ) -> Iterator[Outcome]:
        """The outcome of each of `blocks_of(cells, size)`, in order."""


class Threads:
    """The caller is one of them, so no time is lost while the others wake."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._helpers = ThreadPoolExecutor(count - 1, "detector") if count > 1 else None

    def map(
        self, work: Callable[[AnyJob], Outcome], job: AnyJob, cells: Indices, size: int
    ) -> Iterator[Outcome]:
        def do(block: Selection) -> Outcome:
            return work(job.take(block))

        blocks = blocks_of(cells, size)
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
    """Large, since each has a fixed cost, but two for each of several workers. Any is exact."""
    most = _BLOCK_BYTES // (16 * channels**2)
    return (
        max(min(cells // (2 * workers) if workers > 1 else most, most) // UNIT_CELLS, 1)
        * UNIT_CELLS
    )


def blocks_of(cells: Indices, size: int) -> list[Selection]:
    """`cells` ascend. A block without gaps is a slice, which copies nothing."""
    blocks = (cells[first : first + size] for first in range(0, len(cells), size))
    return [
        slice(block[0], block[-1] + 1) if block[-1] - block[0] < len(block) else block
        for block in blocks
    ]


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
