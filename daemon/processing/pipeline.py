"""Runs a processor for each stream, counts its losses, and shows its results to the watchers.

It has no sockets, and so serves files and Python users as it serves the daemon.
"""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from thetamle.core.detection.passes import Passes
from thetamle.core.detection.workers import Workers, usable_cores
from thetamle.core.geometry.channel_faults import ChannelFault
from thetamle.core.messages import Frame
from thetamle.core.processor import Processed, Processor
from thetamle.core.tracks.tracker import Tracked
from thetamle.core.windows.history import MemoryBudget, WindowLimitError
from thetamle.daemon.config.schema import Config
from thetamle.daemon.diagnostics.watchers import Observer, Watchers, WatchQueue
from thetamle.daemon.monitoring.alarm_rate import AlarmGauges
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.transport.backlog import Arrival
from thetamle.daemon.transport.topics import Evicted, TopicTable

_FRAMES_IN_A_CLUSTER = 3  # one with the workers, and one each on its way there and back


@dataclass
class _Stream:
    epoch: int
    processor: Processor
    observer: Observer
    last_block: tuple[int, tuple[int, ...]] | None = None  # its first cell and its shape
    faults: dict[int, ChannelFault] = field(default_factory=dict)
    tracked: Tracked | None = None


class InFlight(NamedTuple):
    """A frame that has begun, or a batch of small ones."""

    batch: list[Arrival]
    began_s: float
    finish: Callable[[], Processed]


