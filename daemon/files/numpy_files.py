"""NumPy's .npy and .npz files, and files with no header."""

import shutil
import zipfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from thetamle.core.arrays import Array
from thetamle.daemon.advice import Log
from thetamle.daemon.config.files import FileSettings
from thetamle.daemon.parsing.npy import map_array, read_header
from thetamle.daemon.parsing.unpacking import reading_with_a_library, scratch_file
from thetamle.daemon.parsing.variables import NUMBER_KINDS, Variable, holds_complex

_log = Log(__name__)

NPY_MAGIC, ZIP_MAGIC = np.lib.format.MAGIC_PREFIX, b"PK\3\4"


def headerless_variables(path: Path, settings: FileSettings) -> list[Variable]:
    """Map the file as one row of samples, as `tofile` and GNU Radio's File Sink write it."""
    datatype, dtype = str(settings.datatype), settings.dtype
    assert dtype is not None, "only a datatype makes a file headerless"
    count, spare_bytes = divmod(path.stat().st_size, dtype.itemsize)
    if not count:
        raise ValueError(f"holds no sample of {datatype}")
    if spare_bytes:
        text = "%s ends in %d bytes that are no whole sample: is it %s, or was it cut short?"
        _log.warning(text, path, spare_bytes, datatype)
    array = np.memmap(path, dtype, "r", shape=count)
    return [Variable("", (count,), datatype, lambda: array, holds_complex(dtype))]


def npz_variables(path: Path, opened: ExitStack) -> list[Variable]:
    with reading_with_a_library("a .npz file"):
        archive = opened.enter_context(zipfile.ZipFile(path))
        return [_variable(archive, name) for name in archive.namelist() if name.endswith(".npy")]


def _variable(archive: zipfile.ZipFile, name: str) -> Variable:
    with archive.open(name) as member:
        shape, _, dtype = read_header(member)
    opener = partial(_unpacked, archive, name) if dtype.kind in NUMBER_KINDS else None
    return Variable(name.removesuffix(".npy"), shape, dtype.name, opener, dtype.kind == "c")


def _unpacked(archive: zipfile.ZipFile, name: str) -> Array:
    with (
        scratch_file(archive.getinfo(name).file_size) as copy,
        reading_with_a_library("a .npz file"),
        archive.open(name) as member,
    ):
        shutil.copyfileobj(member, copy)
        copy.seek(0)
        return map_array(copy)
