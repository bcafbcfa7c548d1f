"""Keeps the log's warnings for the console, which may be opened long after they were logged."""

import logging
import math
import threading
import time
from typing import NamedTuple

_RECENT_S = 15.0  # how long a passing warning shows; a loss that goes on is logged again sooner
_MOST_KEPT, _MOST_CHARACTERS = 100, 800
# A reload judges these afresh, and warns again of those that still hold.
_UNTIL_RELOAD = ("setting", "blind", "reload_refused", "restart_needed")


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
        name = words if reason is None or reason == "setting" else reason  # several may be in doubt
        key, now_s, kept = (name, topic), time.monotonic(), self._kept
        with self._lock:
            if level >= logging.WARNING:
                ends_s = now_s + (_RECENT_S if passing else math.inf)
                kept[key] = Notice(words, reason, topic, now_s, ends_s)
            elif key in kept:
                kept[key] = kept[key]._replace(ends_s=now_s)
            if len(kept) > _MOST_KEPT:  # drop what ends first, so that a standing fault stays
                del kept[min(kept, key=lambda each: kept[each].ends_s)]

    def end_at_reload(self) -> None:
        with self._lock:
            for key, notice in self._kept.items():
                if notice.reason in _UNTIL_RELOAD:
                    self._kept[key] = notice._replace(ends_s=time.monotonic())

    def read(self) -> dict[tuple[str, str | None], Notice]:
        with self._lock:
            return dict(self._kept)


OF_THE_PROCESS = Notices()


def gather() -> None:
    """Start keeping the warnings. Further calls change nothing."""
    logging.getLogger("thetamle").addHandler(OF_THE_PROCESS)
