"""A picture of one frame or of many: its maps, a plan view, and range against time."""

import math
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple, Self

import numpy as np
import scipy.fft

from thetamle.core.arrays import Array, Complexes, Floats, Indices, as_cube
from thetamle.core.frontend.scales import Scales
from thetamle.core.geometry.construction import AnySector
from thetamle.core.geometry.manifold import AMBIGUITY, PARAMETER_COUNT, Manifold
from thetamle.core.geometry.outline import Outline, parameters_at
from thetamle.core.processor import Processed
from thetamle.core.reports.tables import NO_TARGETS, FrameTables
from thetamle.core.reports.targets import in_order_of_merit
from thetamle.daemon.advice import Log
from thetamle.daemon.config.schema import Config
from thetamle.daemon.outputs.paths import TrackHistory
from thetamle.daemon.outputs.timeline import Timeline

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_log = Log(__name__)

FORMATS = (".png", ".svg", ".pdf")

_ANGLES, _ELEVATIONS = 121, 5
_MOST_MARKS, _MOST_TIME_ROWS = 10_000, 1024
_DYNAMIC_RANGE_DB = 70
_RANGE_MARGIN = 1.25  # the maps end a little beyond the sectors
_DOT_COLOUR = "#9a80f0"  # dull beside the paths, and seen on both black and white


class PlottedFrame(NamedTuple):
    """What a picture needs of one frame."""

    topic: str
    tables: FrameTables
    period_s: float | None
    cube: Complexes  # (Doppler bins, range cells, N)
    ranges: Indices
    scales: Scales
    sectors: dict[str, AnySector]
    manifolds: dict[str, Manifold]
    farthest_m: float  # of the sectors; infinite unless each has a limit
    uses_power: bool

    @classmethod
    def of(cls, topic: str, processed: Processed, config: Config) -> Self:
        sectors = config.sectors_by_key().values()
        return cls(
            topic=topic,
            tables=processed.tables[0],
            period_s=config.frontend.known_period_s,
            cube=as_cube(processed.snapshots),
            ranges=processed.ranges,
            scales=processed.scales,
            sectors=processed.detector.sectors,
            manifolds=processed.manifolds,
            farthest_m=max(each.range_m[1] if each.range_m else math.inf for each in sectors),
            uses_power=processed.result.uses_power,
        )

    @property
    def is_timed(self) -> bool:
        return bool(self.period_s) or self.tables.time_ns is not None

    @property
    def layout(self) -> tuple[object, ...]:
        return self.topic, self.cube.shape, int(self.ranges[0]), self.is_timed


