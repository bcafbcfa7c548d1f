"""What the commands that read and write files share."""

import dataclasses
import sys
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from thetamle.daemon.cli.progress import progress_bar
from thetamle.daemon.config.files import FileSettings
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.config.records import build
from thetamle.daemon.config.schema import Config
from thetamle.daemon.files import read_file
from thetamle.daemon.ledger import Ledger
from thetamle.daemon.transport.backlog import Arrival
from thetamle.daemon.transport.intake import Intake


class OutputPathError(ValueError):
    """A file cannot be made."""


class WriteError(OSError):
    """A file was made, and writing to it failed."""


def settings_for_a_file(
    config: Path | None,
    overrides: list[str] | None,
    variable: str | None,
    reshape: str | None,
    axes: str | None,
) -> Config:
    """The configuration, with the options in place of the [file] keys of the same names."""
    settings = load_config(config, overrides or ())
    options = {"variable": variable, "reshape": reshape, "axes": axes}
    given = {key: value for key, value in options.items() if value is not None}
    file = build(FileSettings, dataclasses.asdict(settings.file) | given, "--")
    return dataclasses.replace(settings, file=file)


def arrivals_of(path: Path, settings: Config, ledger: Ledger) -> Generator[Arrival, None, None]:
    """A file's frames, with its losses counted and a progress bar on a terminal."""
    intake = Intake(ledger)
    with progress_bar(shown=sys.stderr.isatty(), transient=True) as advance:
        for entry in read_file(path, settings):
            yield from intake.admit([entry.event])
            advance("", entry.share_read)


@contextmanager
def creating(path: Path, overwrite: bool) -> Iterator[BinaryIO]:
    try:
        file = path.open("wb") if overwrite else path.open("xb")
    except FileExistsError:
        raise OutputPathError(f"{path} exists already; --force replaces it") from None
    except OSError as error:
        raise OutputPathError(f"{path}: {error.strerror}") from None
    try:
        with file:
            yield file
    except OSError as error:
        if isinstance(error, BrokenPipeError) or not error.errno:
            raise
        raise WriteError(f"{path}: {error.strerror}") from None
