"""The one chain from a stream's samples to its targets and tracks.

    samples ─▶ repair ─▶ front end ─▶ projection ─▶ method ─▶ range limits ─▶ targets ─▶ tracks

The daemon, the commands and `thetamle.Radar` all run it. It has no configuration file, log or
metrics: it returns what it did, and others count that and give advice on it.
"""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from thetamle.core.arrays import Array, Booleans, Complexes, Indices, as_cube
from thetamle.core.checks import require
from thetamle.core.detection.array_stream import ArrayStream, Arrived
from thetamle.core.detection.detector import Detector, method_for_tracks, method_of
from thetamle.core.detection.method import Method, Training
from thetamle.core.detection.passes import Passes
from thetamle.core.detection.stream_state import ClutterSummary
from thetamle.core.detection.unfolding import Unfolder
from thetamle.core.detection.views import View, merged
from thetamle.core.frontend import NEEDS_PULSES, FrontEnd
from thetamle.core.frontend.scales import DopplerAxis, Scales
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.geometry.channel_faults import ChannelFault
from thetamle.core.geometry.construction import manifold_of
from thetamle.core.geometry.manifold import Manifold
from thetamle.core.geometry.positions import Region
from thetamle.core.geometry.taps import Taps
from thetamle.core.messages import Frame, Report
from thetamle.core.reports import batches
from thetamle.core.reports.crowds import Crowd
from thetamle.core.reports.tables import FrameTables, joined, tabulate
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
    space_time: bool = False  # whether to adapt over Doppler as well; one channel implies it


class Numbering(NamedTuple):
    """How far a stream has got in numbering its reports and its tracks."""

    next_output_seq: int = 0
    last_track_id: int = 0


class Transformed(NamedTuple):
    """A frame on its way through the front end."""

    samples: Complexes  # as they came, but with signed codes
    repaired: Frame  # without bursts, if those are to be removed
    repaired_chirps: int
    cells: Frame  # its snapshots are (Doppler bins, range cells, N), or (range cells, N)
    scales: Scales
    doppler_axis: DopplerAxis


