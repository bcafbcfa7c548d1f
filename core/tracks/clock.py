"""The time between frames, from clocks that may step and frames that may be lost."""

import statistics
from collections import deque

_MOST_JITTER = 3.0  # an interval that is this many times longer or shorter than usual is a step


class FrameClock:
    def __init__(self) -> None:
        self._last: tuple[int, int | None] | None = None
        self._periods_s: deque[float] = deque(maxlen=7)

    def advance(self, seq: int, time_ns: int | None, period_s: float | None) -> tuple[int, float]:
        """The frames and the seconds since the last call. `period_s` serves if there is no time."""
        (last_seq, last_ns), self._last = self._last or (seq - 1, None), (seq, time_ns)
        frames, measured_s = max(seq - last_seq, 1), 0.0
        if time_ns is not None and last_ns is not None and time_ns > last_ns:
            measured_s = (time_ns - last_ns) / 1e9 / frames
            self._periods_s.append(measured_s)
        usual_s = statistics.median_low(self._periods_s) if self._periods_s else period_s or 0.0
        is_usual = usual_s / _MOST_JITTER < measured_s < usual_s * _MOST_JITTER
        return frames, frames * (measured_s if is_usual else usual_s)
