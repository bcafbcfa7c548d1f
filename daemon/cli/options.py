"""Options that several subcommands take."""

from pathlib import Path
from typing import Annotated, TypeVar

import typer

from thetamle.core.checks import require
from thetamle.daemon.config.records import build, parse_value
from thetamle.sim_source.scene import TEXTURES, Interferer

Record = TypeVar("Record")

Texture = Annotated[str, typer.Option(help=", ".join(TEXTURES) + ".")]
Nu = Annotated[float, typer.Option(help="The texture's shape; smaller is spikier.")]
Rho = Annotated[float, typer.Option(help="Correlation of adjacent elements.")]
RidgeDeg = Annotated[float, typer.Option(help="Where the clutter is strongest.")]
NoiseDb = Annotated[float, typer.Option(help="Noise power over the clutter's; -inf for none.")]
Secondary = Annotated[
    int,
    typer.Option(help="Training snapshots sent with each cell, k; 0 takes them from the frame."),
]
Interferers = Annotated[
    list[str] | None,
    typer.Option(help="Such as angle_deg=-20,power_db=40; also elevation_deg. May be repeated."),
]


def checked_rate(rate_hz: float | None) -> float | None:
    if not (rate_hz is None or rate_hz == 0 or rate_hz >= 1e-3):
        raise typer.BadParameter(f"{rate_hz} is neither 0 nor at least 0.001")
    return rate_hz


def _checked_mcap(path: Path | None) -> Path | None:
    if path and path.suffix.lower() != ".mcap":
        raise typer.BadParameter(f"{path} must end in .mcap")
    return path


ConfigFile = Annotated[
    Path | None, typer.Option("--config", metavar="FILE", help="A TOML configuration file.")
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Override a setting; may be repeated."),
]
Frames = Annotated[
    int | None, typer.Option(min=1, help="Stop after this many frames, and not only on Ctrl-C.")
]
JsonLines = Annotated[bool, typer.Option("--json", help="Print one output message per line.")]
Csv = Annotated[bool, typer.Option("--csv", help="Print CSV, with every key.")]
Targets = Annotated[
    bool, typer.Option("--targets", help="Print a line for each target, and not for each cell.")
]
Tracks = Annotated[
    bool, typer.Option("--tracks", help="Print a line for each track in each frame.")
]
Ghosts = Annotated[
    bool, typer.Option("--ghosts", help="As --tracks, and show the tracks of multipath too.")
]
Rate = Annotated[
    float, typer.Option("--rate", callback=checked_rate, help="Frames a second; 0 is no limit.")
]
Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same frames.")]
Force = Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")]
Key = Annotated[
    Path | None, typer.Option(metavar="FILE", help="For CURVE: this program's .key_secret file.")
]
DaemonKey = Annotated[
    Path | None, typer.Option(metavar="FILE", help="For CURVE: the daemon's .key file.")
]

_MCAP_HELP = "Write the targets and any tracks to this file too, as ROS 2 point clouds."

Mcap = Annotated[
    Path | None, typer.Option(metavar="FILE.mcap", callback=_checked_mcap, help=_MCAP_HELP)
]

_FILE_HELP = (
    ".npy, .npz, .mat, .h5, SigMF, a DCA1000's .bin or pcap, a cascade's folder, bare samples, or "
    "a recording."
)
_RESHAPE_HELP = "Reshape it, slowest axis first, such as 16,403,14; one length may be -1."
_AXES_HELP = "Name its axes in order: frame, chirp, sample, channel or tx and rx, and iq."

File = Annotated[Path, typer.Argument(metavar="FILE", help=_FILE_HELP)]
Variable = Annotated[str | None, typer.Option(metavar="NAME", help="The array to read.")]
Reshape = Annotated[str | None, typer.Option(metavar="LENGTHS", help=_RESHAPE_HELP)]
Axes = Annotated[str | None, typer.Option(metavar="NAMES", help=_AXES_HELP)]


def parse_interferers(texts: list[str] | None) -> tuple[Interferer, ...]:
    return tuple(parse_record(Interferer, "--interferer", each) for each in texts or ())


def parse_record(record: type[Record], option: str, text: str) -> Record:
    pairs = [item.partition("=") for item in text.split(",")]
    require(all(equals for _, equals, _ in pairs), option, text, "must be key=value,key=value")
    return build(record, {key.strip(): parse_value(value) for key, _, value in pairs}, f"{option} ")
