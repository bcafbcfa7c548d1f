"""The options that describe a simulated scene."""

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


def parse_interferers(texts: list[str] | None) -> tuple[Interferer, ...]:
    return tuple(parse_record(Interferer, "--interferer", each) for each in texts or ())


def parse_record(record: type[Record], option: str, text: str) -> Record:
    pairs = [item.partition("=") for item in text.split(",")]
    require(all(equals for _, equals, _ in pairs), option, text, "must be key=value,key=value")
    return build(record, {key.strip(): parse_value(value) for key, _, value in pairs}, f"{option} ")
