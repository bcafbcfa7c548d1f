"""How an array's elements are divided into frames: the lengths of its axes, and their names."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from thetamle.core.arrays import MAX_CHANNELS, Array
from thetamle.daemon.config.files import AXES, USUAL_AXES, FileSettings
from thetamle.daemon.parsing.variables import Variable

_MAX_LOADED = 2**27  # elements
_MAX_RUNS = 1024
_MERGED = ("doppler",), ("range",), ("channel", "tx", "rx"), ("iq",)


class MisfitError(ValueError):
    """The array holds numbers but does not fit the options, so other options might read it."""

    def __init__(self, message: str, last_resort: str = "") -> None:
        super().__init__(message)
        self.last_resort = last_resort  # advice that is less likely to apply than any other


@dataclass(frozen=True)
class Arrangement:
    """A variable seen as named axes, which run from the slowest-varying to the fastest."""

    variable: Variable
    shape: tuple[int, ...]
    axes: tuple[str, ...]

    def length(self, *names: str) -> int:
        return math.prod(n for n, axis in zip(self.shape, self.axes, strict=True) if axis in names)

    @property
    def frame_shape(self) -> tuple[int, ...]:
        """The shape is (pulses, cells, N, 2). The pulse and I/Q axes appear only if named."""
        present = {*self.axes, "channel"}
        return tuple(self.length(*names) for names in _MERGED if present.intersection(names))

    @property
    def channels(self) -> int:
        return self.length("channel", "tx", "rx")

    @property
    def ends_inside_a_frame(self) -> bool:
        return math.prod(self.shape) < self.variable.size

    def frame(self, seq: int) -> Array:
        return self.in_order(self.stored(seq))

    def in_order(self, stored: Array) -> Array:
        """Rearrange one frame's elements from their stored order to `frame_shape`."""
        shape = [1 if axis == "frame" else n for n, axis in zip(self.shape, self.axes, strict=True)]
        order = sorted(range(len(shape)), key=lambda place: AXES.index(self.axes[place]))
        return stored.reshape(shape).transpose(order).reshape(self.frame_shape)

    def stored(self, seq: int) -> Array:
        variable, size = self.variable, math.prod(self.frame_shape)
        if size > _MAX_LOADED and not isinstance(variable.values, np.ndarray):
            described = list(self.frame_shape)
            raise ValueError(f"a frame of {described} is too large: cut it up with file.reshape")
        index = tuple(slice(seq, seq + 1) if each == "frame" else slice(None) for each in self.axes)
        if self.shape == variable.shape:
            return variable.values[index]
        runs = math.prod(self.shape[: self.axes.index("frame")]) if "frame" in self.axes else 1
        run, count = size // runs, self.length("frame")
        if runs <= _MAX_RUNS and (runs == 1 or variable.size > _MAX_LOADED // 32):
            pieces = [variable.run((each * count + seq) * run, run) for each in range(runs)]
            return pieces[0] if runs == 1 else np.concatenate(pieces)
        if isinstance(values := variable.values, np.ndarray):
            starts = (np.arange(runs) * count + seq) * run
            places: Array = starts[:, None] + np.arange(run)
            return values.flat[places]
        return self._loaded[index]

    @cached_property
    def _loaded(self) -> Array:
        if self.variable.size > _MAX_LOADED:
            raise ValueError("to reshape so large an array, its frame axis must come first")
        return self.variable.run(0, self.variable.size).reshape(self.shape)


def arrange(variable: Variable, settings: FileSettings) -> Arrangement:
    """Raises ValueError if the settings do not fit the variable."""
    lengths = settings.reshape or variable.shape
    axes, described = settings.axis_names or USUAL_AXES[-len(lengths) :], f"has shape {lengths}"
    if len(axes) != len(lengths) or len(lengths) < 2 or 0 in variable.shape:
        usual = "(cells, N), (doppler, cells, N) or (frames, doppler, cells, N), with no empty axis"
        rule = f"must be {settings.axes or usual}; see file.reshape and file.axes"
        raise MisfitError(f"{described}: {rule}")
    if settings.order == "F":
        variable, lengths, axes = variable.transposed, lengths[::-1], axes[::-1]
    known = abs(math.prod(lengths))
    shape = tuple(variable.size // known if length == -1 else length for length in lengths)
    may_end_early = axes[0] == "frame" and lengths[0] == -1 and variable.size >= known
    if math.prod(shape) != variable.size and not may_end_early:
        wanted = list(settings.reshape or ())
        raise MisfitError(f"its {variable.size} samples cannot be reshaped to {wanted}")
    arrangement = Arrangement(variable, shape, axes)
    if arrangement.channels > MAX_CHANNELS:
        which = "the channel axis" if settings.axes else "the last axis is the channels, and"
        rule = f"must be 1 to {MAX_CHANNELS} long; file.axes names another"
        raise MisfitError(f"{described}: {which} {rule}")
    if "iq" in axes and arrangement.length("iq") != 2:
        raise MisfitError(f"{described}: the iq axis must be 2 long")
    return arrangement
