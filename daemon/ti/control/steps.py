"""How a step of the start waits, and how it fails."""

import time
from collections.abc import Iterator
from threading import Event


class ControlError(OSError):
    def __init__(self, step: str, outcome: str, cure: str) -> None:
        super().__init__(f"{step}: {outcome}. {cure}")


class CancelledError(Exception):
    """The program was asked to stop while it waited."""


def polls(patience_s: float, cancel: Event | None = None) -> Iterator[None]:
    """For a loop that waits a little in each turn."""
    ends_s = time.monotonic() + patience_s
    while time.monotonic() < ends_s:
        if cancel and cancel.is_set():
            raise CancelledError
        yield
