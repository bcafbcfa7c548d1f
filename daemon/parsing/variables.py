"""An array in a file, of which only the parts that are asked for are read."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from thetamle.core.arrays import Array
from thetamle.daemon.parsing.budget import Budget
from thetamle.daemon.parsing.unpacking import TooLargeError

NUMBER_KINDS = "cfiu"

_MAX_LISTED = 12
_STEPS, _SECONDS = 2**20, 3  # to list any file; a large one has more of both
_STEPS_PER_MB, _SECONDS_PER_MB = 4000, 3
_STEPS_OF_AN_ARRAY = 8


class Sliceable(Protocol):
    """Indexing it with a slice for each axis reads only that part."""

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, index: tuple[slice, ...], /) -> Array: ...


@dataclass(frozen=True)
class Variable:
    name: str
    shape: tuple[int, ...]
    type_name: str
    open: Callable[[], Sliceable] | None  # None if it does not hold numbers
    is_complex: bool = False

    @classmethod
    def of(cls, array: Array) -> "Variable":
        opener = (lambda: array) if array.dtype.kind in NUMBER_KINDS else None
        return cls("", array.shape, array.dtype.name, opener, array.dtype.kind == "c")

    @cached_property
    def values(self) -> Sliceable:
        if self.open is None:
            raise ValueError(f"holds {self.type_name}, and not numbers")
        return self.open()

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def transposed(self) -> "Variable":
        """Reverse the axes, so that the result's C order is this variable's MATLAB order."""
        opener = self._open_transposed if self.open else None
        return Variable(self.name, self.shape[::-1], self.type_name, opener, self.is_complex)

    def _open_transposed(self) -> Sliceable:
        return self.values.T if isinstance(self.values, np.ndarray) else Transposed(self.values)

    def run(self, start: int, size: int) -> Array:
        """Read `size` elements from `start` in C order, whatever the order on disk."""
        index: list[slice] = []
        for axis in range(len(self.shape)):
            inner = math.prod(self.shape[axis + 1 :])
            first, last = start // inner, (start + size - 1) // inner
            index.append(slice(first, last + 1))
            start -= first * inner
            if last > first:
                break
        index += [slice(None)] * (len(self.shape) - len(index))
        return self.values[tuple(index)].reshape(-1)[start : start + size]

    def __str__(self) -> str:
        return f"{repr(self.name)[1:-1]} {self.type_name} {list(self.shape)}".strip()


class Listing:
    """The arrays that are found in a file, and the one budget for finding them all."""

    def __init__(self, path: Path) -> None:
        self.variables: list[Variable] = []
        size_mb = path.stat().st_size / 1e6
        steps, seconds = _STEPS + _STEPS_PER_MB * size_mb, _SECONDS + _SECONDS_PER_MB * size_mb
        self._budget = Budget(steps, seconds)

    def add(self, variable: Variable) -> None:
        self.spend(_STEPS_OF_AN_ARRAY, len(variable.name))
        self.variables.append(variable)

    def spend(self, steps: float = 1, size_bytes: int = 0) -> None:
        if not self._budget.allows(steps, size_bytes):
            raise TooLargeError("lists too many arrays for its size: save the samples on their own")


class Transposed:
    def __init__(self, values: Sliceable) -> None:
        self._values, self.dtype = values, values.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        return self._values[index[::-1]].T


def holds_complex(dtype: np.dtype[Any]) -> bool:
    return dtype.kind == "c" or dtype.names == ("real", "imag")


def listing(variables: Sequence[Variable]) -> str:
    largest = sorted(variables, key=lambda each: -each.size)
    more = len(variables) - _MAX_LISTED
    listed = ", ".join(map(str, largest[:_MAX_LISTED])) or "nothing"
    return f"{listed}, and {more} no larger" if more > 0 else listed
