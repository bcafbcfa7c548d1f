"""A configuration from an optional TOML file and `--set` overrides."""

import codecs
import re
import tomllib
import typing
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from thetamle.core.checks import SettingError, require
from thetamle.daemon.config.records import build, parse_value, suggest
from thetamle.daemon.config.schema import FORMAT_VERSION, Config, SectorSettings

Tables = dict[str, dict[str, Any]]  # by section; a named sector's is "sectors.NAME"

_SECTIONS = typing.get_type_hints(Config)
_SECTOR_PAIRS = ({"theta_rad", "beta_rad"}, {"centre_deg", "half_width_deg"})
_NAMED = "sectors."
_SEVERAL = "for several sectors, give each a [sectors.NAME] table"
_UNDECODABLE = "\N{REPLACEMENT CHARACTER}"


class ConfigError(ValueError):
    """The configuration cannot be read at all."""


def load_config(path: Path | None = None, overrides: Iterable[str] = ()) -> Config:
    """Raises ConfigError or SettingError."""
    tables = _as_tables(_read_toml(path)) if path else {}
    for section, values in _as_tables(_parse_overrides(overrides)).items():
        kept = tables.get(section, {})
        if _is_sector(section):
            replaced = next(pair for pair in _SECTOR_PAIRS if not pair & values.keys())
            kept = {key: value for key, value in kept.items() if key not in replaced}
        tables[section] = kept | values
    named = {name: tables.pop(name) for name in list(tables) if name.startswith(_NAMED)}
    if named and tables.get("sector"):
        raise ConfigError(f"[sector] cannot go with [{next(iter(named))}]: {_SEVERAL}")
    return Config(
        sectors={name.removeprefix(_NAMED): _named_sector(name, named[name]) for name in named},
        **{name: build(_SECTIONS[name], tables[name], f"{name}.") for name in tables},
    )


def _is_sector(section: str) -> bool:
    return section == "sector" or section.startswith(_NAMED)


def _named_sector(section: str, values: dict[str, Any]) -> SectorSettings:
    settings = build(SectorSettings, values, f"{section}.")
    rule = "must have centre_deg and half_width_deg, or theta_rad and beta_rad"
    require(values.keys() in _SECTOR_PAIRS, f"[{section}]", None, rule)
    return settings


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}") from None
    utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # A legacy code page does no harm in a comment. In a value, `_as_tables` refuses it.
    text = raw.decode("utf-16" if utf16 else "utf-8-sig", errors="replace")
    if "\0" in text:
        raise ConfigError(f"{path} is not text, or is UTF-16 without a byte-order mark: use UTF-8")
    lines = re.split(r"\r\n?|\n", text)
    try:
        return tomllib.loads("\n".join(lines))
    except tomllib.TOMLDecodeError as error:
        # Quoting the line shows up what an editor hides, such as a no-break space.
        at = re.search(r"at line (\d+)", str(error))
        quoted = f": {lines[int(at[1]) - 1]!r:.120}" if at else ""
        raise ConfigError(f"{path} is not valid TOML: {error}{quoted}") from None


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
    """Check all that is above the level of one key."""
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
        readable = _UNDECODABLE not in str(value)
        require(readable, f"{section}.{key}", value, "is not UTF-8; save the file as that")
    radians, degrees = (sorted(pair & values.keys()) for pair in _SECTOR_PAIRS)
    if _is_sector(section) and radians and degrees:
        rule = f"cannot go with {section}.{radians[0]}; give the sector in degrees or in radians"
        raise SettingError(f"{section}.{degrees[0]}", values[degrees[0]], rule)
