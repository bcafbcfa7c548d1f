"""Timeouts and errors for the steps that start the radar."""

import time
from collections.abc import Iterator
from threading import Event

MOCK_CURE = (
    "control.card is on loopback, so this is the mock: run `thetamle simulate --mmwave` with the "
    "same configuration, and with no --fault"
)


class ControlError(OSError):
    def __init__(self, step: str, outcome: str, cure: str) -> None:
        super().__init__(f"{step}: {outcome}. {cure}")


class CancelledError(Exception):
    """The program was asked to stop while it waited."""


def polls(patience_s: float, cancel: Event | None = None) -> Iterator[None]:
    """Yield until the time is up, for a loop that waits briefly in each pass."""
    ends_s = time.monotonic() + patience_s
    while time.monotonic() < ends_s:
        if cancel and cancel.is_set():
            raise CancelledError
        yield
