"""The [file] settings: how an array in a file becomes frames."""

import math
import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from thetamle.core.checks import require, require_choice

USUAL_AXES = ("frame", "doppler", "range", "channel")
AXES = ("frame", "doppler", "range", "channel", "tx", "rx", "iq")  # slowest first, in a frame

_SYNONYMS = dict.fromkeys(("pulse", "chirp", "loop"), "doppler")
_SYNONYMS |= dict.fromkeys(("cell", "sample"), "range")
_MOST_LENGTHS = 7
_DATATYPE = re.compile(r"([rc])(?:(f32|f64|[iu]16|[iu]32)_([lb])e|([iu]8))")


@dataclass(frozen=True)
class FileSettings:
    variable: str | None = None
    reshape: tuple[int, ...] | None = None
    axes: tuple[str, ...] | None = None
    datatype: str | None = None
    order: str = "C"

    def __post_init__(self) -> None:
        require_choice("order", self.order, ("C", "F"))
        rule = (
            "must be one of SigMF's names: c or r, for complex or real, and then i8 or u8, or "
            "f32, f64, i16, u16, i32 or u32 with _le or _be. GNU Radio's complex is cf32_le"
        )
        known = self.datatype is None or _DATATYPE.fullmatch(self.datatype) is not None
        require(known, "datatype", self.datatype, rule)
        if self.reshape is not None:
            sizes = sorted(self.reshape)
            allowed = 2 <= len(sizes) <= _MOST_LENGTHS and sizes[1] > 0 and sizes[0] >= -1
            rule = f"must be 2 to {_MOST_LENGTHS} lengths, of which one may be -1"
            require(allowed and 0 not in sizes, "reshape", list(self.reshape), rule)
        if (names := self.axis_names) is not None:
            rule = (
                "must name each axis once. Required: range (or cell, or sample), and channel (or "
                "rx, with or without tx), which one channel's pulses may leave out. Optional: "
                "frame, doppler (or pulse, or chirp), and iq"
            )
            require(_are_valid_axes(names), "axes", [*(self.axes or ())], rule)

    @property
    def axis_names(self) -> tuple[str, ...] | None:
        """`axes`, with each synonym replaced by its name in AXES."""
        if self.axes is None:
            return None
        singular = (name.strip().lower().removesuffix("s") for name in self.axes)
        return tuple(_SYNONYMS.get(name, name) for name in singular)

    @property
    def channels(self) -> int | None:
        """N, if `reshape` gives it, or if `axes` has no channels."""
        axes = self.axis_names or USUAL_AXES[-len(self.reshape or ()) :]
        if not {"channel", "rx"}.intersection(axes):
            return 1
        named = zip(axes, self.reshape or (), strict=False)
        lengths = [length for axis, length in named if axis in ("channel", "tx", "rx")]
        return math.prod(lengths) if min(lengths, default=0) > 0 else None

    @property
    def dtype(self) -> np.dtype[Any] | None:
        """The NumPy type of `datatype`. A complex type is a (real, imag) pair, as in MATLAB."""
        if not (named := _DATATYPE.fullmatch(self.datatype or "")):
            return None
        code, order = named[2] or named[4], ">" if named[3] == "b" else "<"
        part = np.dtype(f"{order}{code[0]}{int(code[1:]) // 8}")
        return part if named[1] == "r" else np.dtype([("real", part), ("imag", part)])


def _are_valid_axes(names: tuple[str, ...]) -> bool:
    """The sample axis may appear twice, around `iq`, as in the words of a two-lane DCA1000."""
    surplus = Counter(names) - Counter(AXES)
    antennas = {"channel", "tx", "rx"}.intersection(names)
    split = surplus == Counter(["range"]) and "iq" in names
    has_antennas = antennas in ({"channel"}, {"rx"}, {"tx", "rx"})
    is_one_channel = not antennas and "doppler" in names
    return "range" in names and (has_antennas or is_one_channel) and (split or not surplus)
