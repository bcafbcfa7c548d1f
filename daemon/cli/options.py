"""Options that several subcommands take."""

from pathlib import Path
from typing import Annotated

import typer


def _checked_rate(rate_hz: float) -> float:
    if not (rate_hz == 0 or rate_hz >= 1e-3):
        raise typer.BadParameter(f"{rate_hz} is neither 0 nor at least 0.001")
    return rate_hz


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
Targets = Annotated[
    bool, typer.Option("--targets", help="Print a line for each target, and not for each cell.")
]
Rate = Annotated[
    float, typer.Option("--rate", callback=_checked_rate, help="Frames a second; 0 is flat out.")
]
Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same frames.")]
