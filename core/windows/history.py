"""The snapshots that a stream keeps for its windows: given per cell, or whole frames.

Both stores can `mark` the present, say whether windows are `renewed` since then, and `forget`
what came before it. That is how a channel is taken back only once its bad samples have left.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from thetamle.core.arrays import Array, Complexes, Indices
from thetamle.core.result import Skip
from thetamle.core.windows.secondary import Neighbours, Secondary, Window

_PLACE_BYTES = 128  # Python's overhead for a range cell's entry in a dict
_KEPT_FRAME_BYTES = 1024  # Python's overhead for a frame's array and its deque


class WindowLimitError(ValueError):
    """A stream's windows would take too much memory. They are left as they were."""

    def __init__(self, needed_bytes: int, room_bytes: int) -> None:
        super().__init__(needed_bytes, room_bytes)
        self.needed_bytes = needed_bytes

    def __str__(self) -> str:
        return "the windows would take {} bytes, and this stream may have {}".format(*self.args)


@dataclass
class MemoryBudget:
    """One limit for the memory of any number of streams, which keep `used_bytes` up to date."""

    limit_bytes: int
    used_bytes: int = 0


class CellQueues:
    """A first-in, first-out window and the last estimate for each cell seen so far.

    A cell has a slot, given out on first sight, so a large range index costs nothing.
    """

    def __init__(self, bins: int, secondary: int, channels: int) -> None:
        self._bins, self._size = bins, secondary
        self._places: dict[int, int] = {}  # by range cell; each place has one slot per Doppler bin
        self._windows: Complexes = np.zeros((0, secondary, channels), np.complex64)
        self.estimates: Complexes = np.zeros((0, channels, channels), np.complex64)
        self._next, self._held, self._since_mark = np.zeros((3, 0), np.int64)
        self._ranges: Sequence[int] = ()
        self.slots: Indices = np.zeros(0, np.int64)
        """The slots of the latest message's cells."""

    @property
    def size_bytes(self) -> int:
        return len(self._windows) * self._slot_bytes(self._windows.itemsize)

    def push(self, ranges: Sequence[int], arrivals: Complexes, room_bytes: int) -> Secondary:
        """Add arrivals, (..., cells, k, N), to these distinct range cells. Return their windows."""
        if ranges != self._ranges or arrivals.itemsize > self._windows.itemsize:
            self.slots, self._ranges = self._slots_for(ranges, arrivals, room_bytes), ranges
        slots, size, count = self.slots, self._size, arrivals.shape[-2]
        arrivals = arrivals.reshape(len(slots), count, arrivals.shape[-1])
        if count >= size:
            self._windows[slots], self._next[slots] = arrivals[:, -size:], 0
        else:
            rows = slots[:, None] * size + (self._next[slots, None] + np.arange(count)) % size
            self._windows.reshape(-1, arrivals.shape[-1])[rows] = arrivals
            self._next[slots] += count
        self._held[slots] += count
        self._since_mark[slots] += count
        filling = self._held[slots] < size
        return Secondary.given(self._windows, slots).skip(filling, Skip.WINDOW_FILLING)

    @contextmanager
    def starts(self, channels: int) -> Iterator[Complexes]:
        """The last estimates of the latest message's cells, to be updated in place."""
        slots = self.slots
        if len(slots) and (np.diff(slots) == 1).all():
            yield self.estimates[slots[0] : slots[-1] + 1, :channels, :channels]
        else:
            copies = self.estimates.take(slots, axis=0)
            yield copies[:, :channels, :channels]
            self.estimates[slots] = copies

    def mark(self) -> None:
        self._since_mark[:] = 0

    @property
    def renewed(self) -> bool:
        return bool((self._since_mark[self.slots] >= self._size).all())

    def forget(self) -> None:
        np.minimum(self._held, self._since_mark, out=self._held)

    def _slots_for(self, ranges: Sequence[int], arrivals: Complexes, room_bytes: int) -> Indices:
        dtype = np.promote_types(self._windows.dtype, arrivals.dtype)
        slot_bytes = self._slot_bytes(dtype.itemsize)
        require_room(len(ranges) * self._bins * slot_bytes, room_bytes)  # before the slow part
        new = [cell for cell in ranges if cell not in self._places]
        slots = (len(self._places) + len(new)) * self._bins
        require_room(slots * slot_bytes, room_bytes)
        if slots > len(self._windows) or dtype != self._windows.dtype:
            ample = max(slots, len(self._windows) * (2 if slots > len(self._windows) else 1))
            # Room to grow into takes at most half of what is left, since other streams share that.
            self._resize(min(ample, (slots + room_bytes // slot_bytes) // 2), dtype)
        self._places.update((cell, place) for place, cell in enumerate(new, len(self._places)))
        places = np.array([self._places[cell] for cell in ranges], np.int64)
        return (np.arange(self._bins)[:, None] + places * self._bins).ravel()

    def _slot_bytes(self, sample_bytes: int) -> int:
        size, channels = self._size, int(self._windows.shape[2])
        array_bytes = channels * (size * sample_bytes + channels * 8) + 24
        return array_bytes + _PLACE_BYTES // max(self._bins, 1)

    def _resize(self, slots: int, dtype: np.dtype[np.generic]) -> None:
        self._windows = _resized(self._windows, slots, dtype)
        self.estimates, self._next, self._held, self._since_mark = (
            _resized(array, slots, array.dtype)
            for array in (self.estimates, self._next, self._held, self._since_mark)
        )


class FrameHistory:
    """The latest `window.frames` frames of each block of range cells."""

    def __init__(self, window: Window) -> None:
        self._window = window
        self._frames: dict[int, deque[Complexes]] = {}  # by the block's first cell
        self._since_mark: dict[int, int] = {}
        self._charged_bytes: dict[int, int] = {}
        self.size_bytes = 0
        self.renewed = False
        self.reshaped = False
        """Whether the latest frame displaced frames of another shape."""

    def push(self, first_cell: int, frame: Complexes, room_bytes: int) -> Neighbours:
        depth = self._window.frames
        charge = depth * (frame.nbytes + _KEPT_FRAME_BYTES)
        size_bytes = self.size_bytes - self._charged_bytes.get(first_cell, 0) + charge
        require_room(size_bytes, room_bytes)
        self.size_bytes, self._charged_bytes[first_cell] = size_bytes, charge

        kept = self._frames.setdefault(first_cell, deque(maxlen=depth))
        self.reshaped = bool(kept) and kept[0].shape != frame.shape
        if self.reshaped:
            kept.clear()
        kept.appendleft(frame.copy())
        self._since_mark[first_cell] = self._since_mark.get(first_cell, 0) + 1
        self.renewed = self._since_mark[first_cell] >= depth
        return Neighbours(np.stack(kept), self._window)

    def mark(self) -> None:
        self._since_mark, self.renewed = {}, False

    def forget(self) -> None:
        for first_cell, kept in self._frames.items():
            while len(kept) > self._since_mark.get(first_cell, 0):
                kept.pop()


def _resized(array: Array, length: int, dtype: np.dtype[np.generic]) -> Array:
    resized = np.zeros((length, *array.shape[1:]), dtype)
    resized[: len(array)] = array[:length]
    return resized


def require_room(window_bytes: int, room_bytes: int) -> None:
    if window_bytes > room_bytes:
        raise WindowLimitError(window_bytes, room_bytes)
