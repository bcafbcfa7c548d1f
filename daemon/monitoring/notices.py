"""The log's warnings, kept for a page that may be opened long after them."""

import logging
import math
import threading
import time
from typing import NamedTuple

_RECENT_S = 15.0  # a loss that goes on is logged again before this
_MOST_KEPT, _MOST_LETTERS = 100, 800


class Notice(NamedTuple):
    words: str
    reason: str | None
    topic: str | None
    time_s: float
    ends_s: float


class Notices(logging.Handler):
    """A warning stands until a milder line has its `reason` and `topic`, unless it is `passing`.

    Those three are a record's extras. Of the warnings with one reason and topic, it keeps the last.
    """

    def __init__(self) -> None:
        super().__init__()
        self._changing = threading.Lock()
        self._kept: dict[tuple[str, str | None], Notice] = {}

    def emit(self, record: logging.LogRecord) -> None:
        extras = {key: getattr(record, key, None) for key in ("reason", "topic", "passing")}
        self.note(record.levelno, record.getMessage(), **extras)

    def note(
        self, level: int, words: str, reason: str | None, topic: str | None, passing: object = False
    ) -> None:
        words = words[:_MOST_LETTERS].encode(errors="backslashreplace").decode()  # a file's name
        key, now_s, kept = (reason or words, topic), time.monotonic(), self._kept
        with self._changing:
            if level >= logging.WARNING:
                ends_s = now_s + (_RECENT_S if passing else math.inf)
                kept[key] = Notice(words, reason, topic, now_s, ends_s)
            elif key in kept:
                kept[key] = kept[key]._replace(ends_s=now_s)
            if len(kept) > _MOST_KEPT:  # so a flood of losses cannot push out a standing fault
                del kept[min(kept, key=lambda each: kept[each].ends_s)]

    def read(self) -> list[Notice]:
        with self._changing:
            return list(self._kept.values())


OF_THE_PROCESS = Notices()


def gather() -> None:
    """From the first call on."""
    logging.getLogger("thetamle").addHandler(OF_THE_PROCESS)
