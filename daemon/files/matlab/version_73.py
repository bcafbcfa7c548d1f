"""Version 7.3, which is HDF5 with MATLAB's axes in reverse. Nothing outside the file is opened."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from thetamle.core.arrays import Array
from thetamle.daemon.files.matlab import names
from thetamle.daemon.files.unpacking import reading_with_a_library
from thetamle.daemon.files.variables import Transposed, Variable, holds_complex

_MAX_MEMBERS = 2**20


def variables(file: Any) -> Iterator[Variable]:
    for name, item in _members(file):
        if not name.startswith("#"):  # skip MATLAB's internal stores of cells and objects
            yield from _walk(name, item, depth=0)


def _members(group: Any) -> Iterator[tuple[str, Any]]:
    import h5py

    links = ((name, group.get(name, getlink=True)) for name in group)
    return ((name, group[name]) for name, link in links if isinstance(link, h5py.HardLink))


def _walk(name: str, item: Any, depth: int) -> Iterator[Variable]:
    import h5py

    inner: Iterator[tuple[str, Any]] = iter(())
    if isinstance(item, h5py.Group):
        yield Variable(name, (), "struct", None)
        inner = _fields(name, item)
    elif _is_a_list(item):
        yield Variable(name, item.shape[::-1], "cell", None)
        inner = ((names.of_a_cell(name, n), each) for n, each in enumerate(_referred(item)))
    elif isinstance(item, h5py.Dataset):
        yield _array(name, item)
    for inner_name, member in inner if depth < names.MAX_DEPTH else ():
        yield from _walk(inner_name, member, depth + 1)


def _fields(name: str, group: Any) -> Iterator[tuple[str, Any]]:
    """In an array of structs, each field is a list that has no class of its own."""
    for field, item in _members(group):
        if _is_a_list(item) and "MATLAB_class" not in item.attrs:
            for index, each in enumerate(_referred(item)):
                yield names.of_a_field(name, field, index, item.size), each
        else:
            yield names.of_a_field(name, field), item


def _is_a_list(item: Any) -> bool:
    import h5py

    if not (isinstance(item, h5py.Dataset) and _is_self_contained(item)):
        return False
    holds_references = h5py.check_ref_dtype(item.dtype) is h5py.Reference
    return holds_references and 0 < (item.size or 0) <= _MAX_MEMBERS


def _referred(item: Any) -> Iterator[Any]:
    return (item.file[each] for each in item[...].flat if each)


def _is_self_contained(dataset: Any) -> bool:
    return not (dataset.external or dataset.is_virtual)


def _array(name: str, dataset: Any) -> Variable:
    matlab_class = dataset.attrs.get("MATLAB_class", dataset.dtype.name)
    type_name = matlab_class.decode() if isinstance(matlab_class, bytes) else str(matlab_class)
    is_complex = holds_complex(dataset.dtype)
    part = dataset.dtype[0] if dataset.dtype.names and is_complex else dataset.dtype
    numeric = part.kind in "cfiu" and type_name not in ("char", "logical")
    numeric &= _is_self_contained(dataset) and "MATLAB_empty" not in dataset.attrs
    opener = partial(Transposed, _Dataset(dataset)) if numeric else None
    return Variable(name, (dataset.shape or ())[::-1], type_name[:40], opener, is_complex)


class _Dataset:
    def __init__(self, dataset: Any) -> None:
        self._dataset, self.dtype = dataset, dataset.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        with reading_with_a_library(names.KIND):
            stored: Array = self._dataset[index]
        return stored
