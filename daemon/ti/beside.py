"""Finding the radar profile that is in the same folder as a capture."""

import re
from pathlib import Path

from thetamle.daemon.parsing.text import ConfigError, read_lines
from thetamle.daemon.ti import cascade_files
from thetamle.daemon.ti.dialects import form_of

_CAPTURE_SUFFIXES = ".bin", ".pcap", ".pcapng"
_PROFILE_ENDING = re.compile(r"(_logfile\.txt|\.mmwave\.json|\.(cfg|json|lua|txt))$")


def is_profile(path: Path) -> bool:
    """Whether the file looks like a profile. Reading it in full may still fail."""
    try:
        named = _PROFILE_ENDING.search(path.name.lower()) and path.is_file()
        return bool(named and form_of(path, read_lines(path)))
    except (OSError, ConfigError):
        return False


def profile_beside(capture: Path, only_its_namesake: bool = False) -> Path | None:
    """Find the profile that is named like the capture.

    Failing that, take the folder's only profile that is not named for another capture.
    Raises ConfigError if several could be meant.
    """
    try:
        capture = next(iter(cascade_files.parts_of(capture)), capture)
        files = sorted(capture.parent.iterdir())
    except OSError:
        return None
    stems = {path: _PROFILE_ENDING.sub("", path.name.lower()) for path in files}
    captures = (path for path in files if path.suffix.lower() in _CAPTURE_SUFFIXES)
    taken = {name for path in captures for name in _names(path)}
    groups = [[path for path in files if stems[path] == name] for name in _names(capture)]
    if not only_its_namesake:
        groups.append([path for path in files if stems[path] not in taken])
    for group in groups:
        found = list(filter(is_profile, group))
        if len(found) > 1:
            listed = ", ".join(path.name for path in found[:8]) + (", ..." if found[8:] else "")
            raise ConfigError(
                f"{capture} has {len(found)} profiles beside it ({listed}): "
                "name the right one in frontend.mmwave_cfg"
            )
        if found:
            return found[0]
    return None


def _names(capture: Path) -> list[str]:
    """The capture's name, with and without the endings that TI's capture tool adds (_Raw_0)."""
    whole = capture.stem.lower()
    unnumbered = re.sub(r"_\d+$", "", whole)
    name = unnumbered.removesuffix("_raw")
    return list(dict.fromkeys([whole, unnumbered, name, f"{name}_raw"]))
