"""Sliding windows for the cells that no shared covariance fits. A few adjacent cells share one."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from thetamle.core.arrays import Array, Booleans, Indices
from thetamle.core.constants import JOINT
from thetamle.core.windows.secondary import Window

_STEP = 8  # a window's size is rounded to this, so that it does not change with every frame


class LocalWindows(NamedTuple):
    members: Indices  # (groups, K): rows of a pool of the newest frame, a blank, and older frames
    one_sided: Booleans  # (groups,)
    group: Indices  # for each of the cells asked for


def sized(window: Window, shape: tuple[int, ...], correlation_cells: float) -> Window:
    """Grow the window with the channels and the correlation, or shrink it to a short frame.

    shape: (Doppler bins, range cells, N). If no window fits, it is left too large for the frame.
    """
    bins, ranges, channels = shape
    needed = JOINT.window_samples_per_channel * channels * correlation_cells
    wanted = max(window.secondary, _STEP * round(needed / _STEP))
    fewest = min(wanted, JOINT.fewest_samples_per_channel * channels * correlation_cells)
    in_a_bin = room(window, ranges)
    count = min(wanted, in_a_bin if in_a_bin >= fewest else room(window, bins * ranges))
    return replace(window, secondary=count if count > channels else wanted)


def room(window: Window, ranges: int) -> int:
    """The number of training snapshots that every cell can find in a row of `ranges` cells."""
    return max(ranges - 2 * window.guard - 1, 0) // window.stride * window.frames


def local_windows(
    cells: Indices, log_powers: Array, outliers: Booleans, window: Window, fewest: float
) -> LocalWindows:
    """The nearest uncensored cells beyond the guard. The maps are (Doppler bins, range cells).

    A window runs on into the next Doppler bin if its own has under `fewest` snapshots.
    """
    blank, ranges = log_powers.size, log_powers.shape[1]
    per_frame, stride = -(-window.secondary // window.frames), window.stride
    spare = (room(window, blank) - window.secondary) // window.frames
    width = max(min(per_frame // _STEP, spare), 1)  # so the gap is little wider than a cell's own
    firsts, group = np.unique(cells - cells % ranges % width, return_inverse=True)
    row_starts = firsts - firsts % ranges
    lasts = np.minimum(firsts + width, row_starts + ranges) - 1

    fewest_cells = min(fewest, window.secondary) / window.frames
    usable = _usable(log_powers, outliers, round(fewest_cells * stride) + 2 * window.guard + width)
    # All four are places in `usable`.
    below = usable.searchsorted(firsts - window.guard) - 1
    above = usable.searchsorted(lasts + window.guard, "right")
    lowest, end = usable.searchsorted([row_starts, row_starts + ranges])
    in_own_bin = np.maximum(below + 1 - lowest, 0) + np.maximum(end - above, 0)
    is_short = in_own_bin < fewest_cells * stride
    lowest[is_short], end[is_short] = 0, len(usable)

    room_below = np.maximum((below - lowest) // stride + 1, 0)
    room_above = np.maximum((end - 1 - above) // stride + 1, 0)
    taken_below = np.minimum(np.maximum((per_frame + 1) // 2, per_frame - room_above), room_below)
    ranks, first_below = np.arange(per_frame), below - (taken_below - 1) * stride
    is_below, first_above = ranks < taken_below[:, None], above - taken_below * stride
    places = np.where(is_below, first_below[:, None], first_above[:, None])
    places += ranks * stride
    places[places >= end[:, None]] = -1
    newest = np.append(usable, blank).take(places)
    older = [
        np.where(newest == blank, blank, newest + 1 + age * blank)
        for age in range(1, window.frames)
    ]
    members = np.hstack([newest, *older])[:, : window.secondary]
    one_sided = np.minimum(room_below, room_above) < per_frame // 3
    return LocalWindows(members, one_sided, group)


def _usable(log_powers: Array, outliers: Booleans, fewest: int) -> Indices:
    """The cells that may train. If they are too few, the weakest outliers make up the number."""
    usable = np.flatnonzero(~outliers)
    if len(usable) >= fewest:
        return usable
    order = np.lexsort([log_powers.ravel(), outliers.ravel()])
    return np.sort(order[:fewest])
