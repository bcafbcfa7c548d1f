"""The one chain from a stream's samples to its targets and tracks.

    samples ─▶ repair ─▶ front end ─▶ windows ─▶ method ─▶ range limits ─▶ targets ─▶ tracks

The daemon, the commands and `thetamle.Radar` all run it. It has no configuration file, log or
metrics: it returns what it did, and others count that and give advice on it.
"""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from thetamle.core.arrays import Booleans, Complexes, Indices, as_cube
from thetamle.core.detection.detector import Detector, method_for_tracks, method_of
from thetamle.core.detection.method import Method, Training
from thetamle.core.detection.passes import Passes
from thetamle.core.detection.stream_state import ClutterSummary, StreamState
from thetamle.core.frontend import FrontEnd
from thetamle.core.frontend.scales import Scales
from thetamle.core.geometry.channel_faults import ChannelFault
from thetamle.core.geometry.construction import manifold_of
from thetamle.core.geometry.manifold import Manifold
from thetamle.core.messages import Frame, Report
from thetamle.core.reports import batches
from thetamle.core.reports.tables import NO_TARGETS, FrameTables, tabulate
from thetamle.core.reports.tally import Tally, alarms_by_band
from thetamle.core.result import Findings
from thetamle.core.tracks.tracker import Observed, Tracked, Tracker, TrackSettings
from thetamle.core.windows.history import MemoryBudget
from thetamle.core.windows.secondary import Window


@dataclass(frozen=True, eq=False)
class ChainSettings:
    front_end: FrontEnd
    detector: Detector
    window: Window
    spacing_wavelengths: float = 0.5  # of a uniform row, to turn its phases into angles
    range_limits_m: Mapping[str, tuple[float, ...]] = field(default_factory=dict)  # by sector
    resolves_doppler_ambiguities: bool = False
    shortcut: bool = True  # whether cells that cannot be detections may go without a statistic
    tracks: TrackSettings = field(default_factory=TrackSettings)
    frame_period_s: float | None = None  # for frames that have no time


class Transformed(NamedTuple):
    """A frame on its way through the front end."""

    samples: Complexes  # as they came, but with signed codes
    repaired: Frame  # without bursts, if those are to be removed
    repaired_chirps: int
    cells: Frame  # its snapshots are (Doppler bins, range cells, N), or (range cells, N)
    scales: Scales


@dataclass(eq=False)
class Processed:
    """All that the chain made of one frame, or of a batch of small ones."""

    tables: list[FrameTables]  # the detections and the targets of each frame
    result: Findings  # for each sector and cell
    transformed: Transformed
    snapshots: Complexes  # the cells, with zeros in the channels that were left out
    ranges: Indices  # the index of each range cell
    in_range: Booleans | None  # (sectors, range cells), if any sector has limits in range
    detector: Detector
    manifolds: dict[str, Manifold]  # by sector
    method: Method[Any]
    training: Training
    clutter: ClutterSummary
    faults: dict[int, ChannelFault]  # by the input's own channel numbers
    stage_seconds: dict[str, float]
    tracked: Tracked | None = None

    @property
    def scales(self) -> Scales:
        return self.transformed.scales

    @cached_property
    def reports(self) -> list[Report]:
        """Each frame's tables as a message for the wire."""
        return [each.as_report() for each in self.tables]

    @property
    def report(self) -> Report:
        """The first frame's."""
        return self.reports[0]

    @cached_property
    def tally(self) -> Tally:
        result, in_range = self.result, self.in_range
        tested = result.valid.reshape(len(result.valid), -1, len(self.ranges))
        tests = int(np.count_nonzero(tested if in_range is None else tested & in_range[:, None]))
        if not result.uses_power:
            return Tally(len(result.whiteners), tests)
        return Tally(alarms_by_band(self.tables, self.detector.pfa, tested.shape[1]), tests)


