"""`thetamle bench`."""

import dataclasses
import itertools
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Annotated

import numpy as np
import typer

from thetamle.core.arrays import Complexes, Floats
from thetamle.core.checks import require
from thetamle.core.detection.workers import usable_cores
from thetamle.core.geometry.sector import FULL_CIRCLE
from thetamle.core.messages import Frame
from thetamle.core.windows.secondary import Secondary
from thetamle.daemon import posix
from thetamle.daemon.cli import options
from thetamle.daemon.cli.bench.child import child_daemon
from thetamle.daemon.cli.bench.trials import Trials
from thetamle.daemon.cli.bench.worst_frame import RestartingPublisher, time_frames, with_a_burst
from thetamle.daemon.cli.kernels import load_kernels
from thetamle.daemon.client import Subscriber
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.config.schema import ANY_PORT, Config
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.monitoring.metrics import SAMPLE_FAULTS
from thetamle.daemon.processing.cluster import open_cluster
from thetamle.daemon.processing.pipeline import Pipeline
from thetamle.sim_source import speed_rivals
from thetamle.sim_source.pulsed import PULSES, PulsedScene
from thetamle.sim_source.scene import Scene
from thetamle.sim_source.simulator import simulate

_CELLS = 4096
_HEADER_BYTES = 128  # the most that a message holds besides its arrays
_NUMPY_CELLS, _PAPER_CELLS = 512, 20
_XWR_FRAMES = 8
_MMWAVE = (
    "frontend.kind=fmcw",
    "sector.centre_deg=0",
    "sector.half_width_deg=90",
    "detector.pfa=1e-5",
    "detector.threshold=learned",
    "detector.threads=1",
)
_SHAPE_HELP = "The default is the configuration's, or {}."
_COMPARE_HELP = "Also time batched NumPy, pyRiemann with the paper's program in cvxpy, and xwr."


def bench(
    config: options.ConfigFile = None,
    overrides: options.Overrides = None,
    cells: Annotated[
        int | None, typer.Option(help=f"Range cells or samples. {_SHAPE_HELP.format(_CELLS)}")
    ] = None,
    channels: Annotated[int | None, typer.Option(help=_SHAPE_HELP.format(Scene.channels))] = None,
    doppler_bins: Annotated[
        int | None, typer.Option(help=f"Doppler bins or pulses. {_SHAPE_HELP.format('none')}")
    ] = None,
    secondary: options.Secondary = 0,
    seconds: Annotated[float, typer.Option(min=0.1, max=600, help="Length of a trial.")] = 3.0,
    compare: Annotated[bool, typer.Option("--compare", help=_COMPARE_HELP)] = False,
) -> None:
    """Measure what this machine sustains with this configuration, on simulated clutter."""
    settings = load_config(config, overrides)
    usual = _shape_of(settings)
    needs_pulses = settings.detector.space_time or (channels or usual[-1]) == 1
    if needs_pulses and not usual[0]:
        usual = PULSES, Scene.cells, usual[-1]
    given = zip((doppler_bins, cells, channels), usual, strict=True)
    bins, cells, channels = (implied if each is None else each for each, implied in given)
    settings.installation.require_channels(channels)
    if compare:
        settings.row_sector("--compare")
        rule = "times the paper's test, which has no Doppler taps and at most 32 channels"
        require(not settings.projects(channels), "--compare", None, rule)
    kind = PulsedScene if needs_pulses else Scene
    scene = kind(
        FULL_CIRCLE, channels=channels, cells=cells, doppler_bins=bins, secondary=secondary
    )
    _require_within_limits(scene, settings)
    own_threads = f"{settings.detector.threads or usable_cores()} thread(s)"
    with open_cluster(settings) as cluster:
        workers = f"one of {len(cluster.workers())} worker(s)" if cluster else own_threads
    # Simulate enough frames that no window holds the same snapshot twice.
    window = settings.window
    filling = math.ceil(window.secondary / secondary) if secondary else window.frames
    frames = [simulate(scene, 0, seq)[0] for seq in range(filling + 2)]
    load_kernels(settings.kernel_needs)

    tested, frame_s = _time_pipeline(settings, frames, seconds)
    source = f"{secondary} new in each message" if secondary else "from the frame"
    shape = " × ".join(map(str, frames[0].snapshots.shape))
    _say("Frames", f"{shape}: {tested:,} cells; K = {settings.window.secondary}, {source}")
    _say("One thread", f"{tested / frame_s:,.0f} cells a second, without sockets")
    burst = with_a_burst(scene, is_raw=settings.front_end.transform is not None)
    _time_daemon(settings, frames, burst, tested, seconds, workers)
    if compare:
        _compare(settings, frames, seconds)
        with posix.on_one_core():
            _compare_with_xwr(settings, seconds)


