"""Every Prometheus metric. docs/metrics.md explains them."""

import itertools
from bisect import bisect_left
from collections.abc import Iterable, Iterator

from prometheus_client import CollectorRegistry, Counter, Gauge, ProcessCollector
from prometheus_client.metrics_core import HistogramMetricFamily, Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from thetamle.core import Skip
from thetamle.core.engines.sdp import SOLVERS, STATUSES
from thetamle.core.geometry.channel_faults import FAULT_KINDS
from thetamle.daemon.transport.connections import END_REASONS

DROP_REASONS = (
    "malformed",
    "incomplete",
    "stale",
    "overload",
    "unsupported",
    "limit",
    "cluster",
    "shutdown",
    "shared_topic",
)
PACKET_DROP_REASONS = ("malformed", "stray", "limit", "shared_topic")
RESET_REASONS = ("restart", "shape", "evicted", "memory", "moved")
SAMPLE_FAULTS = (
    "wrong_profile",
    "clipped",
    "unsigned",
    "iq_swapped",
    "word_order",
    "axis_order",
    "bursts",
)
INCIDENTS = (
    "silence",
    "shape",
    "thread_failed",
    "thread_hung",
    "no_cache",
    "blas_threads",
    "overflow",
    "unaligned",
    "array_misfit",
    "foreign_host",
    "foreign_worker",
    "worker_lost",
    "blind",
    "echoes_missed",
    "point_cloud",
    "radar_restart",
    "radar_failed",
    "card_fault",
    "wrong_board",
    *SAMPLE_FAULTS,
)
TRACK_KINDS = ("object", "ghost")
STAGES = ("decode", "queue", "frontend", "detect", "report", "track", "publish")
_CLUTTER = {  # what the joint method has learned; each gauge shows the highest of the streams
    "spikiness": "The tail of the whitened power, over that of Gaussian noise",
    "spiky_share": "The share of the cells that lie in spiky clutter",
    "own_window_share": "The share of the cells that could not share a covariance estimate",
}

_LISTED_CHANNELS = 32  # a higher channel has a series from the time that it is first left out
_BOUNDS_S = [step / 10**digits for digits in range(4, -1, -1) for step in (1, 2.5, 5)]

# The log belongs to the process, and starts before any registry.
LOG_LINES_LOST = Counter("thetamle_log_lines_lost_total", "Log lines not written", registry=None)


