"""MATLAB's .mat files. An array inside a struct or a cell has the name that MATLAB would use."""

import io
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import scipy.io

from thetamle.core.arrays import Array
from thetamle.daemon.parsing.matlab import version_5, version_73
from thetamle.daemon.parsing.matlab.names import KIND
from thetamle.daemon.parsing.unpacking import reading_with_a_library
from thetamle.daemon.parsing.variables import Listing, Variable, holds_complex

_LAST_INDEX = re.compile(r"(?<=[({])\d+(?=[)}][^({]*$)")


def variables(path: Path, opened: ExitStack) -> list[Variable]:
    found = Listing(path)
    with reading_with_a_library(KIND):
        if h5py.is_hdf5(path):
            version_73.find(opened.enter_context(h5py.File(path, "r")), found)
        elif scipy.io.matlab.matfile_version(path, appendmat=False)[0] == 0:
            _find_in_version_4(opened.enter_context(_MeteredFile(path, found)), found)
        else:
            version_5.find(path, found)
    return [*found.variables, *_stacks(found.variables)]


class _MeteredFile(io.FileIO):
    """Guards SciPy, which goes round for ever if an array's size is negative."""

    def __init__(self, path: Path, found: Listing) -> None:
        super().__init__(path)
        self._found = found

    def seek(self, offset: int, whence: int = 0) -> int:
        self._found.spend(2)
        return super().seek(offset, whence)


def _find_in_version_4(file: _MeteredFile, found: Listing) -> None:
    listed, arrays = scipy.io.whosmat(file), scipy.io.loadmat(file)
    for name, shape, matlab_class in listed:
        if matlab_class == "double":  # only the array itself tells whether it is complex
            opener = partial(np.asarray, arrays[name])
            found.add(Variable(name, shape, "double", opener, holds_complex(arrays[name].dtype)))
        else:
            found.add(Variable(name, shape, matlab_class, None))


def _stacks(found: list[Variable]) -> Iterator[Variable]:
    """Stack a list's members, if they are alike, into one array: `frames{:}` or `run(:).adc`."""
    lists = defaultdict(list)
    for each in found:
        lists[_LAST_INDEX.sub(":", each.name)].append(each)
    for name, (first, *rest) in lists.items():
        kinds = {(each.shape, each.type_name, each.is_complex) for each in (first, *rest)}
        if rest and first.open and len(kinds) == 1:
            shape = 1 + len(rest), *first.shape
            opener = partial(_Stack, [first, *rest])
            yield Variable(name, shape, first.type_name, opener, first.is_complex)


class _Stack:
    def __init__(self, members: list[Variable]) -> None:
        self._members, self.dtype = members, members[0].values.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        return np.stack([each.values[index[1:]] for each in self._members[index[0]]])
