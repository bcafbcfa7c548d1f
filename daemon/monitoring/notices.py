"""Keeps the log's warnings for the console, which may be opened long after they were logged."""

import logging
import math
import threading
import time
from typing import NamedTuple

_RECENT_S = 15.0  # how long a passing warning shows; a loss that goes on is logged again sooner
_MOST_KEPT, _MOST_CHARACTERS = 100, 800


class Notice(NamedTuple):
    words: str
    reason: str | None
    topic: str | None
    time_s: float
    ends_s: float


class Notices(logging.Handler):
    """Keeps the latest warning for each `reason` and `topic`, which are a log record's extras.

    A warning stands until a lower-level record has the same two, or for a while if it is `passing`.
    """

    def __init__(self) -> None:
        super().__init__()
        self._lock = threading.Lock()
        self._kept: dict[tuple[str, str | None], Notice] = {}

    def emit(self, record: logging.LogRecord) -> None:
        extras = {key: getattr(record, key, None) for key in ("reason", "topic", "passing")}
        self.note(record.levelno, record.getMessage(), **extras)

    def note(
        self, level: int, words: str, reason: str | None, topic: str | None, passing: object = False
    ) -> None:
        # A file's name may hold bytes that are not UTF-8.
        words = words[:_MOST_CHARACTERS].encode(errors="backslashreplace").decode()
        key, now_s, kept = (reason or words, topic), time.monotonic(), self._kept
        with self._lock:
            if level >= logging.WARNING:
                ends_s = now_s + (_RECENT_S if passing else math.inf)
                kept[key] = Notice(words, reason, topic, now_s, ends_s)
            elif key in kept:
                kept[key] = kept[key]._replace(ends_s=now_s)
            if len(kept) > _MOST_KEPT:  # drop what ends first, so that a standing fault stays
                del kept[min(kept, key=lambda each: kept[each].ends_s)]

    def read(self) -> list[Notice]:
        with self._lock:
            return list(self._kept.values())


OF_THE_PROCESS = Notices()


def gather() -> None:
    """Start keeping the warnings. Further calls change nothing."""
    logging.getLogger("thetamle").addHandler(OF_THE_PROCESS)