class Picture:
    """Holds each point's highest power over the frames, in memory that does not grow with them."""

    def __init__(self, first: PlottedFrame, with_ghosts: bool = False) -> None:
        self._first, self._with_ghosts = first, with_ghosts
        manifold = next(iter(first.manifolds.values()))
        self._has_angle = manifold.measures_angle
        self._outlines = [*map(Outline.of, first.sectors.values(), first.manifolds.values())]
        reach_deg = max(each.reach_deg for each in self._outlines)
        angles = max(_ANGLES, 2 * first.cube.shape[-1] + 1)  # or echoes fall between narrow beams
        self._angles_deg = np.linspace(-reach_deg, reach_deg, angles)
        self._beams = _beams(manifold, self._angles_deg)
        self._by_doppler: Floats = np.zeros(())
        self._by_angle: Floats = np.zeros(())
        self._timeline = Timeline(first.period_s or 1.0)  # with no time, it counts frames
        self._history, self._tracks = _RangeHistory(), TrackHistory()
        self._targets, self._target_times = NO_TARGETS, np.empty(0)
        self._left_out = self._targets_seen = 0

    @classmethod
    def extended(cls, picture: Self | None, frame: PlottedFrame, with_ghosts: bool = False) -> Self:
        """Add this frame to the picture, or start a new picture with it."""
        picture = picture or cls(frame, with_ghosts)
        picture.add(frame)
        return picture

    def add(self, frame: PlottedFrame) -> None:
        if frame.layout != self._first.layout:
            self._left_out += 1
            return
        tables, cube = frame.tables, np.where(np.isfinite(frame.cube), frame.cube, 0)
        power = (np.abs(cube).astype(float) ** 2).mean(axis=-1)
        self._by_doppler = np.maximum(self._by_doppler, power)
        for row in cube if self._has_angle else ():
            in_beams = np.abs(row @ self._beams).max(axis=0).T ** 2
            self._by_angle = np.maximum(self._by_angle, in_beams)
        time = self._timeline.advance(tables.seq, tables.time_ns) / 1e9
        self._history.add(time, power.max(axis=0))
        if tables.tracks is not None:
            self._tracks.add(time, tables.tracks)
        self._targets = np.concatenate([self._targets, tables.targets])
        self._target_times = np.append(self._target_times, [time] * len(tables.targets))
        self._targets_seen += len(tables.targets)
        if len(self._targets) > 2 * _MOST_MARKS:
            self._keep_the_best()

    def save(self, file: BinaryIO, suffix: str) -> None:
        from matplotlib.figure import Figure  # slow to import, and large

        self.draw(Figure()).savefig(file, format=suffix.lstrip("."), dpi=110)

    def draw(self, figure: "Figure") -> "Figure":
        """Fill an empty figure with each panel that these frames can give."""
        if self._left_out:
            _log.warning("the picture omits %d frame(s) that differ from the first", self._left_out)
        self._keep_the_best()
        self._paths = self._tracks.paths(self._with_ghosts)
        first, frames = self._first, self._history.frames
        is_upright = all(manifold.is_upright for manifold in first.manifolds.values())
        wanted = {
            self._range_doppler: len(first.cube) > 1,
            self._range_angle: self._has_angle,
            self._range_time: frames > 1,
            self._plan_view: first.scales.range_step_m and self._has_angle and not is_upright,
            self._range_elevation: np.nan_to_num(self._targets["elevation_deg"]).any(),
        }
        panels = [panel for panel, is_wanted in wanted.items() if is_wanted]
        columns = 1 if len(panels) < 3 else 2
        rows = -(-len(panels) // columns)
        figure.set_size_inches(5 + 4.5 * columns, 0.6 + 4.2 * rows)
        figure.set_layout_engine("constrained")
        for place, panel in enumerate(panels, 1):
            panel(figure.add_subplot(rows, columns, place))

        shown = f", the best {_MOST_MARKS} marked" if self._targets_seen > _MOST_MARKS else ""
        merit = "more power" if first.uses_power else "smaller p-values"
        key = f"Larger rings have {merit}."
        if frames > 1:
            by_time = ", and their colour shows the time" if self._is_coloured_by_time else ""
            key = f"Larger dots have {merit}{by_time}."
        title = f"{frames} frame(s), with {self._targets_seen} target(s) in all{shown}. {key}"
        figure.suptitle(title if first.tables.tracks is None else f"{title}\n{self._paths.caption}")
        return figure

    def _range_doppler(self, axes: Any) -> None:
        bins, step_mps = len(self._by_doppler), self._first.scales.velocity_step_mps
        velocities = (step_mps or 1) * (np.arange(bins) - bins // 2)
        marks = (step_mps or 1) * self._targets["signed_doppler"]
        self._map(axes, velocities, scipy.fft.fftshift(self._by_doppler, 0), marks)
        if step_mps:
            rates_mps = self._paths.points["velocity_mps"]
            self._draw_paths(axes, rates_mps, np.outer(rates_mps, [1, 0]))
        label = "Velocity (m/s; + recedes)" if step_mps else "Doppler bin"
        axes.set(ylabel=label, title="Range-Doppler", facecolor="0.15")
        if (np.abs(self._targets["signed_doppler"]) > (bins + 1) / 2).any():
            axes.set_title("Range-Doppler, with fast movers at their true speeds")

    def _range_angle(self, axes: Any) -> None:
        self._map(axes, self._angles_deg, self._by_angle, self._targets["angle_deg"])
        self._draw_paths(axes, self._paths.points["angle_deg"])
        axes.set(ylabel="Angle (degrees)", title="Range-angle, highest over Doppler")
        for edge_deg in np.concatenate([np.ravel(each.spans_deg) for each in self._outlines]):
            axes.axhline(edge_deg, color="white", linestyle="--", linewidth=0.8)

    def _range_time(self, axes: Any) -> None:
        history = self._history
        self._map(axes, np.array(history.times), np.array(history.rows), self._target_times)
        self._draw_paths(axes, self._paths.times)
        if self._paths.count:  # room for the numbers and the arrows
            axes.set(ylim=(None, 1.12 * axes.get_ylim()[1]), facecolor="0.15")
        axes.set(ylabel=self._time_label, title="Range against time, highest over Doppler")

    def _plan_view(self, axes: Any) -> None:
        """The view is zoomed to the targets, and includes the radar."""
        x_m, y_m = self._targets["x_m"], self._targets["y_m"]
        axes.set(xlabel="x (m; + is right)", ylabel="y (m; + is forward)", title="Plan view")
        axes.set(facecolor="0.15", axisbelow=True)
        axes.grid(color="0.3")
        axes.plot(0, 0, "^", color="white")
        points = self._paths.points
        tracked = points[self._paths.is_shown]
        farthest_m = np.nanmax([*self._targets["range_m"], *tracked["range_m"], 0])
        reach_m = 1.1 * farthest_m or self._range_of(self._first.ranges[-1])
        is_all_round = (np.append(y_m, tracked["y_m"]) < -reach_m / 20).any()
        behind_m = reach_m if is_all_round else reach_m / 20
        axes.set(xlim=(-reach_m, reach_m), ylim=(-behind_m, reach_m))
        axes.set_aspect("equal")
        marks = self._mark(axes, x_m, y_m)
        velocities = np.column_stack([points["vx_mps"], points["vy_mps"]])
        self._paths.draw(axes, points["x_m"], points["y_m"], velocities)
        if self._is_coloured_by_time:
            axes.figure.colorbar(
                marks, ax=axes, label=self._time_label, location="bottom", shrink=0.6
            )

    def _range_elevation(self, axes: Any) -> None:
        axes.set(xlabel=self._range_label, xlim=self._range_of(self._first.ranges[[0, -1]]))
        axes.set(ylabel="Elevation (degrees)", ylim=(-90, 90), title="Range-elevation")
        axes.set_facecolor("0.15")
        self._mark(axes, self._range_of(self._targets["fine_cell"]), self._targets["elevation_deg"])
        self._draw_paths(axes, self._paths.points["elevation_deg"])

    def _draw_paths(self, axes: Any, ys: Array, velocities: Floats | None = None) -> None:
        self._paths.draw(axes, self._range_of(self._paths.points["fine_cell"]), ys, velocities)

    def _map(self, axes: Any, ys: Array, power: Floats, target_ys: Array) -> None:
        """Draw `power`, which is (ys, range cells), with range across as in the console."""
        decibels = 10 * np.log10(np.maximum(power / (power.max() or 1), 1e-30))
        floor = max(float(np.quantile(decibels, 0.2)), -_DYNAMIC_RANGE_DB)
        colours = "gray" if self._history.frames > 1 else "viridis"  # coloured dots need grey
        ranges = self._range_of(self._first.ranges)
        mesh = axes.pcolormesh(
            ranges, ys, decibels, vmin=floor, vmax=0, cmap=colours, rasterized=True
        )
        axes.figure.colorbar(mesh, ax=axes, label="Power (dB below the peak)")
        axes.set_xlabel(self._range_label)
        if ranges[0] < (end_m := _RANGE_MARGIN * self._first.farthest_m) < ranges[-1]:
            axes.set_xlim(None, end_m)
        self._mark(axes, self._range_of(self._targets["fine_cell"]), target_ys)

    def _mark(self, axes: Any, xs: Array, ys: Array) -> Any:
        if self._first.uses_power:
            widths = np.clip(3 + np.nan_to_num(self._targets["power_db"]) / 5, 3, 14)
        else:
            widths = -1.6 * np.log10(np.fmax(self._targets["p_value"], 1e-12))
        if self._is_coloured_by_time:  # the strongest are drawn last, and so on top
            colours = {"cmap": "rainbow", "vmin": 0, "vmax": self._timeline.elapsed_ns / 1e9}
            dots = xs[::-1], ys[::-1], (widths[::-1] / 2) ** 2, self._target_times[::-1]
            return axes.scatter(*dots, linewidths=0, **colours)
        if self._history.frames > 1:
            return axes.scatter(xs, ys, (widths / 2) ** 2, _DOT_COLOUR, linewidths=0, alpha=0.8)
        return axes.scatter(
            xs, ys, widths**2, facecolors="none", edgecolors="white", linewidths=0.8
        )

    def _keep_the_best(self) -> None:
        best = in_order_of_merit(self._targets)[:_MOST_MARKS]
        self._targets, self._target_times = self._targets[best], self._target_times[best]

    def _range_of(self, cells: Any) -> Any:
        scales = self._first.scales
        return scales.range_m(cells) if scales.range_step_m else cells

    @property
    def _is_coloured_by_time(self) -> bool:
        """Where there are paths, the colours are theirs."""
        return self._history.frames > 1 and not self._paths.count

    @property
    def _range_label(self) -> str:
        return "Range (m)" if self._first.scales.range_step_m else "Range cell"

    @property
    def _time_label(self) -> str:
        return "Time (s)" if self._first.is_timed else "Frame"


class _RangeHistory:
    """Power against range, with a row for each frame, or for each few once there are many."""

    def __init__(self) -> None:
        self.times: list[float] = []
        self.rows: list[Floats] = []
        self.frames, self._frames_per_row = 0, 1

    def add(self, time: float, powers: Floats) -> None:
        if self.frames == _MOST_TIME_ROWS * self._frames_per_row:
            self.rows = list(map(np.maximum, self.rows[::2], self.rows[1::2]))
            self.times, self._frames_per_row = self.times[::2], 2 * self._frames_per_row
        if self.frames % self._frames_per_row:
            self.rows[-1] = np.maximum(self.rows[-1], powers)
        else:
            self.times.append(time)
            self.rows.append(powers)
        self.frames += 1


def _beams(manifold: Manifold, angles_deg: Floats) -> Complexes:
    """A fan of beam weights, (layers, N, angles): a layer per elevation and Doppler ambiguity."""
    elevations_deg = manifold.sample_elevations_deg(_ELEVATIONS)
    fans = np.array([parameters_at(manifold, angles_deg, each) for each in elevations_deg])
    ambiguities = np.arange(manifold.aperture.doppler_ambiguities).reshape(-1, 1, 1, 1)
    parameters = np.concatenate(fans + ambiguities * np.eye(PARAMETER_COUNT)[AMBIGUITY])
    return manifold.steering(parameters).conj().mT / manifold.aperture.channels
