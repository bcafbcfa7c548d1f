"""Frames to reports, for any number of streams. It has no sockets, and serves files too."""

from typing import NamedTuple

from thetamle.core import Result, Stream
from thetamle.core.messages import Frame, Report
from thetamle.core.reports import make_report
from thetamle.daemon.alarm_watch import AlarmWatch
from thetamle.daemon.config.schema import Config
from thetamle.daemon.ledger import Ledger
from thetamle.daemon.topics import MAX_STREAMS, TopicTable


class _Entry(NamedTuple):
    epoch: int
    stream: Stream


class Pipeline:
    def __init__(self, config: Config, ledger: Ledger) -> None:
        self._config, self._ledger = config, ledger
        self._detector = config.detector.build(config.build_sectors())
        self._watch = AlarmWatch(config, ledger.metrics)
        self._streams: TopicTable[_Entry] = TopicTable()
        ledger.metrics.streams.set_function(self._streams.__len__)

    def process(self, topic: str, frame: Frame, epoch: int = 0) -> tuple[Report, Result]:
        """The report, and the result behind it, whose first axis is the sectors.

        Raises SettingError or WindowLimitError for a frame that the windows cannot serve.
        """
        stream, stages = self._stream(topic, epoch), self._ledger.metrics.stage_seconds
        resets = stream.resets
        with stages["detect"].time():
            result = stream.feed(frame.snapshots, frame.secondary, frame.first_cell)
        if stream.resets > resets:
            self._ledger.reset("shape", topic, f"the shape is now {list(frame.snapshots.shape)}")
        with stages["report"].time():
            self._ledger.cells(topic, result)
            self._watch.observe(topic, stream, result)
            names, spacing = list(self._detector.sectors), self._config.array.spacing_wavelengths
            return make_report(frame, result, names, spacing), result

    def _stream(self, topic: str, epoch: int) -> Stream:
        entry = self._streams.get(topic)
        if entry and entry.epoch == epoch:
            return entry.stream
        if entry:
            self._ledger.reset("restart", topic, "seq went back, so the front end has restarted")
        stream = Stream(self._detector, self._config.window)
        if (evicted := self._streams.put(topic, _Entry(epoch, stream))) is not None:
            self._ledger.reset("evicted", evicted, f"there are more than {MAX_STREAMS} topics")
            self._watch.forget(evicted)
        return stream
