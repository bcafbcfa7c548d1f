"""The tracks in a picture: each one's path, with its number and its heading at the end."""

from typing import Any

import numpy as np

from thetamle.core.arrays import Array, Floats
from thetamle.core.reports.tables import NO_TRACKS

_MOST_POINTS, _MOST_PATHS = 20_000, 100
_COLOURS = "#00e5ff", "#ff9f1c", "#7cff4f", "#ff5fd2", "#ffee32", "#8fa8ff", "#ff5555", "#2ee6a6"
_GHOST_COLOUR = "white"
_ARROW = {  # its direction is in the axes' units, and a length of 1 is a third of an inch
    "angles": "xy",
    "units": "inches",
    "scale_units": "inches",
    "scale": 3,
    "width": 0.03,
    "edgecolor": "black",
    "linewidth": 0.5,
    "zorder": 3,
}
_LABEL = {"textcoords": "offset points", "fontsize": 12, "fontweight": "bold"}
_WRAP_DEG = 90  # after a larger step, an angle has wrapped around, and no line is drawn across
_HEADING_POINTS = 6  # over which a heading is measured, on axes in which a track has no velocity


class TrackHistory:
    """Each frame's tracks, or those of each few frames once there are many."""

    def __init__(self) -> None:
        self._kept: list[tuple[float, Array]] = []
        self._latest: list[tuple[float, Array]] = []  # unless it is among those
        self._frames, self._frames_per_point, self._size = 0, 1, 0

    def add(self, time: float, tracks: Array) -> None:
        if self._size > _MOST_POINTS:
            self._kept, self._frames_per_point = self._kept[::2], 2 * self._frames_per_point
            self._size = sum(1 + len(each) for _, each in self._kept)
        self._latest = [(time, tracks)]
        if self._frames % self._frames_per_point == 0:
            self._kept.append(self._latest.pop())
            self._size += 1 + len(tracks)
        self._frames += 1

    def paths(self, with_ghosts: bool) -> "Paths":
        frames = self._kept + self._latest
        points = np.concatenate([NO_TRACKS, *(tracks for _, tracks in frames)])
        times = np.repeat([time for time, _ in frames], [len(tracks) for _, tracks in frames])
        return Paths(points, times, with_ghosts)


class Paths:
    """`points` has a row for each track in each frame, at `times`."""

    def __init__(self, points: Array, times: Floats, with_ghosts: bool) -> None:
        self.points, self.times = points, times
        self.is_shown = (points["ghost_of"] == 0) | with_ghosts
        ids, lengths = np.unique(points["id"][self.is_shown], return_counts=True)
        self.count, self._ids = len(ids), np.sort(ids[np.argsort(-lengths)[:_MOST_PATHS]])

    @property
    def caption(self) -> str:
        longest = f" the {_MOST_PATHS} longest of" if self.count > _MOST_PATHS else ""
        ghosts = " Ghosts are dotted." if self.points["ghost_of"][self.is_shown].any() else ""
        if not self.count:
            return "There are no tracks."
        return f"Numbers mark{longest} {self.count} track(s), and arrows their headings.{ghosts}"

    def draw(self, axes: Any, xs: Floats, ys: Floats, velocities: Floats | None = None) -> None:
        """Each array has a row for each point. `velocities` are along the two axes, if known."""
        from matplotlib.patheffects import withStroke  # slow to import

        outlined = {"path_effects": [withStroke(linewidth=3.2, foreground="black")], "zorder": 3}
        places = np.column_stack([xs, ys])
        is_drawn = self.is_shown & np.isfinite(places).all(axis=1)
        is_real = self.points["ghost_of"] == 0
        brisk = 0.0  # slower tracks have shorter arrows
        if velocities is not None and is_drawn.any():
            brisk = np.quantile(np.hypot(*velocities[is_drawn].T), 0.75)
        for order, number in enumerate(self._ids):
            rows = np.flatnonzero(self.points["id"] == number)
            if not is_drawn[rows].any():
                continue
            colour = _COLOURS[order % len(_COLOURS)] if is_real[rows].any() else _GHOST_COLOUR
            wraps = 1 + np.flatnonzero(np.abs(np.diff(self.points["angle_deg"][rows])) > _WRAP_DEG)
            for part, style in (is_drawn & is_real, "-"), (is_drawn & ~is_real, ":"):
                if part[rows].any():
                    line = np.where(part[rows, None], places[rows], np.nan)
                    line = np.insert(line, wraps, np.nan, axis=0)
                    axes.plot(*line.T, style, color=colour, linewidth=1.6, **outlined)

            last = rows[is_drawn[rows]][-_HEADING_POINTS:]
            end = places[last[-1]]
            heading = end - places[last[0]] if velocities is None else velocities[last[-1]]
            if (length := np.hypot(*heading)) > 0:
                axes.quiver(*end, *heading / max(length, brisk), color=colour, **_ARROW)
            axes.plot(*end, "o", color=colour, markersize=4, **outlined)
            side = {"xytext": (-7, 4), "ha": "right"} if heading[0] > 0 else {"xytext": (7, 4)}
            axes.annotate(str(number), end, color=colour, **side, **_LABEL, **outlined)
