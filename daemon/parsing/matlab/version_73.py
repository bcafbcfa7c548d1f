"""Version 7.3, which is HDF5 with MATLAB's axes in reverse."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import h5py

from thetamle.daemon.parsing import hdf5
from thetamle.daemon.parsing.matlab import names
from thetamle.daemon.parsing.variables import Listing, Variable

_MAX_MEMBERS = 2**20


def find(file: Any, found: Listing) -> None:
    for name, item in _members(file):
        if not name.startswith("#"):  # skip MATLAB's internal stores of cells and objects
            _walk(found, name, item, holders=())


def _members(group: Any) -> Iterator[tuple[str, Any]]:
    links = ((name, group.get(name, getlink=True)) for name in group)
    return ((name, group[name]) for name, link in links if isinstance(link, h5py.HardLink))


def _walk(found: Listing, name: str, item: Any, holders: tuple[Any, ...]) -> None:
    if item in holders:
        raise ValueError(f"{name} holds itself")
    inner: Iterator[tuple[str, Any]] = iter(())
    if isinstance(item, h5py.Group):
        found.add(Variable(name, (), "struct", None))
        inner = _fields(found, name, item)
    elif _is_a_list(item):
        found.add(Variable(name, item.shape[::-1], "cell", None))
        inner = ((names.of_a_cell(name, n), each) for n, each in _referred(found, item))
    elif isinstance(item, h5py.Dataset):
        found.add(_array(name, item))
    for inner_name, member in inner if len(holders) < names.MAX_DEPTH else ():
        _walk(found, inner_name, member, (*holders, item))


def _fields(found: Listing, name: str, group: Any) -> Iterator[tuple[str, Any]]:
    """In an array of structs, each field is a list that has no class of its own."""
    for field, item in _members(group):
        if _is_a_list(item) and "MATLAB_class" not in item.attrs:
            for index, each in _referred(found, item):
                yield names.of_a_field(name, field, index, item.size), each
        else:
            yield names.of_a_field(name, field), item


def _is_a_list(item: Any) -> bool:
    if not (isinstance(item, h5py.Dataset) and hdf5.is_self_contained(item)):
        return False
    holds_references = h5py.check_ref_dtype(item.dtype) is h5py.Reference
    return holds_references and 0 < (item.size or 0) <= _MAX_MEMBERS


def _referred(found: Listing, item: Any) -> Iterator[tuple[int, Any]]:
    found.spend(item.size / 2)
    file = item.file
    return ((index, file[each]) for index, each in enumerate(item[...].flat) if each)


def _array(name: str, dataset: Any) -> Variable:
    stored, attributes = hdf5.variable_of(name, dataset), dataset.attrs
    matlab_class = attributes.get("MATLAB_class", stored.type_name)
    type_name = matlab_class.decode() if isinstance(matlab_class, bytes) else str(matlab_class)
    numeric = type_name not in ("char", "logical") and "MATLAB_empty" not in attributes
    opener = stored.open if numeric else None
    return replace(stored, type_name=type_name[:40], open=opener).transposed
