"""What runs on a cluster's worker: a thread that holds one daemon's streams, and answers frames."""

import logging
import socket
import ssl
import threading
from contextlib import closing, suppress
from typing import Any, NamedTuple

from thetamle.core.checks import SettingError
from thetamle.core.processor import Numbering
from thetamle.core.windows.history import WindowLimitError
from thetamle.daemon.config.schema import Config
from thetamle.daemon.monitoring.journal import Entry, Journal
from thetamle.daemon.processing.answering import Answer, Answerer, Question
from thetamle.daemon.processing.cluster import ClusterError
from thetamle.daemon.transport.link import Link

_log = logging.getLogger(__name__)

_ACCEPT_S = 30.0


class Request(NamedTuple):
    """Without a question, it only checks that the worker is alive, and fetches its entries."""

    question: Question | None
    numbering: Numbering  # where the stream carries on, if it is new to this worker
    evicted: list[str]  # the topics to forget first
    config: Config | None  # in the first request, and after a reload


class Reply(NamedTuple):
    outcome: Answer | Exception | None
    numbering: Numbering
    entries: list[Entry]


def open_port(has_tls: bool, is_live: bool, dask_worker: Any) -> int:
    """Listen at the worker's address for one connection, and return the port."""
    tls = dask_worker.security.get_listen_args("worker")["ssl_context"] if has_tls else None
    family = socket.AF_INET6 if ":" in dask_worker.ip else socket.AF_INET
    listener = socket.create_server((dask_worker.ip, 0), family=family)
    listener.settimeout(_ACCEPT_S)
    host, port = _Host(dask_worker.state.nthreads, is_live), int(listener.getsockname()[1])
    threading.Thread(target=host.serve, args=(listener, tls), name="streams", daemon=True).start()
    return port


class _Host:
    """The streams last as long as the connection. Unless they are live, no frame goes unwatched."""

    def __init__(self, threads: int, is_live: bool) -> None:
        self._threads, self._is_live = threads, is_live
        self._journal, self._ended = Journal(), threading.Event()
        self._answerer: Answerer | None = None

    def serve(self, listener: socket.socket, tls: ssl.SSLContext | None) -> None:
        try:
            with suppress(OSError):  # the daemon has gone, or has given this worker up
                with listener:
                    connection, _ = listener.accept()
                with closing(Link(connection, tls, accepted=True)) as link:
                    while True:
                        link.send(self._reply_to(link.receive()))
        finally:
            self._ended.set()

    def _reply_to(self, request: Request) -> Reply:
        outcome: Answer | Exception | None
        numbering = request.numbering
        try:
            outcome, numbering = self._do(request)
        except (SettingError, WindowLimitError, MemoryError) as error:
            outcome = error
        except Exception as error:
            _log.exception("the streams of a daemon have failed")
            outcome = ClusterError(repr(error))
        return Reply(outcome, numbering, self._journal.take())

    def _do(self, request: Request) -> tuple[Answer | None, Numbering]:
        if request.config:
            self._configure(request.config)
        assert self._answerer
        question, pipeline = request.question, self._answerer.pipeline
        for topic in request.evicted:
            pipeline.evict(topic)
        if not question:
            return None, request.numbering
        processor = pipeline.processor_of(question.batch[0].topic, question.batch[0].epoch)
        processor.numbering = request.numbering
        answer = self._answerer.answer(question)
        if not self._is_live:
            self._answerer.watch_queue.drain()
            answer = answer._replace(for_printing=answer.reports)
        if not question.needs_cells:
            answer = answer._replace(processed=None)
        return answer, processor.numbering

    def _configure(self, config: Config) -> None:
        if self._answerer:
            self._answerer.pipeline.retune(config)
            return
        self._answerer = Answerer(config, self._journal, self._threads)
        for name, chore in self._answerer.chores.items() if self._is_live else ():
            threading.Thread(target=chore, args=(self._ended,), name=name, daemon=True).start()
