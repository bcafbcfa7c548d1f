"""Frames to reports, for any number of streams. It has no sockets, and serves files too."""

import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from thetamle.core import Detector
from thetamle.core.arrays import Booleans, Complexes, Indices, as_cube
from thetamle.core.detection.detector import method_of
from thetamle.core.detection.method import Method, Training
from thetamle.core.detection.passes import Passes
from thetamle.core.detection.stream_state import StreamState
from thetamle.core.detection.workers import Workers, usable_cores
from thetamle.core.frontend.scales import Scales
from thetamle.core.geometry.aperture import TdmSchedule
from thetamle.core.geometry.channel_faults import ChannelFault
from thetamle.core.geometry.construction import manifold_of
from thetamle.core.geometry.manifold import Manifold
from thetamle.core.messages import Frame, Report
from thetamle.core.reports.batches import join, ranges_of, split_reports
from thetamle.core.reports.report import make_report
from thetamle.core.result import Findings
from thetamle.core.windows.history import MemoryBudget, WindowLimitError
from thetamle.daemon.config.schema import Config
from thetamle.daemon.monitoring.array_fit import FitWatch
from thetamle.daemon.monitoring.blindness import BlindnessWatch
from thetamle.daemon.monitoring.false_alarms import AlarmWatch, Tally
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.monitoring.missed_echoes import LastingEchoWatch, MissedEchoes, Searched
from thetamle.daemon.monitoring.wrong_samples import SampleWatch
from thetamle.daemon.transport.topics import Evicted, TopicTable

_FRAMES_IN_A_CLUSTER = 3  # one with the workers, and one each on its way there and back


@dataclass
class _Entry:
    epoch: int
    stream: StreamState
    samples: SampleWatch
    echoes: LastingEchoWatch
    reports: int = 0
    last_block: tuple[int, tuple[int, ...]] | None = None  # its first cell and its shape
    faults: dict[int, ChannelFault] = field(default_factory=dict)


class _Tuning(NamedTuple):
    """What a reload replaces, all at once."""

    detector: Detector
    method: Method[Any]
    for_the_console: Method[Any]
    range_limits_m: dict[str, tuple[float, ...]]
    blindness: BlindnessWatch


class Processed(NamedTuple):
    reports: list[Report]  # one for each frame
    result: Findings  # its first axis is the sectors
    snapshots: Complexes  # after front-end processing, and with zeros in the channels left out
    ranges: Indices  # the index of each range cell
    scales: Scales
    detector: Detector
    faults: dict[int, ChannelFault]  # by the input's own channel numbers
    method: Method[Any]
    training: Training
    manifolds: dict[str, Manifold]
    tally: Tally

    @property
    def report(self) -> Report:
        """The first frame's."""
        return self.reports[0]


