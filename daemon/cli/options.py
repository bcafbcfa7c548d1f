"""Options that several subcommands take."""

from pathlib import Path
from typing import Annotated

import typer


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

_MCAP_HELP = "Write the targets to this file too, as ROS 2 point clouds."

Mcap = Annotated[
    Path | None, typer.Option(metavar="FILE.mcap", callback=_checked_mcap, help=_MCAP_HELP)
]

_FILE_HELP = ".npy, .npz, .mat, SigMF, a DCA1000's .bin or pcap, bare samples, or a recording."
_RESHAPE_HELP = "Reshape it, slowest axis first, such as 16,403,14; one length may be -1."
_AXES_HELP = "Name its axes in order: frame, chirp, sample, channel or tx and rx, and iq."

File = Annotated[Path, typer.Argument(metavar="FILE", help=_FILE_HELP)]
Variable = Annotated[str | None, typer.Option(metavar="NAME", help="The array to read.")]
Reshape = Annotated[str | None, typer.Option(metavar="LENGTHS", help=_RESHAPE_HELP)]
Axes = Annotated[str | None, typer.Option(metavar="NAMES", help=_AXES_HELP)]