@dataclass(eq=False)
class Processed:
    """All that the chain made of one frame, or of a batch of small ones."""

    tables: list[FrameTables]  # the detections and the targets of each frame
    result: Findings  # for each sector and cell
    views: list[View]  # the same as the method saw it, with each detection's whitener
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

    def process(self, *frames: Frame, every_statistic: bool = False) -> Processed:
        """One frame, or a batch of small ones that bring their own training data.

        `every_statistic` turns off θ-MLE's shortcut. Raises SettingError or WindowLimitError for
        frames that the settings cannot serve.
        """
        settings, stream, began_s = self.settings, self._stream, time.perf_counter()
        if self._tracker:
            self._tracker.require_servable(frames, settings.frame_period_s)

        # 1. Repair the samples, and transform them to range-Doppler cells.
        transformed = self.transform(batches.join(frames))
        cells, ranges = transformed.cells, batches.ranges_of(frames, transformed.cells)
        transformed_s = time.perf_counter()

        # 2. Leave out faulty channels, project, move the windows on, and test each cell.
        stream.use(self._thorough_method if every_statistic else self._method)
        schedule = None
        if settings.resolves_doppler_ambiguities and not self._unfolder:
            schedule = settings.front_end.tdm_schedule(transformed.samples.shape)
        numbering = ranges.tolist() if len(frames) > 1 else None
        given = cells.snapshots, cells.secondary, cells.first_cell, numbering, schedule
        arrived = Arrived(*given, tapped=_tapped(settings, transformed))
        views = self._views_of(stream, arrived)
        if self._beside:
            self._beside.use(self._joint)
        beside = self._views_of(self._beside, arrived) if self._beside else None
        training = stream.training(given=cells.secondary is not None)

        # 3. Apply each sector's limits in range.
        in_range = _in_range(settings, transformed.scales, ranges)
        sectors = settings.detector.sectors
        views = _confined(views, [*sectors], in_range)
        result, decided_s = merged(views, [*sectors]), time.perf_counter()

        # 4. Group the detections into targets, with ranges, speeds and angles.
        manifolds = {
            name: manifold_of(sector, training.aperture, settings.spacing_wavelengths)
            for name, sector in sectors.items()
        }
        snapshots = training.aperture.silenced(cells.snapshots)
        found = _found_in(views, frames, transformed, snapshots, manifolds)
        processed = Processed(
            tables=self._tabulate(frames, result, found),
            result=result,
            views=views,
            transformed=transformed,
            snapshots=snapshots,
            ranges=ranges,
            in_range=in_range,
            detector=settings.detector,
            manifolds=manifolds,
            method=stream.method,
            training=training,
            clutter=stream.clutter,
            faults=self.faults,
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

    def transform(self, frame: Frame) -> Transformed:
        """The front end alone, which remembers nothing. Raw samples are (pulses, samples, N)."""
        front_end = self.settings.front_end
        samples = front_end.with_signed_codes(frame.snapshots)
        without_bursts, repaired_chirps = front_end.without_bursts(samples)
        repaired = replace(frame, snapshots=without_bursts)
        unfolded: dict[str, Any] = {}
        if unfolder := self._unfolder:
            snapshots, folds, spared = unfolder.unfold(repaired, self.settings.detector.pfa)
            cells = replace(repaired, snapshots=snapshots)
            unfolded = {"ambiguities": unfolder.ambiguities, "folds": folds, "spared_cells": spared}
        else:
            cells = front_end.process(repaired)
        axis = front_end.doppler_axis(samples.shape)._replace(**unfolded)
        scales = front_end.scales.for_frame(samples.shape)
        return Transformed(samples, repaired, repaired_chirps, cells, scales, axis)

    def retune(self, settings: ChainSettings) -> None:
        """Take other sectors or another `pfa` from the next frame on, and keep the windows."""
        self.settings, self._unfolder = settings, unfolder_of(settings)
        tests = self._unfolder.tests if self._unfolder else 1
        detector, passes, is_thorough = settings.detector, self._passes, not settings.shortcut
        self._method = method_of(detector, passes, is_thorough).as_one_of(tests)
        if settings.tracks.enabled:
            self._joint = method_for_tracks(detector, passes, is_thorough).as_one_of(tests)
            self._method = self._joint if self._method.uses_power else self._method
        self._thorough_method = self._method
        if not self._method.uses_power:  # one that does has its powers to show instead
            self._thorough_method = method_of(detector, passes).as_one_of(tests)

    def _views_of(self, stream: ArrayStream, arrived: Arrived) -> list[View]:
        views, unfolder = stream.feed(arrived), self._unfolder
        return [each.as_one_of(unfolder.tests) for each in views] if unfolder else views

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
        shared = self.settings.window, self._budget, self.settings.spacing_wavelengths
        self._beside: ArrayStream | None = None
        self._stream = ArrayStream(self._method, *shared)
        if self._tracker and self._joint is not self._method:
            self._beside = ArrayStream(self._joint, *shared)

    @property
    def numbering(self) -> Numbering:
        """Set this on a new processor to carry on a stream that another one has served."""
        return Numbering(self._output_seq, self._tracker.last_id if self._tracker else 0)

    @numbering.setter
    def numbering(self, numbering: Numbering) -> None:
        self._output_seq = numbering.next_output_seq
        if self._tracker:
            self._tracker.last_id = numbering.last_track_id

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
        self, frames: Sequence[Frame], result: Findings, found: Sequence[tuple[Array, Array]]
    ) -> list[FrameTables]:
        counts, first_seq = batches.count_tested(result, len(frames)), self._output_seq
        self._output_seq += len(frames)
        return [
            FrameTables(frame.seq, frame.time_ns, first_seq + index, counts[index], *found[index])
            for index, frame in enumerate(frames)
        ]


