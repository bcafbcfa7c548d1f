"""Runs a processor for each stream, counts its losses, and shows its results to the watchers.

It has no sockets, and so serves files and Python users as it serves the daemon.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from thetamle.core.detection.passes import Passes
from thetamle.core.detection.workers import usable_cores
from thetamle.core.geometry.channel_faults import ChannelFault
from thetamle.core.messages import Frame
from thetamle.core.processor import Processed, Processor
from thetamle.core.windows.history import MemoryBudget, WindowLimitError
from thetamle.daemon.config.schema import Config
from thetamle.daemon.diagnostics.watchers import Observer, Watchers, WatchQueue
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.transport.backlog import Arrival
from thetamle.daemon.transport.topics import TopicTable


@dataclass
class _Stream:
    epoch: int
    processor: Processor
    observer: Observer
    last_block: tuple[int, tuple[int, ...]] | None = None  # its first cell and its shape
    faults: dict[int, ChannelFault] = field(default_factory=dict)


class Pipeline:
    """Without a `watch_queue`, the watchers run on the caller's thread after each frame."""

    def __init__(
        self,
        config: Config,
        ledger: Ledger,
        watch_queue: WatchQueue | None = None,
        threads: int = 0,
    ) -> None:
        self._config, self._ledger, self._watch_queue = config, ledger, watch_queue
        self.passes = Passes(threads or config.detector.threads or usable_cores())
        self.watchers = Watchers(config, ledger)
        self._streams: TopicTable[_Stream] = TopicTable(config.limits.streams)
        self._budget = MemoryBudget(config.limits.window_bytes)
        self.retune(config)

    def retune(self, config: Config) -> None:
        """Use this configuration's sectors and `pfa` from the next frame on, from any thread."""
        self._settings = config.chain_settings()
        self._ledger.gauges.expect(config.detector.pfa, config.window.secondary)

    def process(
        self, topic: str, *frames: Frame, epoch: int = 0, every_statistic: bool = False
    ) -> Processed:
        """One frame, or a batch of small ones.

        Raises SettingError or WindowLimitError for frames that the settings cannot serve.
        """
        stream = self._stream_of(topic, epoch)
        processor, resets = stream.processor, stream.processor.shape_resets
        if processor.settings is not self._settings:
            processor.retune(self._settings)
        try:
            self._config.installation.require_channels(frames[0].snapshots.shape[-1])
            processed = self._making_room(processor, frames, every_statistic)
        except MemoryError:  # the windows may be half updated
            self._ledger.reset("memory", topic, "memory ran out")
            processor.reset()
            raise
        finally:
            self._ledger.gauges.set_memory(topic, processor.size_bytes)
        if processor.shape_resets > resets:
            shape = list(frames[0].snapshots.shape)
            self._ledger.reset("shape", topic, f"the shape is now {shape}")
        self._account_for(topic, stream, processed)
        if self._watch_queue:
            self._watch_queue.offer(stream.observer, processed)
        else:
            stream.observer(processed)
        return processed

    def run(self, arrivals: Iterable[Arrival]) -> Iterator[tuple[Arrival, Processed]]:
        for arrival in arrivals:
            yield arrival, self.process(arrival.topic, arrival.frame, epoch=arrival.epoch)

    def processor_of(self, topic: str, epoch: int) -> Processor:
        return self._stream_of(topic, epoch).processor

    def evict(self, topic: str) -> None:
        """Forget a stream that has had to make way for one on another worker."""
        if stream := self._streams.pop(topic):
            self._forget(topic, stream)

    def _making_room(
        self, processor: Processor, frames: tuple[Frame, ...], every_statistic: bool
    ) -> Processed:
        while True:
            try:
                return processor.process(*frames, every_statistic=every_statistic)
            except WindowLimitError as error:
                if not self._could_make_room(processor, error.needed_bytes):
                    raise
            self._forget(*self._streams.evict(), "it is silent, and others need the memory")

    def _account_for(self, topic: str, stream: _Stream, processed: Processed) -> None:
        metrics = self._ledger.metrics
        if processed.faults or stream.faults:
            self._ledger.channels(topic, stream.faults, processed.faults)
            stream.faults = processed.faults
        self._note_shape(topic, stream, processed)
        self._ledger.cells(topic, processed.result)
        self._ledger.gauges.observe(topic, processed.tally, processed.clutter)
        if processed.tracked:
            self._ledger.tracks(topic, processed.tracked)
        if chirps := processed.transformed.repaired_chirps:
            metrics.bursts["removed"].inc(chirps)
        for stage, seconds in processed.stage_seconds.items():
            metrics.stage_seconds[stage].observe(seconds, len(processed.tables))

    def _stream_of(self, topic: str, epoch: int) -> _Stream:
        stream = self._streams.get(topic)
        if stream is None:
            processor = Processor(self._settings, self.passes, self._budget)
            stream = _Stream(epoch, processor, self.watchers.observer_of(topic))
            if evicted := self._streams.put(topic, stream):
                self._forget(*evicted)
        elif stream.epoch != epoch:
            self._ledger.reset("restart", topic, "the front end has restarted, or was replaced")
            stream.processor.reset()
            stream.epoch = epoch
        return stream

    def _could_make_room(self, processor: Processor, needed_bytes: int) -> bool:
        """All streams share one memory limit for their windows, and silent streams are evicted."""
        one_is_silent = self._streams.longest_silence_s >= self._config.input.silence_s
        others_hold_some = self._budget.used_bytes > processor.size_bytes
        return one_is_silent and others_hold_some and needed_bytes <= self._budget.limit_bytes

    def _forget(self, topic: str, stream: _Stream, cause: str = "") -> None:
        cause = cause or f"there are more than {self._streams.capacity} topics"
        self._ledger.reset("evicted", topic, cause)
        self._ledger.gauges.forget(topic)
        stream.processor.reset()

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
