"""What the page shows beside its maps: a stream's axes and channels, and the daemon's health."""

import time
from collections import deque
from typing import Any

import numpy as np

from thetamle.core import Skip
from thetamle.core.geometry.outline import Outline
from thetamle.core.processor import Processed
from thetamle.daemon.config.schema import Config
from thetamle.daemon.console.raster import Grid
from thetamle.daemon.monitoring.metrics import Metrics, count_of

_SAMPLED_CELLS = 1021  # a prime, so that the samples do not fall at the same range in every bin
_MOST_CHANNEL_NOTICES = 4  # more become one, as when a large array loses a transmitter

RECENT_S = 5.0

_PACE_S, _PACE_WHEN_BEHIND_S = 0.2, 0.6
_BEHIND_FRAMES = 0.25  # the detector is behind if more frames than this wait, on average
_BUSY_STAGES = ("frontend", "detect", "report", "track", "publish")


def describe(last: Processed, grid: Grid, config: Config) -> dict[str, Any]:
    manifolds = last.manifolds.values()
    has_angle = all(manifold.measures_angle for manifold in manifolds)
    return {
        "grid": {
            **grid._asdict(),
            "cells_per_column": grid.cells_per_column,
            "bins_per_row": grid.bins_per_row,
        },
        "scales": last.scales,
        "by_power": last.result.uses_power,
        "sectors": [
            {"name": name, **Outline.of(sector, last.manifolds[name])._asdict()}
            for name, sector in last.detector.sectors.items()
        ],
        "has_angle": has_angle,
        "has_azimuth": has_angle and not all(manifold.is_upright for manifold in manifolds),
        "has_elevation": any(manifold.measures_elevation for manifold in manifolds),
        "pfa": last.detector.pfa if isinstance(last.detector.threshold, str) else None,
        "tracks": last.reports[-1].tracks,
        "max_speed_mps": config.tracks.max_speed_mps,
        "channels": _channels(last, config.front_end.channels),
        "notices": _notices(last),
    }


def _channels(last: Processed, numbers: tuple[int, ...] | None) -> list[dict[str, Any]]:
    rows = last.snapshots.reshape(-1, last.snapshots.shape[-1])
    sample = rows[np.linspace(0, len(rows) - 1, min(len(rows), _SAMPLED_CELLS), dtype=int)]
    with np.errstate(all="ignore"):
        powers = np.abs(sample).astype(float) ** 2
        levels_db = 10 * np.log10(np.where(np.isfinite(powers), powers, 0).mean(axis=0))
    channels = zip(numbers or range(len(levels_db)), levels_db.tolist(), strict=True)
    kinds = {number: fault.kind for number, fault in last.faults.items()}
    return [
        {"number": number, "power_db": level_db, "fault": kinds.get(number)}
        for number, level_db in channels
    ]


def _notices(last: Processed) -> dict[str, str]:
    notices = {
        f"channel {number}": f"Channel {number} is {fault}, and is left out."
        for number, fault in last.faults.items()
    }
    if len(notices) > _MOST_CHANNEL_NOTICES:
        numbers = ", ".join(map(str, sorted(last.faults)))
        notices = {"channels": f"Channels {numbers} are dead or duplicates, and are left out."}
    skipped = last.result.skipped[0].ravel()
    for code, count in enumerate(np.bincount(skipped)[1:].tolist(), 1):
        share = f"{count} of {len(skipped)} cells"
        if count and code == Skip.WINDOW_FILLING:
            notices["filling"] = f"Windows are still filling: {share} wait for more data."
        elif count:
            notices[Skip(code).name] = f"{share} cannot be tested: {Skip(code).cause}."
    return notices


class DaemonHealth:
    def __init__(self, metrics: Metrics) -> None:
        self._metrics = metrics
        self._readings: deque[tuple[float, float, float]] = deque(maxlen=1000)
        self.pace_s = _PACE_S
        """The time between pictures. It is longer while frames queue, to spare the detector."""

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
