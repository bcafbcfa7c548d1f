"""The Dask client, which finds the workers, opens links to them, and runs `evaluate`'s tasks."""

import asyncio
import logging
import socket
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import dask
from distributed import Client
from distributed.comm.addressing import get_address_host

from thetamle.core.detection.workers import Outcome
from thetamle.daemon.config.schema import Config
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.processing.cluster import ClusterError
from thetamle.daemon.processing.dask_workers import Admissions, Item, build, on_this_build
from thetamle.daemon.processing.hosting import open_port
from thetamle.daemon.transport.link import Link

_POLL_S = 0.1
_LONGEST_CALL_S = 10.0  # the watchdog sees no progress during a call
_LOADING_S = 120.0  # the time that workers get to load their kernels, or to compile them


class Cluster:
    """A Dask client that connects when it is first needed, and again if the scheduler has gone."""

    def __init__(self, config: Config, ledger: Ledger, stopping: threading.Event) -> None:
        self._address, self._timeout_s = config.cluster.scheduler or "", config.cluster.timeout_s
        self._call_s, self._stopping = min(self._timeout_s, _LONGEST_CALL_S), stopping
        self._client: Any = None
        self.admissions = Admissions(ledger, config.tracks.enabled)
        self.polls = 0  # grows during waits, which shows the watchdog that the thread is not stuck
        dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"})
        for name in "distributed", "distributed.client", "tornado.application":
            logging.getLogger(name).setLevel(logging.CRITICAL)  # ClusterError reports the cause

    def workers(self) -> list[str]:
        """The addresses of the workers that are admitted. Raises ClusterError if there are none."""
        self.polls += 1
        with self._blaming_the_cluster():
            return self._await_workers(newly_connected=self._connect())

    def link_to(self, worker: str, is_live: bool) -> Link:
        """A direct connection to a new host of streams, with TLS if the scheduler's has it."""
        self.polls += 1
        has_tls, client = self._address.startswith("tls:"), self._client
        with self._blaming_the_cluster():
            opening = partial(client.run, open_port, has_tls, is_live, workers=[worker])
            ports = client.sync(opening, callback_timeout=self._call_s)
            tls = client.security.get_connection_args("client")["ssl_context"] if has_tls else None
            address = get_address_host(worker), ports[worker]
            connection = socket.create_connection(address, self._call_s)
            connection.settimeout(self._timeout_s)
            return Link(connection, tls, accepted=False)

    def run(self, work: Callable[[Item], Outcome], items: Iterable[Item]) -> Iterator[Outcome]:
        """Submit all items as tasks, and give the results in order. A late one raises."""
        task, where = partial(on_this_build, build(), work), self.workers()
        with self._blaming_the_cluster():
            futures = [self._client.submit(task, item, pure=False, workers=where) for item in items]
            try:
                yield from (future.result(self._timeout_s) for future in futures)
            except TimeoutError:
                cause = f"a worker did not answer within {self._timeout_s:g} s"
                raise TimeoutError(f"{cause}; see cluster.timeout_s") from None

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
        self.admissions.forget_all()
        self._client = Client(self._address, timeout=self._call_s, set_as_default=False)
        return True

    def _await_workers(self, newly_connected: bool) -> list[str]:
        """After connecting, workers get time to load."""
        client, admissions, began_s = self._client, self.admissions, time.monotonic()
        while True:
            present = client.sync(client.scheduler.ncores, callback_timeout=_LONGEST_CALL_S)
            loading, waited_s = admissions.update(client, present), time.monotonic() - began_s
            patient = loading and newly_connected and waited_s < _LOADING_S
            if admissions.admitted and not patient:
                return admissions.admitted
            if self._stopping.is_set() or (waited_s > self._timeout_s and not patient):
                usual = "its workers are not ready" if loading else "it has no workers"
                raise TimeoutError(next(iter(admissions.refusals.values()), usual))
            self.polls += 1
            time.sleep(_POLL_S)

    @contextmanager
    def _blaming_the_cluster(self) -> Iterator[None]:
        """Dask raises errors of many kinds, and passes on those of the workers."""
        try:
            yield
        except (Exception, asyncio.CancelledError) as error:
            cause = " ".join((str(error) or type(error).__name__).split())
            raise ClusterError(f"the cluster at {self._address} failed: {cause:.300}") from None
