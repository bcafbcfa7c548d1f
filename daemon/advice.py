"""Warnings go to the log of a command, and become Python warnings for users of the library."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_collected: ContextVar[list[str] | None] = ContextVar("advice", default=None)


class RadarWarning(UserWarning):
    """Advice on the settings or the data, or word of something that was lost."""


class Log(logging.LoggerAdapter[logging.Logger]):
    """The logger of any module that `thetamle.Radar` runs."""

    def __init__(self, name: str) -> None:
        super().__init__(logging.getLogger(name))

    def log(self, level: int, msg: object, *args: object, **options: Any) -> None:
        collected = _collected.get()
        if collected is None or level < logging.WARNING:
            self.logger.log(level, msg, *args, **options)
        else:
            collected.append(str(msg) % args if args else str(msg))


@contextmanager
def as_warnings() -> Iterator[None]:
    """Turn what the block logs as warnings into warnings against the caller of its function.

    They are issued when the block ends, so a filter that makes them errors leaves nothing half
    done.
    """
    collected: list[str] = []
    token = _collected.set(collected)
    try:
        yield
    finally:
        _collected.reset(token)
        for text in collected:
            warnings.warn(text, RadarWarning, stacklevel=4)