class Pipeline:
    def __init__(self, config: Config, ledger: Ledger, cluster: Workers | None = None) -> None:
        self._config, self._ledger = config, ledger
        self.passes = Passes(config.detector.threads or usable_cores(), cluster)
        self.frames_in_flight = _FRAMES_IN_A_CLUSTER if cluster else 1
        self._front_end = config.front_end
        self.watch = AlarmWatch(config, ledger.metrics)
        self._streams: TopicTable[_Entry] = TopicTable(config.limits.streams)
        self._budget = MemoryBudget(config.limits.window_bytes)
        self.missed = MissedEchoes(ledger.metrics)
        self.fit = FitWatch(config, ledger)
        ledger.metrics.streams.set_function(self._streams.__len__)
        ledger.metrics.window_bytes.set_function(lambda: self._budget.used_bytes)
        self.retune(config)

    def retune(self, config: Config) -> None:
        """Take these sectors and this `pfa` from the next frame on. Any thread may call it."""
        detector = config.detector.build(config.build_sectors())
        method = method_of(detector, self.passes, every_statistic=not config.detector.shortcut)
        thorough = method if method.uses_power else method_of(detector, self.passes)
        blindness = BlindnessWatch(method, self._ledger)
        self._tuning = _Tuning(detector, method, thorough, config.range_limits_m(), blindness)
        self.watch.expect(config.detector.pfa)

    def process(self, topic: str, *frames: Frame, epoch: int = 0) -> Processed:
        """One frame, or a batch of small ones.

        Raises SettingError or WindowLimitError for frames that the settings cannot serve, and
        passes on a cluster's errors. After a MemoryError, call `start_afresh`.
        """
        return self.begin(topic, *frames, epoch=epoch)()

    def begin(
        self, topic: str, *frames: Frame, epoch: int = 0, shown: bool = False
    ) -> Callable[[], Processed]:
        """`process` in two steps. Up to `frames_in_flight` may begin, and must finish in order.

        Frames that are to be `shown` get all that the console draws.
        """
        tuning, began_s = self._tuning, time.perf_counter()
        method = tuning.for_the_console if shown else tuning.method
        entry = self._entry(topic, epoch, method)
        entry.stream.use(method)
        raw_shape = frames[0].snapshots.shape
        self._config.installation.require_channels(raw_shape[-1])
        scales = self._front_end.scales.for_frame(raw_shape)
        tdm_schedule = (
            self._front_end.tdm_schedule(raw_shape) if self._config.unfolds_doppler else None
        )
        raw = entry.samples.mended(join(frames))
        cells = self._front_end.process(raw)
        ranges, shaped_s = ranges_of(frames, cells), time.perf_counter()
        findings = self._feed(
            topic, entry, cells, ranges.tolist() if len(frames) > 1 else None, tdm_schedule
        )

        *bins, width, channels = cells.snapshots.shape
        self._note_shape(topic, entry, cells.first_cell, (*bins, width // len(frames), channels))
        self._note_faults(topic, entry, entry.stream.faults)
        training, learned = entry.stream.training(cells.secondary is not None), entry.stream.learned
        tuning.blindness.observe(training, topic)
        cells = replace(cells, snapshots=training.aperture.silenced(cells.snapshots))
        sectors, limits_m = tuning.detector.sectors, tuning.range_limits_m
        wanted = _in_range(sectors, limits_m, scales, ranges) if limits_m else None
        setting = training.aperture, self._config.array.spacing_wavelengths
        manifolds = {name: manifold_of(each, *setting) for name, each in sectors.items()}
        in_use = tuning.detector, entry.faults, method, training, manifolds

        def report_on(frame: Frame, its_result: Findings, output_seq: int) -> Report:
            return make_report(
                frame, its_result, manifolds, scales, output_seq, self._front_end.doppler_axis
            )

        def finish() -> Processed:
            result, tested_s = findings(), time.perf_counter()
            tally, tested = Tally.of_cells(result), result.valid
            searched = _searched(cells, result, manifolds, wanted)
            if cells.secondary is None:
                self.fit.observe(topic, raw, cells.snapshots, training.aperture)
                if not result.uses_power:
                    detected = np.reshape(result.detected.any(axis=0), searched.valid.shape)
                    self.missed.observe(topic, searched, detected)
            if wanted is not None:
                allowed = wanted.reshape(len(wanted), *[1] * len(bins), -1)
                result, tested = result.confined_to(allowed), tested & allowed
            self._ledger.cells(topic, result)
            reports = split_reports(frames, cells, result, entry.reports, report_on)
            entry.reports += len(frames)
            if result.uses_power:
                tally = Tally.of_faint_targets(reports, tested, tuning.detector.pfa)
                if cells.secondary is None:
                    entry.echoes.observe(searched, reports[0].targets)
            self.watch.observe(topic, learned, tally, training.aperture.size)
            stages = self._ledger.metrics.stage_seconds
            stages["frontend"].observe(shaped_s - began_s, len(frames))
            stages["detect"].observe(tested_s - shaped_s, len(frames))
            stages["report"].observe(time.perf_counter() - tested_s, len(frames))
            return Processed(reports, result, cells.snapshots, ranges, scales, *in_use, tally)

        return finish

    def start_afresh(self, topic: str, reason: str, cause: str) -> None:
        """Empty a stream's windows, and have it forget what it has learned."""
        if entry := self._streams.get(topic):
            self._ledger.reset(reason, topic, cause)
            entry.stream.close()
            entry.stream = StreamState(self._tuning.method, self._config.window, self._budget)

    def _entry(self, topic: str, epoch: int, method: Method[Any]) -> _Entry:
        entry = self._streams.get(topic)
        if entry is None:
            stream = StreamState(method, self._config.window, self._budget)
            samples = SampleWatch(self._config, self._ledger, topic)
            entry = _Entry(epoch, stream, samples, LastingEchoWatch(self._ledger, topic))
            if evicted := self._streams.put(topic, entry):
                self._forget(evicted, f"there are more than {self._streams.capacity} topics")
        elif entry.epoch != epoch:
            self.start_afresh(topic, "restart", "the front end has restarted, or was replaced")
            entry.epoch = epoch
        return entry

    def _feed(
        self,
        topic: str,
        entry: _Entry,
        frame: Frame,
        ranges: list[int] | None,
        tdm_schedule: TdmSchedule | None,
    ) -> Callable[[], Findings]:
        """All streams share one limit on their windows. The silent ones make way."""
        stream, budget, resets = entry.stream, self._budget, entry.stream.resets
        while True:
            try:
                result = stream.begin(
                    frame.snapshots, frame.secondary, frame.first_cell, ranges, tdm_schedule
                )
                break
            except WindowLimitError as error:
                silent = self._streams.longest_silence_s >= self._config.input.silence_s
                others = budget.used_bytes > stream.size_bytes
                if not (others and silent and error.needed_bytes <= budget.limit_bytes):
                    raise
            self._forget(self._streams.evict(), "it is silent, and others need the memory")
        if stream.resets > resets:
            self._ledger.reset("shape", topic, f"the shape is now {list(frame.snapshots.shape)}")
        return result

    def _forget(self, evicted: Evicted[_Entry], cause: str) -> None:
        self._ledger.reset("evicted", evicted.topic, cause)
        self._ledger.channels(evicted.topic, evicted.state.faults, {}, quietly=True)
        evicted.state.stream.close()
        self.watch.forget(evicted.topic)

    def _note_shape(
        self, topic: str, entry: _Entry, first_cell: int, shape: tuple[int, ...]
    ) -> None:
        last_first, before = entry.last_block or (first_cell, shape)
        entry.last_block = first_cell, shape
        # Blocks of a frame may differ in length, and in nothing else.
        other_block = first_cell != last_first and before[:-2] == shape[:-2]
        if before != shape and not (other_block and before[-1] == shape[-1]):
            change = f"from {list(before)} to {list(shape)}"
            self._ledger.incident("shape", "the shape has changed", change, topic)

    def _note_faults(self, topic: str, entry: _Entry, faults: dict[int, ChannelFault]) -> None:
        if not (faults or entry.faults):
            return
        if numbers := self._front_end.channels:
            faults = {
                numbers[channel]: ChannelFault(kind, None if twin is None else numbers[twin])
                for channel, (kind, twin) in faults.items()
            }
        self._ledger.channels(topic, entry.faults, faults)
        entry.faults = faults


def _searched(
    cells: Frame, result: Findings, manifolds: Mapping[str, Manifold], in_range: Booleans | None
) -> Searched:
    cube = as_cube(cells.snapshots)
    if in_range is None:
        in_range = np.ones((len(manifolds), cube.shape[1]), bool)
    valid = result.valid[0].reshape(cube.shape[:2])
    return Searched(cube, cells.first_cell, valid, [*manifolds.values()], in_range)


def _in_range(
    sectors: Iterable[str],
    limits_m: Mapping[str, tuple[float, ...]],
    scales: Scales,
    ranges: Indices,
) -> Booleans:
    """(sectors, range cells)."""
    metres = scales.range_start_m + ranges * (scales.range_step_m or 0)
    limits = np.array([limits_m.get(name, (-np.inf, np.inf)) for name in sectors])
    inside: Booleans = (limits[:, :1] <= metres) & (metres <= limits[:, 1:])
    return inside
