"""What the commands that read and write files share."""

import os
import sys
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from thetamle.daemon.cli.progress import progress_bar
from thetamle.daemon.config.files import FileSettings
from thetamle.daemon.config.loading import given_settings
from thetamle.daemon.config.records import build
from thetamle.daemon.config.schema import Config
from thetamle.daemon.files import admitted, read_file
from thetamle.daemon.files.settings import config_for, warn_of_raw_samples
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.transport.backlog import Arrival


class OutputPathError(ValueError):
    """A file cannot be made."""


def file_options(variable: str | None, reshape: str | None, axes: str | None) -> dict[str, str]:
    """The options that were given, as [file] keys."""
    options = {"variable": variable, "reshape": reshape, "axes": axes}
    return {key: value for key, value in options.items() if value is not None}


def settings_for_a_file(
    file: Path | None,
    config: Path | None,
    overrides: list[str] | None,
    variable: str | None,
    reshape: str | None,
    axes: str | None,
) -> Config:
    """The configuration, with the options in place of [file] keys, and what the file adds."""
    given = given_settings(config, overrides)
    options = file_options(variable, reshape, axes)
    build(FileSettings, given.get("file", {}), "file.")
    described = build(FileSettings, given.get("file", {}) | options, "--")
    return config_for(file, given, described)


def arrivals_of(path: Path, settings: Config, ledger: Ledger) -> Generator[Arrival, None, None]:
    """A file's frames, with its losses counted and a progress bar on a terminal."""
    warn_of_raw_samples(path, settings)
    with progress_bar(shown=sys.stderr.isatty(), transient=True) as advance:
        yield from admitted(read_file(path, settings), ledger, advance)


def require_creatable(path: Path, overwrite: bool) -> None:
    """Check that a file can be written, before the work is done and without touching the file."""
    if path.is_dir():
        raise OutputPathError(f"{path} is a folder")
    if path.exists() and not overwrite:
        raise OutputPathError(f"{path} exists already; --force replaces it")
    if not path.parent.is_dir():
        raise OutputPathError(f"{path}: there is no folder {path.parent}")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise OutputPathError(f"{path} cannot be written: there is no permission")


@contextmanager
def creating(path: Path, overwrite: bool) -> Iterator[BinaryIO]:
    """Open a file for writing, and add its name to any OSError."""
    require_creatable(path, overwrite)
    try:
        with path.open("wb") as file:
            yield file
    except OSError as error:
        raise OSError(f"{path}: {error.strerror or error}") from None
