"""`thetamle evaluate`."""

import dataclasses
import importlib.util
import logging
import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from thetamle.core.arrays import MAX_DIMENSIONS
from thetamle.core.checks import SettingError, require
from thetamle.core.detection.workers import usable_cores
from thetamle.core.warm_up import Needs
from thetamle.core.windows.secondary import require_enough_secondary
from thetamle.daemon.cli import options
from thetamle.daemon.cli.kernels import load_kernels
from thetamle.daemon.cli.options import ConfigFile, Overrides
from thetamle.daemon.cli.progress import progress_bar
from thetamle.daemon.cli.room import room_as_init_sets_it
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.config.schema import Config, DetectorSettings
from thetamle.daemon.processing.cluster import open_cluster
from thetamle.sim_source.evaluation import (
    hard_clutter,
    own_array,
    paper,
    rivals,
    speeds,
    whole_frames,
)
from thetamle.sim_source.evaluation.intervals import Estimate
from thetamle.sim_source.evaluation.runner import Runner
from thetamle.sim_source.evaluation.tables import Table
from thetamle.sim_source.scene import Clutter, Scene

_log = logging.getLogger(__name__)

_STUDY_HELP = (
    "paper: the paper's five figures. false-alarms: the rate in hard clutter, at several sizes. "
    "rivals: both methods beside CFAR and the adaptive matched filter. "
    "speeds: the SNR needed against a target's speed, with and without detector.space_time. "
    "tracks: the tracker beside CFAR and Stone Soup's nearest-neighbour tracker. "
    "With no study: the false-alarm rate and the SNR needed, for your configuration and scene."
)
_TRIALS_HELP = (
    "Trials for each point of a detection curve, or each entry of false-alarms. "
    "For tracks, the frames of each stream."
)
_PFA_HELP = "The rate for rivals or speeds (1e-4), or false-alarms (1e-3 and 1e-4; repeatable)."
_CHANNELS_HELP = f"Array elements, N. The default is the configuration's, or {Scene.channels}."
_COUNT_HELP = "Also count the false alarms in this many plain simulated cells."

_MOST_COLUMNS_WITH_INTERVALS = 2


class Study(StrEnum):
    PAPER = "paper"
    FALSE_ALARMS = "false-alarms"
    RIVALS = "rivals"
    TRACKS = "tracks"
    SPEEDS = "speeds"


_COMMON_OPTIONS = {"study", "out", "seed", "trials"}
_OPTIONS_OF = {
    Study.PAPER: {"config", "overrides"},
    Study.FALSE_ALARMS: {"config", "overrides", "pfa"},
    Study.RIVALS: {"config", "overrides", "pfa"},
    Study.TRACKS: set(),
    Study.SPEEDS: {"config", "overrides", "pfa"},
}


