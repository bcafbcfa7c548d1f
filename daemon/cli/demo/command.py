"""`thetamle demo`: the simulator and the daemon over real sockets, with MLE-NMF beside them."""

import dataclasses
from contextlib import ExitStack
from typing import Annotated

import typer

from thetamle.core.checks import require
from thetamle.core.windows.secondary import fits_in_frame, require_enough_secondary
from thetamle.daemon.cli import signals
from thetamle.daemon.cli.demo.mmwave import demo_mmwave
from thetamle.daemon.cli.demo.service import PATIENCE_S, hold_open, open_service, warn_of_unused
from thetamle.daemon.cli.demo.view import DemoView
from thetamle.daemon.cli.kernels import load_kernels
from thetamle.daemon.cli.options import ConfigFile, Frames, Overrides, Rate, Seed
from thetamle.daemon.client import Publisher, Subscriber
from thetamle.daemon.config.frontend import FrontEndSettings
from thetamle.daemon.config.loading import config_of, given_settings
from thetamle.daemon.config.operation import ClusterSettings, ControlSettings
from thetamle.daemon.config.schema import ANY_PORT, Config, Input, SectorSettings
from thetamle.daemon.console.stream_view import Mark
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.processing.pipeline import Pipeline
from thetamle.sim_source.scene import Scene, default_targets
from thetamle.sim_source.simulator import publish

_UNUSED_SECTIONS = ("input", "control", "output", "ros", "frontend", "file", "security", "cluster")
_HOLD_HELP = "After the last frame, keep the daemon and its console up until Ctrl-C."
_MMWAVE_HELP = "Instead, start a mock TI board over its serial port, and track people in a room."
_GHOSTS_HELP = "With --mmwave, also list the tracks of echoes that bounced off the wall."
_RATE_HZ = 10.0


def demo(
    frames: Frames = None,
    rate_hz: Rate = _RATE_HZ,
    seed: Seed = 0,
    config: ConfigFile = None,
    overrides: Overrides = None,
    hold: Annotated[bool, typer.Option("--hold", help=_HOLD_HELP)] = False,
    mmwave: Annotated[bool, typer.Option("--mmwave", help=_MMWAVE_HELP)] = False,
    ghosts: Annotated[bool, typer.Option("--ghosts", help=_GHOSTS_HELP)] = False,
) -> None:
    """See the detector find targets that the classic one, MLE-NMF, misses."""
    if mmwave:
        require(rate_hz == _RATE_HZ, "--rate", None, "cannot go with --mmwave: the profile sets it")
        demo_mmwave(frames, seed, config, overrides or [], hold, ghosts)
        return
    require(not ghosts, "--ghosts", None, "needs --mmwave")
    tables = given_settings(config, overrides)
    given, listen = config_of(tables), tables.get("http", {}).get("listen")
    warn_of_unused(overrides or [], _UNUSED_SECTIONS)
    link, plain = Input(silence_s=given.input.silence_s), FrontEndSettings()
    settings = dataclasses.replace(
        given, input=link, control=ControlSettings(), frontend=plain, cluster=ClusterSettings()
    )
    rule = "the demo compares two detectors in one sector, so give only one"
    require(len(settings.sectors) < 2, "sectors", None, rule)
    sector, spacing = settings.row_sector("the demo"), settings.installation.spacing_wavelengths
    scene = Scene(sector, spacing, targets=default_targets(sector, Scene.cells))
    _require_fair_comparison(settings, scene)
    baseline = Pipeline(_as_baseline(settings), Ledger())

    with ExitStack() as stack:
        front_end = stack.enter_context(Publisher(f"tcp://{ANY_PORT}", "demo"))
        on_free_ports = settings.on_free_ports(front_end.endpoint)
        service = stack.enter_context(open_service(on_free_ports, listen))
        reader = stack.enter_context(Subscriber(service.output.endpoint))
        if not all(end.wait_for_subscriber(PATIENCE_S) for end in (front_end, service.output)):
            raise TimeoutError("the demo's sockets did not connect on 127.0.0.1")
        service.start(lambda needs: load_kernels(needs._replace(complex128=False)))
        signals.on_stop(service.stopping.set)

        showing = stack.enter_context(ExitStack())
        view = showing.enter_context(
            DemoView(scene, settings, service.url, service.output.endpoint)
        )
        for frame, truths in publish(scene, seed, front_end, rate_hz, frames, service.stopping):
            _, report = reader.receive(PATIENCE_S)
            classic = baseline.process("demo", frame).report
            view.add(truths, report, classic)
            service.console.annotate(
                "demo",
                [Mark(each.cell, each.angle_deg) for each in truths],
                [Mark(each.cell, each.angle_deg or 0) for each in classic.targets],
            )
        showing.close()
        if hold:
            hold_open(service)
    if service.failed:
        raise typer.Exit(1)


def _require_fair_comparison(settings: Config, scene: Scene) -> None:
    threshold, window = settings.detector.threshold, settings.window
    rule = "the demo compares two detectors at one detector.pfa, so set that instead"
    require(isinstance(threshold, str), "detector.threshold", threshold, rule)
    rule = "the demo is the paper's comparison; `thetamle evaluate rivals` compares the methods"
    method = settings.detector.method
    require(method == "theta-mle", "detector.method", method, rule)
    require_enough_secondary(window.secondary, scene.channels)
    rule = f"with this guard and stride, needs more than the demo's {scene.cells} range cells"
    require(fits_in_frame(window, scene.cells), "window.secondary", window.secondary, rule)


def _as_baseline(settings: Config) -> Config:
    """MLE-NMF is the same detector, looking at the sector's centre alone."""
    centre = SectorSettings(settings.row_sector("the demo").theta, beta_rad=0.0)
    detector = dataclasses.replace(settings.detector, engine="direct")
    return dataclasses.replace(settings, sector=centre, sectors={}, detector=detector)
