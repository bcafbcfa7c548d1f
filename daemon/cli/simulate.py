"""`thetamle simulate`."""

import logging
import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

from thetamle.core.checks import SettingError, require
from thetamle.core.geometry.positions import Region
from thetamle.daemon.cli import options, signals
from thetamle.daemon.cli.pulses import SceneName, pulsed_scene, write_pulses
from thetamle.daemon.cli.room import serve_mock, write_capture
from thetamle.daemon.cli.waveforms import write_waveform
from thetamle.daemon.client import Publisher
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.config.schema import Config
from thetamle.daemon.ti.mock.firmware import MockFault
from thetamle.daemon.transport.addresses import blaming_as_a_peer
from thetamle.sim_source.pulsed import PULSES
from thetamle.sim_source.scene import Clutter, Mover, Scene, default_targets
from thetamle.sim_source.simulator import publish
from thetamle.sim_source.ti_radars import Waveform

_log = logging.getLogger(__name__)

_CONNECT_WAIT_S = 2.0
_QUEUE_BYTES = 256 * 2**20

_CAPTURE_OPTIONS = {"capture", "config", "overrides", "frames", "seed", "force"}
_WAVEFORM_OPTIONS = {"capture", "waveform", "frames", "seed", "force"}
_MOCK_OPTIONS = {"mmwave", "fault", "config", "overrides", "seed"}
_SURFACE_OPTIONS = {"slope", "drift", "spread"}
_CLUTTER_OPTIONS = _SURFACE_OPTIONS | {"texture", "nu", "rho", "ridge_deg"}
_LINK_OPTIONS = {"topic", "rate_hz", "key", "daemon_key"}

_CAPTURE_HELP = (
    "Send nothing, and write a DCA1000's capture of a room in which people walk, with its profile "
    "and its truth. With --scene, write its pulses to FILE.npy."
)
_WAVEFORM_HELP = (
    "Make the --capture one of moving reflectors, by a TI radar of this kind. For the cascade, "
    "--capture names a folder."
)
_SCENE_HELP = (
    'Send pulses, for frontend.kind = "doppler": of the ground from a moving platform, of the sea, '
    "or with no clutter."
)
_PULSES_HELP = f"0 sends no Doppler axis. A --scene has {PULSES} pulses by default."
_SLOPE_HELP = "Of a --scene's clutter ridge: the quarter wavelengths moved in each pulse."
_DRIFT_HELP = "The mean Doppler of a --scene's clutter, as a share of the pulse rate."
_SPREAD_HELP = "The standard deviation of that Doppler, as a share of the pulse rate."
_MMWAVE_HELP = (
    "Act as a TI board and its DCA1000 in that room. It waits at control.serial and control.card "
    "for another command to start it."
)
_TARGET_HELP = (
    "Such as cell=100,snr_db=15,mismatch_rad=0.3,speed=0.5; also angle_deg, elevation_deg and "
    "doppler, or in a --scene velocity_mps. May be repeated. The default is four targets across "
    "the sector; 'none' gives none."
)


