"""`watch` on a terminal: the latest rows that fit, under a heading that stays."""

import threading
import time
from collections import deque
from typing import Any, Self

from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from thetamle.core.messages import Report
from thetamle.daemon.cli import signals
from thetamle.daemon.cli.printing import TrackTally, rows_of, texts_of
from thetamle.daemon.parsing.text import plain

_MOST_ROWS = 200
_KEPT_COLUMNS = 4  # range, speed, angle, and elevation or power
_DROPPED_IN_TURN = (
    *("phase_rad", "statistic", "size", "sector", "doppler", "cell", "p_value"),
    *("missed_frames", "vx_mps", "vy_mps", "x_m", "y_m", "topic"),
)


def terminal() -> Console | None:
    """Standard output, if a table can be redrawn on it."""
    screen = Console(highlight=False, markup=False, emoji=False)
    return screen if screen.file.isatty() and screen.is_interactive else None


class LiveTable:
    """Detections and targets scroll. With `tracks`, each living track has one row instead."""

    def __init__(
        self, screen: Console, of_targets: bool, caption: str = "", tracks: TrackTally | None = None
    ) -> None:
        self._screen, self._of_targets, self._caption = screen, of_targets, caption
        self._tracks = tracks
        self._rows: deque[dict[str, Any]] = deque(maxlen=_MOST_ROWS)
        self._frames = self._found = 0
        self._heard_s, self._lock = time.monotonic(), threading.Lock()
        self._live = Live(console=screen, refresh_per_second=5, get_renderable=self._draw)

    def __enter__(self) -> Self:
        signals.before_exit(lambda: self._screen.show_cursor(True))
        self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._live.stop()

    def add(self, report: Report, topic: str) -> None:
        rows = rows_of(report, topic, self._of_targets, self._tracks)
        with self._lock:
            if self._tracks:
                rows += [row for row in self._rows if row["topic"] != plain(topic)]
                rows.sort(key=lambda row: row["topic"])
                self._rows.clear()
            self._rows += rows
            self._frames, self._found = self._frames + 1, self._found + len(rows)
            self._heard_s = time.monotonic()

    def _draw(self) -> Group:
        """Rich's refresh thread calls this. Columns are dropped until the table fits the screen."""
        width, height = self._screen.size
        other_lines = 5 if self._caption else 4
        with self._lock:
            latest = list(self._rows)[-max(height - other_lines, 1) :]
            rows = [texts_of(row, self._tracks) for row in latest]
            kind = "targets" if self._of_targets else "detections"
            status = f"{self._frames} frames, {self._found} {kind}; the newest is last"
            if self._tracks:
                cut = "" if len(latest) == len(self._rows) else f"; the last {len(latest)} fit"
                status = f"{self._frames} frames, {self._tracks.summary}{cut}"
        if (silence_s := time.monotonic() - self._heard_s) > 2:
            status += f". No report for {silence_s:.0f} s"
        keys = dict.fromkeys(key for row in rows for key in row)
        widths = {
            key: 2 + max(len(row.get(key, "")) for row in [{key: key}, *rows]) for key in keys
        }
        for key in _DROPPED_IN_TURN:
            if sum(widths.values()) > width and key in list(widths)[_KEPT_COLUMNS:]:
                del widths[key]
        table = Table(box=None, pad_edge=False)
        for key in widths:
            table.add_column(key, justify="right", no_wrap=True)
        for row in rows:
            table.add_row(*(Text(row.get(key, "")) for key in widths))
        return Group(table, Text(status, "bold"), *filter(None, [Text(self._caption)]))