def evaluate(
    context: typer.Context,
    study: Annotated[Study | None, typer.Argument(metavar="[STUDY]", help=_STUDY_HELP)] = None,
    config: ConfigFile = None,
    overrides: Overrides = None,
    out: Annotated[Path, typer.Option(help="The folder for plots and CSV.")] = Path("evaluation"),
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same results.")] = 0,
    trials: Annotated[int | None, typer.Option(min=100, max=10**7, help=_TRIALS_HELP)] = None,
    pfa: Annotated[list[float] | None, typer.Option(help=_PFA_HELP)] = None,
    count: Annotated[int, typer.Option(min=0, max=10**10, help=_COUNT_HELP)] = 0,
    channels: Annotated[int | None, typer.Option(help=_CHANNELS_HELP)] = None,
    texture: options.Texture = Clutter.texture,
    nu: options.Nu = Clutter.nu,
    rho: options.Rho = Clutter.rho,
    ridge_deg: options.RidgeDeg = Clutter.ridge_deg,
    noise_db: options.NoiseDb = Scene.noise_db,
    interferer: options.Interferers = None,
) -> None:
    """Measure the detector by Monte Carlo, and write plots and CSV."""
    _refuse_unused_options(context, study)
    settings = load_config(config, overrides or ())
    if study in (Study.PAPER, Study.RIVALS, Study.SPEEDS):
        _require_default_settings(settings, study)
    if study is Study.TRACKS:
        rule = "needs Stone Soup, which is not installed: run pip install '.[stonesoup]'"
        require(bool(importlib.util.find_spec("stonesoup")), "the study tracks", None, rule)
    if study in (Study.RIVALS, Study.SPEEDS) and pfa:
        rule = f"must be one rate, from {rivals.LEAST_PFA:g} up, since the alarms are counted"
        require(len(pfa) == 1 and pfa[0] >= rivals.LEAST_PFA, "--pfa", pfa, rule)
    tested, sector = _for_trials(settings.detector), settings.build_sector()
    rates = dict.fromkeys(pfa or hard_clutter.PFAS)
    detectors = [dataclasses.replace(tested, pfa=each).build(sector) for each in rates]
    if channels is None:
        channels = settings.live_channels() or settings.file.channels
    background = Scene(
        sector,
        settings.installation.spacing_wavelengths,
        Scene.channels if channels is None else channels,
        clutter=Clutter(texture, nu, rho, ridge_deg),
        noise_db=noise_db,
        interferers=options.parse_interferers(interferer),
    )
    if study is None:
        _describe(settings, background, assumed=channels is None)
    elif study is Study.FALSE_ALARMS:
        settings.row_sector("this study")
        rule = "must be a rule here, since one number cannot serve every N, K and pfa"
        require(isinstance(tested.threshold, str), "detector.threshold", tested.threshold, rule)

    with _writing_to(out):
        out.mkdir(parents=True, exist_ok=True)
    with _running(seed, settings, with_tracks=study is Study.TRACKS) as runner:
        if study is Study.PAPER:
            tables = paper.reproduce(runner, trials or paper.TRIALS)
        elif study is Study.RIVALS:
            tables = rivals.compare(runner, pfa[0] if pfa else rivals.PFA, trials or rivals.TRIALS)
        elif study is Study.SPEEDS:
            tables = speeds.compare(runner, pfa[0] if pfa else rivals.PFA, trials or speeds.TRIALS)
        elif study is Study.TRACKS:
            from thetamle.sim_source.evaluation import tracks  # which imports Stone Soup

            scenes = tracks.scenes(*room_as_init_sets_it())
            tables = tracks.compare(runner, scenes, trials or tracks.FRAMES)
        elif study is Study.FALSE_ALARMS:
            measure = hard_clutter.tabulate if tested.method == "theta-mle" else hard_clutter.count
            cases = [*hard_clutter.cases(settings.row_sector("this study"))]
            tables = measure(runner, cases, detectors, trials)
        else:
            sectors, trials = settings.build_sectors(), trials or own_array.TRIALS
            tables = own_array.assess(
                runner, background, sectors, tested.build, settings.window, trials, count
            )
    _report(tables, out)


def _refuse_unused_options(context: typer.Context, study: Study | None) -> None:
    for option in context.command.params:
        name = option.name or ""
        source = context.get_parameter_source(name)
        used = name != "pfa" if study is None else name in _COMMON_OPTIONS | _OPTIONS_OF[study]
        if source is not None and source.name != "DEFAULT" and not used:
            rule = f"has no effect on the study {study}" if study else "use --set detector.pfa=..."
            raise SettingError(option.opts[0], None, rule)


def _require_default_settings(settings: Config, study: Study | None) -> None:
    detector = DetectorSettings(threads=settings.detector.threads)
    if settings != Config(detector=detector, cluster=settings.cluster):
        rule = f"has no effect on the study {study}, except for [cluster] and detector.threads"
        raise SettingError("--config or --set", None, rule)


