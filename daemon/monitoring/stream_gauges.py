"""The gauges that sum up the streams: their memory, tracks, false alarms and what they learned."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

from thetamle.core.detection.stream_state import ClutterSummary
from thetamle.core.reports.tally import Tally
from thetamle.daemon.monitoring.metrics import TRACK_KINDS, Metrics

_ALARMS_REMEMBERED = 400  # so that the gauge scatters by under 5% about the set rate


@dataclass
class _Share:
    """One stream's part in the gauges."""

    window_bytes: int = 0
    excluded_channels: set[int] = field(default_factory=set)
    tracks: Mapping[str, int] = field(default_factory=dict)  # by kind
    clutter: ClutterSummary | None = None


class StreamGauges:
    """One thread at a time reports on the streams. Any may call `expect`, or read the gauges."""

    def __init__(self, metrics: Metrics) -> None:
        self._metrics, self._secondary = metrics, 0
        self._shares: defaultdict[str, _Share] = defaultdict(_Share)
        metrics.streams.set_function(self._shares.__len__)
        metrics.window_bytes.set_function(lambda: sum(each.window_bytes for each in self._all))
        metrics.effective_secondary.set_function(self._lowest_effective_secondary)
        for name, gauge in metrics.clutter.items():
            gauge.set_function(partial(self._highest, name))
        for kind in TRACK_KINDS:
            metrics.tracks.labels(kind).set_function(partial(self._tracks, kind))

    def expect(self, pfa: float, secondary: int) -> None:
        """Publish the settings, and start the observed false-alarm rate afresh."""
        self._memory_tests, self._tally = _ALARMS_REMEMBERED / pfa, Tally()
        self._secondary = secondary
        self._metrics.pfa.set(pfa)

    def observe(self, topic: str, newest: Tally, clutter: ClutterSummary) -> None:
        if not newest.tests:
            return
        self._tally = tally = self._tally.plus(newest, math.exp(-newest.tests / self._memory_tests))
        self._metrics.alarm_rate.set(tally.rate)
        self._shares[topic].clutter = clutter

    def set_memory(self, topic: str, window_bytes: int) -> None:
        self._shares[topic].window_bytes = window_bytes

    def set_tracks(self, topic: str, by_kind: Mapping[str, int]) -> None:
        self._shares[topic].tracks = by_kind

    def set_excluded(self, topic: str, channels: set[int]) -> None:
        share = self._shares[topic]
        for channel in channels ^ share.excluded_channels:
            self._metrics.channel_excluded.labels(channel).inc(1 if channel in channels else -1)
        share.excluded_channels = channels

    def forget(self, topic: str) -> None:
        self.set_excluded(topic, set())
        del self._shares[topic]

    @property
    def _all(self) -> list[_Share]:
        return [*self._shares.values()]  # a copy, since streams come and go during a scrape

    def _lowest_effective_secondary(self) -> float:
        counts = (each.clutter.effective_secondary for each in self._all if each.clutter)
        return min(counts, default=self._secondary)

    def _highest(self, name: str) -> float:
        return max(
            (each.clutter.gauges.get(name, 0) for each in self._all if each.clutter), default=0
        )

    def _tracks(self, kind: str) -> int:
        return sum(each.tracks.get(kind, 0) for each in self._all)
