"""Gives each stream a worker to live on, sends its frames there, and moves it if that is lost."""

import threading
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from thetamle.core.processor import Numbering
from thetamle.daemon.config.schema import Config
from thetamle.daemon.monitoring.journal import replay
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.processing.answering import Answer, Question
from thetamle.daemon.processing.cluster import ClusterError
from thetamle.daemon.processing.hosting import Reply, Request
from thetamle.daemon.transport.backlog import Arrival
from thetamle.daemon.transport.link import Link
from thetamle.daemon.transport.topics import TopicTable

if TYPE_CHECKING:
    from thetamle.daemon.processing.dask_cluster import Cluster


@dataclass(eq=False)
class Worker:
    """One connection to a worker. A worker that comes back after a loss is a new one."""

    address: str
    link: Link
    config: Config | None = None  # the latest that it was sent
    evicted: list[str] = field(default_factory=list)  # the topics that it has yet to forget
    is_lost: bool = False


@dataclass
class _Place:
    worker: Worker
    numbering: Numbering = field(default_factory=Numbering)  # kept here, so it outlives the worker


class RemoteStreams:
    """One thread calls `connect`. Each worker may have a thread of its own that asks it."""

    def __init__(self, cluster: "Cluster", config: Config, ledger: Ledger, is_live: bool) -> None:
        self._cluster, self._ledger, self._is_live = cluster, ledger, is_live
        self._workers: dict[str, Worker] = {}
        self._places: TopicTable[_Place] = TopicTable(config.limits.streams)
        self._lock = threading.Lock()
        self._latest_failure = "the cluster is not connected yet"
        self.retune(config)

    def retune(self, config: Config) -> None:
        self._config = config
        self._ledger.gauges.expect(config.detector.pfa, config.window.secondary)

    @property
    def trouble(self) -> str | None:
        """Why there is no worker, if there is none."""
        return None if self._working else self._latest_failure

    def connect(self) -> list[Worker]:
        """Connect to the workers that have joined or come back, and return those."""
        for address in self._workers.keys() - {each.address for each in self._working}:
            self._cluster.admissions.check_again(address)
            del self._workers[address]
        joined = {}
        try:
            addresses = self._cluster.workers()
        except ClusterError as error:
            addresses, self._latest_failure = [], str(error)
        for address in sorted({*addresses} - self._workers.keys()):
            try:
                joined[address] = Worker(address, self._cluster.link_to(address, self._is_live))
            except ClusterError as error:
                self._cluster.admissions.check_again(address)
                self._latest_failure = f"{error}, in connecting to {address}"
                self._ledger.incident(
                    "worker_lost", "a worker is out of reach", self._latest_failure
                )
        self._workers |= joined  # all at once, or the first would get every waiting stream
        return [*joined.values()]

    def worker_of(self, topic: str) -> Worker | None:
        """Where the stream lives. If nowhere, it goes to the worker with the fewest active ones."""
        with self._lock:
            place = self._places.get(topic)
            if place and not place.worker.is_lost:
                return place.worker
            worker = self._least_busy()
            if worker and place:
                cause = f"the stream has moved from {place.worker.address} to {worker.address}"
                self._ledger.reset("moved", topic, cause)
                place.worker = worker
            elif worker and (evicted := self._places.put(topic, _Place(worker))):
                evicted.state.worker.evicted.append(evicted.topic)
            return worker

    def ask(self, worker: Worker, question: Question) -> Answer:
        """Raises ClusterError if the worker is lost, and otherwise what a pipeline would."""
        with self._lock:
            place = self._places.get(question.batch[0].topic) or _Place(worker)
        reply = self.exchange(worker, question, place.numbering)
        if isinstance(reply.outcome, Exception):
            raise reply.outcome
        assert reply.outcome
        place.numbering = reply.numbering
        return reply.outcome

    def exchange(self, worker: Worker, question: Question | None, numbering: Numbering) -> Reply:
        if worker.is_lost:
            raise ClusterError(f"the worker {worker.address} is lost")
        config, evicted = self._config, [worker.evicted.pop() for _ in range(len(worker.evicted))]
        news, worker.config = None if config is worker.config else config, config
        try:
            worker.link.send(Request(question, numbering, evicted, news))
            reply: Reply = worker.link.receive()
        except TimeoutError:
            cause = f"it did not answer within cluster.timeout_s = {config.cluster.timeout_s:g}"
            raise self._lose(worker, cause, evicted) from None
        except (OSError, MemoryError) as error:
            raise self._lose(worker, str(error) or repr(error), evicted) from None
        if isinstance(reply.outcome, ClusterError):
            raise self._lose(worker, f"it failed with {reply.outcome}", evicted)
        with self._lock:
            replay(reply.entries, self._ledger)
        return reply

    def run(
        self, arrivals: Iterable[Arrival], needs_cells: bool
    ) -> Iterator[tuple[Arrival, Answer]]:
        """Each frame of a file, with its answer. A frame that is lost raises ClusterError."""
        self.connect()
        for arrival in arrivals:
            if not (worker := self.worker_of(arrival.topic)):
                raise ClusterError(self._latest_failure)
            yield arrival, self.ask(worker, Question([arrival], needs_cells=needs_cells))

    def close(self) -> None:
        """Make the workers forget their streams, and end every wait for an answer."""
        for worker in self._working:
            worker.link.interrupt()

    @property
    def _working(self) -> list[Worker]:
        return [each for each in [*self._workers.values()] if not each.is_lost]

    def _least_busy(self) -> Worker | None:
        silences_s, limit_s = self._places.silences_s(), self._config.input.silence_s
        places = self._places.items()
        active = Counter(place.worker for topic, place in places if silences_s[topic] <= limit_s)
        return min(self._working, key=active.__getitem__, default=None)

    def _lose(self, worker: Worker, cause: str, evicted: list[str]) -> ClusterError:
        worker.link.close()
        with self._lock:
            topics = [topic for topic, place in self._places.items() if place.worker is worker]
            for topic in *topics, *evicted, *worker.evicted:
                self._ledger.gauges.forget(topic)
            self._latest_failure = failure = f"the worker {worker.address} is lost: {cause}"
            event = f"the worker {worker.address} is lost, with {len(topics)} stream(s)"
            self._ledger.incident("worker_lost", event, cause)
            worker.is_lost = True
        return ClusterError(failure)