def _shape_of(settings: Config) -> tuple[int, ...]:
    """The frame's shape: (Doppler bins or pulses, range cells or samples, N)."""
    front_end = settings.front_end
    if shape := front_end.raw_shape or settings.input.shape:
        return (0, *shape)[-3:]
    if settings.file.reshape and not settings.file.axes and min(settings.file.reshape[-3:]) > 0:
        return (0, *settings.file.reshape)[-3:]
    if front_end.channels:
        return 0, _CELLS, max(front_end.channels) + 1
    return 0, _CELLS, settings.live_channels() or Scene.channels


def _require_within_limits(scene: Scene, settings: Config) -> None:
    sizes = {"cells": math.prod(scene.grid), "message_bytes": scene.frame_bytes + _HEADER_BYTES}
    for key, size in sizes.items():
        limit = getattr(settings.limits, key)
        require(size <= limit, f"limits.{key}", limit, f"is too low for these frames' {size}")


class _LedgerOfSimulation(Ledger):
    """Simulated clutter is no ADC's output, so advice on the raw samples would mislead."""

    def incident(self, reason: str, event: str, cause: str, topic: str | None = None) -> None:
        if reason not in SAMPLE_FAULTS:
            super().incident(reason, event, cause, topic)


def _time_pipeline(settings: Config, frames: list[Frame], seconds: float) -> tuple[int, float]:
    """The number of cells tested in a frame, and a frame's median time on one thread."""
    detector = dataclasses.replace(settings.detector, threads=1)
    pipeline = Pipeline(dataclasses.replace(settings, detector=detector), _LedgerOfSimulation())
    *_, tested = (pipeline.process("bench", frame).report.tested for frame in frames)
    require(tested > 0, "--cells", None, "no cell of these frames can be tested; the log says why")
    repeated = itertools.cycle(frames)
    return tested, _median_s(lambda: pipeline.process("bench", next(repeated)).report, seconds / 2)


def _time_daemon(
    settings: Config, frames: list[Frame], burst: Frame, tested: int, seconds: float, workers: str
) -> None:
    with (
        RestartingPublisher(f"tcp://{ANY_PORT}", "bench", queue_frames=64) as front_end,
        child_daemon(settings, front_end.endpoint) as (output, pid),
        Subscriber(output) as reader,
    ):
        trials = Trials(frames, front_end, reader)
        first_s = trials.warm_up(len(frames))
        flat_out_hz = trials.flat_out_hz(seconds)
        _say("Daemon", f"{flat_out_hz * tested:,.0f} cells a second, over TCP, on {workers}")
        rate_hz = trials.sustained_hz(flat_out_hz, seconds)
        _say("Highest rate", f"{rate_hz:,.1f} frames a second, with no drop and no growing queue")
        latencies_s = trials.paced(rate_hz / 2, 2 * seconds).latencies_s
        median, p90, p99 = 1e3 * np.percentile(latencies_s, [50, 90, 99])
        percentiles = f"median {median:.1f} ms, 90% {p90:.1f} ms, 99% {p99:.1f} ms"
        _say("Latency", f"{percentiles}, of {len(latencies_s)} frames at half that rate")
        steady = round(flat_out_hz * seconds)
        usual_s, worst_s, event = time_frames(trials, front_end, frames, burst, steady)
        _say("Usual frame", f"{1e3 * usual_s:.1f} ms, with no other frame waiting")
        _say("Worst frame", f"{1e3 * worst_s:.1f} ms, {event}")
        _say("First frames", f"{1e3 * first_s:.1f} ms at most, once after the daemon starts")
        planned_hz = min(1 / worst_s, rate_hz)
        _say(
            "Plan for", f"{planned_hz:,.1f} frames a second, so that the worst one delays no other"
        )
        if peak_bytes := posix.peak_memory_bytes(pid):
            _say("Memory", f"{peak_bytes / 1e6:.0f} MB at its peak")


