"""`thetamle detect`."""

import logging
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated

import typer

from thetamle.core.checks import require
from thetamle.core.messages import Report
from thetamle.core.processor import Processed
from thetamle.core.warm_up import Needs
from thetamle.daemon.cli import options, reading, signals
from thetamle.daemon.cli.kernels import load_kernels
from thetamle.daemon.cli.printing import Printer, TrackTally, discard_output, tracks_to_list
from thetamle.daemon.config.schema import Config
from thetamle.daemon.diagnostics.settings import warn_of_doubts
from thetamle.daemon.files import blaming, require_tested_cells
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.outputs.clouds import filed_clouds, require_range_scale
from thetamle.daemon.outputs.picture import FORMATS, Picture, PlottedFrame
from thetamle.daemon.outputs.timeline import Timeline
from thetamle.daemon.processing.cluster import open_cluster
from thetamle.daemon.processing.pipeline import Pipeline
from thetamle.daemon.processing.remote_streams import RemoteStreams
from thetamle.daemon.runtime import interpreter
from thetamle.daemon.transport.backlog import Arrival

_log = logging.getLogger(__name__)

_PLOT_HELP = (
    "Draw the maps, a plan view and range against time, with targets and tracks, to this file."
)


def detect(
    file: options.File,
    config: options.ConfigFile = None,
    overrides: options.Overrides = None,
    as_json: options.JsonLines = False,
    as_csv: options.Csv = False,
    targets: options.Targets = False,
    tracks: options.Tracks = False,
    ghosts: options.Ghosts = False,
    plot: Annotated[Path | None, typer.Option(metavar="PICTURE.png", help=_PLOT_HELP)] = None,
    mcap: options.Mcap = None,
    variable: options.Variable = None,
    reshape: options.Reshape = None,
    axes: options.Axes = None,
) -> None:
    """Run the daemon's pipeline on a file."""
    if listed := tracks_to_list(targets, tracks, ghosts):
        overrides = [*(overrides or ()), "tracks.enabled=true"]
    settings = reading.settings_for_a_file(file, config, overrides, variable, reshape, axes)
    ledger = Ledger()
    warn_of_doubts(settings)
    if settings.installation.geometry or settings.frontend.profile:
        _log.info("array: %s", settings.installation.description)
    if correction := settings.installation.correction:
        _log.info("calibration: %s", correction)
    picture: Picture | None = None
    if plot:
        rule = f"must end in {' or '.join(FORMATS)}"
        require(plot.suffix.lower() in FORMATS, "--plot", str(plot), rule)
        reading.require_creatable(plot, overwrite=True)
    bag = _Bag(mcap, file, settings, ledger) if mcap else None
    printer, tally = Printer(as_json, as_csv, targets, listed), listed or TrackTally()
    with (
        open_cluster(settings, ledger) as cluster,
        closing(reading.arrivals_of(file, settings, ledger)) as arrivals,
        ExitStack() as opened,
    ):
        if bag:
            opened.callback(bag.clouds.sink.close)
        results = _results_here(Pipeline(settings, ledger), arrivals, settings)
        if cluster:
            streams = RemoteStreams(cluster, settings, ledger, is_live=False)
            answers = streams.run(arrivals, needs_cells=plot is not None)
            results = ((each, answer.reports[0], answer.processed) for each, answer in answers)
        for arrival, report, processed in results:
            if bag:
                bag.add(arrival.topic, report)
            if settings.tracks.enabled:
                tally.add(report, arrival.topic)
            topic = None if arrival.topic == file.name else arrival.topic
            try:
                printer.print(report, topic)
            except BrokenPipeError:
                if not (plot or mcap):
                    raise
                discard_output()  # the files are still wanted
            if plot and processed:
                plotted = PlottedFrame.of(arrival.topic, processed, settings)
                picture = Picture.extended(picture, plotted, with_ghosts=ghosts)

    require_tested_cells(file, ledger)
    print(_summary(settings, ledger), file=sys.stderr)
    if settings.tracks.enabled:
        print(tally.summary, file=sys.stderr)
    if bag:
        print(f"{mcap}: {bag.clouds.summary}", file=sys.stderr)
    if plot and picture:
        with reading.creating(plot, overwrite=True) as written:
            picture.save(written, plot.suffix.lower())


def _summary(settings: Config, ledger: Ledger) -> str:
    counters = "detections", "cells_tested", "cells_skipped", "frames_dropped", "frames_missing"
    found, tested, skipped, dropped, missing = map(ledger.metrics.total, counters)
    losses = f"; {dropped} frame(s) dropped, {missing} missing" if dropped or missing else ""
    summary = f"{found} detection(s) in {tested} cells tested, {skipped} skipped{losses}"
    if clipped := ledger.metrics.total("samples_clipped"):
        summary += f"; {clipped} sample(s) clipped"
    if bursts := ledger.metrics.total("bursts"):
        summary += f"; bursts in {bursts} chirp(s)"
        summary += ", removed" if settings.frontend.remove_bursts else ""
    return summary


class _Bag:
    """The MCAP file. Frames without times of their own begin at the input's modification time."""

    def __init__(self, mcap: Path, file: Path, settings: Config, ledger: Ledger) -> None:
        require_range_scale(settings, "--mcap")
        reading.require_creatable(mcap, overwrite=True)
        with blaming(file):
            self._start_ns = file.stat().st_mtime_ns
        is_input = mcap.exists() and mcap.samefile(file)
        require(not is_input, "--mcap", str(mcap), "is the file that is being read")
        period_s = settings.frontend.period_s
        self._timelines: dict[str, Timeline] = defaultdict(lambda: Timeline(period_s))
        self.clouds = filed_clouds(mcap, settings.ros, ledger)
        signals.before_exit(self.clouds.sink.close)

    def add(self, stream: str, report: Report) -> None:
        elapsed_ns = self._timelines[stream].advance(report.seq, report.time_ns)
        self.clouds.add(stream, [report], lambda: self._start_ns + elapsed_ns)


def _results_here(
    pipeline: Pipeline, arrivals: Iterable[Arrival], settings: Config
) -> Iterator[tuple[Arrival, Report, Processed | None]]:
    for arrival, processed in pipeline.run(_with_kernels_loaded(arrivals, settings)):
        yield arrival, processed.report, processed


def _with_kernels_loaded(arrivals: Iterable[Arrival], settings: Config) -> Iterator[Arrival]:
    """Load the kernels only once there is a frame, so that a bad file is refused at once."""
    for count, arrival in enumerate(arrivals):
        if not count:
            is_double = arrival.frame.snapshots.dtype == complex
            load_kernels(Needs.of(settings.chain_settings(), audits=False, complex128=is_double))
            interpreter.settle()
        yield arrival
