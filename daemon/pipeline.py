"""Frames to reports, for any number of streams. It has no sockets, and serves files too."""

from typing import NamedTuple

from thetamle.core import Result, Stream
from thetamle.core.frontend.scales import Scales
from thetamle.core.messages import Frame, Report
from thetamle.core.reports import make_report
from thetamle.daemon.alarm_watch import AlarmWatch
from thetamle.daemon.config.schema import Config
from thetamle.daemon.ledger import Ledger
from thetamle.daemon.topics import MAX_STREAMS, TopicTable


class _Entry(NamedTuple):
    epoch: int
    stream: Stream


class Processed(NamedTuple):
    report: Report
    result: Result  # its first axis is the sectors
    cells: Frame  # the frame after front-end processing
    scales: Scales


class Pipeline:
    def __init__(self, config: Config, ledger: Ledger) -> None:
        self._config, self._ledger = config, ledger
        self._detector = config.detector.build(config.build_sectors())
        self._front_end = config.frontend.built
        self.watch = AlarmWatch(config, ledger.metrics)
        self._streams: TopicTable[_Entry] = TopicTable()
        ledger.metrics.streams.set_function(self._streams.__len__)

    def process(self, topic: str, frame: Frame, epoch: int = 0) -> Processed:
        """Raises SettingError or WindowLimitError for a frame that the settings cannot serve."""
        stream, stages = self._stream(topic, epoch), self._ledger.metrics.stage_seconds
        resets = stream.resets
        with stages["frontend"].time():
            scales = self._front_end.scales.for_frame(frame.snapshots.shape)
            frame = self._front_end.process(frame)
        with stages["detect"].time():
            result = stream.feed(frame.snapshots, frame.secondary, frame.first_cell)
        if stream.resets > resets:
            self._ledger.reset("shape", topic, f"the shape is now {list(frame.snapshots.shape)}")
        with stages["report"].time():
            self._ledger.cells(topic, result)
            self.watch.observe(topic, stream, result)
            names, spacing = list(self._detector.sectors), self._config.array.spacing_wavelengths
            report = make_report(frame, result, names, spacing, scales)
        return Processed(report, result, frame, scales)

    def _stream(self, topic: str, epoch: int) -> Stream:
        entry = self._streams.get(topic)
        if entry and entry.epoch == epoch:
            return entry.stream
        if entry:
            self._ledger.reset("restart", topic, "seq went back, so the front end has restarted")
        stream = Stream(self._detector, self._config.window)
        if evicted := self._streams.put(topic, _Entry(epoch, stream)):
            self._ledger.reset(
                "evicted", evicted.topic, f"there are more than {MAX_STREAMS} topics"
            )
            self.watch.forget(evicted.topic)
        return stream
