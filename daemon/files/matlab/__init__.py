"""MATLAB's .mat files. An array inside a struct or a cell has the name that MATLAB would use."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from thetamle.core.arrays import Array
from thetamle.daemon.files.matlab import version_5, version_73
from thetamle.daemon.files.matlab.names import KIND
from thetamle.daemon.files.unpacking import reading_with_a_library
from thetamle.daemon.files.variables import Variable, holds_complex

_MAX_ARRAYS = 100_000
_LAST_INDEX = re.compile(r"(?<=[({])\d+(?=[)}][^({]*$)")


def variables(path: Path, opened: ExitStack) -> list[Variable]:
    import h5py  # this and scipy.io are slow to import, and the daemon needs neither
    import scipy.io

    with reading_with_a_library(KIND):
        if h5py.is_hdf5(path):
            every = version_73.variables(opened.enter_context(h5py.File(path, "r")))
        elif scipy.io.matlab.matfile_version(path, appendmat=False)[0] == 0:
            every = _of_version_4(path)
        else:
            every = version_5.variables(path)
        found = list(itertools.islice(every, _MAX_ARRAYS + 1))
    if len(found) > _MAX_ARRAYS:
        raise ValueError(f"holds over {_MAX_ARRAYS} arrays: save the samples on their own")
    return [*found, *_stacks(found)]


def _of_version_4(path: Path) -> Iterator[Variable]:
    import scipy.io

    for name, shape, matlab_class in scipy.io.whosmat(path, appendmat=False):
        if matlab_class == "double":  # only the array itself tells whether it is complex
            array = scipy.io.loadmat(path, appendmat=False, variable_names=[name])[name]
            opener = partial(np.asarray, array)
            yield Variable(name, shape, "double", opener, holds_complex(array.dtype))
        else:
            yield Variable(name, shape, matlab_class, None)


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