class Pipeline:
    """Without a `watch_queue`, the watchers run on the caller's thread after each frame."""

    def __init__(
        self,
        config: Config,
        ledger: Ledger,
        cluster: Workers | None = None,
        watch_queue: WatchQueue | None = None,
    ) -> None:
        self._config, self._ledger, self._watch_queue = config, ledger, watch_queue
        self.passes = Passes(config.detector.threads or usable_cores(), cluster)
        self.watchers = Watchers(config, ledger)
        self.in_flight: deque[InFlight] = deque()
        self._most_in_flight = _FRAMES_IN_A_CLUSTER if cluster else 1
        self._gauges = AlarmGauges(ledger.metrics, config.window.secondary)
        self._streams: TopicTable[_Stream] = TopicTable(config.limits.streams)
        self._budget = MemoryBudget(config.limits.window_bytes)
        ledger.metrics.streams.set_function(self._streams.__len__)
        ledger.metrics.window_bytes.set_function(lambda: self._budget.used_bytes)
        self.retune(config)

    def retune(self, config: Config) -> None:
        """Use this configuration's sectors and `pfa` from the next frame on, from any thread."""
        self._settings = config.chain_settings()
        self._gauges.expect(config.detector.pfa)

    def process(
        self, topic: str, *frames: Frame, epoch: int = 0, every_statistic: bool = False
    ) -> Processed:
        """One frame, or a batch of small ones, from start to finish.

        Raises SettingError or WindowLimitError for frames that the settings cannot serve, and
        passes on a cluster's errors. After a MemoryError, call `start_afresh`.
        """
        return self._begin(topic, frames, epoch, every_statistic)()

    def submit(self, batch: list[Arrival], every_statistic: bool = False) -> None:
        """Begin frames of one stream, and leave them in flight until `due` gives them back."""
        first, frames, began_s = batch[0], [each.frame for each in batch], time.monotonic()
        finish = self._begin(first.topic, frames, first.epoch, every_statistic)
        self.in_flight.append(InFlight(batch, began_s, finish))

    def due(self, draining: bool = False) -> Iterator[InFlight]:
        """The frames to finish now, oldest first. A cluster keeps a few in flight meanwhile."""
        while len(self.in_flight) >= (1 if draining else self._most_in_flight):
            yield self.in_flight.popleft()

    def run(self, arrivals: Iterable[Arrival]) -> Iterator[tuple[Arrival, Processed]]:
        """Yield each frame with its result. Frames before a damaged one are still finished."""
        try:
            for arrival in arrivals:
                self.submit([arrival])
                yield from ((each.batch[0], each.finish()) for each in self.due())
        except ValueError:
            yield from self.run(())
            raise
        yield from ((each.batch[0], each.finish()) for each in self.due(draining=True))

    def start_afresh(self, topic: str, reason: str, cause: str) -> None:
        """Empty a stream's windows, and have it forget what it has learned."""
        if stream := self._streams.get(topic):
            self._ledger.reset(reason, topic, cause)
            stream.processor.reset()

    def _begin(
        self, topic: str, frames: Sequence[Frame], epoch: int, every_statistic: bool
    ) -> Callable[[], Processed]:
        stream = self._stream_of(topic, epoch)
        processor, resets = stream.processor, stream.processor.shape_resets
        if processor.settings is not self._settings:
            processor.retune(self._settings)
        self._config.installation.require_channels(frames[0].snapshots.shape[-1])
        while True:
            try:
                finish = processor.begin(*frames, every_statistic=every_statistic)
                break
            except WindowLimitError as error:
                if not self._could_make_room(processor, error.needed_bytes):
                    raise
            self._forget(self._streams.evict(), "it is silent, and others need the memory")
        if processor.shape_resets > resets:
            shape = list(frames[0].snapshots.shape)
            self._ledger.reset("shape", topic, f"the shape is now {shape}")
        faults = processor.faults
        if faults or stream.faults:
            self._ledger.channels(topic, stream.faults, faults)
            stream.faults = faults
        return lambda: self._account_for(topic, stream, finish())

    def _account_for(self, topic: str, stream: _Stream, processed: Processed) -> Processed:
        metrics = self._ledger.metrics
        self._note_shape(topic, stream, processed)
        self._ledger.cells(topic, processed.result)
        self._gauges.observe(topic, processed)
        if processed.tracked:
            self._ledger.tracks(topic, stream.tracked, processed.tracked)
            stream.tracked = processed.tracked
        if chirps := processed.transformed.repaired_chirps:
            metrics.bursts["removed"].inc(chirps)
        for stage, seconds in processed.stage_seconds.items():
            metrics.stage_seconds[stage].observe(seconds, len(processed.tables))
        if self._watch_queue:
            self._watch_queue.offer(stream.observer, processed)
        else:
            stream.observer(processed)
        return processed

    def _stream_of(self, topic: str, epoch: int) -> _Stream:
        stream = self._streams.get(topic)
        if stream is None:
            processor = Processor(self._settings, self.passes, self._budget)
            stream = _Stream(epoch, processor, self.watchers.observer_of(topic))
            if evicted := self._streams.put(topic, stream):
                self._forget(evicted, f"there are more than {self._streams.capacity} topics")
        elif stream.epoch != epoch:
            self.start_afresh(topic, "restart", "the front end has restarted, or was replaced")
            stream.epoch = epoch
        return stream

    def _could_make_room(self, processor: Processor, needed_bytes: int) -> bool:
        """All streams share one memory limit for their windows, and silent streams are evicted."""
        one_is_silent = self._streams.longest_silence_s >= self._config.input.silence_s
        others_hold_some = self._budget.used_bytes > processor.size_bytes
        return one_is_silent and others_hold_some and needed_bytes <= self._budget.limit_bytes

    def _forget(self, evicted: Evicted[_Stream], cause: str) -> None:
        self._ledger.reset("evicted", evicted.topic, cause)
        self._ledger.channels(evicted.topic, evicted.state.faults, {}, quietly=True)
        self._ledger.tracks(evicted.topic, evicted.state.tracked, None)
        evicted.state.processor.reset()
        self._gauges.forget(evicted.topic)

    def _note_shape(self, topic: str, stream: _Stream, processed: Processed) -> None:
        *bins, width, channels = processed.snapshots.shape
        shape = *bins, width // len(processed.tables), channels
        first_cell = processed.transformed.cells.first_cell
        last_first, before = stream.last_block or (first_cell, shape)
        stream.last_block = first_cell, shape
        # Blocks of a frame may differ in length, and in nothing else.
        other_block = first_cell != last_first and before[:-2] == shape[:-2]
        if before != shape and not (other_block and before[-1] == shape[-1]):
            change = f"from {list(before)} to {list(shape)}"
            self._ledger.incident("shape", "the shape has changed", change, topic)