def _for_trials(settings: DetectorSettings) -> DetectorSettings:
    """The detector's settings for Monte Carlo trials.

    The trials share the threads, so each gets one. The engines agree, so the direct one is used. A
    `learned` threshold would learn from the biased samples, so `cell` replaces it.
    """
    if settings.space_time:
        _log.warning(
            "simulated cells have no pulses, so these results are without detector.space_time; "
            "`thetamle evaluate speeds` measures what it gains"
        )
    if settings.threshold == "learned" and settings.method == "theta-mle":
        _log.warning(
            'simulated cells are independent, so "learned" is evaluated as "cell"; to allow for '
            "correlated cells, set window.secondary to the effective K of your data"
        )
    threshold = "cell" if settings.threshold == "learned" else settings.threshold
    return dataclasses.replace(settings, engine="direct", threshold=threshold, threads=1)


def _describe(settings: Config, background: Scene, assumed: bool) -> None:
    secondary, detector, clutter = settings.window.secondary, settings.detector, background.clutter
    how = f"method = {detector.method}, on frames of {whole_frames.BINS} × {whole_frames.RANGES}"
    if detector.method == "theta-mle":
        how = f"threshold = {detector.threshold}, estimator = {detector.estimator}"
        if background.channels > MAX_DIMENSIONS:
            rule = (
                f"must exceed the {background.channels} channels for importance sampling, though "
                'the detector works in beams and needs fewer; or set detector.method = "joint"'
            )
            require(secondary > background.channels, "window.secondary", secondary, rule)
        require_enough_secondary(secondary, background.channels)
        if secondary < 2 * background.channels:
            _log.warning("under K = 2N, importance sampling can read low; check it with --count")
    rate = f"pfa = {detector.pfa:g}, " if isinstance(detector.threshold, str) else ""
    has_noise = background.noise_db > -math.inf
    noise = f"noise at {background.noise_db:g} dB" if has_noise else "no noise"
    hint = " (assumed; give --channels)" if assumed else ""
    print(
        f"N = {background.channels}{hint}, K = {secondary}, {rate}{how}\n"
        f"Clutter: texture {clutter.texture}, nu = {clutter.nu:g}, rho = {clutter.rho:g}; "
        f"{noise}; {len(background.interferers)} interferer(s)",
        flush=True,
    )


@contextmanager
def _running(seed: int, settings: Config, with_tracks: bool) -> Iterator[Runner]:
    load_kernels(Needs(tracks=with_tracks, sdp=False))
    with open_cluster(settings) as cluster, progress_bar() as advance:
        threads = settings.detector.threads or usable_cores()
        yield Runner(seed, threads, advance, elsewhere=cluster.run if cluster else None)


def _report(tables: list[Table], out: Path) -> None:
    from thetamle.sim_source.evaluation.plots import write_png  # slow to import, and large

    with _writing_to(out):
        written = [table.write_csv(out) for table in tables]
        written += [write_png(table, table.plot, out) for table in tables if table.plot]
    for table in tables:
        _print_table(table)
    print(f"\nWrote to {out}: {', '.join(sorted(path.name for path in written))}")


def _print_table(table: Table) -> None:
    if table.printed_as is None:
        return
    row_keys = [key for key in table.entries[0][0] if key not in table.series]
    rows: dict[tuple[str, ...], dict[str, Estimate]] = defaultdict(dict)
    for keys, estimate in table.entries:
        row = tuple(str(keys[key]) for key in row_keys)
        rows[row][table.series_of(keys) or table.quantity] = estimate
    columns = list(next(iter(rows.values())))
    intervals = len(columns) <= _MOST_COLUMNS_WITH_INTERVALS

    lines = [[*row_keys, *columns]]
    for row, estimates in rows.items():
        lines.append([*row, *(_shown(e, table.printed_as, intervals) for e in estimates.values())])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    print(f"\n{table.title}{', with 95% intervals' if intervals else ''}")
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())


def _shown(estimate: Estimate, number_format: str, with_interval: bool) -> str:
    if math.isinf(estimate.value):
        return "not reached" if estimate.value > 0 else "below the range"
    value, low, high = (format(each, "z" + number_format) for each in estimate)
    return f"{value} ({low} to {high})" if with_interval else value


@contextmanager
def _writing_to(out: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise SettingError("--out", str(out), f"cannot be written: {error.strerror}") from None
