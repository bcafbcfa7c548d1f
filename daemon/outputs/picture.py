"""The range-Doppler and range-angle maps of a file, with its targets marked."""

import logging
from collections import defaultdict
from typing import Any, BinaryIO

import numpy as np
import scipy.fft

from thetamle.core.arrays import Array, Complexes, Floats, as_cube
from thetamle.core.frontend.scales import signed_bin
from thetamle.core.geometry.manifold import AMBIGUITY, PARAMETER_COUNT
from thetamle.core.geometry.outline import Outline, parameters_at
from thetamle.core.messages import Target
from thetamle.core.reports.targets import by_merit
from thetamle.daemon.processing.pipeline import Processed

_log = logging.getLogger(__name__)

FORMATS = (".png", ".svg", ".pdf")

_ANGLES, _ELEVATIONS = 121, 5
_MOST_MARKS, _MOST_LABELS = 500, 5
_DYNAMIC_RANGE_DB = 70
_LABEL_BOX = {"facecolor": "black", "alpha": 0.75, "linewidth": 0, "pad": 1}


class Picture:
    """Holds each point's highest power over the frames, so that a mover leaves a trail."""

    def __init__(self) -> None:
        self._first: tuple[str, Processed] | None = None
        self._by_doppler: Floats = np.zeros(())
        self._by_angle: Floats = np.zeros(())
        self._targets: list[Target] = []
        self._uses_power = False
        self._frames = self._left_out = self._targets_seen = 0

    def add(self, topic: str, processed: Processed) -> None:
        self._first = self._first or (topic, processed)
        if _kind(topic, processed) != _kind(*self._first):
            self._left_out += 1
            return
        cells = processed.snapshots
        cube = as_cube(np.where(np.isfinite(cells), cells, 0))
        beams = _beams(self._first[1]).conj().mT / cube.shape[-1]
        power = (np.abs(cube).astype(float) ** 2).mean(axis=-1)
        self._by_doppler = np.maximum(self._by_doppler, power)
        for row in cube:
            self._by_angle = np.maximum(self._by_angle, np.abs(row @ beams).max(axis=0).T ** 2)
        everything = self._targets + processed.report.targets
        self._targets = sorted(everything, key=by_merit)[:_MOST_MARKS]
        self._frames, self._uses_power = self._frames + 1, processed.result.uses_power
        self._targets_seen += len(processed.report.targets)

    def save(self, file: BinaryIO, suffix: str) -> None:
        from matplotlib.figure import Figure  # slow to import, and large

        assert self._first, "a file without frames is an error by now"
        if self._left_out:
            _log.warning("the picture omits %d frame(s) unlike the first", self._left_out)
        cells, scales, bins = self._first[1].ranges, self._first[1].scales, len(self._by_doppler)
        range_step, velocity_step = scales.range_step_m or 1, scales.velocity_step_mps or 1
        range_start = scales.range_start_m if scales.range_step_m else 0
        ranges = range_start + range_step * cells
        target_ranges = [range_start + range_step * (t.fine_cell or 0) for t in self._targets]

        heights = [each.elevation_deg for each in self._targets]
        rows = 1 + (bins > 1) + (any(heights) and None not in heights)
        figure = Figure(figsize=(10, 1.5 + 3.5 * rows), layout="constrained")
        panels = figure.subplots(rows, 1, sharex=True, squeeze=False)[:, 0]
        by_angle, angles_deg = panels[int(bins > 1)], _angles_deg(self._first[1])
        angles = [each.angle_deg for each in self._targets]
        self._draw(by_angle, ranges, angles_deg, self._by_angle, target_ranges, angles)
        by_angle.set(ylabel="Angle (degrees)", title="Range-angle, highest over Doppler")
        for edge_deg in np.ravel([span for each in _outlines(self._first[1]) for span in each[1]]):
            by_angle.axhline(edge_deg, color="white", linestyle="--", linewidth=0.8)
        if panels[-1] is not by_angle:
            panels[-1].set(ylabel="Elevation (degrees)", title="Range-elevation", ylim=(-90, 90))
            panels[-1].set_facecolor("0.15")
            self._mark(panels[-1], target_ranges, heights)
        if bins > 1:
            velocities = velocity_step * (np.arange(bins) - bins // 2)
            marks = [velocity_step * signed_bin(t.fine_doppler or 0, bins) for t in self._targets]
            shifted = scipy.fft.fftshift(self._by_doppler, 0)
            self._draw(panels[0], ranges, velocities, shifted, target_ranges, marks)
            label = "Velocity (m/s; + recedes)" if scales.velocity_step_mps else "Doppler bin"
            panels[0].set(ylabel=label, title="Range-Doppler")
        panels[-1].set_xlabel("Range (m)" if scales.range_step_m else "Range cell")
        shown = f", the best {_MOST_MARKS} marked" if self._targets_seen > _MOST_MARKS else ""
        merit = "more power" if self._uses_power else "smaller p-values"
        figure.suptitle(
            f"{self._frames} frame(s), with {self._targets_seen} target(s) in all{shown}. "
            f"Larger rings and lower numbers have {merit}."
        )
        figure.savefig(file, format=suffix.lstrip("."), dpi=110)

    def _draw(
        self, axes: Any, ranges: Array, ys: Array, power: Floats, at_range: Any, at_y: Any
    ) -> None:
        """power: (ys, ranges). Range runs across, as in the console."""
        decibels = 10 * np.log10(np.maximum(power / power.max(), 1e-30))
        floor = max(float(np.quantile(decibels, 0.2)), -_DYNAMIC_RANGE_DB)
        mesh = axes.pcolormesh(ranges, ys, decibels, vmin=floor, vmax=0, rasterized=True)
        axes.figure.colorbar(mesh, ax=axes, label="Power (dB below the peak)")
        self._mark(axes, at_range, at_y)

    def _mark(self, axes: Any, at_range: Any, at_y: Any) -> None:
        if self._uses_power:
            widths = np.clip([3 + (each.power_db or 0) / 5 for each in self._targets], 3, 14)
        else:
            widths = -1.6 * np.log10([max(each.p_value or 0, 1e-12) for each in self._targets])
        axes.scatter(
            at_range, at_y, widths**2, facecolors="none", edgecolors="white", linewidths=0.8
        )
        _number(axes, np.column_stack([at_range, at_y]), widths)


def _outlines(processed: Processed) -> list[Outline]:
    return list(map(Outline.of, processed.detector.sectors.values(), processed.manifolds.values()))


def _angles_deg(processed: Processed) -> Floats:
    reach_deg = max(each.reach_deg for each in _outlines(processed))
    return np.linspace(-reach_deg, reach_deg, _ANGLES)


def _beams(processed: Processed) -> Complexes:
    """(layers, angles, N): steering vectors at some heights of the first sector, in each fold."""
    manifold, angles_deg = next(iter(processed.manifolds.values())), _angles_deg(processed)
    heights_deg = manifold.sample_elevations_deg(_ELEVATIONS)
    parameters = np.array([parameters_at(manifold, angles_deg, each) for each in heights_deg])
    ambiguities = (
        np.arange(manifold.aperture.doppler_ambiguities).reshape(-1, 1, 1, 1)
        * np.eye(PARAMETER_COUNT)[AMBIGUITY]
    )
    return manifold.steering(np.concatenate(parameters + ambiguities))


def _number(axes: Any, places: Floats, ring_widths: Floats) -> None:
    """Each number touches its ring, on the side that has room and hides fewer others."""
    limits = np.array([axes.get_xlim(), axes.get_ylim()])
    shares = (places - limits[:, 0]) / (limits[:, 1] - limits[:, 0])
    offsets = shares - shares[:_MOST_LABELS, None]
    apart = (np.abs(offsets[:, :_MOST_LABELS]) > (0.03, 0.06)).any(axis=2)
    labels = defaultdict(list)  # targets that nearly coincide share one
    for rank, far_from in enumerate(apart, 1):
        labels[far_from.argmin()].append(str(rank))
    for first, ranks in labels.items():
        in_the_way = offsets[first, (np.abs(offsets[first]) < (0.15, 0.04)).all(axis=1), 0]
        side = -1 if np.sign(in_the_way).sum() > 0 else 1
        side = side if 0.15 < shares[first, 0] < 0.85 else np.sign(0.5 - shares[first, 0])
        axes.annotate(
            ", ".join(ranks),
            places[first],
            (side * (ring_widths[first] / 2 + 2), 0),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            va="center",
            color="white",
            bbox=_LABEL_BOX,
        )


def _kind(topic: str, processed: Processed) -> tuple[object, ...]:
    return topic, processed.snapshots.shape, int(processed.ranges[0])
