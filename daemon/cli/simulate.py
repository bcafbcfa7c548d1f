"""`thetamle simulate`."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from thetamle.core.checks import SettingError, require
from thetamle.core.geometry.positions import Region
from thetamle.daemon.cli import options, signals
from thetamle.daemon.cli.room import serve_mock, write_capture
from thetamle.daemon.client import Publisher
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.ti.mock.firmware import MockFault
from thetamle.daemon.transport.addresses import blaming_as_a_peer
from thetamle.sim_source.scene import Clutter, Mover, Scene, default_targets
from thetamle.sim_source.simulator import publish

_log = logging.getLogger(__name__)

_CONNECT_WAIT_S = 2.0
_QUEUE_BYTES = 256 * 2**20

_CAPTURE_OPTIONS = {"capture", "config", "overrides", "frames", "seed", "force"}
_MOCK_OPTIONS = {"mmwave", "fault", "config", "overrides", "seed"}

_CAPTURE_HELP = (
    "Send nothing, and write a DCA1000's capture of a room in which people walk, with its profile "
    "and its truth."
)
_MMWAVE_HELP = (
    "Act as a TI board and its DCA1000 in that room. It waits at control.serial and control.card "
    "for another command to start it."
)
_TARGET_HELP = (
    "Such as cell=100,snr_db=15,mismatch_rad=0.3,speed=0.5; also angle_deg, elevation_deg and "
    "doppler. May be repeated. The default is four targets across the sector; 'none' gives none."
)


def simulate(
    context: typer.Context,
    config: options.ConfigFile = None,
    overrides: options.Overrides = None,
    topic: Annotated[str, typer.Option(help="The stream's name.")] = "sim",
    rate_hz: options.Rate = 10.0,
    frames: options.Frames = None,
    seed: options.Seed = 0,
    channels: Annotated[
        int, typer.Option(help="Array elements, N, unless [array] gives them.")
    ] = Scene.channels,
    cells: Annotated[int, typer.Option(help="Range cells.")] = Scene.cells,
    doppler_bins: Annotated[
        int, typer.Option(help="0 sends no Doppler axis.")
    ] = Scene.doppler_bins,
    secondary: options.Secondary = Scene.secondary,
    texture: options.Texture = Clutter.texture,
    nu: options.Nu = Clutter.nu,
    rho: options.Rho = Clutter.rho,
    ridge_deg: options.RidgeDeg = Clutter.ridge_deg,
    noise_db: options.NoiseDb = Scene.noise_db,
    interferer: options.Interferers = None,
    target: Annotated[list[str] | None, typer.Option(help=_TARGET_HELP)] = None,
    key: options.Key = None,
    daemon_key: options.DaemonKey = None,
    capture: Annotated[Path | None, typer.Option(metavar="FILE.bin", help=_CAPTURE_HELP)] = None,
    force: options.Force = False,
    mmwave: Annotated[bool, typer.Option("--mmwave", help=_MMWAVE_HELP)] = False,
    fault: Annotated[MockFault | None, typer.Option(help="How that mock misbehaves.")] = None,
) -> None:
    """Publish a simulated array's frames to a daemon, or stand in for an mmWave radar."""
    settings = load_config(config, overrides)
    typed = _typed_options(context)
    if capture:
        _refuse_others(typed, _CAPTURE_OPTIONS, "--capture")
        write_capture(capture, settings, frames, seed, force)
        return
    if mmwave:
        _refuse_others(typed, _MOCK_OPTIONS, "--mmwave")
        serve_mock(settings, seed, fault)
        return
    require(fault is None, "--fault", None, "needs --mmwave")
    sends_cells = settings.input.kind == "zmq" and settings.front_end.transform is None
    rule = 'sends range cells, so it needs input.kind = "zmq" and no FMCW or pulsed front end'
    require(sends_cells, "simulate", None, rule)
    sector, responses = settings.build_sector(), ()
    if isinstance(sector, Region):
        rule = "cannot go with simulate, which sends only the array's channels"
        require(settings.frontend.channels is None, "frontend.channels", None, rule)
        channels = channels if "channels" in typed else sector.channels
        gains = settings.front_end.gains
        responses = () if gains is None else tuple((1 / gains).tolist())
    wanted = [] if target == ["none"] else target or []
    movers = tuple(options.parse_record(Mover, "--target", each) for each in wanted)
    scene = Scene(
        sector=sector,
        spacing_wavelengths=settings.installation.spacing_wavelengths,
        channels=channels,
        cells=cells,
        doppler_bins=doppler_bins,
        secondary=secondary,
        clutter=Clutter(texture, nu, rho, ridge_deg),
        noise_db=noise_db,
        interferers=options.parse_interferers(interferer),
        targets=movers if target else default_targets(sector, cells),
        responses=responses,
    )
    stop = signals.stop_event()
    link, queue_frames = settings.input, max(2, _QUEUE_BYTES // scene.frame_bytes)
    with blaming_as_a_peer("input"):
        sink = Publisher(
            link.peer_endpoint,
            topic,
            bind=not link.bind,
            queue_frames=queue_frames,
            key=key,
            daemon_key=daemon_key,
        )
    with sink:
        _log.info("publishing %r on %s with seed %d", topic, sink.endpoint, seed)
        if not sink.wait_for_subscriber(_CONNECT_WAIT_S):
            _log.warning("nobody is listening yet, so frames are lost until a daemon connects")
        sent = sum(1 for _ in publish(scene, seed, sink, rate_hz, frames, stop))
    _log.info("sent %d frames", sent)


def _typed_options(context: typer.Context) -> dict[str, str]:
    """The flag of each option that the user typed, by its parameter's name."""
    flags = {str(each.name): each.opts[0] for each in context.command.params}
    sources = {name: context.get_parameter_source(name) for name in flags}
    return {name: flags[name] for name, each in sources.items() if each and each.name != "DEFAULT"}


def _refuse_others(typed: dict[str, str], allowed: set[str], mode: str) -> None:
    for name in sorted(typed.keys() - allowed):
        raise SettingError(typed[name], None, f"cannot go with {mode}, whose scene is a room")
