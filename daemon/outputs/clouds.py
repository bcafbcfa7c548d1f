"""Turns each stream's reports into point clouds on ROS topics, live or in a file."""

import functools
import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol

from thetamle.core.checks import SettingError, require
from thetamle.core.messages import Report, Target, Track
from thetamle.daemon.config.ros import RosSettings
from thetamle.daemon.config.schema import Config
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.outputs.point_cloud import LAST_STAMP_NS, SCALE_CURE, CloudEncoder, CloudError

_log = logging.getLogger(__name__)

MAX_TOPICS = 256  # a topic is never closed, and the names of streams come from outside

_REMEMBERED_STREAMS = 1024


class Sink(Protocol):
    def wants(self, topic: str) -> bool:
        """Whether a cloud would reach anyone. It is called before each topic's first `write`."""

    def write(self, topic: str, cloud: bytes, stamp_ns: int) -> None: ...

    def tend(self) -> None:
        """Do any upkeep that is due. It is called when no cloud has come for a while."""

    def close(self) -> None: ...


class Clouds:
    def __init__(self, settings: RosSettings, sink: Sink, ledger: Ledger) -> None:
        self.sink, self._settings, self._ledger = sink, settings, ledger
        self._sent = self.lost = 0
        self._first_streams: dict[str, str] = {}  # by topic
        self._has_warned = False
        self._route = functools.lru_cache(_REMEMBERED_STREAMS)(self._new_route)

    @property
    def summary(self) -> str:
        lost = f"; {self.lost} lost, and the log says why" if self.lost else ""
        return f"{self._sent} point cloud(s){lost}"

    def add(
        self, stream: str, reports: Iterable[Report], clock_ns: Callable[[], int] = time.time_ns
    ) -> None:
        """`clock_ns` stamps the reports that have no time of their own."""
        for report in reports:
            clouds: dict[bool, Sequence[Target | Track]] = {False: report.targets}
            if report.tracks is not None:
                clouds[True] = [each for each in report.tracks if each.ghost_of is None]
            stamp_ns = None  # a frame's clouds share it, so that a node can pair them
            for of_tracks, points in clouds.items():
                try:
                    topic, encoder = self._route(stream, of_tracks)
                    if not self.sink.wants(topic):
                        continue
                    if stamp_ns is None:
                        stamp_ns = self._stamp(stream, report, clock_ns)
                    self.sink.write(topic, encoder.encode(points, stamp_ns), stamp_ns)
                    self._sent += 1
                except CloudError as error:
                    self.lost += 1
                    self._ledger.incident("point_cloud", "lost a point cloud", str(error), stream)

    def _stamp(self, stream: str, report: Report, clock_ns: Callable[[], int]) -> int:
        stamp_ns = clock_ns() if report.time_ns is None else report.time_ns
        if 0 <= stamp_ns <= LAST_STAMP_NS:
            return stamp_ns
        cause = "its frame's time is not from 1970 to 2038, as ROS needs"
        event = "stamped a point cloud with the current time"
        self._ledger.incident("point_cloud", event, cause, stream)
        return time.time_ns()

    def _new_route(self, stream: str, of_tracks: bool) -> tuple[str, CloudEncoder]:
        topic, frame_id = self._settings.names_for(stream, of_tracks)
        if topic not in self._first_streams and len(self._first_streams) == MAX_TOPICS:
            raise CloudError(f"there are {MAX_TOPICS} topics already")
        first = self._first_streams.setdefault(topic, stream)
        if first != stream and not self._has_warned:
            self._has_warned = True
            one_topic = self._settings.has_one_topic
            cure = "put {stream} in ros.topic" if one_topic else "rename one of the streams"
            _log.warning("the clouds of %.80r and %.80r mix on %s: %s", first, stream, topic, cure)
        return topic, CloudEncoder(frame_id, self._settings.velocity_field, of_tracks)


def require_range_scale(config: Config, asker: str) -> None:
    rule = f"a point cloud needs a range scale: {SCALE_CURE}"
    require(config.front_end.scales.has_range, asker, None, rule)


def live_clouds(config: Config, ledger: Ledger) -> Clouds:
    require_range_scale(config, "ros.enabled")
    with _needing_the_extra("ros.enabled"):
        from thetamle.daemon.outputs.dds import DdsPublisher
    return Clouds(config.ros, DdsPublisher(config.ros, ledger, config.tracks.enabled), ledger)


def filed_clouds(path: Path, settings: RosSettings, ledger: Ledger, live: bool = False) -> Clouds:
    """The file is not touched until its sink is first used or tended."""
    with _needing_the_extra("--mcap"):
        from thetamle.daemon.outputs.mcap_file import McapFile
    return Clouds(settings, McapFile(path, live), ledger)


@contextmanager
def _needing_the_extra(asker: str) -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        rule = f"needs the extra `ros`, as in: pip install '.[ros]' ({error})"
        raise SettingError(asker, None, rule) from None
