"""The forms that a TI profile comes in. Each is read into the same `Description`."""

import re
from pathlib import Path

from thetamle.daemon.ti.dialects import sdk, studio_json, studio_log, studio_script
from thetamle.daemon.ti.dialects.description import Description

_MARKS = {
    "cfg": r"^[^\S\n]*+(profileCfg|chirpComnCfg)\s",
    "json": r'"mmWaveDevices"\s*:',
    "log": r"\bAPI\s*:\s*ProfileConfig",
    "lua": r"\bar1\s*\.\s*ProfileConfig",
}
_BY_SUFFIX = {".json": "json", ".lua": "lua"}


def form_of(path: Path, lines: list[str]) -> str | None:
    """By the command that sets the chirp. The name decides only if several forms have theirs."""
    text, flags = "\n".join(lines), re.IGNORECASE | re.MULTILINE
    forms = [form for form, mark in _MARKS.items() if re.search(mark, text, flags)]
    named = _BY_SUFFIX.get(path.suffix.lower())
    return named if named in forms else next(iter(forms), None)


def describe(path: Path, lines: list[str], lanes: int | None) -> Description:
    """`lanes` chooses between a script's branches. Raises ConfigError."""
    # What the file lacks is best said in the terms of the form that its name suggests.
    is_log = path.name.lower().endswith("logfile.txt")
    match form_of(path, lines) or _BY_SUFFIX.get(path.suffix.lower(), "log" if is_log else "cfg"):
        case "json":
            return studio_json.describe(path, lines)
        case "log":
            return studio_log.describe(path, lines)
        case "lua":
            return studio_script.describe(path, lines, lanes)
        case _:
            return sdk.describe(path, lines)
