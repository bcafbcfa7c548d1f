"""The live web page. It polls for what it shows, so a stream that nobody watches costs nothing."""

import secrets
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

from thetamle.core import Skip
from thetamle.core.geometry.channel_faults import FAULT_KINDS
from thetamle.core.processor import Processed
from thetamle.daemon.config.schema import Config
from thetamle.daemon.console.status import DaemonHealth
from thetamle.daemon.console.stream_view import Mark, StreamView
from thetamle.daemon.monitoring import notices
from thetamle.daemon.monitoring.metrics import Metrics

_MOST_WATCHED, _MOST_LISTED = 8, 200
_OLD_AFTER_S = 3.0  # the page calls no frame live that is older than this
# The page shows these conditions live for its own stream, so their log warnings are not repeated.
_SHOWN_LIVE = {"silence", *FAULT_KINDS, *(skip.name.lower() for skip in Skip)}


class Console:
    """The detect thread offers its results, and HTTP threads ask for them."""

    def __init__(
        self, config: Config, metrics: Metrics, silences_s: Callable[[], dict[str, float]]
    ) -> None:
        self._config, self._silences_s = config, silences_s
        self._health = DaemonHealth(metrics)
        self.run = secrets.token_hex(8)
        """Names this run of the daemon. The numbers of ticks and targets hold only within it."""
        notices.gather()
        self._views: dict[str, StreamView] = {}
        self._asking = threading.Lock()  # the detect thread never takes it

    def wants(self, topic: str, first_cell: int) -> bool:
        """Whether a page needs every cell's statistic for the block that starts at this cell."""
        view = self._views.get(topic)
        return view is not None and view.wants(first_cell)

    def needs_cells(self, topic: str) -> bool:
        """Whether `offer` has any use for this stream's results."""
        view = self._views.get(topic)
        return view is not None and view.needs_cells

    def offer(self, topic: str, processed: Processed, latency_s: float, epoch: int) -> None:
        if view := self._views.get(topic):
            view.add(processed, latency_s, epoch)

    def annotate(self, topic: str, truth: Sequence[Mark], baseline: Sequence[Mark]) -> None:
        """Mark the true targets and MLE-NMF's detections, for the demo."""
        if (view := self._views.get(topic)) and view.is_watched:
            view.annotate(truth, baseline)

    def state(
        self, topic: str | None, after: int, layer: str = "statistic", pausing: bool = False
    ) -> dict[str, Any]:
        """The page's data for this stream, or for the freshest one, with ticks since `after`.

        A page that is `pausing` gets no newer frame, but the latest one in every layer.
        """
        silences_s, link = self._silences_s(), self._config.input
        freshest = sorted(silences_s, key=silences_s.__getitem__)[:_MOST_LISTED]
        topic = next(iter(freshest), None) if topic is None else topic
        with self._asking:
            health = self._health.read()
            view = None
            if topic is not None and topic in silences_s:
                watched = self._view_of(topic)
                if not pausing:
                    watched.advance(self._health.pace_s)
                view = watched.render(after, layer)
                if view and pausing:
                    view["layers"] = watched.hold()
        if topic is None or topic not in silences_s:
            which = " of this stream" if silences_s else ""
            live = {"no_data": f"No data: no frame{which} has come from {link.endpoint} yet."}
        elif silences_s[topic] > link.silence_s:
            live = {"stopped": f"The front end has stopped: no data for {silences_s[topic]:.0f} s."}
        else:
            live = view["notices"] if view else {}
        return {
            "run": self.run,
            "streams": sorted(silences_s.keys() & {*freshest, topic}),
            "stream": topic,
            "view": view,
            "old_after_s": min(link.silence_s, _OLD_AFTER_S),
            **health,
            **_warnings(topic, live),
        }

    def explanation(self, topic: str, number: int) -> dict[str, Any] | None:
        """Why a target was detected, if it is still remembered."""
        with self._asking:
            evidence = self._views[topic].evidence_of(number) if topic in self._views else None
        return evidence and evidence.explain()

    def _view_of(self, topic: str) -> StreamView:
        if topic not in self._views:
            if len(self._views) >= _MOST_WATCHED:
                del self._views[min(self._views, key=lambda each: self._views[each].asked_s)]
            self._views[topic] = StreamView(self._config)
        return self._views[topic]


def _warnings(topic: str | None, live: dict[str, str]) -> dict[str, Any]:
    """What is wrong now, and the rest of the log's warnings with the newest first.

    The key of a current warning stays the same while the figures in its words change.
    """
    now_s, earlier = time.monotonic(), []
    current = {f"{name} in {topic}": words for name, words in live.items()}
    for (name, _), each in notices.OF_THE_PROCESS.read().items():
        is_shown_live = live and each.reason in _SHOWN_LIVE and each.topic in (topic, None)
        if now_s < each.ends_s and not is_shown_live:
            current[f"{name} in {each.topic}"] = each.words
        else:
            earlier.append((round(now_s - each.time_s), each.words))
    return {"notices": current, "earlier": sorted(earlier)}
