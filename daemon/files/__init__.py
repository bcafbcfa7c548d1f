"""Reading frames from any supported kind of file, one at a time, however large the file is."""

import dataclasses
import itertools
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from thetamle.core.arrays import Complexes
from thetamle.core.checks import SettingError
from thetamle.daemon.advice import Log
from thetamle.daemon.config.files import FileSettings
from thetamle.daemon.config.schema import Config
from thetamle.daemon.diagnostics import file_axes
from thetamle.daemon.files import arrays, captures, numpy_files, pcap, recording, sigmf_files
from thetamle.daemon.inputs.intake import Intake
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.parsing import hdf5
from thetamle.daemon.parsing.npy import map_npy
from thetamle.daemon.parsing.text import ConfigError
from thetamle.daemon.parsing.variables import Variable
from thetamle.daemon.ti import cascade_files, framings
from thetamle.daemon.transport.backlog import Arrival
from thetamle.daemon.transport.events import Entry, Received

_log = Log(__name__)

_KINDS = (
    ".npy, .npz, .mat, HDF5, SigMF, a DCA1000's .bin or pcap, a cascade's files, or a recording"
)
_BY_MAGIC = {
    recording.MAGIC: "recording",
    numpy_files.NPY_MAGIC: "npy",
    numpy_files.ZIP_MAGIC: "npz",
    b"MATLAB": "mat",
    hdf5.MAGIC: "h5",
    **dict.fromkeys(pcap.MAGICS, "pcap"),
}
_BY_SUFFIX = {each: each for each in ("npy", "npz", "mat", "h5", "bin", "pcap")}
_BY_SUFFIX |= {"hdf5": "h5", "pcapng": "pcap"}


class InputFileError(ValueError):
    """A file cannot be read as frames."""


def read_file(path: Path, config: Config) -> Generator[Entry, None, None]:
    """Frames that have no topic of their own take the file's name. Raises InputFileError."""
    with blaming(path), ExitStack() as opened:
        kind = kind_of(path, config.file)
        if kind == "recording":
            yield from recording.read(path)
        elif kind in captures.KINDS:
            yield from captures.read(path, kind, config)
        else:
            if kind == "headerless" and config.input.shape and not config.file.reshape:
                config = _framed_as_the_stream(config)
            yield from _entries(variables_in(path, config.file, opened), config, path.name)


def read_array(variable: Variable, config: Config, name: str) -> Iterator[Entry]:
    """Like `read_file`, but for an array in memory. Errors refer to the array as `name`."""
    with blaming(name):
        yield from _entries([variable], config, "")


def admitted(
    entries: Iterable[Entry], ledger: Ledger, advance: Callable[[str, float], None]
) -> Generator[Arrival, None, None]:
    """Yield the frames among the entries, and count the losses. `advance` moves a progress bar."""
    intake = Intake(ledger)
    for entry in entries:
        if arrival := intake.admit_one(entry.event):
            yield arrival
        advance("", entry.share_read)


@contextmanager
def blaming(path: Path | str) -> Iterator[None]:
    try:
        yield
    except (ConfigError, SettingError):
        raise
    except OSError as error:
        raise InputFileError(f"{error.filename or path}: {error.strerror or error}") from None
    except ValueError as error:
        raise InputFileError(f"{path}: {error}") from None


def kind_of(path: Path, settings: FileSettings) -> str:
    """Tell the kind by the file's first bytes, or else by `file.datatype`, or else by its name."""
    if not (settings.reshape or settings.datatype) and cascade_files.parts_of(path):
        return "cascade"
    if path.is_dir():
        wanted = "a cascade's files, such as master_0000_data.bin"
        raise ValueError(f"is a folder without {wanted}: for any other capture, name its file")
    with path.open("rb") as file:
        start = file.read(framings.START_BYTES)
    kind = next((kind for magic, kind in _BY_MAGIC.items() if start.startswith(magic)), None)
    if kind is None and framings.SERIAL_MAGIC in start:
        raise ValueError(framings.SERIAL)
    if settings.datatype and kind is None:
        return "headerless"
    if kind != "recording" and sigmf_files.has_sigmf_name(path):
        return "sigmf"
    named = _BY_SUFFIX.get(path.suffix.lower()[1:])
    if (kind, named) == ("h5", "mat"):
        return "mat"  # it lacks MATLAB's header, but has MATLAB's order of axes
    if kind := kind or named:
        return kind
    cure = "For bare samples, set file.datatype, such as to cf32_le for GNU Radio's File Sink"
    raise ValueError(f"not a kind of file that can be read: {_KINDS}. {cure}")


def variables_in(path: Path, settings: FileSettings, opened: ExitStack) -> list[Variable]:
    """List the arrays in a file. A recording or a DCA1000 capture has none."""
    match kind_of(path, settings):
        case "headerless":
            return numpy_files.headerless_variables(path, settings)
        case "sigmf":
            return sigmf_files.variables(path, opened)
        case "npy":
            return [Variable.of(map_npy(path))]
        case "npz":
            return numpy_files.npz_variables(path, opened)
        case "mat":
            from thetamle.daemon.parsing import matlab  # it loads h5py and scipy.io, which are slow

            return matlab.variables(path, opened)
        case "h5":
            return hdf5.variables(path, opened)
    return []


def _framed_as_the_stream(config: Config) -> Config:
    """Cut frames by `input.shape`, as GNU Radio's File Sink holds what its ZeroMQ sink sends."""
    shape = config.input.shape or ()
    axes = ("frame", *("pulse", "sample", "channel")[-len(shape) :])
    file = dataclasses.replace(config.file, reshape=(-1, *shape), axes=config.file.axes or axes)
    return dataclasses.replace(config, file=file)


def _entries(variables: list[Variable], config: Config, topic: str) -> Iterator[Entry]:
    entries = arrays.read(variables, config, topic)
    for first in itertools.islice(entries, 1):
        event, are_cells = first.event, config.front_end.transform is None
        if are_cells and isinstance(event, Received):
            warn_of_pulses(event.frame.snapshots, topic)
        yield first
    yield from entries


def require_tested_cells(source: Path | str, ledger: Ledger, told_by: str = "the log says") -> None:
    """Refuse a run that tested no cell, which would otherwise pass for a scene without targets."""
    counters = "cells_tested", "cells_skipped", "frames_dropped"
    tested, skipped, dropped = map(ledger.metrics.total, counters)
    if not tested:
        untested = f"none of its {skipped} cells could be tested"
        problem = untested if skipped else "has no whole frame"
        why = f"; {told_by} why" if skipped or dropped else ""
        raise InputFileError(f"{source}: {problem}{why}")


def warn_of_pulses(cells: Complexes, topic: str) -> None:
    if advice := file_axes.for_cells(cells):
        _log.warning("%s", f"{topic!r}: {advice}" if topic else advice)
