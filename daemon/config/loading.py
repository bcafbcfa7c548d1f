"""A configuration from an optional TOML file and `--set` overrides."""

import os
import re
import typing
from collections.abc import Iterable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from thetamle.core.checks import SettingError, require
from thetamle.daemon.config.array import FORMS
from thetamle.daemon.config.records import build, parse_value, suggest
from thetamle.daemon.config.schema import FORMAT_VERSION, Config, SectorSettings
from thetamle.daemon.parsing.text import UNDECODABLE, ConfigError, read_toml

Tables = dict[str, dict[str, Any]]  # keyed by section, such as "input" or "sectors.NAME"

_SECTIONS = typing.get_type_hints(Config)
_SECTOR_PAIRS = ({"theta_rad", "beta_rad"}, {"centre_deg", "half_width_deg"})
_SECTOR_LIMITS = {"range_m", "elevation_deg"}
PATH_KEYS = {
    "frontend": ("mmwave_cfg", "waveform", "calibration"),
    "security": ("secret_key", "input_keys", "output_keys"),
}
_HOME = re.compile(r"(?:^|(?<=,))~[\w.-]*(?=[/\\]|$)")  # a ~ at the start, or after a comma
_NAMED = "sectors."
_SEVERAL = "for several sectors, give each a [sectors.NAME] table"


def load_config(path: Path | None = None, overrides: Iterable[str] | None = None) -> Config:
    """Read the file and apply the overrides. Raises ConfigError or SettingError."""
    return config_of(given_settings(path, overrides))


def config_of(given: Tables) -> Config:
    named = {name: given[name] for name in given if name.startswith(_NAMED)}
    tables = {name: given[name] for name in given if name not in named}
    if named and tables.get("sector"):
        raise ConfigError(f"[sector] cannot go with [{next(iter(named))}]: {_SEVERAL}")
    return Config(
        sectors={name.removeprefix(_NAMED): _named_sector(name, named[name]) for name in named},
        **{name: build(_SECTIONS[name], tables[name], f"{name}.") for name in tables},
    )


def given_settings(path: Path | None, overrides: Iterable[str] | None) -> Tables:
    """The settings of a file and of `--set`, without the defaults."""
    tables = tables_of(read_toml(path), path.parent) if path else {}
    return overridden(tables, tables_of(_parse_overrides(overrides or ())))


def tables_of(document: dict[str, Any], folder: Path | None = None) -> Tables:
    """A parsed configuration, whose relative paths start from `folder`, with `~` expanded."""
    tables = _as_tables(document)
    for section, keys in PATH_KEYS.items():
        for key in tables.get(section, {}).keys() & keys:
            tables[section][key] = _resolved(folder, tables[section][key])
    for link in tables.get("input", {}), tables.get("output", {}):
        if str(link.get("endpoint")).startswith("ipc://~"):
            link["endpoint"] = f"ipc://{_resolved(None, link['endpoint'].removeprefix('ipc://'))}"
    return tables


def overridden(original: Tables, overrides: Tables) -> Tables:
    tables = dict(original)
    for section, values in overrides.items():
        kept = tables.get(section, {})
        if _is_sector(section) and values.keys() - _SECTOR_LIMITS:
            replaced = next(pair for pair in _SECTOR_PAIRS if not pair & values.keys())
            kept = {key: value for key, value in kept.items() if key not in replaced}
        if section == "array" and values.keys() & FORMS:
            kept = {key: value for key, value in kept.items() if key not in FORMS}
        tables[section] = kept | values
    return tables


def _is_sector(section: str) -> bool:
    return section == "sector" or section.startswith(_NAMED)


def _named_sector(section: str, values: dict[str, Any]) -> SectorSettings:
    settings = build(SectorSettings, values, f"{section}.")
    rule = "must have centre_deg and half_width_deg, or theta_rad and beta_rad"
    require(values.keys() - _SECTOR_LIMITS in _SECTOR_PAIRS, f"[{section}]", None, rule)
    return settings


def _resolved(folder: Path | None, value: object) -> object:
    if isinstance(value, list):
        return [_resolved(folder, each) for each in value]
    if not (isinstance(value, str) and value):
        return value
    # Unlike pathlib, this leaves the ~ of an unknown user as it is.
    expanded = _HOME.sub(lambda tilde: os.path.expanduser(tilde[0]), value)  # noqa: PTH111
    return str(folder / expanded) if folder else expanded


def _parse_overrides(overrides: Iterable[str]) -> Tables:
    tables: Tables = {}
    for override in overrides:
        name, equals, text = override.partition("=")
        section, dot, key = name.strip().rpartition(".")
        if not (equals and dot):
            raise ConfigError(f"--set {override}: must be section.key=value")
        tables.setdefault(section, {})[key] = parse_value(text)
    return tables


def _as_tables(document: dict[str, Any]) -> Tables:
    """Check the version and the sections. The values of single keys are checked later."""
    version = document.pop("version", FORMAT_VERSION)
    require(version == FORMAT_VERSION, "version", version, f"must be the number {FORMAT_VERSION}")
    tables: Tables = {}
    for section, values in document.items():
        if section == "sectors":
            named = isinstance(values, dict) and all(isinstance(v, dict) for v in values.values())
            require(named, "sectors", None, _SEVERAL)
            tables |= {_NAMED + name: table for name, table in values.items()}
        else:
            tables[section] = values
    for section, values in tables.items():
        _check_table(section, values)
    return tables


def _check_table(section: str, values: object) -> None:
    if section.partition(".")[0] == "sector":
        flat = isinstance(values, dict) and not any(isinstance(v, dict) for v in values.values())
        require(flat and section == "sector", "sector", None, f"is one table of keys; {_SEVERAL}")
    if not isinstance(values, dict):
        raise SettingError(section, values, f"must be a key in a section: {', '.join(_SECTIONS)}")
    if not (section in _SECTIONS or _is_sector(section)):
        raise ConfigError(f"[{section}]: unknown section; {suggest(section, _SECTIONS)}")
    for key, value in values.items():
        readable = UNDECODABLE not in str(value)
        require(readable, f"{section}.{key}", value, "is not UTF-8; save the file as UTF-8")
    forms = [key for key in FORMS if key in values]
    if section == "array" and len(forms) > 1:
        raise SettingError(f"array.{forms[1]}", None, f"cannot go with array.{forms[0]}; give one")
    radians, degrees = (sorted(pair & values.keys()) for pair in _SECTOR_PAIRS)
    if _is_sector(section) and radians and degrees:
        rule = f"cannot go with {section}.{radians[0]}; give the sector in degrees or in radians"
        raise SettingError(f"{section}.{degrees[0]}", values[degrees[0]], rule)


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
