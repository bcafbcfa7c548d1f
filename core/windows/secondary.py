"""Which snapshots make up each cell's secondary data."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np

from thetamle.core.arrays import MIN_CHANNELS, Booleans, Complexes, Indices, Selection
from thetamle.core.checks import require, require_count
from thetamle.core.result import TESTED, Skip, Skips

_MAX_SIZE = 65_536


@dataclass(frozen=True)
class Window:
    """How many secondary snapshots a cell has, and where a frame supplies them from.

    The cell uses the `secondary` nearest range cells of its Doppler bin beyond `guard` cells a
    side, taking every `stride`-th. They are shared out over the latest `frames` frames.
    """

    secondary: int = 32
    guard: int = 2
    stride: int = 1
    frames: int = 1

    def __post_init__(self) -> None:
        require_count("secondary", self.secondary, MIN_CHANNELS + 1, _MAX_SIZE)
        require_count("guard", self.guard, 0, _MAX_SIZE)
        require_count("stride", self.stride, 1, _MAX_SIZE)
        require_count("frames", self.frames, 1, self.secondary)


def require_enough_secondary(secondary: int, channels: int) -> None:
    rule = f"must exceed the {channels} channels of the data for Tyler's estimate to exist"
    require(secondary > channels, "window.secondary", secondary, rule)


@dataclass(frozen=True, eq=False)
class Secondary:
    """Every cell's window, as positions in one pool, so that overlapping windows are not copied.

    Cell i's window is pool[origins[i, 0] + offsets[origins[i, 1]]].
    """

    pool: Complexes  # (snapshots, N)
    origins: Indices  # (cells, 2)
    offsets: Indices  # (patterns, K)
    skipped: Skips  # (cells,); a skipped cell has no window
    overlapping: bool = False  # whether adjacent cells share most of their windows

    @classmethod
    def given(cls, windows: Complexes, slots: Indices | None = None) -> Self:
        """Windows stored one after another, (..., K, N). `slots` picks some; the default is all."""
        count, channels = windows.shape[-2:]
        require_enough_secondary(count, channels)
        pool = windows.reshape(-1, channels)
        slots = np.arange(len(pool) // count) if slots is None else slots
        origins = np.zeros((len(slots), 2), np.int64)
        origins[:, 0] = slots * count
        return cls(pool, origins, np.arange(count)[None], np.zeros(len(slots), np.uint8))

    @classmethod
    def listed(cls, pool: Complexes, members: Indices) -> Self:
        """Windows of any snapshots. pool: (snapshots, N). members: (sets, K), rows of `pool`."""
        origins = np.zeros((len(members), 2), np.int64)
        origins[:, 1] = np.arange(len(members))
        return cls(pool, origins, members, np.zeros(len(members), np.uint8))

    @classmethod
    def none(cls, cells: int, channels: int) -> Self:
        """Empty windows, for a covariance that is known."""
        pool, origins = np.empty((0, channels), np.complex64), np.zeros((cells, 2), np.int64)
        return cls(pool, origins, np.empty((1, 0), np.int64), np.zeros(cells, np.uint8))

    @classmethod
    def from_frames(cls, frames: Complexes, window: Window) -> Self:
        """Windows for the cells of frames[0]. frames: (age, ..., range, N), newest first."""
        *_, ranges, channels = frames.shape
        require_enough_secondary(window.secondary, channels)
        bins = frames[0].size // channels // max(ranges, 1)
        offsets, patterns, complete = _patterns(window, ranges, bins * ranges)
        origins = np.empty((bins, ranges, 2), np.int64)
        origins[..., 0], origins[..., 1] = np.arange(bins * ranges).reshape(bins, ranges), patterns
        skipped = np.tile(np.where(complete, TESTED, Skip.SHORT_FRAME).astype(np.uint8), bins)
        pool = frames.reshape(-1, channels)
        return cls(pool, origins.reshape(-1, 2), offsets, skipped, overlapping=True)

    @property
    def count(self) -> int:
        """K, the snapshots in each window."""
        return int(self.offsets.shape[1])

    def take(self, cells: Selection) -> Self:
        origins, skipped = self.origins[cells], self.skipped[cells]
        return type(self)(self.pool, origins, self.offsets, skipped, self.overlapping)

    def skip(self, cells: Booleans | bool, reason: Skip) -> Self:
        """A copy in which these cells are skipped too."""
        skipped = self.skipped.copy()
        skipped[cells & (skipped == TESTED)] = reason
        return replace(self, skipped=skipped)

    def on_channels(self, channels: list[int]) -> Self:
        if len(channels) == self.pool.shape[1]:
            return self
        if self.overlapping:
            return replace(self, pool=self.pool.take(channels, axis=1))
        # The pool may hold the windows of many more cells than these.
        return replace(self.given(self.gather().take(channels, axis=2)), skipped=self.skipped)

    def gather(self) -> Complexes:
        """The windows themselves, (cells, K, N)."""
        positions: Indices = self.origins[:, :1] + self.offsets[self.origins[:, 1]]
        return self.pool[positions]


@dataclass(frozen=True, eq=False)
class Neighbours:
    """The recent frames, from which each cell of the newest frame takes its training cells."""

    frames: Complexes  # (age, ..., range, N), newest first
    window: Window

    @property
    def filling(self) -> bool:
        return len(self.frames) < self.window.frames

    def secondary(self) -> Secondary:
        windows = Secondary.from_frames(self.frames, self.window)
        # While filling, no cell is tested, so the absent frames are not read.
        return windows.skip(True, Skip.WINDOW_FILLING) if self.filling else windows


def fits_in_frame(window: Window, ranges: int) -> bool:
    """Whether every cell of a frame this long has a whole window."""
    _, _, complete = _patterns(window, ranges, ranges)
    return bool(complete.all())


@lru_cache(maxsize=8)
def _patterns(window: Window, ranges: int, frame_cells: int) -> tuple[Indices, Indices, Booleans]:
    """The distinct windows as offsets, each range cell's pattern, and whether it fits.

    Only cells near an end differ from the rest, so a long frame needs no more patterns.
    """
    nearest = window.guard + 1
    room_below = np.maximum((np.arange(ranges) - nearest) // window.stride + 1, 0)
    room_above = room_below[::-1]
    fewest, extra = divmod(window.secondary, window.frames)
    counts = [fewest + (age < extra) for age in range(window.frames)]
    complete = room_below + room_above >= counts[0]

    def taken_below(count: int) -> Indices:
        """Take half, rounded up, from below. What one side lacks comes from the other."""
        taken: Indices = np.minimum(np.maximum((count + 1) // 2, count - room_above), room_below)
        return taken

    # Neither term ever falls with range, so their sum tells the patterns apart.
    kinds = np.where(complete, taken_below(counts[0]) + taken_below(fewest), -1)
    _, examples, patterns = np.unique(kinds, return_index=True, return_inverse=True)
    columns = []
    for age, count in enumerate(counts):
        rank = np.arange(count) - taken_below(count)[examples, None]
        beyond_guard = np.where(rank < 0, window.stride - nearest, nearest)
        columns.append(age * frame_cells + rank * window.stride + beyond_guard)
    return np.hstack(columns), patterns, complete
