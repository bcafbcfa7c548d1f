"""The detect thread's work under a cluster: it keeps a thread going for each worker."""

from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from functools import partial
from threading import Event

from thetamle.core.processor import Numbering
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.processing.cluster import ClusterError
from thetamle.daemon.processing.remote_streams import RemoteStreams, Worker
from thetamle.daemon.runtime.publishing import ReportPublisher
from thetamle.daemon.transport.backlog import Backlog

_MOST_WORKERS = 4096
_POLL_S, _GRACE_S = 0.5, 2.0
_SURVEY_S = 2.0  # asking the scheduler costs as much processor time as a frame


def dispatch(
    streams: RemoteStreams,
    backlog: Backlog,
    publisher: ReportPublisher,
    ledger: Ledger,
    stopping: Event,
) -> None:
    def feed(worker: Worker) -> None:
        """Take only this worker's frames, so that one that hangs holds up no other."""
        with suppress(ClusterError):
            while not (stopping.is_set() or worker.is_lost):
                arrivals = backlog.get(_POLL_S, lambda topic: streams.worker_of(topic) is worker)
                if arrivals:
                    publisher.answer(arrivals, partial(streams.ask, worker))
                else:
                    streams.exchange(worker, None, Numbering())

    feeders: set[Future[None]] = set()
    with ThreadPoolExecutor(_MOST_WORKERS, "feeder") as pool:
        try:
            while not stopping.is_set():
                feeders |= {pool.submit(feed, worker) for worker in streams.connect()}
                ended, feeders = wait(feeders, timeout=0)
                for each in ended:
                    each.result()  # a fault of the daemon's own must stop it
                while (trouble := streams.trouble) and (arrivals := backlog.get(timeout_s=0)):
                    for arrival in arrivals:
                        ledger.drop("cluster", arrival.topic, trouble)
                publisher.tend()
                stopping.wait(_POLL_S if trouble else _SURVEY_S)
            wait(feeders, _GRACE_S)
        finally:
            streams.close()
