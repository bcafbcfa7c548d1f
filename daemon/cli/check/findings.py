"""What a capture shows: losses, rates, the channels' health, and whether this machine keeps up."""

import itertools
import math
import statistics
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from thetamle.core.checks import SettingError
from thetamle.core.detection.detector import method_of
from thetamle.core.detection.method import Training
from thetamle.core.detection.passes import Passes
from thetamle.core.detection.projection import Projection
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.messages import Frame
from thetamle.core.processor import Processed, unfolder_of
from thetamle.core.thresholds.effective_k import MIN_CELLS
from thetamle.core.tracks.tracker import Tracker, TrackSettings
from thetamle.core.windows.history import WindowLimitError
from thetamle.daemon.cli.check.capture import Capture, CapturedStream
from thetamle.daemon.config.schema import Config
from thetamle.daemon.diagnostics.channels import inspect_channels
from thetamle.daemon.diagnostics.missed_echoes import CURE
from thetamle.daemon.diagnostics.sensitivity import Verdict, cure_for_correlation, judge
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.monitoring.metrics import SAMPLE_FAULTS
from thetamle.daemon.processing.pipeline import Pipeline

_INSPECTED_SNAPSHOTS = 2**17
_MOST_LISTED_CHANNELS = 32
_PROCESSING_S = 3.0
_HIGHEST_LOAD = 0.9
_RADAR_FAULTS = "wrong_board", "card_fault", "radar_restart", "radar_failed"


class Finding(NamedTuple):
    subject: str
    text: str
    is_problem: bool = False


def findings(config: Config, capture: Capture) -> Iterator[Finding]:
    counts = {stream.kept[0].frame.snapshots.shape[-1] for stream in capture.streams.values()}
    yield from _installation(config, 1 if counts == {1} else config.live_channels())
    names = "frames_dropped", "frames_missing", "packets_dropped"
    losses = [capture.ledger.metrics.total(name) for name in names]
    text = "{} frame(s) dropped, {} missing, {} packet(s) dropped; the log says why"
    yield Finding("Losses", text.format(*losses) if any(losses) else "none", any(losses))
    if capture.ledger.metrics.value("incidents_total", reason="unaligned"):
        yield Finding("Alignment", "the ranges may be shifted; the log says why", is_problem=True)
    radar_faults = [capture.ledger.latest_incidents.get(each) for each in _RADAR_FAULTS]
    yield from (Finding("Radar", each, is_problem=True) for each in radar_faults if each)
    has_stopped = "radar_restart" in capture.ledger.latest_incidents

    load = 0.0
    for topic, stream in capture.streams.items():
        rate_hz = stream.rate_hz if capture.live and not has_stopped else None
        yield from _arrivals(config, topic, stream, rate_hz)
        yield from _channels(config, stream)
        tracks = _tracks(config, [each.frame for each in stream.kept])
        yield tracks
        try:  # the rest of the report is of use even if the frames cannot be tracked
            off = TrackSettings()
            trial = _Trial(replace(config, tracks=off) if tracks.is_problem else config, stream)
        except (SettingError, WindowLimitError) as error:
            yield from _samples(capture.ledger.latest_incidents)
            yield Finding("Processing", str(error), is_problem=True)
            continue
        yield from _samples(trial.ledger.latest_incidents | capture.ledger.latest_incidents)
        yield from trial.findings()
        if trial.times_s and rate_hz:
            frame_s = statistics.median(trial.times_s) + stream.decode_s / stream.frames
            load += rate_hz * frame_s
    if load:
        too_slow = load > _HIGHEST_LOAD
        verdict = "cannot keep up: send fewer frames or cells" if too_slow else "keeps up"
        yield Finding("This machine", f"{verdict} (busy {load:.0%} of the time)", too_slow)


