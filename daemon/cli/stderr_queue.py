"""Standard error for a command that serves a live input, where no write may wait for a reader."""

import atexit
import io
import logging
import os
import queue
import sys
import threading
from typing import TextIO

from thetamle.daemon.cli import signals
from thetamle.daemon.monitoring.metrics import LOG_LINES_LOST, count_of

_log = logging.getLogger(__name__)

_WAITING_WRITES = 1024
_DRAIN_S = 2.0


def install() -> None:
    """Put a queue in front of standard error, for the log, Python's warnings and tracebacks."""
    if sys.stderr:
        sys.stderr = _QueuedStream(sys.stderr)
        atexit.register(drain)
        signals.before_exit(drain)


def drain() -> None:
    """Give the waiting lines a little time to leave, before the process ends."""
    if isinstance(sys.stderr, _QueuedStream):
        sys.stderr.waiting.put(reached := threading.Event())
        reached.wait(_DRAIN_S)


class _QueuedStream(io.TextIOBase):
    """A thread writes the text. Lines that find the queue full, or cannot be written, are lost."""

    def __init__(self, stream: TextIO) -> None:
        # The stream itself is avoided, since Python would need its lock in order to exit.
        self._descriptor, self._encoding = stream.fileno(), stream.encoding
        self.waiting: queue.SimpleQueue[str | threading.Event] = queue.SimpleQueue()
        self._losses_told = 0
        threading.Thread(target=self._serve, name="log", daemon=True).start()

    def write(self, text: str) -> int:
        if self.waiting.qsize() < _WAITING_WRITES:
            self.waiting.put(text)
        else:
            LOG_LINES_LOST.inc(text.count("\n"))
        return len(text)

    def _serve(self) -> None:
        while True:
            item = self.waiting.get()
            if isinstance(item, threading.Event):
                item.set()
            elif self._send(item) and self.waiting.empty():
                self._tell_of_losses()

    def _send(self, text: str) -> bool:
        rest = text.encode(self._encoding, "backslashreplace")
        try:
            while rest:
                rest = rest[os.write(self._descriptor, rest) :]
        except OSError:
            LOG_LINES_LOST.inc(rest.count(b"\n"))
        return not rest

    def _tell_of_losses(self) -> None:
        if untold := count_of(LOG_LINES_LOST) - self._losses_told:
            self._losses_told += untold
            text = "%d line(s) of the log were lost, since standard error did not take them"
            _log.warning(text, untold, extra={"reason": "log_lines_lost", "passing": True})
