"""The whole daemon's load over the last few seconds, and its losses."""

import time
from collections import deque

from thetamle.daemon.monitoring.metrics import Metrics, count_of

RECENT_S = 5.0

_PACE_S, _PACE_WHEN_BEHIND_S = 0.2, 0.6
_BEHIND_FRAMES = 0.25  # waiting, on average
_BUSY_STAGES = ("frontend", "detect", "report", "publish")


class DaemonHealth:
    def __init__(self, metrics: Metrics) -> None:
        self._metrics = metrics
        self._readings: deque[tuple[float, float, float]] = deque(maxlen=1000)
        self.pace_s = _PACE_S
        """Between pictures. While frames wait for the detector, it needs the time more."""

    def read(self) -> dict[str, float | None]:
        metrics, readings, now_s = self._metrics, self._readings, time.monotonic()
        busy_s = sum(metrics.stage_seconds[stage].total_s for stage in _BUSY_STAGES)
        waited_s = metrics.stage_seconds["queue"].total_s
        readings.append((now_s, busy_s, waited_s))
        while now_s - readings[0][0] > RECENT_S:
            readings.popleft()
        then_s, busy_then_s, waited_then_s = readings[0]
        span_s = now_s - then_s
        is_behind = waited_s - waited_then_s > _BEHIND_FRAMES * span_s
        self.pace_s = _PACE_WHEN_BEHIND_S if is_behind else _PACE_S
        return {
            "now_s": now_s,
            "pace_s": self.pace_s,
            "load": min((busy_s - busy_then_s) / span_s, 1) if span_s > 0.5 else None,
            "dropped": sum(map(count_of, metrics.frames_dropped.values())),
            "missing": count_of(metrics.frames_missing),
        }
