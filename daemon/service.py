"""The daemon itself: its sockets, its threads, and their start and stop."""

import logging
import math
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Self

from thetamle.core.checks import SettingError
from thetamle.core.detector import compile_kernels
from thetamle.core.messages import encode_report
from thetamle.core.stream import WindowLimitError
from thetamle.daemon.audit import Auditor
from thetamle.daemon.config.schema import Config
from thetamle.daemon.inputs import listen, open_source
from thetamle.daemon.ledger import Ledger
from thetamle.daemon.pipeline import Pipeline
from thetamle.daemon.transport.backlog import Arrival, Backlog
from thetamle.daemon.transport.intake import Intake
from thetamle.daemon.transport.sockets import Outlet, blaming
from thetamle.daemon.web import WebServer

_log = logging.getLogger(__name__)

_POLL_S = 0.1


class Service:
    """Making one opens its ports. `start` makes it ready, and leaving its `with` block stops it."""

    def __init__(self, config: Config) -> None:
        self.stopping = threading.Event()
        """Set it to ask for a stop. A thread that fails sets it, and `failed`, too."""
        self.failed = False
        self.ledger = Ledger()
        self._metrics = self.ledger.metrics
        self._pipeline = Pipeline(config, self.ledger)
        self._backlog = Backlog(config.input.queue_bytes)
        self._waits_for_room = config.input.overload == "wait"
        self._metrics.queue_bytes.set_function(lambda: self._backlog.size_bytes)
        share = config.detector.audit_cpu_share if config.detector.engine == "direct" else 0
        sectors = list(config.build_sectors().values())
        self._auditor = Auditor(sectors, share, self.ledger) if share else None
        self._threads: list[threading.Thread] = []

        with ExitStack() as opened:
            with blaming("http.listen"):
                checks = (lambda: not self.failed), self._is_ready
                web = WebServer(config.http.listen, self._metrics.registry, *checks)
                self.url = opened.enter_context(web).url
            with blaming("output.endpoint"):
                self.output = opened.enter_context(
                    Outlet(config.output.endpoint, config.output.bind)
                )
            self.input = opened.enter_context(closing(open_source(config)))
            self._opened = opened.pop_all()

    def start(self) -> None:
        compile_kernels()
        self._spawn("receive", self._receive)
        self._spawn("detect", self._detect)
        if auditor := self._auditor:
            self._spawn("audit", lambda: auditor.run(self.stopping))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """Finish the frame in hand, and count the waiting ones as dropped."""
        self.stopping.set()
        for thread in self._threads:
            thread.join()
        while (left := self._backlog.get(timeout_s=0)) is not None:
            self.ledger.drop("shutdown", left.topic, "the daemon is stopping")
        self._opened.close()

    def _is_ready(self) -> bool:
        return bool(self._threads) and not self.stopping.is_set()

    def _spawn(self, name: str, work: Callable[[], None]) -> None:
        def guarded() -> None:
            try:
                work()
            except BaseException:
                _log.exception("the %s thread failed, so the daemon stops", name)
                self.failed = True
                self.stopping.set()

        thread = threading.Thread(target=guarded, name=name)
        thread.start()
        self._threads.append(thread)

    def _receive(self) -> None:
        for arrival in Intake(self.ledger).admit(listen(self.input, math.inf, self.stopping)):
            self._enqueue(arrival)

    def _enqueue(self, arrival: Arrival) -> None:
        while self._waits_for_room and not self._backlog.wait_for_room(arrival, _POLL_S):
            if self.stopping.is_set():
                self.ledger.drop("shutdown", arrival.topic, "the daemon is stopping")
                return
        for lost in self._backlog.put(arrival):
            self.ledger.drop("overload", lost.topic, "frames come faster than they are processed")

    def _detect(self) -> None:
        while not self.stopping.is_set():
            if (arrival := self._backlog.get(_POLL_S)) is not None:
                self._answer(arrival)

    def _answer(self, arrival: Arrival) -> None:
        topic, stages = arrival.topic, self._metrics.stage_seconds
        stages["queue"].observe(time.monotonic() - arrival.received_s)
        try:
            report, result, cells, _ = self._pipeline.process(topic, arrival.frame, arrival.epoch)
        except SettingError as error:
            self.ledger.drop("unsupported", topic, str(error))
            return
        except WindowLimitError as error:
            self.ledger.drop("limit", topic, str(error))
            return
        # Counted first, so that whoever has the report finds it in the metrics.
        self._metrics.frames_processed.inc()
        with stages["publish"].time():
            self.output.send(topic, encode_report(report))
        self._metrics.frame_latency_seconds.observe(time.monotonic() - arrival.received_s)
        if self._auditor:
            self._auditor.offer(topic, cells, result)
