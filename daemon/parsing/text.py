"""Text files as people save them: in any of the usual encodings, with any line endings."""

import codecs
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

UNDECODABLE = "\N{REPLACEMENT CHARACTER}"

_MAX_BYTES = 2**20
_MAX_DEPTH, _MAX_BITS = 32, 64
_QUOTED_OR_COMMENT = re.compile(r""""(?:[^"\\\n]|\\.)*+"?|'[^'\n]*'|#.*""")
_ODD_SPACE = re.compile(rf"({_QUOTED_OR_COMMENT.pattern})|[^\S\r\n]")  # such as a no-break space


class ConfigError(ValueError):
    """A file of settings cannot be used."""


def read_lines(path: Path) -> list[str]:
    """Bytes that cannot be decoded become UNDECODABLE, since they do no harm in a comment."""
    try:
        with path.open("rb") as file:
            raw = file.read(_MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise ConfigError(f"{path}: {getattr(error, 'strerror', error)}") from None
    if len(raw) > _MAX_BYTES:
        raise ConfigError(f"{path} is over {_MAX_BYTES} bytes, so it is not a file of settings")
    utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = raw.decode("utf-16" if utf16 else "utf-8-sig", errors="replace")
    if "\0" in text:
        raise ConfigError(f"{path} is not text, or is UTF-16 without a byte-order mark: use UTF-8")
    return re.split(r"\r\n?|\n", text)


def read_toml(path: Path) -> dict[str, Any]:
    lines = read_lines(path)
    try:
        return parse_toml("\n".join(lines))
    except tomllib.TOMLDecodeError as error:
        # Quoting the line shows up what an editor hides, such as a zero-width space.
        at = re.search(r"at line (\d+)", str(error))
        line = lines[int(at[1]) - 1] if at else ""
        quoted = f": {line!r:.120}" if at else ""
        hint = "; write a Windows path with / or in 'single quotes'" if "\\" in line else ""
        raise ConfigError(f"{path} is not valid TOML: {error}{quoted}{hint}") from None
    except ValueError as error:
        raise ConfigError(f"{path} is not a file of settings: {error}") from None


def parse_toml(text: str) -> dict[str, Any]:
    """Raises ValueError for bad TOML, or any that could exhaust the stack or memory when used."""
    too_deep = ValueError(f"it is nested over {_MAX_DEPTH} deep")
    # The parser's memory grows with the square of a dotted key's length.
    pieces = re.split(r"[=,\n]", _QUOTED_OR_COMMENT.sub("", text))
    if any(piece.count(".") > _MAX_DEPTH for piece in pieces):
        raise too_deep
    try:
        document = tomllib.loads(_ODD_SPACE.sub(lambda found: found[1] or " ", text))
    except RecursionError:
        raise too_deep from None
    level: list[Any] = [document]
    for _ in range(_MAX_DEPTH):
        if any(isinstance(each, int) and each.bit_length() > _MAX_BITS for each in level):
            raise ValueError(f"a whole number has over {_MAX_BITS} bits")
        level = [value for each in level for value in _values_in(each)]
    if level:
        raise too_deep
    return document


def _values_in(value: object) -> Iterable[object]:
    if isinstance(value, dict):
        return value.values()
    return value if isinstance(value, list) else ()


def plain(text: str) -> str:
    """Escape control characters, since topics and file names come from outside."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text)
