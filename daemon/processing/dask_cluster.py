"""Runs blocks of cells on Dask workers. Dask schedules them, and moves a dead worker's tasks."""

import asyncio
import itertools
import logging
import math
import pickle
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import dask
import numpy as np
from distributed import Client, Future

from thetamle.core.arrays import Indices
from thetamle.core.detection.workers import AnyJob, ClusterError, Outcome, Threads, blocks_of
from thetamle.daemon.config.operation import ClusterSettings
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.processing.dask_workers import Admissions, Item, build, on_this_build

_MOST_BLOCKS_IN_A_TASK = 32
_RECOUNT_S, _POLL_S = 1.0, 0.1
_LOADING_S = 120.0  # the time that workers get to load their kernels, or to compile them


class Cluster:
    """A Dask client that connects when it is first needed, and again if the scheduler has gone."""

    def __init__(
        self,
        settings: ClusterSettings,
        ledger: Ledger | None = None,
        stopping: threading.Event | None = None,
    ) -> None:
        self._ledger, self._stopping = ledger or Ledger(), stopping or threading.Event()
        self._address, self._timeout_s = settings.scheduler, settings.timeout_s
        self._client: Any = None
        self._admissions: Admissions | None = None
        self._threads: dict[str, int] = {}
        self._counted_s = -math.inf
        self.polls = 0  # grows during waits, which shows the watchdog that the thread is not stuck
        dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"})
        for name in "distributed", "distributed.client", "tornado.application":
            logging.getLogger(name).setLevel(logging.CRITICAL)  # ClusterError reports the cause
        self.trouble: str | None = None  # why the latest work failed, if it did

    @property
    def count(self) -> int:
        """The number of worker threads. Raises ClusterError if there are none."""
        if time.monotonic() - self._counted_s > _RECOUNT_S:
            was_absent, self._threads = not self._threads, {}
            with self._blaming_the_cluster():
                self._threads = self._await_workers(newly_connected=self._connect())
            self.trouble = None if was_absent else self.trouble
            self._counted_s = time.monotonic()
        return sum(self._threads.values())

    def map(
        self, work: Callable[[AnyJob], Outcome], job: AnyJob, cells: Indices, size: int
    ) -> Iterator[Outcome]:
        blocks = min(math.ceil(len(cells) / size / self.count), _MOST_BLOCKS_IN_A_TASK)
        # Jobs are sent pickled, since Dask would otherwise search each one for nested tasks.
        parts = (pickle.dumps(job.take(part)) for part in blocks_of(cells, blocks * size))
        return itertools.chain.from_iterable(self.run(partial(_do_blocks, work, size), parts))

    def run(self, work: Callable[[Item], Outcome], items: Iterable[Item]) -> Iterator[Outcome]:
        """Submit all items now, and give the results in order. A late one raises ClusterError."""
        assert self.count
        task, where = partial(on_this_build, build(), work), list(self._threads)
        with self._blaming_the_cluster():
            futures = [self._client.submit(task, item, pure=False, workers=where) for item in items]
        return self._results_of(futures)

    def _results_of(self, futures: list[Future]) -> Iterator[Any]:
        with self._blaming_the_cluster():
            try:
                yield from (self._result_of(future, self._timeout_s) for future in futures)
                self.trouble = None
            finally:
                for future in futures:
                    future.release()

    def close(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            with suppress(Exception):
                client.close(timeout=1)

    def _connect(self) -> bool:
        """Connect if necessary, and return whether a new connection was made."""
        if self._client is not None and self._client.status == "running":
            return False
        self.close()
        self.polls += 1
        self._client = Client(self._address, timeout=min(self._timeout_s, 10), set_as_default=False)
        self._admissions = Admissions(self._client, self._ledger)
        return True

    def _await_workers(self, newly_connected: bool) -> dict[str, int]:
        """Each admitted worker's thread count. After connecting, workers get time to load."""
        client, admissions, began_s = self._client, self._admissions, time.monotonic()
        assert admissions
        while True:
            threads = client.sync(client.scheduler.ncores, callback_timeout=_RECOUNT_S * 10)
            loading, waited_s = admissions.update(threads), time.monotonic() - began_s
            patient = loading and newly_connected and waited_s < _LOADING_S
            if admissions.admitted and not patient:
                return {worker: threads[worker] for worker in admissions.admitted}
            if self._stopping.is_set() or (waited_s > self._timeout_s and not patient):
                usual = "its workers are not ready" if loading else "it has no workers"
                raise TimeoutError(next(iter(admissions.refusals.values()), usual))
            self.polls += 1
            time.sleep(_POLL_S)

    def _result_of(self, future: Any, limit_s: float) -> Any:
        give_up_s = time.monotonic() + limit_s
        while time.monotonic() < give_up_s:
            self.polls += 1
            with suppress(TimeoutError):
                return future.result(timeout=max(_POLL_S, min(give_up_s - time.monotonic(), 5)))
            if self._stopping.is_set():
                raise InterruptedError("the daemon stopped while it waited")
        raise TimeoutError(f"a worker did not answer within {limit_s:g} s; see cluster.timeout_s")

    @contextmanager
    def _blaming_the_cluster(self) -> Iterator[None]:
        """Dask raises errors of many kinds, and passes on those of the workers."""
        try:
            yield
        except (Exception, asyncio.CancelledError) as error:
            self._counted_s = -math.inf
            if self._admissions:
                self._admissions.recheck_all()
            cause = " ".join((str(error) or type(error).__name__).split())
            self.trouble = f"the cluster at {self._address} failed: {cause:.300}"
            raise ClusterError(self.trouble) from None


def _do_blocks(work: Callable[[AnyJob], Outcome], size: int, pickled: bytes) -> list[Outcome]:
    job: AnyJob = pickle.loads(pickled)
    return list(Threads(1).map(work, job, np.arange(len(job)), size))
