"""What SIGINT, SIGTERM and SIGHUP do. One thread waits for them all."""

import os
import signal
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack

from thetamle.daemon import posix

_LAST_CHANCE_S = 10.0
_SAME_REQUEST_S = 1.0  # a terminal and a supervisor may both pass on one Ctrl-C

_callbacks: list[Callable[[], object]] = []
_cleanups: list[Callable[[], object]] = []
_hangups: list[threading.Event] = []


def take_over() -> None:
    """Call before any thread starts. Until `on_stop` is called, a signal ends the process."""
    next_signal = posix.divert_signals()
    threading.Thread(target=_wait, args=[next_signal], name="signals", daemon=True).start()


def on_stop(callback: Callable[[], object]) -> None:
    """Have the first signal call this, in place of any earlier callback. A later signal exits."""
    _callbacks[:] = [callback]


def before_exit(cleanup: Callable[[], object]) -> None:
    """Register a cleanup to run before a signal ends the process.

    It is never removed, so it must be harmless when it is no longer needed.
    """
    _cleanups.append(cleanup)


def exit_at_once(status: int) -> None:
    try:
        with ExitStack() as stack:  # it runs the other cleanups even if one fails
            for cleanup in _cleanups:
                stack.callback(cleanup)
    finally:
        os._exit(status)


def exit_soon(status: int) -> None:
    """Force an exit after a delay, in case the orderly shutdown hangs."""
    timer = threading.Timer(_LAST_CHANCE_S, os._exit, [status])
    timer.daemon = True
    timer.start()


def hangup_event() -> threading.Event:
    """An event that each SIGHUP sets, where it would otherwise end the process."""
    _hangups[:] = [threading.Event()]
    return _hangups[0]


def stop_event() -> threading.Event:
    """An event that the first signal sets."""
    event = threading.Event()
    on_stop(event.set)
    return event


def _next_request_to_stop(next_signal: Callable[[], int]) -> int:
    while (number := next_signal()) == posix.HANGUP:
        if _hangups:
            _hangups[0].set()
        elif signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            exit_at_once(128 + number)
    return number


def _wait(next_signal: Callable[[], int]) -> None:
    number = _next_request_to_stop(next_signal)
    if _callbacks:
        asked_s = time.monotonic()
        _callbacks[0]()
        while time.monotonic() - asked_s < _SAME_REQUEST_S:
            number = _next_request_to_stop(next_signal)
    exit_at_once(128 + number)