def _compare(settings: Config, frames: list[Frame], seconds: float) -> None:
    """Time each implementation on the same cells of the first sector, with training data ready."""
    cells = [settings.front_end.process(frame) for frame in frames]
    cuts, sector = cells[0].snapshots, settings.row_sector("--compare")
    if given := [each.secondary for each in cells if each.secondary is not None]:
        joined = np.concatenate(given, axis=-2)
        windows = Secondary.given(joined[..., : settings.window.secondary, :])
    else:
        history = np.stack([each.snapshots for each in cells[: settings.window.frames]])
        windows = Secondary.from_frames(history, settings.window)
    chosen = np.flatnonzero(windows.skipped == 0)[:_CELLS]
    cuts, secondary = cuts.reshape(-1, cuts.shape[-1])[chosen], windows.take(chosen).gather()
    ours = dataclasses.replace(settings.detector, threads=1, estimator="tyler").build(sector)
    expected = ours.test(cuts, secondary).statistic
    ours_s = _median_s(lambda: ours.test(cuts, secondary), seconds / 2) / len(cuts)
    print("\nOn one thread and the same cells:")
    _say("thetamle", f"{1 / ours_s:,.0f} cells a second")

    def measure(name: str, rival: Callable[[Complexes, Complexes], Floats], count: int) -> None:
        some = cuts[:count], secondary[:count]
        difference = np.abs(rival(*some) - expected[:count]).max()
        ratio = _median_s(lambda: rival(*some), seconds / 2) / len(some[0]) / ours_s
        speed = f"{1 / ratio / ours_s:,.0f} cells a second: {ratio:,.0f} times as long"
        _say(name, f"{speed}; statistics differ by {difference:.0e}")

    measure("NumPy", partial(speed_rivals.batched_numpy, sector=sector), _NUMPY_CELLS)
    try:
        paper = speed_rivals.PyRiemannWithCvxpy(sector, cuts.shape[-1])
        measure("pyRiemann, cvxpy", paper, _PAPER_CELLS)
    except ImportError:
        _say("pyRiemann, cvxpy", "needs the extra `compare`, as in: pip install '.[compare]'")
    except (ArithmeticError, ValueError) as error:
        _say("pyRiemann, cvxpy", f"cannot do these cells: {error}")


def _compare_with_xwr(settings: Config, seconds: float) -> None:
    """xwr serves only TI's boards, so the frame is one of theirs, whatever the configuration."""
    try:
        rival = speed_rivals.Xwr()
    except ImportError:
        _say("xwr", "needs the extra `xwr`, as in: pip install '.[xwr]'")
        return
    chosen = f"detector.method={settings.detector.method}", f"frontend.tx_slots={rival.TX_SLOTS}"
    pipeline = Pipeline(load_config(None, [*_MMWAVE, *chosen]), Ledger())
    samples = speed_rivals.mmwave_frames(_XWR_FRAMES)
    ours = itertools.cycle([Frame(*each) for each in enumerate(samples)])
    theirs = itertools.cycle(map(rival.arranged, samples))
    runners = (lambda: pipeline.process("bench", next(ours)).report, lambda: rival(next(theirs)))
    rounds = [[_median_s(each, seconds / 10) for each in runners] for _ in range(6)]
    ours_ms, theirs_ms = 1e3 * np.median(rounds[1:], axis=0)  # the first round includes compiling
    print("\nOn one core, from a mmWave frame's 128 × 128 × 8 samples to targets:")
    _say(settings.detector.method, f"{ours_ms:.1f} ms a frame")
    _say("xwr", f"{theirs_ms:.1f} ms a frame: {theirs_ms / ours_ms:.2f} times as long")


def _median_s(work: Callable[[], object], seconds: float) -> float:
    times_s: list[float] = []
    ends_s = time.monotonic() + seconds
    while not times_s or time.monotonic() < ends_s:
        started_s = time.perf_counter()
        work()
        times_s.append(time.perf_counter() - started_s)
    return float(np.median(times_s))


def _say(subject: str, text: str) -> None:
    print(f"{subject:17} {text}", flush=True)
