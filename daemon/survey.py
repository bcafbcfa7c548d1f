"""A few seconds of an input, and what they say about it and about this machine."""

import statistics
import time
from collections import Counter, defaultdict
from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from thetamle.core.checks import SettingError
from thetamle.core.frontend.health import inspect_channels
from thetamle.core.learning import MIN_CELLS
from thetamle.core.stream import WindowLimitError
from thetamle.daemon.config.schema import Config
from thetamle.daemon.inputs.events import Event, Lost, Received
from thetamle.daemon.ledger import Ledger
from thetamle.daemon.pipeline import Pipeline, Processed
from thetamle.daemon.transport.backlog import Arrival
from thetamle.daemon.transport.intake import Intake

_KEPT_BYTES = 2**27
_INSPECTED_SNAPSHOTS = 2**17
_PROCESSING_S = 3.0
_HIGHEST_LOAD = 0.9


class Finding(NamedTuple):
    subject: str
    text: str
    is_problem: bool = False


@dataclass
class _Heard:
    kept: list[Arrival] = field(default_factory=list)
    frames: int = 0
    steps: int = 0  # of `seq`, so that frames lost on the way count toward the rate
    last_seq: int = 0
    last_s: float = 0.0
    decode_s: float = 0.0

    @property
    def rate_hz(self) -> float | None:
        elapsed_s = self.last_s - self.kept[0].received_s
        return self.steps / elapsed_s if self.steps and elapsed_s > 0 else None


class Survey:
    """It only listens at first, so that slow processing cannot cause the losses it reports."""

    def __init__(self, config: Config, events: Iterable[Event]) -> None:
        self._config, self._ledger = config, Ledger()
        self.streams: dict[str, _Heard] = defaultdict(_Heard)
        self.heard_anything = False
        intake, kept_bytes = Intake(self._ledger), 0
        for event in self._without_cut_ends(events):
            for arrival in intake.admit([event]):
                heard, seq = self.streams[arrival.topic], arrival.frame.seq
                heard.steps += max(1, seq - heard.last_seq) if heard.frames else 0
                heard.frames, heard.last_seq, heard.last_s = (
                    heard.frames + 1,
                    seq,
                    arrival.received_s,
                )
                heard.decode_s += event.decode_s if isinstance(event, Received) else 0
                if kept_bytes < _KEPT_BYTES or not heard.kept:
                    heard.kept.append(arrival)
                    kept_bytes += arrival.size_bytes

    def _without_cut_ends(self, events: Iterable[Event]) -> Iterator[Event]:
        """Listening starts and stops inside a frame, which is no fault of the input's."""
        held: list[Event] = []
        first = True
        for event in events:
            self.heard_anything = True
            if isinstance(event, Lost) and event.reason == "incomplete":
                yield from held
                held, first = [] if first else [event], False
            elif isinstance(event, Received):
                yield from (*held, event)
                held, first = [], False
            else:
                yield event

    def findings(self) -> Iterator[Finding]:
        names = "frames_dropped", "frames_missing", "packets_dropped"
        losses = [self._ledger.metrics.total(name) for name in names]
        text = "{} frame(s) dropped, {} missing, {} packet(s) dropped; the log says why"
        yield Finding("Losses", text.format(*losses) if any(losses) else "none", any(losses))
        loads = []
        for topic, heard in self.streams.items():
            yield from self._arrivals(topic, heard)
            yield from self._channels(heard)
            busy_s = yield from self._detection(topic, heard)
            if busy_s is not None and heard.rate_hz is not None:
                loads.append(heard.rate_hz * (busy_s + heard.decode_s / heard.frames))
        if loads:
            fits = sum(loads) < _HIGHEST_LOAD
            verdict = "keeps up" if fits else "cannot keep up: send fewer frames or cells"
            yield Finding(
                "This machine", f"{verdict} (busy {sum(loads):.0%} of the time)", not fits
            )

    def _arrivals(self, topic: str, heard: _Heard) -> Iterator[Finding]:
        rate = (
            "too few to give a rate" if heard.rate_hz is None else f"{heard.rate_hz:.1f} a second"
        )
        yield Finding("Stream", f"{topic!r:.80}: {heard.frames} frame(s), {rate}")
        shapes = Counter(arrival.frame.snapshots.shape for arrival in heard.kept)
        yield Finding("Shape", ", ".join(str(list(shape)) for shape in shapes))
        profile, rate_hz = self._config.frontend.profile, heard.frames > 4 and heard.rate_hz
        if profile and rate_hz and abs(rate_hz * profile.period_s - 1) > 0.2:
            text = f"the .cfg gives {1 / profile.period_s:.1f} a second: is it the radar's own?"
            yield Finding("Frame rate", text, is_problem=True)

    def _channels(self, heard: _Heard) -> Iterator[Finding]:
        count = heard.kept[0].frame.snapshots.shape[-1]
        frames = [each.frame.snapshots for each in heard.kept]
        share = -(-_INSPECTED_SNAPSHOTS * count // frames[0].size)
        samples = np.concatenate(
            [f.reshape(-1, count) for f in frames[:share] if f.shape[-1] == count]
        )
        used = self._config.frontend.build().channels or range(count)
        for channel, (power_db, fault) in enumerate(inspect_channels(samples)):
            notes = [f"{power_db:6.1f} dB", fault, None if channel in used else "not in the array"]
            text = ", ".join(note for note in notes if note)
            yield Finding(f"Channel {channel}", text, bool(fault) and channel in used)

    def _detection(self, topic: str, heard: _Heard) -> Generator[Finding, None, float | None]:
        """Returns the seconds that a frame takes."""
        ledger = Ledger()
        pipeline, times_s = Pipeline(self._config, ledger), []
        for arrival in heard.kept:
            started_s = time.perf_counter()
            try:
                last = pipeline.process(topic, arrival.frame, arrival.epoch)
            except (SettingError, WindowLimitError) as error:
                yield Finding("Processing", str(error), is_problem=True)
                return None
            if last.report.tested:
                times_s.append(time.perf_counter() - started_s)
            if len(times_s) > 2 and sum(times_s) > _PROCESSING_S:
                break
        found, tested, skipped = map(
            ledger.metrics.total, ("detections", "cells_tested", "cells_skipped")
        )
        yield Finding("Cells", _described(last))
        filling = ledger.metrics.value("cells_skipped_total", reason="window_filling")
        text = f"{tested} tested, {skipped} skipped; {found} detection(s)"
        yield Finding("Detector", text, is_problem=skipped > filling or not tested)
        if tested >= MIN_CELLS:
            effective, window = ledger.metrics.value("effective_secondary"), self._config.window
            advice = ': use detector.threshold = "learned", or raise window.stride'
            text = f"{effective:.0f} of window.secondary = {window.secondary}"
            yield Finding(
                "Effective K", text + advice * pipeline.watch.warned, pipeline.watch.warned
            )
        return statistics.median(times_s) if times_s else None


def _described(processed: Processed) -> str:
    *bins, cells, channels = processed.cells.snapshots.shape
    range_step_m, velocity_step_mps = (
        processed.scales.range_step_m,
        processed.scales.velocity_step_mps,
    )
    parts = [f"{cells} range cells" + (f" of {range_step_m:.4g} m" if range_step_m else "")]
    if bins:
        step = f" of {abs(velocity_step_mps):.4g} m/s" if velocity_step_mps else ""
        parts.append(f"{bins[0]} Doppler bins{step}")
    return ", ".join([*parts, f"{channels} elements"])