def findings_of_the_settings(config: Config) -> Iterator[Finding]:
    """The findings that need no data."""
    yield from _installation(config, config.live_channels())
    yield _tracks(config, frames=[])
    if (channels := config.live_channels()) and not config.projects(channels):
        chain, secondary = config.chain_settings(), config.window.secondary
        method = method_of(chain.detector, Passes(1), every_statistic=False)
        if unfolder := unfolder_of(chain):
            method = method.as_one_of(unfolder.tests)
        shape = config.front_end.raw_shape if config.unfolds_doppler else None
        schedule = config.front_end.tdm_schedule(shape) if shape else None
        aperture = Aperture(channels, tdm_schedule=schedule)
        yield from _sensitivity(judge(method, Training(aperture, secondary, secondary)))


def _samples(incidents: Mapping[str, str]) -> Iterator[Finding]:
    for reason in SAMPLE_FAULTS:
        if reason in incidents:
            yield Finding("Samples", incidents[reason], is_problem=True)
            if reason == "wrong_profile":  # which explains any other fault
                return


def _installation(config: Config, channels: int | None) -> Iterator[Finding]:
    alone = "one channel, which measures no angle"
    yield Finding("Array", alone if channels == 1 else config.installation.description)
    yield Finding("Calibration", config.installation.correction or "none")
    if (profile := config.frontend.profile) and profile.choice_of_subframe:
        yield Finding("Subframe", profile.choice_of_subframe)
    if profile and profile.sends_alike:
        text = f"{profile.senders} send alike and act as one, since the profile has no phase code"
        yield Finding("Transmitters", text)


def _tracks(config: Config, frames: Sequence[Frame]) -> Finding:
    settings = config.tracks
    if not settings.enabled:
        return Finding("Tracks", "off; tracks.enabled turns them on")
    try:
        if frames:
            Tracker().require_servable(frames, config.frontend.known_period_s)
    except SettingError as error:
        return Finding("Tracks", str(error), is_problem=True)
    unit = "m" if config.front_end.scales.has_range else "cells"
    objects = (
        f"objects of {settings.object_m:g} {unit}, at up to {settings.max_speed_mps:g} {unit}/s"
    )
    return Finding("Tracks", f"{objects}; {_describe_timing(config, frames)}")


def _describe_timing(config: Config, frames: Sequence[Frame]) -> str:
    """Where the tracker takes its time from. Without frames, the input's kind must tell."""
    period_s, is_set = config.frontend.known_period_s, config.frontend.frame_period_s
    by_period = f"a frame every {period_s or 0:g} s, from "
    by_period += "frontend.frame_period_s" if is_set else "the profile"
    if not frames and config.input.kind != "zmq":
        return "timed by each frame's arrival"
    if not frames:
        otherwise = by_period if period_s else "frontend.frame_period_s must be set"
        return f"timed by each frame's time_ns; without that, {otherwise}"
    if frames[0].time_ns is None:
        return by_period
    times = [(each.seq, each.time_ns) for each in frames if each.time_ns is not None]
    periods_s = [
        (later_ns - time_ns) / 1e9 / max(later_seq - seq, 1)
        for (seq, time_ns), (later_seq, later_ns) in itertools.pairwise(times)
    ]
    pace = f"a frame every {statistics.median(periods_s):.3g} s, " if periods_s else ""
    return f"{pace}from the frames' own times"


def _sensitivity(verdict: Verdict) -> Iterator[Finding]:
    yield Finding("SNR needed", verdict.snr)
    yield Finding("Mismatch", verdict.mismatch)
    if verdict.cure:
        yield Finding("Sensitivity", f"nearly blind: {verdict.cure}", is_problem=True)


