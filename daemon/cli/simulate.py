"""`thetamle simulate`."""

import logging
from typing import Annotated, TypeVar

import typer

from thetamle.core.checks import require
from thetamle.daemon.cli import signals
from thetamle.daemon.cli.options import ConfigFile, Frames, Overrides, Rate, Seed
from thetamle.daemon.client import Publisher
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.config.records import build, parse_value
from thetamle.sim_source.publisher import publish
from thetamle.sim_source.scene import TEXTURES, Clutter, Interferer, Mover, Scene, default_targets

_log = logging.getLogger(__name__)

_CONNECT_WAIT_S = 2.0
_QUEUE_BYTES = 256 * 2**20

_TARGET_HELP = (
    "Such as cell=100,snr_db=15,mismatch_rad=0.3,speed=0.5; also angle_deg and doppler. "
    "May be repeated. The default is four targets across the sector; 'none' for no target."
)
_INTERFERER_HELP = "Such as angle_deg=-20,power_db=40. May be repeated."

Record = TypeVar("Record")


def simulate(
    config: ConfigFile = None,
    overrides: Overrides = None,
    topic: Annotated[str, typer.Option(help="The stream's name.")] = "sim",
    rate_hz: Rate = 10.0,
    frames: Frames = None,
    seed: Seed = 0,
    channels: Annotated[int, typer.Option(help="Array elements, N.")] = Scene.channels,
    cells: Annotated[int, typer.Option(help="Range cells.")] = Scene.cells,
    doppler_bins: Annotated[
        int, typer.Option(help="0 sends no Doppler axis.")
    ] = Scene.doppler_bins,
    secondary: Annotated[
        int,
        typer.Option(help="Snapshots sent with each cell, k; 0 leaves the frame to supply them."),
    ] = Scene.secondary,
    texture: Annotated[str, typer.Option(help=", ".join(TEXTURES) + ".")] = Clutter.texture,
    nu: Annotated[
        float, typer.Option(help="The texture's shape; smaller is spikier.")
    ] = Clutter.nu,
    rho: Annotated[float, typer.Option(help="Correlation of adjacent elements.")] = Clutter.rho,
    ridge_deg: Annotated[
        float, typer.Option(help="Where the clutter is strongest.")
    ] = Clutter.ridge_deg,
    noise_db: Annotated[
        float, typer.Option(help="Over the clutter; -inf for none.")
    ] = Scene.noise_db,
    interferer: Annotated[list[str] | None, typer.Option(help=_INTERFERER_HELP)] = None,
    target: Annotated[list[str] | None, typer.Option(help=_TARGET_HELP)] = None,
) -> None:
    """Publish a simulated array's frames, to a daemon's input.endpoint and around its sector."""
    settings = load_config(config, overrides or ())
    sector = settings.build_sector()
    wanted = [] if target == ["none"] else target or []
    movers = tuple(_parse(Mover, "--target", each) for each in wanted)
    scene = Scene(
        sector=sector,
        spacing_wavelengths=settings.array.spacing_wavelengths,
        channels=channels,
        cells=cells,
        doppler_bins=doppler_bins,
        secondary=secondary,
        clutter=Clutter(texture, nu, rho, ridge_deg),
        noise_db=noise_db,
        interferers=tuple(_parse(Interferer, "--interferer", each) for each in interferer or ()),
        targets=movers if target else default_targets(sector, cells),
    )
    stop = signals.stop_event()
    link, queue_frames = settings.input, max(2, _QUEUE_BYTES // scene.frame_bytes)
    with Publisher(
        link.peer_endpoint, topic, bind=not link.bind, queue_frames=queue_frames
    ) as sink:
        _log.info("publishing %r on %s with seed %d", topic, sink.endpoint, seed)
        if not sink.wait_for_subscriber(_CONNECT_WAIT_S):
            _log.warning("nobody is listening yet, so frames are lost until a daemon connects")
        sent = sum(1 for _ in publish(scene, seed, sink, rate_hz, frames, stop))
    _log.info("sent %d frames", sent)


def _parse(record: type[Record], option: str, text: str) -> Record:
    pairs = [item.partition("=") for item in text.split(",")]
    require(all(equals for _, equals, _ in pairs), option, text, "must be key=value,key=value")
    return build(record, {key.strip(): parse_value(value) for key, _, value in pairs}, f"{option} ")