class Processor:
    """One stream's chain, with all that it remembers. Give it frames in order, from one thread.

    Several streams may share `passes`, which does the work, and `budget`, which limits memory.
    """

    def __init__(self, settings: ChainSettings, passes: Passes, budget: MemoryBudget) -> None:
        self._passes, self._budget = passes, budget
        self._output_seq = 0
        self._tracker = Tracker() if settings.tracks.enabled else None
        self.retune(settings)
        self._start_streams()

    def process(self, *frames: Frame) -> Processed:
        """One frame, or a batch of small ones that bring their own training data.

        Raises SettingError or WindowLimitError for frames that the settings cannot serve.
        """
        return self.begin(*frames)()

    def begin(self, *frames: Frame, every_statistic: bool = False) -> Callable[[], Processed]:
        """`process` in two steps, so that a cluster can work on several frames at once.

        The next frame may begin before the function that is returned has been called, but the
        frames must be finished in order. `every_statistic` turns off θ-MLE's shortcut.
        """
        settings, stream, began_s = self.settings, self._stream, time.perf_counter()
        if self._tracker:
            self._tracker.require_servable(frames, settings.frame_period_s)

        # 1. Repair the samples, and transform them to range-Doppler cells.
        transformed = self.transform(batches.join(frames))
        cells, ranges = transformed.cells, batches.ranges_of(frames, transformed.cells)
        transformed_s = time.perf_counter()

        # 2. Move the training windows on, leave out faulty channels, and start the method.
        method = self._thorough_method if every_statistic else self._method
        stream.use(method)
        schedule = None
        if settings.resolves_doppler_ambiguities:
            schedule = settings.front_end.tdm_schedule(transformed.samples.shape)
        numbering = ranges.tolist() if len(frames) > 1 else None
        given = cells.snapshots, cells.secondary, cells.first_cell, numbering, schedule
        decide = stream.begin(*given)
        if self._beside:
            self._beside.use(self._joint)
        beside = self._beside.begin(*given) if self._beside else None
        training = stream.training(given=cells.secondary is not None)
        clutter, faults = stream.clutter, self.faults

        def finish() -> Processed:
            # 3. Take the method's decision on each cell, within each sector's limits in range.
            result, decided_s = decide(), time.perf_counter()
            in_range = _in_range(settings, transformed.scales, ranges)
            if in_range is not None:
                result = result.confined_to(in_range)

            # 4. Group the detections into targets, with ranges, speeds and angles.
            snapshots = training.aperture.silenced(cells.snapshots)
            manifolds = {
                name: manifold_of(sector, training.aperture, settings.spacing_wavelengths)
                for name, sector in settings.detector.sectors.items()
            }
            tables = self._tabulate(frames, snapshots, result, manifolds, transformed.scales)
            processed = Processed(
                tables=tables,
                result=result,
                transformed=transformed,
                snapshots=snapshots,
                ranges=ranges,
                in_range=in_range,
                detector=settings.detector,
                manifolds=manifolds,
                method=method,
                training=training,
                clutter=clutter,
                faults=faults,
                stage_seconds={
                    "frontend": transformed_s - began_s,
                    "detect": decided_s - transformed_s,
                    "report": time.perf_counter() - decided_s,
                },
            )

            # 5. Follow objects from frame to frame.
            if self._tracker:
                _track(self._tracker, processed, beside, settings)
            return processed

        return finish

    def transform(self, frame: Frame) -> Transformed:
        """The front end alone, which remembers nothing. Raw samples are (pulses, samples, N)."""
        front_end = self.settings.front_end
        samples = front_end.with_signed_codes(frame.snapshots)
        without_bursts, repaired_chirps = front_end.without_bursts(samples)
        repaired = replace(frame, snapshots=without_bursts)
        cells, scales = front_end.process(repaired), front_end.scales.for_frame(samples.shape)
        return Transformed(samples, repaired, repaired_chirps, cells, scales)

    def retune(self, settings: ChainSettings) -> None:
        """Take other sectors or another `pfa` from the next frame on, and keep the windows."""
        self.settings = settings
        self._method = method_of(settings.detector, self._passes, not settings.shortcut)
        if settings.tracks.enabled:
            self._joint = method_for_tracks(settings.detector, self._passes, not settings.shortcut)
            self._method = self._joint if self._method.uses_power else self._method
        self._thorough_method = self._method
        if not self._method.uses_power:  # one that does has its powers to show instead
            self._thorough_method = method_of(settings.detector, self._passes)

    def reset(self) -> None:
        """Empty the windows, give their memory back, and forget what was learned."""
        self._stream.close()
        if self._beside:
            self._beside.close()
        if self._tracker:
            self._tracker.forget()
        self._start_streams()

    def _start_streams(self) -> None:
        """The tracker needs the joint method, which therefore runs beside any other."""
        window = self.settings.window
        self._beside: StreamState | None = None
        self._stream = StreamState(self._method, window, self._budget)
        if self._tracker and self._joint is not self._method:
            self._beside = StreamState(self._joint, window, self._budget)

    @property
    def faults(self) -> dict[int, ChannelFault]:
        """The channels that are left out, by the input's own numbers."""
        numbers = self.settings.front_end.channels
        if not numbers:
            return self._stream.faults
        return {
            numbers[channel]: ChannelFault(kind, None if twin is None else numbers[twin])
            for channel, (kind, twin) in self._stream.faults.items()
        }

    @property
    def shape_resets(self) -> int:
        """How often, since the last `reset`, a change of shape has emptied the windows."""
        return self._stream.resets

    @property
    def size_bytes(self) -> int:
        return self._stream.size_bytes + (self._beside.size_bytes if self._beside else 0)

    def _tabulate(
        self,
        frames: Sequence[Frame],
        snapshots: Complexes,
        result: Findings,
        manifolds: Mapping[str, Manifold],
        scales: Scales,
    ) -> list[FrameTables]:
        counts, first_seq = batches.count_tested(result, len(frames)), self._output_seq
        self._output_seq += len(frames)
        tables = [
            FrameTables(frame.seq, frame.time_ns, first_seq + index, counts[index])
            for index, frame in enumerate(frames)
        ]
        doppler_axis = self.settings.front_end.doppler_axis
        for index, cells, its_result in batches.split(result, len(frames)):
            cube, first_cell = as_cube(snapshots)[:, cells], frames[index].first_cell
            found = tabulate(cube, first_cell, its_result, manifolds, scales, doppler_axis)
            tables[index] = tables[index]._replace(detections=found[0], targets=found[1])
        return tables


