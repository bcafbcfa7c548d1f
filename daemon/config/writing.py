"""Configuration files to start from: the installed examples, and settings written out as TOML."""

import importlib.resources
import json
import re
import textwrap
import typing
from collections.abc import Iterable
from pathlib import Path

from thetamle.daemon.config.loading import Tables
from thetamle.daemon.config.schema import FORMAT_VERSION, Config
from thetamle.daemon.parsing.text import UNDECODABLE, ConfigError

_COMMENTS = {
    "input.endpoint": "a card sends to 192.168.33.30, and `thetamle replay` to loopback",
    "control.serial": "the board's command port",
    "frontend.kind": "fmcw or pulsed for raw samples, doppler for range profiles",
    "frontend.mmwave_cfg": "the profile that the radar runs",
    "frontend.remove_static": "hides walls and leakage; false shows static objects too",
    "file.axes": "slowest first",
    "sector.half_width_deg": "to each side; a narrower sector finds weaker echoes",
    "detector.method": "uses power as well as direction, as a real radar needs",
    "detector.pfa": "false alarms for each cell",
}
_ORDER = list(typing.get_type_hints(Config))
_COMMENT_COLUMN = 34
_WRAPPER = textwrap.TextWrapper(width=118, break_long_words=False, break_on_hyphens=False)
_NOT_UTF_8 = re.compile(f"[\ud800-\udfff{UNDECODABLE}]")  # stray bytes in a name become surrogates


def as_toml(tables: Tables, heading: Iterable[str]) -> str:
    notes = (line for text in heading for line in text.splitlines())
    lines = [f"# {line}" for note in notes for line in _WRAPPER.wrap(note)]
    lines += ["", f"version = {FORMAT_VERSION}"]
    for section in sorted(tables, key=lambda name: _ORDER.index(name.partition(".")[0])):
        first, dot, name = section.partition(".")
        lines += ["", f"[{first}{dot}{literal(name) if dot else ''}]"] if tables[section] else []
        for key, value in tables[section].items():
            line, comment = f"{key} = {literal(value)}", _COMMENTS.get(f"{section}.{key}")
            lines.append(f"{line:{_COMMENT_COLUMN}}  # {comment}" if comment else line)
    return "\n".join(lines) + "\n"


def literal(value: object) -> str:
    """A value as TOML that is read back as the same value, and that is safe to print."""
    if isinstance(value, float):
        return repr(value).replace("e-0", "e-")
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(literal, value))}]"
    text = json.dumps(value, ensure_ascii=False)
    if _NOT_UTF_8.search(text):
        raise ConfigError(f"{text} is not UTF-8, so a configuration cannot hold it: rename it")
    return "".join(each if each.isprintable() else f"\\U{ord(each):08X}" for each in text)


def example_file(name: str) -> Path:
    return Path(str(importlib.resources.files("thetamle.examples") / name))


def example_configurations() -> dict[str, Path]:
    folder = importlib.resources.files("thetamle.examples")
    paths = sorted(Path(str(each)) for each in folder.iterdir())
    return {path.stem: path for path in paths if path.suffix == ".toml"}
