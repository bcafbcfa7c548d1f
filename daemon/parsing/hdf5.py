"""The datasets of an HDF5 file. Nothing outside the file is opened."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from thetamle.core.arrays import Array
from thetamle.daemon.parsing.unpacking import BLOCK_BYTES, reading_with_a_library
from thetamle.daemon.parsing.variables import NUMBER_KINDS, Listing, Variable, holds_complex

MAGIC = b"\x89HDF\r\n\x1a\n"

_KIND = "an HDF5 file"
_MAX_COMPRESSION = 10_000  # gzip reaches a tenth of this


def variables(path: Path, opened: ExitStack) -> list[Variable]:
    """Each is named by its path in the file, and has its axes in C order, as h5py gives them."""
    import h5py  # slow to import, and the daemon does not need it

    found = Listing(path)

    def add(name: str, item: Any) -> None:
        is_dataset = isinstance(item, h5py.Dataset)
        found.add(variable_of(name, item) if is_dataset else Variable(name, (), "group", None))

    with reading_with_a_library(_KIND):
        opened.enter_context(h5py.File(path, "r")).visititems(add)
    return [each for each in found.variables if each.type_name != "group"]


def variable_of(name: str, dataset: Any) -> Variable:
    is_complex = holds_complex(dtype := dataset.dtype)
    part = dtype[0] if dtype.names and is_complex else dtype
    numeric = part.kind in NUMBER_KINDS and is_self_contained(dataset)
    opener = partial(_Dataset, dataset) if numeric else None
    return Variable(name, dataset.shape or (), dtype.name, opener, is_complex)


def is_self_contained(dataset: Any) -> bool:
    return not (dataset.external or dataset.is_virtual)


class _Dataset:
    def __init__(self, dataset: Any) -> None:
        self._dataset, self.dtype = dataset, dataset.dtype
        with reading_with_a_library(_KIND):
            stored_bytes = dataset.id.get_storage_size()
        if dataset.nbytes > BLOCK_BYTES + _MAX_COMPRESSION * stored_bytes:
            raise ValueError(f"most of its array's {dataset.nbytes} bytes were never written")

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        with reading_with_a_library(_KIND):
            stored: Array = self._dataset[index]
        return stored
