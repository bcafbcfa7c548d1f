"""The daemon itself: its sockets, its threads, and their start and stop."""

import functools
import logging
import math
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Self

from thetamle.core.warm_up import Needs, compile_kernels
from thetamle.daemon import posix
from thetamle.daemon.config.schema import Config
from thetamle.daemon.console import Console
from thetamle.daemon.console.routes import Routes
from thetamle.daemon.inputs import open_source
from thetamle.daemon.inputs.intake import Intake
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.outputs.clouds import live_clouds
from thetamle.daemon.processing.answering import Answerer
from thetamle.daemon.processing.cluster import ClusterError, open_cluster
from thetamle.daemon.processing.remote_streams import RemoteStreams
from thetamle.daemon.runtime.dispatching import dispatch
from thetamle.daemon.runtime.http_server import WebServer
from thetamle.daemon.runtime.publishing import ReportPublisher
from thetamle.daemon.runtime.supervisor import Supervisor
from thetamle.daemon.transport.addresses import blaming
from thetamle.daemon.transport.backlog import BATCH_FRAMES, Arrival, Backlog
from thetamle.daemon.transport.sockets import Outlet

_log = logging.getLogger(__name__)

# A batch's reports are sent at once, and ZeroMQ frees room only half a queue at a time.
_QUEUE_REPORTS = 4 * BATCH_FRAMES
_POLL_S = 0.1