def unfolder_of(settings: ChainSettings) -> Unfolder | None:
    """What resolves the Doppler ambiguities ahead of the detector, if the radar needs that."""
    front_end, sector = settings.front_end, next(iter(settings.detector.sectors.values()))
    raw_channels = front_end.raw_shape[-1] if front_end.raw_shape else 0
    if isinstance(sector, Region) and not (raw_channels or front_end.channels):
        raw_channels = sector.channels
    is_known = raw_channels > 0 and raw_channels % front_end.code.chirps == 0
    if not (settings.resolves_doppler_ambiguities and is_known):
        return None
    aperture = Aperture(len(front_end.taken(raw_channels)))
    manifold = manifold_of(sector, aperture, settings.spacing_wavelengths)
    return Unfolder.of(front_end, manifold, raw_channels)


def _tapped(settings: ChainSettings, frame: Transformed) -> Callable[[Taps], Complexes] | None:
    """The frame through Doppler taps, if the method is to adapt over those."""
    is_one_channel = frame.cells.snapshots.shape[-1] == 1
    if not (settings.space_time or is_one_channel):
        return None
    name = "one channel" if is_one_channel else "detector.space_time"
    require(settings.front_end.transform is not None, name, None, NEEDS_PULSES)
    pulses = len(frame.cells.snapshots)
    require(pulses > 1, name, None, f"needs frames of several pulses, and this one has {pulses}")
    folds, spared = frame.doppler_axis.folds, frame.doppler_axis.spared_cells
    return cache(partial(settings.front_end.tapped, frame.repaired, folds, spared_cells=spared))


def _confined(views: list[View], names: Sequence[str], in_range: Booleans | None) -> list[View]:
    if in_range is None:
        return views
    return [view.confined_to(dict(zip(names, in_range, strict=True))) for view in views]


def _found_in(
    views: Sequence[View],
    frames: Sequence[Frame],
    transformed: Transformed,
    channels: Complexes,
    sectors: Mapping[str, Manifold],
) -> list[tuple[Array, Array]]:
    """Each frame's detections and targets. `channels` is `Processed.snapshots`."""
    parts: list[list[tuple[Array, Array]]] = [[] for _ in frames]
    scales, axis = transformed.scales, transformed.doppler_axis
    for snapshots, manifolds, result, _ in views:
        for index, ranges, its_result in batches.split(result, len(frames)):
            cube, first_cell = as_cube(snapshots)[:, ranges], frames[index].first_cell
            parts[index].append(tabulate(cube, first_cell, its_result, manifolds, scales, axis))
    manifold, bins = next(iter(views[0].manifolds.values())), len(as_cube(views[0].snapshots))
    found = [joined(each, manifold, bins) for each in parts]
    if waves := views[0].waves:
        cube = as_cube(channels)
        for index, ranges, its_waves in batches.split_waves(waves, cube.shape[1], len(frames)):
            detections, targets = found[index]
            crowd = Crowd(its_waves, cube[:, ranges], frames[index].first_cell, scales, axis)
            found[index] = detections, crowd.resolved(detections, targets, sectors)
    return found


def _track(
    tracker: Tracker, processed: Processed, beside: list[View] | None, settings: ChainSettings
) -> None:
    """Add the tracks to a frame. `beside` is from the joint method, if that runs as a second."""
    began_s, views, targets = time.perf_counter(), processed.views, processed.tables[0].targets
    frame, scales = processed.transformed.cells, processed.scales
    if beside:
        views = _confined(beside, [*processed.manifolds], processed.in_range)
        ((_, targets),) = _found_in(
            views, [frame], processed.transformed, processed.snapshots, processed.manifolds
        )
    observed = Observed(
        cube=as_cube(processed.snapshots),
        first_cell=frame.first_cell,
        targets=targets,
        views=views,
        manifolds=processed.manifolds,
        range_limits_m=settings.range_limits_m,
        scales=scales,
        doppler_axis=processed.transformed.doppler_axis,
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
