"""One stream while a page watches it. Results accumulate cheaply, and each tick draws them."""

import itertools
import math
import threading
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from thetamle.core.arrays import Array
from thetamle.core.processor import Processed
from thetamle.core.reports.tables import NO_TARGETS
from thetamle.core.reports.tally import Tally
from thetamle.core.reports.targets import in_order_of_merit
from thetamle.daemon.config.schema import Config
from thetamle.daemon.console.explanations import Evidence, FrameEvidence
from thetamle.daemon.console.layers import LAYERS, Block, Layer
from thetamle.daemon.console.raster import Grid
from thetamle.daemon.console.status import RECENT_S, describe

_EARLIEST_TICK = 0.75  # as a share of the pace, so that more browsers do not cause more pictures
_WATCHED_FOR_S = 2.0
_TICKS_KEPT = 50
_MOST_LATEST_TARGETS, _MOST_EARLIER_TARGETS = 200, 40  # per tick
_TARGETS_KEPT = 4000
_MOST_TRACKED_FRAMES, _MOST_TRAIL_POINTS = 128, 400  # per tick
_TRAIL_KEYS = ["id", "age_frames", "fine_cell", "azimuth_deg", "elevation_deg"]

_numbers = itertools.count(1)  # one sequence numbers both ticks and targets


class Mark(NamedTuple):
    cell: float
    angle_deg: float
    elevation_deg: float = 0.0


@dataclass
class _Pile:  # the results that have accumulated since the last tick
    run: tuple[int, int] = (0, 0)  # the epoch and the Doppler bins
    blocks: dict[object, Block] = field(default_factory=dict)
    in_full: set[int] = field(default_factory=set)  # the first cells of blocks with every statistic
    finds: list[FrameEvidence] = field(default_factory=list)
    tracks: deque[Array] = field(default_factory=lambda: deque(maxlen=_MOST_TRACKED_FRAMES))
    last: Processed | None = None
    frames: int = 0
    tally: Tally = field(default_factory=Tally)
    latencies_s: list[float] = field(default_factory=list)
    truth: list[Mark] = field(default_factory=list)
    baseline: list[Mark] = field(default_factory=list)


class _Tick(NamedTuple):
    shown: dict[str, Any]
    began_s: float
    cells: range
    frames: int
    latency_s: float  # the longest among its frames