def _track(
    tracker: Tracker,
    processed: Processed,
    beside: Callable[[], Findings] | None,
    settings: ChainSettings,
) -> None:
    """Add the tracks to a frame. `beside` finishes the joint method, if that runs as a second."""
    began_s, joint, targets = time.perf_counter(), processed.result, processed.tables[0].targets
    frame, cube = processed.transformed.cells, as_cube(processed.snapshots)
    manifolds, scales, axis = processed.manifolds, processed.scales, settings.front_end.doppler_axis
    if beside:
        joint = beside() if processed.in_range is None else beside().confined_to(processed.in_range)
        targets = NO_TARGETS
        if joint.detected.any():
            _, targets = tabulate(cube, frame.first_cell, joint, manifolds, scales, axis)
    assert joint.evidence
    observed = Observed(
        cube=cube,
        first_cell=frame.first_cell,
        targets=targets,
        evidence=joint.evidence,
        detected=np.logical_or.reduce(joint.detected.reshape(-1, *cube.shape[:2])),
        manifolds=manifolds,
        range_limits_m=settings.range_limits_m,
        scales=scales,
        is_notched=axis.is_notched,
    )
    processed.tracked = tracker.step(frame, observed, settings.tracks, settings.frame_period_s)
    processed.tables[0] = processed.tables[0]._replace(tracks=processed.tracked.tracks)
    processed.stage_seconds["track"] = time.perf_counter() - began_s


def _in_range(settings: ChainSettings, scales: Scales, ranges: Indices) -> Booleans | None:
    if not settings.range_limits_m:
        return None
    unlimited, range_m = (-np.inf, np.inf), scales.range_m(ranges)
    names = settings.detector.sectors
    limits = np.array([settings.range_limits_m.get(name, unlimited) for name in names])
    inside: Booleans = (limits[:, :1] <= range_m) & (range_m <= limits[:, 1:])
    return inside
