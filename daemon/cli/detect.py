"""`thetamle detect`."""

import functools
import logging
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated

import typer

from thetamle.core.checks import require
from thetamle.daemon.cli import options, signals
from thetamle.daemon.cli.kernels import load_kernels
from thetamle.daemon.cli.printing import Printer, discard_output
from thetamle.daemon.cli.reading import (
    arrivals_of,
    creating,
    require_creatable,
    settings_for_a_file,
)
from thetamle.daemon.config.schema import Config
from thetamle.daemon.diagnostics.settings import warn_of_doubts
from thetamle.daemon.files import require_tested_cells
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.outputs.clouds import Clouds, filed_clouds, require_range_scale
from thetamle.daemon.outputs.picture import FORMATS, Picture, PlottedFrame
from thetamle.daemon.processing.cluster import open_cluster
from thetamle.daemon.processing.pipeline import Pipeline
from thetamle.daemon.runtime import interpreter
from thetamle.daemon.transport.backlog import Arrival

_log = logging.getLogger(__name__)

_PLOT_HELP = "Draw the maps, a plan view and range against time, with the targets, to this file."


def detect(
    file: options.File,
    config: options.ConfigFile = None,
    overrides: options.Overrides = None,
    as_json: options.JsonLines = False,
    as_csv: options.Csv = False,
    targets: options.Targets = False,
    plot: Annotated[Path | None, typer.Option(metavar="PICTURE.png", help=_PLOT_HELP)] = None,
    mcap: options.Mcap = None,
    variable: options.Variable = None,
    reshape: options.Reshape = None,
    axes: options.Axes = None,
) -> None:
    """Run the daemon's pipeline on a file."""
    settings = settings_for_a_file(file, config, overrides, variable, reshape, axes)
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
        require_creatable(plot, overwrite=True)
    clouds = _clouds_for(mcap, file, settings, ledger) if mcap else None
    clock = _FileClock(file, settings)
    printer = Printer(as_json, as_csv, targets)
    with (
        open_cluster(settings.cluster, ledger) as cluster,
        closing(arrivals_of(file, settings, ledger)) as arrivals,
        ExitStack() as opened,
    ):
        if clouds:
            opened.callback(clouds.sink.close)
        pipeline = Pipeline(settings, ledger, cluster)
        for arrival, processed in pipeline.run(_with_kernels_loaded(arrivals, settings)):
            if clouds:
                clock.advance(arrival.topic, processed.report.seq)
                clouds.add(arrival.topic, processed.reports, clock.time_ns)
            topic = None if arrival.topic == file.name else arrival.topic
            try:
                printer.print(processed.report, topic)
            except BrokenPipeError:
                if not (plot or mcap):
                    raise
                discard_output()  # the files are still wanted
            if plot:
                plotted = PlottedFrame.of(arrival.topic, processed, settings)
                picture = Picture.extended(picture, plotted)

    counters = "detections", "cells_tested", "cells_skipped", "frames_dropped", "frames_missing"
    found, tested, skipped, dropped, missing = map(ledger.metrics.total, counters)
    require_tested_cells(file, ledger)
    losses = f"; {dropped} frame(s) dropped, {missing} missing" if dropped or missing else ""
    summary = f"{found} detection(s) in {tested} cells tested, {skipped} skipped{losses}"
    if clipped := ledger.metrics.total("samples_clipped"):
        summary += f"; {clipped} sample(s) clipped"
    if bursts := ledger.metrics.total("bursts"):
        summary += f"; bursts in {bursts} chirp(s)"
        summary += ", removed" if settings.frontend.remove_bursts else ""
    print(summary, file=sys.stderr)
    if clouds:
        print(f"{mcap}: {clouds.summary}", file=sys.stderr)
    if plot and picture:
        with creating(plot, overwrite=True) as written:
            picture.save(written, plot.suffix.lower())


def _clouds_for(mcap: Path, file: Path, settings: Config, ledger: Ledger) -> Clouds:
    require_range_scale(settings, "--mcap")
    require_creatable(mcap, overwrite=True)
    is_input = mcap.exists() and file.exists() and mcap.samefile(file)
    require(not is_input, "--mcap", str(mcap), "is the file that is being read")
    clouds = filed_clouds(mcap, settings.ros, ledger)
    signals.before_exit(clouds.sink.close)
    return clouds


class _FileClock:
    """Frame times: the file's modification time, plus a period for each frame, even a lost one."""

    def __init__(self, file: Path, settings: Config) -> None:
        self._file, self._period_ns = file, round(1e9 * settings.frontend.period_s)
        self._latest: dict[str, tuple[int, int]] = {}  # each stream's seq, and its index
        self._index = 0

    def advance(self, stream: str, seq: int) -> None:
        last_seq, index = self._latest.get(stream, (seq, -1))
        self._index = index + max(seq - last_seq, 1)
        self._latest[stream] = seq, self._index

    def time_ns(self) -> int:
        return self._start_ns + self._index * self._period_ns

    @functools.cached_property
    def _start_ns(self) -> int:
        return self._file.stat().st_mtime_ns


def _with_kernels_loaded(arrivals: Iterable[Arrival], settings: Config) -> Iterator[Arrival]:
    """Load the kernels only once there is a frame, so that a bad file is refused at once."""
    for count, arrival in enumerate(arrivals):
        if not count:
            load_kernels(settings.tracks.enabled)
            interpreter.settle()
        yield arrival
