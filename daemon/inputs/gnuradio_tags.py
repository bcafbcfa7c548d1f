"""The header that GNU Radio's ZMQ sinks put before the samples when `pass_tags` is on.

It has no length field, so every tag's values (PMTs) must be walked to find where it ends.
"""

import math
import struct
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from thetamle.core.messages import MessageError

_HEADER = struct.Struct("<HBQQ")  # magic number, version, index of the first item, tag count
_MAGIC, _VERSION = 0x5FF0, 1
_START = struct.pack("<HB", _MAGIC, _VERSION)
_MOST_VALUES = 2**19  # parsing this many takes about a quarter of a second

_NUMBERS = {0x03: ">i", 0x04: ">d", 0x0B: ">Q", 0x0D: ">q"}
_BODY_BYTES = {0x00: 0, 0x01: 0, 0x06: 0, 0x03: 4, 0x04: 8, 0x0B: 8, 0x0D: 8, 0x05: 16}
_FALSE, _SYMBOL, _UNIFORM_VECTOR = 0x01, 0x02, 0x0A
_PAIRS, _SEQUENCES = (0x07, 0x09), (0x08, 0x0C)
_ELEMENT_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)  # of a uniform vector, by subtype
_ELEMENT_BYTES_OF_3_8 = (1, 1, 2, 2, 4, 4, 8, 8, 8, 8, 16, 16)  # 3.8 writes floats as doubles
_RX_TIME, _RX_RATE = b"\x02\x00\x07rx_time", b"\x02\x00\x07rx_rate"


@dataclass
class Stamp:
    """The radio's `rx_time` and `rx_rate` tags at one item. NaN marks an unreadable value."""

    time_s: tuple[float, float] | None = None  # whole seconds and a fraction, to keep every digit
    rate_hz: float | None = None


class Tagged(NamedTuple):
    first_item: int
    stamps: dict[int, Stamp]  # by item
    samples: memoryview


def has_header(message: memoryview) -> bool:
    return message[: len(_START)] == _START


def split_header(message: memoryview, item_bytes: int) -> Tagged:
    """Separate the tag header from the samples, or raise MessageError.

    The header does not say which GNU Radio release wrote it, so both layouts are tried. The wrong
    one goes astray after a vector of floats, and gives a tag an unnamed source or a partial item.
    """
    readings, errors = [], []
    for element_bytes in _ELEMENT_BYTES, _ELEMENT_BYTES_OF_3_8:
        try:
            tagged, sources_named = _Walk(message, element_bytes).read()
        except MessageError as error:
            errors.append(error)
            continue
        readings.append((len(tagged.samples) % item_bytes == 0, sources_named, tagged))
        if all(readings[-1][:2]):
            break
    if not readings:
        raise errors[0]
    return max(readings, key=lambda reading: reading[:2])[2]


def header_without_tags(first_item: int) -> bytes:
    return _HEADER.pack(_MAGIC, _VERSION, first_item, 0)


class _Walk:
    def __init__(self, message: memoryview, element_bytes: tuple[int, ...]) -> None:
        self._message, self._element_bytes = message, element_bytes
        self._at, self._values = _HEADER.size, 0

    def read(self) -> tuple[Tagged, bool]:
        """The flag says whether each tag's source is a name or false, as GNU Radio writes it."""
        stamps: dict[int, Stamp] = defaultdict(Stamp)
        sources_named = True
        with suppress(struct.error, IndexError):
            *_, first_item, tags = _HEADER.unpack_from(self._message)
            for _ in range(tags):
                (item,) = struct.unpack_from("<Q", self._message, self._at)
                self._at += 8
                key, value, source = self._value(), self._value(), self._value()
                sources_named &= source[0] in (_FALSE, _SYMBOL)
                if key == _RX_TIME:
                    stamps[item].time_s = _time_s(value)
                elif key == _RX_RATE:
                    stamps[item].rate_hz = _number(value)
            if self._at <= len(self._message):
                return Tagged(first_item, stamps, self._message[self._at :]), sources_named
        raise MessageError("the tag header is damaged or cut short")

    def _value(self) -> memoryview:
        """Return the next value's bytes. A container only adds to `count`, so nesting is free."""
        message, at, count = self._message, self._at, 1
        while count:
            kind, at, count = message[at], at + 1, count - 1
            self._values += 1
            if self._values > _MOST_VALUES:
                raise MessageError(f"its tags hold over {_MOST_VALUES} values")
            if kind in _BODY_BYTES:
                at += _BODY_BYTES[kind]
            elif kind == _SYMBOL:
                at += 2 + struct.unpack_from(">H", message, at)[0]
            elif kind in _PAIRS:
                count += 2
            elif kind in _SEQUENCES:
                at, count = at + 4, count + struct.unpack_from(">I", message, at)[0]
            elif kind == _UNIFORM_VECTOR:
                subtype, elements, padding = struct.unpack_from(">BIB", message, at)
                at += 6 + padding + elements * self._element_bytes[subtype]
            else:
                raise MessageError(f"a tag holds a value of the unknown type {kind:#04x}")
        start, self._at = self._at, at
        return message[start:at]


def _number(value: memoryview) -> float:
    return struct.unpack_from(_NUMBERS[value[0]], value, 1)[0] if value[0] in _NUMBERS else math.nan


def _time_s(value: memoryview) -> tuple[float, float]:
    """UHD writes a tuple of two numbers; some blocks write a pair."""
    if value[0] in _PAIRS:
        parts = value[1:]
    elif value[0] in _SEQUENCES and bytes(value[1:5]) == b"\0\0\0\2":
        parts = value[5:]
    else:
        return math.nan, math.nan
    if parts[0] not in _NUMBERS:
        return math.nan, math.nan
    return _number(parts), _number(parts[1 + _BODY_BYTES[parts[0]] :])