def simulate(
    context: typer.Context,
    config: options.ConfigFile = None,
    overrides: options.Overrides = None,
    topic: Annotated[str, typer.Option(help="The stream's name.")] = "sim",
    rate_hz: options.Rate = 10.0,
    frames: options.Frames = None,
    seed: options.Seed = 0,
    scene_name: Annotated[SceneName | None, typer.Option("--scene", help=_SCENE_HELP)] = None,
    channels: Annotated[
        int, typer.Option(help="Array elements, N, unless [array] gives them.")
    ] = Scene.channels,
    cells: Annotated[int, typer.Option(help="Range cells.")] = Scene.cells,
    doppler_bins: Annotated[
        int, typer.Option("--doppler-bins", "--pulses", help=_PULSES_HELP)
    ] = Scene.doppler_bins,
    secondary: options.Secondary = Scene.secondary,
    texture: options.Texture = Clutter.texture,
    nu: options.Nu = Clutter.nu,
    rho: options.Rho = Clutter.rho,
    ridge_deg: options.RidgeDeg = Clutter.ridge_deg,
    slope: Annotated[float | None, typer.Option(help=_SLOPE_HELP)] = None,
    drift: Annotated[float | None, typer.Option(help=_DRIFT_HELP)] = None,
    spread: Annotated[float | None, typer.Option(help=_SPREAD_HELP)] = None,
    noise_db: options.NoiseDb = Scene.noise_db,
    interferer: options.Interferers = None,
    target: Annotated[list[str] | None, typer.Option(help=_TARGET_HELP)] = None,
    key: options.Key = None,
    daemon_key: options.DaemonKey = None,
    capture: Annotated[Path | None, typer.Option(metavar="FILE.bin", help=_CAPTURE_HELP)] = None,
    waveform: Annotated[Waveform | None, typer.Option(help=_WAVEFORM_HELP)] = None,
    force: options.Force = False,
    mmwave: Annotated[bool, typer.Option("--mmwave", help=_MMWAVE_HELP)] = False,
    fault: Annotated[MockFault | None, typer.Option(help="How that mock misbehaves.")] = None,
) -> None:
    """Publish a simulated array's frames to a daemon, or stand in for an mmWave radar."""
    settings = load_config(config, overrides)
    typed = _typed_options(context)
    if waveform:
        require(capture is not None, "--waveform", None, "needs --capture, to name what is written")
        _refuse(typed, typed.keys() - _WAVEFORM_OPTIONS, "cannot go with --waveform")
        write_waveform(capture or Path(), waveform, frames, seed, force)
        return
    if capture and not scene_name:
        _refuse_others(typed, _CAPTURE_OPTIONS, "--capture")
        write_capture(capture, settings, frames, seed, force)
        return
    if mmwave:
        _refuse_others(typed, _MOCK_OPTIONS, "--mmwave")
        serve_mock(settings, seed, fault)
        return
    require(fault is None, "--fault", None, "needs --mmwave")
    _require_fit(scene_name, settings, typed)
    sector, responses = settings.build_sector(), ()
    if isinstance(sector, Region):
        rule = "cannot go with simulate, which sends only the array's channels"
        require(settings.frontend.channels is None, "frontend.channels", None, rule)
        channels = channels if "channels" in typed else sector.channels
        gains = settings.front_end.gains
        responses = () if gains is None else tuple((1 / gains).tolist())
    wanted = [] if target == ["none"] else target or []
    movers = tuple(options.parse_record(Mover, "--target", each) for each in wanted)
    fields: dict[str, Any] = {
        "sector": sector,
        "spacing_wavelengths": settings.installation.spacing_wavelengths,
        "channels": channels,
        "cells": cells,
        "doppler_bins": doppler_bins,
        "secondary": secondary,
        "clutter": Clutter(texture, nu, rho, ridge_deg),
        "noise_db": noise_db,
        "interferers": options.parse_interferers(interferer),
        "targets": movers if target else default_targets(sector, cells),
        "responses": responses,
    }
    motion = {"slope": slope, "drift": drift, "spread": spread}
    if scene_name:
        scene: Scene = pulsed_scene(scene_name, fields, motion, settings, typed)
    else:
        scene = Scene(**fields)
    if capture:
        write_pulses(capture, scene, frames, seed, force)
        _say_how_to_detect(capture, config, overrides or [], settings)
        return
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


def _require_fit(name: SceneName | None, settings: Config, typed: dict[str, str]) -> None:
    """Check that the front end and the options suit what is to be sent."""
    is_wire, transform = settings.input.kind == "zmq", settings.front_end.transform
    takes_pulses = settings.frontend.kind == "doppler"
    if name is None:
        _refuse(typed, _SURFACE_OPTIONS, "needs --scene")
        rule = "sends range cells, and this front end takes pulses: choose them with --scene"
        require(not takes_pulses, "simulate", None, rule)
        rule = 'sends range cells, so it needs input.kind = "zmq" and no FMCW or pulsed front end'
        require(is_wire and transform is None, "simulate", None, rule)
        return
    rule = 'gives pulses in range cells, so it needs frontend.kind = "doppler"'
    require(takes_pulses or transform is None, "--scene", None, rule)
    if name is SceneName.CLEAR:
        _refuse(typed, _CLUTTER_OPTIONS, "cannot go with --scene clear, which has no clutter")
    if "capture" in typed:
        _refuse(typed, _LINK_OPTIONS, "cannot go with --capture, which sends nothing")
    else:
        require(is_wire, "input.kind", settings.input.kind, 'must be "zmq" for simulate to send')


def _say_how_to_detect(
    capture: Path, config: Path | None, overrides: list[str], settings: Config
) -> None:
    words = ["thetamle", "detect", str(capture), "--axes", "frame,pulse,cell,channel"]
    words += ["--config", str(config)] if config else []
    words += [] if settings.frontend.kind == "doppler" else ["--set=frontend.kind=doppler"]
    print(f"Next: {shlex.join([*words, *(f'--set={each}' for each in overrides)])}")


def _typed_options(context: typer.Context) -> dict[str, str]:
    """The flag of each option that the user typed, by its parameter's name."""
    flags = {str(each.name): each.opts[0] for each in context.command.params}
    sources = {name: context.get_parameter_source(name) for name in flags}
    return {name: flags[name] for name, each in sources.items() if each and each.name != "DEFAULT"}


def _refuse_others(typed: dict[str, str], allowed: set[str], mode: str) -> None:
    _refuse(typed, typed.keys() - allowed, f"cannot go with {mode}, whose scene is a room")


def _refuse(typed: dict[str, str], unwanted: set[str], rule: str) -> None:
    for name in sorted(typed.keys() & unwanted):
        raise SettingError(typed[name], None, rule)