class Metrics(Collector):
    """One daemon's registry. Every labelled series but a high channel's exists from the start."""

    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.registry.register(LOG_LINES_LOST)

        self.frames_received = self._counter("frames_received", "Input frames, whole or not")
        self.frames_processed = self._counter("frames_processed", "Input frames answered")
        self.frames_dropped = self._by_reason("frames_dropped", "Frames not answered", DROP_REASONS)
        self.frames_missing = self._counter("frames_missing", "Frames never seen: gaps in seq")
        self.packets_dropped = self._by_reason(
            "packets_dropped", "Pieces of a stream that belong to no frame", PACKET_DROP_REASONS
        )
        self.cells_tested = self._counter("cells_tested", "Cells tested")
        skips = [skip.name.lower() for skip in Skip]
        self.cells_skipped = self._by_reason(
            "cells_skipped", "Cells that could not be tested", skips
        )
        self.detections = self._counter("detections", "Cells over their threshold, in each sector")
        self.window_resets = self._by_reason("window_resets", "Windows emptied", RESET_REASONS)
        self.partial_windows = self._counter(
            "partial_windows", "Cells tested with bad snapshots left out of their windows"
        )

        self.incidents = self._by_reason(
            "incidents", "Faults that lose no frame by themselves", INCIDENTS
        )
        self.samples_clipped = self._counter("samples_clipped", "I and Q values at the ADC's limit")
        bursts = self._counter("bursts", "Chirps that another radar crossed", "status")
        self.bursts = {status: bursts.labels(status) for status in ("removed", "left")}
        self.channel_faults = self._by_reason("channel_faults", "Channels left out", FAULT_KINDS)
        self.channel_excluded = self._gauge(
            "channel_excluded", "Streams in which this channel is dead or a duplicate", "channel"
        )
        for channel in range(_LISTED_CHANNELS):
            self.channel_excluded.labels(channel)
        ended = self._counter("connections_ended", "Connections that ended", "link", "reason")
        kinds = itertools.product(("input", "output"), END_REASONS)
        self.connections_ended = {key: ended.labels(*key) for key in kinds}
        reloads = self._counter("reloads", "Reloads of the configuration", "status")
        self.reloads = {status: reloads.labels(status) for status in ("applied", "refused")}

        solves = self._counter(
            "sdp_solves", "Solves of the semidefinite program", "start", "status"
        )
        starts = itertools.product(("warm", "cold"), STATUSES)
        self.sdp_solves = {key: solves.labels(*key) for key in starts}
        attempts = self._counter(
            "sdp_attempts", "Attempts at the semidefinite program, by solver", "solver", "status"
        )
        solvers = itertools.product(SOLVERS, STATUSES)
        self.sdp_attempts = {key: attempts.labels(*key) for key in solvers}
        self.sdp_audits = self._counter("sdp_audits", "Detections checked against the SDP")
        self.sdp_audit_disagreements = self._counter(
            "sdp_audit_disagreements", "Checked detections where the SDP gave another statistic"
        )

        self.pfa = self._gauge("pfa", "The false-alarm rate that was set")
        self.alarm_rate = self._gauge("alarm_rate", "Recent alarms per cell and sector")
        self.effective_secondary = self._gauge(
            "effective_secondary", "A window's effective sample count; the lowest of the streams"
        )
        self.clutter = {name: self._gauge(name, meaning) for name, meaning in _CLUTTER.items()}
        self.echoes_missed = self._counter(
            "echoes_missed", "Plain echoes that θ-MLE did not detect"
        )
        self.lasting_echoes = self._counter(
            "lasting_echoes", "Plain, lasting echoes in the frames sampled under joint"
        )
        self.lasting_echoes_missed = self._counter(
            "lasting_echoes_missed", "Plain, lasting echoes that had no target"
        )
        self.diagnostics_skipped = self._counter(
            "diagnostics_skipped", "Frames that were answered, but that the diagnostics did not see"
        )
        self.tracks = self._gauge("tracks", "Tracks in the latest frames of all streams", "kind")
        self.tracks_started = self._counter("tracks_started", "Tracks that were given a number")
        self.tracks_dropped = self._counter("tracks_dropped", "Tracks that there was no room for")
        self.streams = self._gauge("streams", "Topics with windows")
        self.streams_active = self._gauge("streams_active", "Topics heard within input.silence_s")
        self.data_age_seconds = self._gauge("data_age_seconds", "Time since the last good frame")
        self.window_bytes = self._gauge("window_bytes", "Memory of all streams' windows")
        self.queue_bytes = self._gauge("queue_bytes", "Input waiting")
        self.frame_latency_seconds = Timings()
        self.stage_seconds = {stage: Timings() for stage in STAGES}
        self.registry.register(self)

    def collect(self) -> Iterator[Metric]:
        """The histograms, which the registry asks for at each scrape."""
        name, meaning = "thetamle_frame_latency_seconds", "From receipt to publication"
        latency = self.frame_latency_seconds
        yield HistogramMetricFamily(name, meaning, latency.buckets(), latency.total_s)

        name, meaning = "thetamle_stage_seconds", "Time that a frame spends in each stage"
        stages = HistogramMetricFamily(name, meaning, labels=["stage"])
        for stage, timings in self.stage_seconds.items():
            stages.add_metric([stage], timings.buckets(), timings.total_s)
        yield stages

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"thetamle_{name}_total", meaning, labels, registry=self.registry)

    def _gauge(self, name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(f"thetamle_{name}", meaning, labels, registry=self.registry)

    def _by_reason(self, name: str, meaning: str, reasons: Iterable[str]) -> dict[str, Counter]:
        counter = self._counter(name, meaning, "reason")
        return {reason: counter.labels(reason) for reason in reasons}

    def value(self, name: str, **labels: str) -> float:
        return self.registry.get_sample_value(f"thetamle_{name}", labels) or 0.0

    def total(self, name: str) -> int:
        """A counter's value, summed over its labels."""
        samples = (sample for family in self.registry.collect() for sample in family.samples)
        return int(sum(each.value for each in samples if each.name == f"thetamle_{name}_total"))


def count_of(counter: Counter) -> int:
    """One series' value, without collecting the whole registry."""
    return int(next(iter(counter.collect())).samples[0].value)


class Timings:
    """One histogram series of durations. One thread adds to it, and any may read it."""

    def __init__(self) -> None:
        self._counts = [0] * (len(_BOUNDS_S) + 1)
        self.total_s = 0.0

    def observe(self, total_s: float, frames: int = 1) -> None:
        """Record `frames` frames that took equal shares of `total_s`."""
        self._counts[bisect_left(_BOUNDS_S, total_s / frames)] += frames
        self.total_s += total_s

    def buckets(self) -> list[tuple[str, float]]:
        bounds = [*map(floatToGoString, _BOUNDS_S), "+Inf"]
        return list(zip(bounds, itertools.accumulate(self._counts[:]), strict=True))
