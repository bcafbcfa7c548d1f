"""Turns the keys and values that a person typed into a dataclass, or says what to fix."""

import dataclasses
import difflib
import typing
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from types import UnionType
from typing import Any, TypeVar

import msgspec

from thetamle.core.checks import SettingError
from thetamle.daemon.parsing.text import parse_toml

Record = TypeVar("Record")

# These keys choose among fixed words, so their values may be typed in any case.
_CHOICES = "kind overload format method engine threshold estimator texture datatype iq_order"
_CASES = dict.fromkeys([*_CHOICES.split(), "range_window", "doppler_window"], str.lower)
_CASES["order"] = str.upper
_TYPE_NAMES = {
    bool: "true or false, in lower case",
    int: "a whole number",
    float: "a number",
    str: "text",
    tuple[int, ...]: "a list of whole numbers",
    tuple[float, ...]: "a list of numbers",
    tuple[str, ...]: "a list of names",
    tuple[tuple[float, ...], ...]: "a list with [x, y, z] for each channel",
}


def build(record: type[Record], values: Mapping[str, object], prefix: str) -> Record:
    """Make a `record` from these values. A SettingError names its key with `prefix` in front."""
    types = typing.get_type_hints(record)
    for key, value in values.items():
        if key not in types:
            raise SettingError(prefix + key, value, f"unknown key; {suggest(key, types)}")
    for field in dataclasses.fields(record):  # type: ignore[arg-type]
        if field.default is dataclasses.MISSING and field.name not in values:
            raise SettingError(prefix + field.name, None, "must be given")
    converted = {key: _convert(prefix + key, value, types[key]) for key, value in values.items()}
    for key, value in converted.items():
        if key in _CASES and isinstance(value, str):
            converted[key] = _CASES[key](value.strip())
    with naming(record, prefix):
        return record(**converted)


@contextmanager
def naming(record: type, prefix: str) -> Iterator[None]:
    """Re-raise a SettingError from the block with the record's full key, `prefix` included."""
    try:
        yield
    except SettingError as error:
        types = typing.get_type_hints(record)
        # The library's names carry no unit where the key does: `beta` for `beta_rad`.
        keys = [key for key in types if key.rpartition("_")[0] == error.name]
        key = keys[0] if keys and error.name not in types else error.name
        raise SettingError(prefix + key, error.value, error.rule) from None


def _convert(name: str, value: object, wanted: Any) -> object:
    kinds = typing.get_args(wanted) if isinstance(wanted, UnionType) else (wanted,)
    if wanted in (str, str | None) and isinstance(value, int | float):
        return str(value)  # the key's own rule then says what text it takes
    if isinstance(value, str) and any(typing.get_origin(kind) is tuple for kind in kinds):
        value = [parse_value(item) for item in value.strip("[]() ").split(",")]
    try:
        return msgspec.convert(value, wanted)
    except msgspec.ValidationError:
        options = [_TYPE_NAMES[kind] for kind in kinds if kind in _TYPE_NAMES]
        raise SettingError(name, value, f"must be {' or '.join(options)}") from None


def suggest(typed: str, known: Collection[str]) -> str:
    variants = [name for name in known if name.startswith(f"{typed.lower()}-")]
    close = variants or difflib.get_close_matches(typed.lower(), known, n=1)
    guess = f"did you mean {' or '.join(close)}? " if close else ""
    return f"{guess}allowed: {', '.join(known)}"


def parse_value(text: str) -> object:
    """Parse a command-line value as TOML, or else as a number such as .5, or else as text."""
    try:
        return parse_toml(f"value = {text}")["value"]
    except ValueError:
        try:
            return float(text)
        except ValueError:
            return text.strip()