class StreamView:
    """The detect thread calls `wants` and `add`. HTTP threads must ask one at a time."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._pile, self._piling = _Pile(), threading.Lock()
        self._grid = Grid(0, 1, 1)
        self._blocks: list[Block] = []
        self._layers: dict[str, Layer] = {}
        self._layers_asked_s: dict[str, float] = {}
        self._pictures: dict[str, dict[str, Any]] = {}
        self._ticks: deque[_Tick] = deque(maxlen=_TICKS_KEPT)
        self._description: dict[str, Any] = {}
        self._run = self._pile.run
        self._tally = Tally()
        self._ticked_s = self._watched_since_s = self.asked_s = time.monotonic()
        self._evidence: dict[int, Evidence] = {}
        self._evidence_at_pause: dict[int, Evidence] = {}

    @property
    def is_watched(self) -> bool:
        return time.monotonic() - self.asked_s < _WATCHED_FOR_S

    @property
    def needs_cells(self) -> bool:
        """After the page has gone, one more call of `add` lets go of the results."""
        return self.is_watched or self._pile.last is not None

    def wants(self, first_cell: int) -> bool:
        """A block is wanted in full only once per tick, so that the daemon keeps its shortcut."""
        return self._is_asked_for("statistic") and first_cell not in self._pile.in_full

    def add(self, processed: Processed, latency_s: float, epoch: int) -> None:
        """This runs on the detect thread, so it does only what cannot be put off."""
        if not self.is_watched:
            if self._pile.last:
                self._pile = _Pile()
            return
        result, ranges = processed.result, processed.ranges
        highest = latest = result.statistic.reshape(len(result.statistic), -1, len(ranges))
        key = *latest.shape, ranges.tobytes() if len(processed.reports) > 1 else ranges[0]
        finds = [FrameEvidence.of(processed)] if len(result.whiteners) else []
        is_full = processed.method.settings.every_statistic
        with self._piling:
            run = epoch, latest.shape[1]
            pile = self._pile = self._pile if run == self._pile.run else _Pile(run)
            if key in pile.blocks and self._is_asked_for("statistic"):
                highest = np.fmax(pile.blocks[key].highest, highest)
                if not (result.uses_power or is_full):
                    latest = np.where(latest == 0, pile.blocks[key].latest, latest)
            if is_full:
                pile.in_full.add(int(ranges[0]))
            pile.blocks[key] = Block(processed, highest, latest)
            pile.finds += finds
            if processed.tracked:
                pile.tracks.append(processed.tracked.tracks)
            pile.last = processed
            pile.frames += len(processed.reports)
            pile.tally = pile.tally.plus(processed.tally)
            pile.latencies_s.append(latency_s)

    def annotate(self, truth: Sequence[Mark], baseline: Sequence[Mark]) -> None:
        with self._piling:
            self._pile.truth[:] = truth
            self._pile.baseline += baseline

    def advance(self, pace_s: float) -> None:
        """Make a tick of the results that have come, if one is due."""
        now_s, lapsed = time.monotonic(), not self.is_watched
        if lapsed or now_s - self._ticked_s >= _EARLIEST_TICK * pace_s:
            with self._piling:
                pile, self._pile = self._pile, _Pile(self._pile.run)
            if pile.last and not lapsed:
                self._tick(pile, pile.last, now_s)
            self._ticked_s = now_s
        self._watched_since_s, self.asked_s = now_s if lapsed else self._watched_since_s, now_s

    def render(self, after: int, layer: str) -> dict[str, Any] | None:
        """The latest tick in one layer. It is None until a watched frame has come."""
        now_s = time.monotonic()
        if self._ticks and layer not in self._layer_names:
            layer = "power"
        self._layers_asked_s[layer] = now_s
        if not self._ticks:
            return None
        since_s = max(now_s - RECENT_S, self._watched_since_s)
        recent = [tick for tick in self._ticks if tick.shown["time_s"] > since_s]
        span_s = self._ticked_s - min([since_s, *(tick.began_s for tick in recent)])
        return {
            **self._description,
            **self._picture(layer),
            "ticks": [tick.shown for tick in self._ticks if tick.shown["number"] > after],
            "frames_per_s": sum(tick.frames for tick in recent) / span_s if span_s > 1 else None,
            "latency_s": max((tick.latency_s for tick in recent), default=None),
            "alarm_rate": self._tally.rate if self._tally.tests else None,
        }

    def hold(self) -> dict[str, dict[str, Any]]:
        """The latest tick in every layer. Its evidence is kept, though other pages go on."""
        self._evidence_at_pause = dict(self._evidence)
        return {name: self._picture(name) for name in self._layer_names}

    def evidence_of(self, number: int) -> Evidence | None:
        return self._evidence.get(number) or self._evidence_at_pause.get(number)

    @property
    def _layer_names(self) -> list[str]:
        by_power = self._description["by_power"]
        return [name for name in LAYERS if by_power or name != "over_background"]

    def _is_asked_for(self, layer: str) -> bool:
        return time.monotonic() - self._layers_asked_s.get(layer, -math.inf) < _WATCHED_FOR_S

    def _tick(self, pile: _Pile, last: Processed, time_s: float) -> None:
        if pile.run != self._run:
            self._run, self._description, self._layers = pile.run, {}, {}
            self._ticks.clear()
        self._blocks = list(pile.blocks.values())
        ranges = np.concatenate([block.processed.ranges for block in self._blocks])
        cells = range(ranges.min(), ranges.max() + 1)
        spans = [cells, *(tick.cells for tick in self._ticks)]
        first = min(span.start for span in spans)
        self._grid = Grid(first, max(span.stop for span in spans) - first, pile.run[1])

        description = describe(last, self._grid, self._config) | {"epoch": self._run}
        if description["pfa"] != self._description.get("pfa", "none yet"):
            self._tally = Tally()
        self._description = description
        self._tally = self._tally.plus(pile.tally)
        targets, left_out = self._keep(pile.finds)
        shown = {
            "number": next(_numbers),
            "time_s": time_s,
            "watched_since_s": self._watched_since_s,
            "targets": targets,
            "left_out": left_out,
            "trail_points": _trail_points([*pile.tracks]),
            "truth": pile.truth,
            "baseline": pile.baseline,
            "rows": {},  # its row of the waterfall, in each layer that is drawn
        }
        latency_s = max(pile.latencies_s)
        self._ticks.append(_Tick(shown, self._ticked_s, cells, pile.frames, latency_s))
        self._pictures = {}
        self._layers = {
            name: layer
            for name, layer in self._layers.items()
            if layer.grid == self._grid and self._is_asked_for(name)
        }
        for name in self._layers:  # each page may show a different layer
            self._picture(name)

    def _picture(self, name: str) -> dict[str, Any]:
        if name in self._pictures:
            return self._pictures[name]
        if name not in self._layers:
            self._layers[name] = LAYERS[name](self._grid)
        picture = self._pictures[name] = self._layers[name].draw(self._blocks) | {"layer": name}
        if self._grid.bins == 1:
            self._ticks[-1].shown["rows"][name] = {
                "row": picture.pop("map"),
                "span": picture["span"],
            }
        return picture

    def _keep(self, finds: list[FrameEvidence]) -> tuple[list[dict[str, Any]], int]:
        """The targets for the page, best first, and how many weaker ones the latest frame had."""
        latest = {id(block.processed.reports) for block in self._blocks}
        found = [
            (target, report.seq, each)
            for each in finds
            for report in each.reports
            for target in report.targets
        ]
        tables = [frame.targets for each in finds for frame in each.tables if len(frame.targets)]
        shown, room = [], {True: _MOST_LATEST_TARGETS, False: _MOST_EARLIER_TARGETS}
        for row in in_order_of_merit(np.concatenate(tables or [NO_TARGETS])).tolist():
            target, seq, each = found[row]
            is_latest = id(each.reports) in latest
            room[is_latest] -= 1
            if room[is_latest] >= 0:
                number = next(_numbers)
                self._evidence[number] = each.evidence(target)
                shown.append({"number": number, "seq": seq, "target": target, "latest": is_latest})
        excess = max(len(self._evidence) - _TARGETS_KEPT, 0)
        for number in list(itertools.islice(self._evidence, excess)):
            del self._evidence[number]
        return shown, max(-room[True], 0)


def _trail_points(frames: list[Array]) -> list[tuple[float, ...]]:
    """Where the tracks were, oldest first. With many, only evenly spaced frames up to the last."""
    stride = 1 + sum(map(len, frames)) // _MOST_TRAIL_POINTS
    kept = reversed(frames[::-stride])
    return [point for tracks in kept for point in tracks[_TRAIL_KEYS].tolist()]