def _arrivals(
    config: Config, topic: str, stream: CapturedStream, rate_hz: float | None
) -> Iterator[Finding]:
    profile = config.frontend.profile
    rate = f", {rate_hz:.1f} a second" if rate_hz else ""
    yield Finding("Stream", f"{topic!r:.80}: {stream.frames} frame(s){rate}")
    shapes = dict.fromkeys(arrival.frame.snapshots.shape for arrival in stream.kept)
    yield Finding("Shape", ", ".join(str(list(shape)) for shape in shapes))
    if profile and rate_hz and stream.frames > 4 and abs(rate_hz * profile.period_s - 1) > 0.2:
        text = f"the profile gives {1 / profile.period_s:.1f} a second: is the radar running it?"
        yield Finding("Frame rate", text, is_problem=True)


def _channels(config: Config, stream: CapturedStream) -> Iterator[Finding]:
    frames, code = [each.frame.snapshots for each in stream.kept], config.front_end.code
    width = frames[0].shape[-1]
    enough = frames[: 1 + _INSPECTED_SNAPSHOTS * width // frames[0].size]
    # A code mixes the transmitters, so only the receivers can be told apart in the raw samples.
    is_coded = not code.takes_turns and width % code.chirps == 0
    name, count = ("Receiver", width // code.chirps) if is_coded else ("Channel", width)
    samples = np.vstack([each.reshape(-1, count) for each in enough if each.shape[-1] == width])
    used = (not is_coded and config.front_end.channels) or range(count)
    inspected, is_large = inspect_channels(samples), count > _MOST_LISTED_CHANNELS
    if is_large and (sound_db := [power_db for power_db, fault in inspected if not fault]):
        span = f"from {min(sound_db):z.1f} to {max(sound_db):z.1f} dB"
        yield Finding("Channels", f"{len(sound_db)} of {count} have no fault, {span}")
    for channel, (power_db, fault) in enumerate(inspected):
        if is_large and not fault:
            continue
        notes = [f"{power_db:6.1f} dB", fault, None if channel in used else "not in the array"]
        text = ", ".join(note for note in notes if note)
        yield Finding(f"{name} {channel}", text, bool(fault) and channel in used)


class _Trial:
    """Runs a stream's captured frames through a pipeline, for a few seconds at most."""

    def __init__(self, config: Config, stream: CapturedStream) -> None:
        self.ledger = Ledger()
        self._pipeline, self._metrics = Pipeline(config, self.ledger), self.ledger.metrics
        self.times_s: list[float] = []
        self._sectors, self._end_cells = config.sectors_by_key(), (math.inf, -math.inf)
        for arrival in stream.kept:
            started_s = time.perf_counter()
            self._last = self._pipeline.process(arrival.topic, arrival.frame, epoch=arrival.epoch)
            cells, (first, last) = self._last.ranges, self._end_cells
            self._end_cells = min(first, int(cells[0])), max(last, int(cells[-1]))
            if self._last.report.tested:
                self.times_s.append(time.perf_counter() - started_s)
            if len(self.times_s) > 2 and sum(self.times_s) > _PROCESSING_S:
                break

    @property
    def _secondary(self) -> int:
        return self._last.training.secondary

    def findings(self) -> Iterator[Finding]:
        yield Finding("Cells", _describe_cells(self._last))
        if projection := self._last.training.projection:
            yield Finding("Projection", _describe_projection(projection, len(self._last.views)))
        names = "detections", "cells_tested", "cells_skipped"
        found, tested, skipped = map(self._metrics.total, names)
        filling = self._metrics.value("cells_skipped_total", reason="window_filling")
        text = f"{tested} tested, {skipped} skipped; {found} detection(s)"
        yield Finding("Detector", text, is_problem=skipped > filling or not tested)
        spikiness = self._metrics.value("spikiness") if self._last.result.uses_power else 1.0
        training = self._last.training._replace(spikiness=max(spikiness, 1.0))
        is_missing_echoes = "echoes_missed" in self.ledger.latest_incidents
        # Missed echoes disprove the tolerance, and one channel has nothing to be mismatched with.
        omits_mismatch = is_missing_echoes or training.aperture.size == 1
        for finding in _sensitivity(judge(self._last.method, training)):
            if not (omits_mismatch and finding.subject == "Mismatch"):
                yield finding
        yield from self._out_of_range()
        if self._last.result.uses_power:
            yield from self._learned_clutter(tested)
            yield from self._lasting_echoes()
        elif tested >= MIN_CELLS:
            effective = self._metrics.value("effective_secondary")
            text = f"{effective:.0f} of window.secondary = {self._secondary}"
            too_low = self._pipeline.watchers.correlation.warned
            if too_low:
                channels = self._last.training.dimensions
                text += f"; {cure_for_correlation(self._secondary, effective, channels)}"
            yield Finding("Effective K", text, too_low)
        if fit := self._pipeline.watchers.array_fit.verdict():
            yield Finding("Array fit", *fit)
        if missed := self._pipeline.watchers.missed_echoes.count:
            text = f"θ-MLE missed {missed} that plain CFAR finds; {CURE}"
            yield Finding("Echoes", text, is_problem=True)

    def _out_of_range(self) -> Iterator[Finding]:
        ends_m = [self._last.scales.range_m(cell) or 0 for cell in self._end_cells]
        for key, sector in self._sectors.items():
            if sector.range_m and (sector.range_m[1] < ends_m[0] or sector.range_m[0] > ends_m[1]):
                text = f"{key}.range_m leaves out every cell, from {ends_m[0]:g} to {ends_m[1]:g} m"
                yield Finding("Range", text, is_problem=True)

    def _lasting_echoes(self) -> Iterator[Finding]:
        seen, missed = map(self._metrics.total, ("lasting_echoes", "lasting_echoes_missed"))
        if warning := self.ledger.latest_incidents.get("echoes_missed"):
            yield Finding("Echoes", warning, is_problem=True)
        elif seen:
            text = f"{seen - missed} of the {seen} lasting echoes found by plain CFAR were targets"
            yield Finding("Echoes", text)

    def _learned_clutter(self, tested: int) -> Iterator[Finding]:
        if not tested:
            return
        names = "spikiness", "spiky_share", "own_window_share", "effective_secondary"
        spikiness, spiky, own, effective = map(self._metrics.value, names)
        text = f"spikiness {spikiness:.1f}, where noise has 1; {spiky:.0%} of the cells are spiky"
        yield Finding("Clutter", text)
        shared = f"{1 - own:.0%} of the cells share an estimate"
        correlation = f"one range cell in {self._secondary / effective:.1f} counts as independent"
        yield Finding("Covariance", f"{shared}; {correlation}")


def _describe_cells(processed: Processed) -> str:
    *bins, cells, channels = processed.snapshots.shape
    metres, speed = processed.scales.range_step_m, processed.scales.velocity_step_mps
    parts = [f"{cells} range cells" + (f" of {metres:.4g} m" if metres else "")]
    if bins:
        parts.append(f"{bins[0]} Doppler bins" + (f" of {abs(speed):.4g} m/s" if speed else ""))
    unfolded = processed.transformed.doppler_axis.ambiguities
    if processed.training.aperture.tdm_schedule or unfolded > 1:
        searched = next(iter(processed.views[0].manifolds.values())).doppler_ambiguities
        ambiguities = max(searched, unfolded)
        resolved = f" with {ambiguities} Doppler ambiguities resolved"
        parts[-1] += resolved if ambiguities > 1 else " whose ambiguities this array cannot resolve"
    return ", ".join([*parts, f"{channels} elements" if channels > 1 else "one channel"])


def _describe_projection(projection: Projection, views: int) -> str:
    taps, size, has_beams = projection
    text = f"{size} beams" if has_beams else f"{size} channel(s)"
    if taps.count > 1:
        text = f"{taps.count} Doppler taps of {text}, which make {projection.dimensions} dimensions"
    sets = f"; {views} set(s) of beams cover the sectors" if has_beams else ""
    return f"the detector adapts over {text}{sets}"
