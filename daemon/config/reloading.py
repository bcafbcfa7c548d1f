"""Which settings a running daemon can take from a changed file."""

from dataclasses import fields, replace

from thetamle.daemon.config.schema import Config


def retuned(running: Config, wanted: Config) -> tuple[Config, list[str]]:
    """`running` with the sectors and `pfa` of `wanted`, and the keys that still differ."""
    detector = replace(running.detector, pfa=wanted.detector.pfa)
    taken = replace(running, sector=wanted.sector, sectors=wanted.sectors, detector=detector)
    sections = [
        (each.name, getattr(taken, each.name), getattr(wanted, each.name))
        for each in fields(Config)
    ]
    return taken, [
        f"{name}.{key.name}"
        for name, old, new in sections
        if old != new
        for key in fields(old)
        if getattr(old, key.name) != getattr(new, key.name)
    ]
