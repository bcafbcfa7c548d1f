"""Sliding windows: what one stream of frames remembers from each frame to the next."""

import math
from collections import deque

import numpy as np
from numpy.typing import ArrayLike

from thetamle.core.arrays import Array, Complexes, Indices, as_snapshots, require_secondary_fits
from thetamle.core.detector import Detector
from thetamle.core.learning import Bulk
from thetamle.core.result import Result, Skip
from thetamle.core.windows import Secondary, Window, require_enough_secondary

MAX_WINDOW_BYTES = 2**30


class WindowLimitError(ValueError):
    """A stream's windows would take too much memory. They are left as they were."""


class Stream:
    """A detector with the windows of one array. Feed it frames in order, from one thread."""

    def __init__(self, detector: Detector, window: Window) -> None:
        self._detector, self._window = detector, window
        self._layout: tuple[int, ...] | None = None
        self._queues: _CellQueues | None = None
        self._histories: dict[int, deque[Complexes]] = {}
        self._bulk: Bulk | None = None
        self.resets = 0
        """How often a change in the frames' shape has emptied windows."""

    def feed(
        self, snapshots: ArrayLike, secondary: ArrayLike | None = None, first_cell: int = 0
    ) -> Result:
        """Test the cells from `first_cell` on. snapshots: (cells, N) or (doppler, cells, N).

        `secondary`, (..., cells, k, N), brings k new snapshots for each cell's own window.
        Without it, the windows are taken from this frame and those before it.
        """
        cuts = as_snapshots(snapshots, "snapshots", min_axes=2)
        require_enough_secondary(self._window.secondary, cuts.shape[-1])
        if secondary is None:
            return self._feed_frame(cuts, first_cell)
        arrivals = as_snapshots(secondary, "secondary", min_axes=3, in_place=False)
        require_secondary_fits(cuts, arrivals)
        return self._feed_cells(cuts, arrivals, first_cell)

    def _detect(
        self, cuts: Complexes, windows: Secondary, starts: Complexes | None = None
    ) -> Result:
        if self._bulk is None or self._bulk.channels != cuts.shape[-1]:
            self._bulk = self._detector._new_bulk(cuts.shape[-1], self._window.secondary)
        return self._detector._detect(cuts, windows, starts, self._bulk)

    def _adopt_layout(self, cuts: Complexes) -> None:
        layout = (math.prod(cuts.shape[:-2]), cuts.shape[-1])
        if layout != self._layout:
            self.resets += bool(self._queues or self._histories)
            self._layout, self._queues, self._histories = layout, None, {}

    def _feed_cells(self, cuts: Complexes, arrivals: Complexes, first_cell: int) -> Result:
        *bins, ranges, channels = cuts.shape
        # `push` checks too, but by then a frame of a new shape would have emptied the windows.
        _require_room(cuts.size * self._window.secondary * arrivals.itemsize)
        self._adopt_layout(cuts)
        queues = self._queues or _CellQueues(math.prod(bins), self._window.secondary, channels)
        slots = queues.push(range(first_cell, first_cell + ranges), arrivals)
        self._queues = queues
        filling = queues.received[slots] < self._window.secondary
        windows = Secondary.given(queues.windows, slots).skip(filling, Skip.WINDOW_FILLING)
        if arrivals.shape[-2] >= self._window.secondary:
            return self._detect(cuts, windows)  # all new: the last estimate is no help
        starts = queues.estimates[slots]
        result = self._detect(cuts, windows, starts)
        queues.estimates[slots] = starts
        return result

    def _feed_frame(self, frame: Complexes, first_cell: int) -> Result:
        depth = self._window.frames
        if depth == 1:
            return self._detect(frame, Secondary.from_frames(frame[None], self._window))
        others = (kept[0].nbytes for cell, kept in self._histories.items() if cell != first_cell)
        _require_room(depth * (frame.nbytes + sum(others)))
        self._adopt_layout(frame)
        history = self._histories.setdefault(first_cell, deque(maxlen=depth))
        if history and history[0].shape != frame.shape:
            history.clear()
            self.resets += 1
        history.appendleft(frame.copy())
        windows = Secondary.from_frames(np.stack(history), self._window)
        filling = len(history) < depth  # then no cell is tested, so the absent frames are not read
        return self._detect(frame, windows.skip(filling, Skip.WINDOW_FILLING))


class _CellQueues:
    """A first-in, first-out window and the last estimate for each cell seen so far.

    A cell has a slot, given out on first sight, so a large range index costs nothing.
    """

    def __init__(self, bins: int, secondary: int, channels: int) -> None:
        self._bins = bins
        self._places: dict[int, int] = {}  # by range cell; each place has one slot per Doppler bin
        self.windows: Complexes = np.zeros((0, secondary, channels), np.complex64)
        self.estimates: Complexes = np.zeros((0, channels, channels), np.complex64)
        self.received: Indices = np.zeros(0, np.int64)

    def push(self, ranges: range, arrivals: Complexes) -> Indices:
        """Add each cell's new snapshots to its window, and return the cells' slots."""
        new = [cell for cell in ranges if cell not in self._places]
        self._make_room((len(self._places) + len(new)) * self._bins, arrivals)
        self._places.update((cell, place) for place, cell in enumerate(new, len(self._places)))
        places = np.array([self._places[cell] for cell in ranges], np.int64)
        slots = (np.arange(self._bins)[:, None] + places * self._bins).ravel()

        size, count = self.windows.shape[1], arrivals.shape[-2]
        arrivals = arrivals.reshape(len(slots), count, arrivals.shape[-1])
        if count >= size:
            self.windows[slots], self.received[slots] = arrivals[:, -size:], size
        else:
            positions = (self.received[slots, None] + np.arange(count)) % size
            self.windows[slots[:, None], positions] = arrivals
            self.received[slots] += count
        return slots

    def _make_room(self, slots: int, arrivals: Complexes) -> None:
        dtype = np.promote_types(self.windows.dtype, arrivals.dtype)
        slot_bytes = math.prod(self.windows.shape[1:]) * dtype.itemsize
        _require_room(slots * slot_bytes)
        self.windows = self.windows.astype(dtype, copy=False)
        if slots > len(self.windows):
            capacity = min(max(slots, 2 * len(self.windows)), MAX_WINDOW_BYTES // slot_bytes)
            self.windows = _extended(self.windows, capacity)
            self.estimates = _extended(self.estimates, capacity)
            self.received = _extended(self.received, capacity)


def _extended(array: Array, length: int) -> Array:
    longer = np.zeros((length, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    return longer


def _require_room(window_bytes: int) -> None:
    if window_bytes > MAX_WINDOW_BYTES:
        raise WindowLimitError(
            f"the windows would take {window_bytes} bytes, and a stream may have {MAX_WINDOW_BYTES}"
        )
