"""The forms that a TI profile comes in. Each is read into the same `Description`."""

import re
from pathlib import Path

from thetamle.daemon.ti.dialects import sdk, studio_json, studio_log
from thetamle.daemon.ti.dialects.description import Description

_SIGNATURES = {
    "cfg": r"^[^\S\n]*+(profileCfg|chirpComnCfg)\s",
    "json": r'"mmWaveDevices"\s*:',
    "log": r"\bAPI\s*:\s*ProfileConfig",
    "lua": r"\bar1\s*\.\s*ProfileConfig",
}
_BY_SUFFIX = {".json": "json", ".lua": "lua"}


def form_of(path: Path, lines: list[str]) -> str | None:
    """Tell the form by the command that sets the chirp. The file's suffix only breaks a tie."""
    text, flags = "\n".join(lines), re.IGNORECASE | re.MULTILINE
    forms = [form for form, mark in _SIGNATURES.items() if re.search(mark, text, flags)]
    named = _BY_SUFFIX.get(path.suffix.lower())
    return named if named in forms else next(iter(forms), None)


def describe(path: Path, lines: list[str], lanes: int | None) -> Description:
    """Read a profile of any form. `lanes` chooses among a script's branches. Raises ConfigError."""
    # If no form is recognised, go by the file's name, so that the error says what that form lacks.
    is_log = path.name.lower().endswith("logfile.txt")
    match form_of(path, lines) or _BY_SUFFIX.get(path.suffix.lower(), "log" if is_log else "cfg"):
        case "json":
            return studio_json.describe(path, lines)
        case "log":
            return studio_log.describe(path, lines)
        case "lua":
            from thetamle.daemon.ti.dialects import studio_script  # it loads tree-sitter

            return studio_script.describe(path, lines, lanes)
        case _:
            return sdk.describe(path, lines)
