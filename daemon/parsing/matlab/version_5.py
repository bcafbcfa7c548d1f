"""Versions 5 to 7: a tree of tagged elements, of which those at the top may be compressed.

SciPy is not used. It loads a struct whole, cannot list a file that holds a date or a table, and
looks up the type of an array's numbers unchecked, so that a damaged one ends the process.
"""

import itertools
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from thetamle.core.arrays import Array
from thetamle.daemon.parsing.matlab import names
from thetamle.daemon.parsing.unpacking import BLOCK_BYTES, reading_with_a_library, unpacked
from thetamle.daemon.parsing.variables import Listing, Variable

_HEADER_BYTES, _TAG_BYTES, _START_BYTES = 128, 8, 4096
_COMPRESSED = 15
_DTYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_CONTAINERS = "cell", "struct"
_INTEGERS = [f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("", "u")]
_NUMBERS = "double", "single", *_INTEGERS
_CLASSES = dict(enumerate((*_CONTAINERS, "object", "char", "sparse", *_NUMBERS, "function"), 1))
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_MAX_AXES = 32


class _Element(NamedTuple):
    kind: int
    data: Array  # bytes
    order: str

    def children(self) -> Iterator["_Element"]:
        at = 0
        while at < len(self.data):
            kind, size_bytes = struct.unpack_from(f"{self.order}II", self.data.data, at)
            start, end = at + _TAG_BYTES, at + _TAG_BYTES + size_bytes
            if kind >> 16:  # a small element keeps its data inside its tag
                kind, size_bytes, start, end = kind & 0xFFFF, kind >> 16, at + 4, start
            yield _Element(kind, self.data[start : start + size_bytes], self.order)
            at = end if kind == _COMPRESSED else end + -(end - at) % _TAG_BYTES

    def numbers(self) -> Array:
        if self.kind not in _DTYPES:
            raise ValueError("its numbers are of no known type")
        return self.data.view(self.order + _DTYPES[self.kind])


class _Matrix:
    def __init__(self, element: _Element) -> None:
        self.contents = element.children()
        flags = int(next(self.contents).numbers()[0])
        self.is_complex = bool(flags & _COMPLEX_FLAG)
        known = _CLASSES.get(flags & 0xFF)  # a string, a date or a table has no shape
        self.type_name = "logical" if flags & _LOGICAL_FLAG else known or "object"
        self.shape = tuple(next(self.contents).numbers()[:_MAX_AXES].tolist()) if known else ()
        self.name = _text(next(self.contents).data[:_START_BYTES])
        if not all(isinstance(each, int) and each >= 0 for each in self.shape):
            raise ValueError(f"an array has the shape {list(self.shape)}")


def find(path: Path, found: Listing) -> None:
    whole = np.asarray(np.memmap(path, np.uint8, "r"))
    order = "<" if bytes(whole[:_HEADER_BYTES]).endswith(b"IM") else ">"
    for element in _Element(0, whole[_HEADER_BYTES:], order).children():
        start = _Matrix(_inflated(element, _START_BYTES))
        if start.name:  # MATLAB's internal store of objects has no name
            _walk(found, start.name, start, partial(_inflated, element), depth=0)


def _walk(
    found: Listing, name: str, start: _Matrix, whole: Callable[[], _Element], depth: int
) -> None:
    opener = partial(_Numbers, whole) if start.type_name in _NUMBERS else None
    found.add(Variable(name, start.shape, start.type_name, opener, start.is_complex))
    if start.type_name in _CONTAINERS and depth < names.MAX_DEPTH:
        container = whole()
        if depth == 0 and len(container.data) <= BLOCK_BYTES:  # a larger one is kept on disk
            found.spend(0, len(container.data) // 4)
        for inner_name, element in _members(found, name, _Matrix(container)):
            found.spend()
            if len(element.data):
                _walk(found, inner_name, _Matrix(element), element._replace, depth + 1)


def _members(found: Listing, name: str, matrix: _Matrix) -> Iterator[tuple[str, _Element]]:
    if matrix.type_name == "cell":
        return ((names.of_a_cell(name, n), each) for n, each in enumerate(matrix.contents))
    width, text = int(next(matrix.contents).numbers()[0]), next(matrix.contents).data
    starts = range(0, len(text), max(width, 1))
    found.spend(len(starts), len(text))
    fields = [_text(text[at : at + width]) for at in starts]
    count = math.prod(matrix.shape) if fields else 0
    labels = (names.of_a_field(name, field, n, count) for n in range(count) for field in fields)
    return zip(labels, matrix.contents, strict=False)


def _text(data: Array) -> str:
    return bytes(data).partition(b"\0")[0].decode("utf-8", "replace")


def _inflated(element: _Element, most_bytes: int | None = None) -> _Element:
    if element.kind != _COMPRESSED:
        return element
    start = zlib.decompressobj().decompress(element.data[:BLOCK_BYTES].data, _START_BYTES)
    size_bytes = _TAG_BYTES + struct.unpack_from(f"{element.order}II", start)[1]
    if most_bytes or size_bytes <= len(start):
        data = np.frombuffer(start, np.uint8)
    else:
        data = unpacked(_blocks(element.data), size_bytes)
    return next(element._replace(data=data).children())


def _blocks(compressed: Array) -> Iterator[bytes]:
    stream = zlib.decompressobj()
    for at in range(0, len(compressed), BLOCK_BYTES):
        yield stream.decompress(compressed[at : at + BLOCK_BYTES].data, BLOCK_BYTES)
        while stream.unconsumed_tail and not stream.eof:
            yield stream.decompress(stream.unconsumed_tail, BLOCK_BYTES)
    yield stream.flush()


class _Numbers:
    """Real and imaginary parts are stored apart, each in the smallest type that holds it."""

    def __init__(self, whole: Callable[[], _Element]) -> None:
        with reading_with_a_library(names.KIND):
            matrix = _Matrix(whole())
            part_count = 2 if matrix.is_complex else 1
            parts = itertools.islice(matrix.contents, part_count)
            self._parts = [each.numbers().reshape(matrix.shape, order="F") for each in parts]
            if len(self._parts) < part_count:
                raise ValueError("an array lacks its numbers")
        part = np.dtype(matrix.type_name)
        pair = np.dtype([("real", part), ("imag", part)])
        self.dtype: np.dtype[Any] = pair if matrix.is_complex else part

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        real, *imaginary = (each[index] for each in self._parts)
        with np.errstate(all="ignore"):
            if not imaginary:
                return real.astype(self.dtype)
            pairs = np.empty(real.shape, self.dtype)
            pairs["real"], pairs["imag"] = real, imaginary[0]
        return pairs