class Service:
    """Creating a service opens its ports. `start` makes it ready, and leaving `with` stops it."""

    def __init__(self, config: Config) -> None:
        link = config.input
        self.ledger, self._opened = Ledger(), ExitStack()
        self._metrics, self._supervisor = self.ledger.metrics, Supervisor(self.ledger)
        self.stopping = self._supervisor.stopping
        """Set this to ask for a stop. A thread that fails sets both this and `failed`."""
        self._cluster = self._opened.enter_context(open_cluster(config, self.ledger, self.stopping))
        self._local = Answerer(config, self.ledger)  # which stays idle under a cluster
        self._remote = None
        if self._cluster:
            self._remote = RemoteStreams(self._cluster, config, self.ledger, is_live=True)
        self._intake = Intake(self.ledger, config.limits, link.silence_s)
        self._waits_for_room = link.overload == "wait"
        self._kernel_needs = config.kernel_needs
        patience_s = math.inf if self._waits_for_room else link.max_wait_s
        self._backlog = Backlog(link.queue_bytes, self._count_overload, patience_s)
        self._metrics.queue_bytes.set_function(lambda: self._backlog.size_bytes)
        silences_s = self._intake.positions.silences_s
        self._metrics.streams_active.set_function(
            lambda: sum(each <= link.silence_s for each in silences_s().values())
        )
        self.console = Console(config, self._metrics, silences_s)
        self._started = False
        self._receive_loops = self._detect_loops = 0
        self._open_ports(config)
        self._publisher = ReportPublisher(self.output, self.ledger, self.console, self._clouds)
        self._silence = _Silence(self.input.endpoint, link.silence_s, self.ledger)

    @property
    def failed(self) -> bool:
        return self._supervisor.failed

    def start(self, load_kernels: Callable[[Needs], None] = compile_kernels) -> None:
        # Receiving comes first, since ZeroMQ's own queue has no limit in bytes.
        self._supervisor.spawn("receive", self._receive, lambda: self._receive_loops)
        load_kernels(self._kernel_needs)
        if self._cluster:
            try:
                _log.info("the cluster has %d worker(s)", len(self._cluster.workers()))
            except ClusterError as error:
                _log.warning("frames are dropped until the cluster works: %s", error)
        self._silence.last_frame_s = time.monotonic()
        self._supervisor.spawn("detect", self._detect, self._detect_progress)
        for name, chore in () if self._remote else self._local.chores.items():
            self._supervisor.spawn(name, functools.partial(chore, self.stopping))
        self._supervisor.watch(self._on_tick)
        self._started = True

    def retune(self, config: Config) -> None:
        """Use this configuration's sectors and `pfa` from the next frame on."""
        (self._remote or self._local.pipeline).retune(config)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """Finish the frame in hand, and count the waiting ones as dropped."""
        if not self._supervisor.join():
            return  # a hung thread may be using a socket, and closing that could hang too
        self._local.watch_queue.drain()
        while left := self._backlog.get(timeout_s=0):
            for arrival in left:
                self._count_shutdown(arrival)
        self._opened.close()

    def _open_ports(self, config: Config) -> None:
        output, ended = config.output, self.ledger.connection_ended
        with ExitStack() as opened:
            self._clouds = live_clouds(config, self.ledger) if config.ros.enabled else None
            if self._clouds:
                opened.callback(self._clouds.sink.close)
            with blaming("http.listen"):
                checks = {"/healthz": self._why_unhealthy, "/readyz": self._why_not_ready}
                routes, catch_up = Routes(self.console), self._local.watch_queue.catch_up
                web = WebServer(config.http, self.ledger, checks, routes, catch_up)
                self.url = opened.enter_context(closing(web)).url
            with blaming("output.endpoint"):
                keys = config.security.for_output
                outlet = Outlet(
                    output.endpoint,
                    output.bind,
                    _QUEUE_REPORTS,
                    queue_bytes=output.queue_bytes,
                    keys=keys,
                )
                self.output = opened.enter_context(outlet)
                self.output.on_ended = functools.partial(ended, "output")
            prompt = not self._waits_for_room
            source = open_source(config, functools.partial(ended, "input"), prompt)
            self.input = opened.enter_context(closing(source))
            self._opened.enter_context(opened.pop_all())
        self._supervisor.guard("http", web.serve)

    def _why_unhealthy(self) -> str | None:
        return "failed" if self.failed else None

    def _why_not_ready(self) -> str | None:
        if not self._started or self.stopping.is_set():
            return "not ready"
        if self._remote and (trouble := self._remote.trouble):
            return trouble
        return f"no frame for {self._silence.age_s:.0f} s" if self._silence.too_long else None

    def _detect_progress(self) -> object:
        waits = self._cluster.polls if self._cluster else 0
        return self._detect_loops, self._local.pipeline.passes.blocks_done, waits

    def _on_tick(self, progressing: bool) -> None:
        if progressing:
            posix.notify_systemd("WATCHDOG=1")
        self._silence.report_change()

    def _receive(self) -> None:
        while not self.stopping.is_set():
            self._receive_loops += 1
            self._enqueue(self._intake.admit(self.input.read(_POLL_S)))
        self._enqueue(self._intake.admit(self.input.finish()))

    def _enqueue(self, arrivals: list[Arrival]) -> None:
        if not arrivals:
            return
        self._silence.last_frame_s = arrivals[-1].received_s
        if not self._waits_for_room:
            self._backlog.put(arrivals)
            return
        for arrival in arrivals:
            if self._wait_for_room(arrival):
                self._backlog.put([arrival])
            else:
                self._count_shutdown(arrival)

    def _wait_for_room(self, arrival: Arrival) -> bool:
        while not self._backlog.wait_for_room(arrival, 0 if self.stopping.is_set() else _POLL_S):
            if self.stopping.is_set():
                return False
            self._receive_loops += 1
            self._silence.last_frame_s = time.monotonic()  # the delay is not the front end's
        return True

    def _count_overload(self, lost: Arrival) -> None:
        if self._remote and (trouble := self._remote.trouble):
            self.ledger.drop("cluster", lost.topic, trouble)
        else:
            self.ledger.drop("overload", lost.topic, "frames come faster than they are processed")

    def _count_shutdown(self, lost: Arrival) -> None:
        self.ledger.drop("shutdown", lost.topic, "the daemon is stopping")

    def _detect(self) -> None:
        if self._remote:
            dispatch(self._remote, self._backlog, self._publisher, self.ledger, self.stopping)
        while not self.stopping.is_set():
            self._detect_loops += 1
            if arrivals := self._backlog.get(_POLL_S):
                self._publisher.answer(arrivals, self._local.answer)
            else:
                self._publisher.tend()


class _Silence:
    """Warns when no frame has come for `limit_s`, counted at first from the daemon's start."""

    def __init__(self, endpoint: str, limit_s: float, ledger: Ledger) -> None:
        self._endpoint, self._limit_s, self._ledger = endpoint, limit_s, ledger
        self._reported = False
        self.last_frame_s = time.monotonic()
        ledger.metrics.data_age_seconds.set_function(lambda: self.age_s)

    @property
    def age_s(self) -> float:
        return time.monotonic() - self.last_frame_s

    @property
    def too_long(self) -> bool:
        return self.age_s > self._limit_s

    def report_change(self) -> None:
        if self.too_long == self._reported:
            return
        self._reported = not self._reported
        if self._reported:
            cause = f"no frame from {self._endpoint} for {self._limit_s:g} s; is the front end up?"
            self._ledger.incident("silence", "the input is silent", cause)
        else:
            cause = f"frames come from {self._endpoint}"
            self._ledger.relief("silence", "the input is back", cause)
