"""Watches the daemon's threads. If one dies or hangs, the daemon stops and reports failure."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

from thetamle.daemon.monitoring.losses import Ledger

TICK_S = 0.25
STALL_TICKS = 240  # ticks and not seconds, so that a suspended machine is not taken for a hang

_GRACE_S = 5.0


@dataclass
class _Worker:
    thread: threading.Thread
    progress: Callable[[], object] | None
    last_seen: object = None
    idle_ticks: int = 0


class Supervisor:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._workers: list[_Worker] = []
        self._joined = threading.Event()
        self.stopping = threading.Event()
        self.failed = False

    def spawn(
        self, name: str, work: Callable[[], None], progress: Callable[[], object] | None = None
    ) -> None:
        """Start `work`. It must run until `stopping` is set, and keep `progress()` changing."""
        self._workers.append(_Worker(self.guard(name, work), progress))

    def watch(self, on_tick: Callable[[bool], None]) -> None:
        """Start checking progress. `on_tick` is told whether every thread has made some."""

        def check() -> None:
            while not self._joined.wait(TICK_S):
                moved = [self._has_moved(worker) for worker in self._workers]
                on_tick(all(moved) and not self.failed)

        self.guard("supervise", check)

    def join(self) -> bool:
        """Stop the threads. Returns False if, after a failure, one of them would not end."""
        self.stopping.set()
        give_up_s = time.monotonic() + _GRACE_S
        for worker in self._workers:
            while worker.thread.is_alive() and not (self.failed and time.monotonic() > give_up_s):
                worker.thread.join(TICK_S)
        self._joined.set()
        return not any(worker.thread.is_alive() for worker in self._workers)

    def guard(self, name: str, work: Callable[[], None]) -> threading.Thread:
        """Start a thread whose death fails the daemon, and which `join` does not wait for."""

        def guarded() -> None:
            try:
                work()
                if not self.stopping.is_set():
                    raise RuntimeError("it ended early")
            except BaseException as error:
                self._fail("thread_failed", f"the {name} thread failed", repr(error), error)

        thread = threading.Thread(target=guarded, name=name, daemon=True)
        thread.start()
        return thread

    def _has_moved(self, worker: _Worker) -> bool:
        if worker.progress is None or not worker.thread.is_alive():
            return True
        before, worker.last_seen = worker.last_seen, worker.progress()
        worker.idle_ticks = 0 if worker.last_seen != before else worker.idle_ticks + 1
        if worker.idle_ticks == STALL_TICKS:
            cause = f"it has made no progress for {STALL_TICKS * TICK_S:g} s"
            self._fail("thread_hung", f"the {worker.thread.name} thread hangs", cause)
        return not worker.idle_ticks

    def _fail(
        self, reason: str, event: str, cause: str, error: BaseException | None = None
    ) -> None:
        self.failed = True
        self.stopping.set()
        self._ledger.failure(reason, f"{event}, so the daemon stops", cause, error)
