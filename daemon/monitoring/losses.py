"""Counts every loss and logs it with its cause, without flooding the log."""

import logging
import threading
import time
from collections.abc import Callable, Mapping

import numpy as np

from thetamle.core import Skip
from thetamle.core.geometry.channel_faults import ChannelFault
from thetamle.core.kernels.track_life import MOST_CONFIRMED
from thetamle.core.result import Findings, SolveCounts
from thetamle.core.tracks.tracker import Tracked
from thetamle.daemon.advice import Log
from thetamle.daemon.monitoring import notices
from thetamle.daemon.monitoring.metrics import Metrics
from thetamle.daemon.monitoring.stream_gauges import StreamGauges

_log = Log(__name__)

_QUIET_S = 10.0
_LINES_PER_REASON = 20  # in each quiet period
_TRANSIENT_INCIDENTS = ("shape", "overflow", "foreign_host", "point_cloud", "worker_lost")


class Ledger:
    """The metrics and the log of losses and faults. Any thread may call it."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.metrics = Metrics()
        self.gauges = StreamGauges(self.metrics)
        self.latest_incidents: dict[str, str] = {}  # the latest message for each reason
        self._clock, self._lock = clock, threading.Lock()
        self._logged: dict[str, tuple[float, set[tuple[str | None, str]]]] = {}

    def drop(self, reason: str, topic: str | None, cause: str) -> None:
        self.metrics.frames_dropped[reason].inc()
        level = logging.INFO if reason == "shutdown" else logging.WARNING
        self._say(reason, topic, f"dropped a frame ({reason})", cause, level)

    def discard(self, packets: int, reason: str, cause: str) -> None:
        self.metrics.packets_dropped[reason].inc(packets)
        self._say(f"{reason} packet", None, f"dropped {packets} packet(s) ({reason})", cause)

    def miss(self, topic: str, frames: int, cause: str = "there is a gap in seq") -> None:
        if frames:
            self.metrics.frames_missing.inc(frames)
            self._say("missing", topic, f"{frames} frame(s) missing", cause)

    def reset(self, reason: str, topic: str, cause: str) -> None:
        self.metrics.window_resets[reason].inc()
        self._say(reason, topic, "emptied the windows", cause)

    def incident(self, reason: str, event: str, cause: str, topic: str | None = None) -> None:
        self.metrics.incidents[reason].inc()
        self.latest_incidents[reason] = f"{event}: {cause}"
        self._say(reason, topic, event, cause, passing=reason in _TRANSIENT_INCIDENTS)

    def advise(self, reason: str, event: str, cause: str, topic: str) -> None:
        """Log a warning that has no counter of its own."""
        self._say(reason, topic, event, cause, passing=False)

    def relief(self, reason: str, event: str, cause: str, topic: str | None = None) -> None:
        """Log the end of a fault, which also clears its warning from the console."""
        self._say(reason, topic, event, cause, logging.INFO, passing=False)

    def failure(self, reason: str, event: str, cause: str, error: BaseException | None) -> None:
        self.metrics.incidents[reason].inc()
        _log.error("%s: %s", event, cause, exc_info=error, extra={"reason": reason})

    def connection_ended(self, link: str, reason: str, cause: str) -> None:
        self.metrics.connections_ended[link, reason].inc()
        if (link, reason) != ("output", "closed"):  # readers come and go
            level = logging.INFO if reason == "closed" else logging.WARNING
            self._say(reason, None, f"a connection of the {link} ended ({reason})", cause, level)

    def channels(
        self, topic: str, before: Mapping[int, ChannelFault], after: Mapping[int, ChannelFault]
    ) -> None:
        self.gauges.set_excluded(topic, set(after))
        for channel in sorted(after.keys() - before.keys()):
            fault = after[channel]
            self.metrics.channel_faults[fault.kind].inc()
            self._say(fault.kind, topic, "left a channel out", f"channel {channel} is {fault}")
        for channel in sorted(before.keys() - after.keys()):
            cause = f"channel {channel} has recovered"
            self.relief(before[channel].kind, "took a channel back", cause, topic)

    def cells(self, topic: str, result: Findings) -> None:
        """Count the cells tested and skipped. All sectors skip the same cells, so use the first."""
        tested, *skips = np.bincount(result.skipped[0].ravel(), minlength=1).tolist()
        self.metrics.cells_tested.inc(tested)
        self.metrics.detections.inc(len(result.whiteners))
        for skip, count in zip(Skip, skips, strict=False):
            if not count:
                continue
            reason = skip.name.lower()
            self.metrics.cells_skipped[reason].inc(count)
            level = logging.INFO if skip is Skip.WINDOW_FILLING else logging.WARNING
            self._say(reason, topic, f"skipped {count} cell(s) ({reason})", skip.cause, level)
        if count := result.partial_windows:
            self.metrics.partial_windows.inc(count)
            event = f"tested {count} cell(s) with a smaller window and a higher threshold"
            self._say("partial_window", topic, event, "snapshots are all zero, NaN or infinite")
        self.solves(result.solves)

    def tracks(self, topic: str, now: Tracked) -> None:
        ghosts = int(np.count_nonzero(now.tracks["ghost_of"]))
        self.gauges.set_tracks(topic, {"object": len(now.tracks) - ghosts, "ghost": ghosts})
        if now.started:
            self.metrics.tracks_started.inc(now.started)
        if now.dropped:
            self.metrics.tracks_dropped.inc(now.dropped)
            cause = f"a stream holds at most {MOST_CONFIRMED}; raise tracks.object_m to make fewer"
            self._say("tracks", topic, f"dropped {now.dropped} new track(s)", cause)

    def solves(self, counts: SolveCounts) -> None:
        for (solver, status), count in counts.items():
            self.metrics.sdp_attempts[solver, status].inc(count)
            if solver != "kernel" or status == "solved":  # or SCS goes on, and is counted instead
                start = "cold" if solver == "clarabel" else "warm"
                self.metrics.sdp_solves[start, status].inc(count)

    def no_verdict(self, topic: str, cause: str) -> None:
        self._say("sdp_failed", topic, "the audit has no verdict", cause)

    def disagreement(self, topic: str, detail: str) -> None:
        self.metrics.sdp_audit_disagreements.inc()
        self._say("audit", topic, "the SDP disagrees with the direct engine", detail, passing=False)

    def _say(
        self,
        reason: str,
        topic: str | None,
        event: str,
        cause: str,
        level: int = logging.WARNING,
        passing: bool = True,
    ) -> None:
        """Log an event, unless it repeats a recent one or its reason has had too many lines.

        The console shows a warning until its `relief`, or only for a while if it is `passing`.
        """
        now = self._clock()
        with self._lock:
            since, said = self._logged.get(reason, (-np.inf, set()))
            if now - since >= _QUIET_S:
                self._logged[reason] = since, said = now, set()
            is_news = (topic, cause) not in said and len(said) < _LINES_PER_REASON
            if is_news:
                said.add((topic, cause))
        if passing and not is_news:
            return
        words = f"{topic!r:.80}: {event}: {cause}" if topic else f"{event}: {cause}"
        if is_news:
            extra = {"reason": reason, "topic": topic, "passing": passing}
            _log.log(level, "%s", words, extra=extra)
        else:  # a fault that comes and goes is not logged each time, but the console must show it
            notices.OF_THE_PROCESS.note(level, words, reason, topic)
