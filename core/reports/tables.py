"""A frame's detections and targets as tables, and those tables as a message for the wire."""

import math
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
from msgspec.structs import force_setattr

from thetamle.core.arrays import Array, Complexes, Floats, Indices
from thetamle.core.engines.search import filters_and_gains
from thetamle.core.frontend.scales import DopplerAxis, Scales, signed_bin
from thetamle.core.geometry.directions import unit_vectors
from thetamle.core.geometry.grid import newton_step
from thetamle.core.geometry.manifold import PARAMETER_COUNT, Manifold, ambiguities_of, fractions_of
from thetamle.core.messages import Detection, Report, Target, Track
from thetamle.core.reports.echoes import are_distinct, find_echoes
from thetamle.core.reports.targets import Echoes, Hits, Peaks, merge, peaks_at
from thetamle.core.result import Findings

Row = TypeVar("Row", bound=Detection)
Columns = dict[str, Any]

_PLACE = "range_m", "velocity_mps", "angle_deg", "azimuth_deg", "elevation_deg", "x_m", "y_m", "z_m"
_MEASURES = "power_db", "snr_db", "p_value", "statistic", "threshold"
_DETECTION = [
    *((key, float) for key in (*_PLACE, *_MEASURES, "phase_rad", "signed_doppler")),
    ("cell", np.int64),
    ("doppler", np.int64),
    ("sector", "U32"),
]
_TARGET = [*_DETECTION, ("size", np.int64), ("fine_cell", float), ("fine_doppler", float)]
_TRACK = [
    ("id", np.int64),
    *((key, float) for key in (*_PLACE, "vx_mps", "vy_mps", "vz_mps", "power_db", "fine_cell")),
    *((key, np.int64) for key in ("age_frames", "missed_frames", "ghost_of")),
    ("sector", "U32"),
]
_POSITIONAL = "cell", "doppler", "statistic", "threshold", "phase_rad", "angle_deg", "snr_db"
_MAY_BE_UNKNOWN = {*_PLACE, "phase_rad", "vx_mps", "vy_mps", "vz_mps"}

# Each table is a structured array with the keys of the wire format. NaN is an unknown value.
NO_DETECTIONS, NO_TARGETS = np.empty(0, _DETECTION), np.empty(0, _TARGET)
NO_TRACKS = np.empty(0, _TRACK)  # `ghost_of` is 0 for a real object


class FrameTables(NamedTuple):
    """One frame's detections and targets, with the header of its report."""

    seq: int
    time_ns: int | None
    output_seq: int
    tested: int
    detections: Array = NO_DETECTIONS
    targets: Array = NO_TARGETS
    tracks: Array | None = None  # unless tracks are on

    def as_report(self) -> Report:
        return Report(
            seq=self.seq,
            time_ns=self.time_ns,
            tested=self.tested,
            detections=as_rows(Detection, self.detections),
            targets=as_rows(Target, self.targets),
            output_seq=self.output_seq,
            tracks=None if self.tracks is None else _as_tracks(self.tracks),
        )


def tabulate(
    cube: Complexes,
    first_cell: int,
    result: Findings,
    manifolds: Mapping[str, Manifold],
    scales: Scales,
    doppler_axis: DopplerAxis,
) -> tuple[Array, Array]:
    """The detections and the targets, each in order of Doppler bin and then of range cell.

    cube: (Doppler bins, range cells, N). The first axis of `result` is the sectors.
    """
    found = np.flatnonzero(result.detected)
    measures = {key: getattr(result, key).take(found) for key in _MEASURES}
    sectors, bins, cells = np.unravel_index(found, (len(manifolds), *cube.shape[:2]))
    parameters = result.steering_parameters.reshape(PARAMETER_COUNT, -1).T[found]
    statistics, power_db = measures["statistic"], measures["power_db"]
    hits = Hits(sectors, bins, cells, result.whiteners, parameters, statistics, power_db)
    echoes, peaks = _find_echoes(cube, hits, [*manifolds.values()], result.uses_power, doppler_axis)

    detections = blank(NO_DETECTIONS, len(found))
    fill(detections, slice(None), measures | {"cell": cells + first_cell, "doppler": bins})
    targets = blank(NO_TARGETS, len(echoes.hits))
    for key in (*_MEASURES, "cell", "doppler"):
        targets[key] = detections[key][echoes.hits]
    doppler_offsets = peaks.doppler_offsets[echoes.tops]
    targets["size"], targets["power_db"] = echoes.sizes, echoes.power_db
    targets["fine_cell"] = cells[echoes.tops] + first_cell + peaks.cell_offsets[echoes.tops]
    targets["fine_doppler"] = bins[echoes.tops] + doppler_offsets
    # A target's speed is that of the cell in which it peaks, which θ-MLE may not have reported.
    peaks_elsewhere = (echoes.tops != echoes.hits)[:, None]
    at_peaks = np.where(peaks_elsewhere, parameters[echoes.tops], echoes.steering_parameters)

    for index, (name, manifold) in enumerate(manifolds.items()):
        rows = np.flatnonzero(sectors == index)
        signed = _signed_bins(manifold, parameters[rows], bins[rows], len(cube))
        signed = doppler_axis.unfolded(signed, bins[rows], cells[rows])
        range_m = scales.range_m(cells[rows] + first_cell, signed)
        columns = positions(manifold, parameters[rows], range_m)
        fill(detections, rows, columns | speeds(signed, scales, len(cube)) | {"sector": name})

        rows = np.flatnonzero(sectors[echoes.hits] == index)
        tops = echoes.tops[rows]
        signed = _signed_bins(manifold, at_peaks[rows], bins[tops], len(cube))
        signed = doppler_axis.unfolded(signed, bins[tops], cells[tops])
        range_m = scales.range_m(targets["fine_cell"][rows], signed + doppler_offsets[rows])
        toward = echoes.steering_parameters[rows]
        if result.uses_power and manifold.on_channels is manifold:
            toward = _straightened(
                manifold, toward, doppler_offsets[rows] / len(cube), doppler_axis
            )
        columns = positions(manifold, toward, range_m)
        columns |= speeds(signed + doppler_offsets[rows], scales, len(cube))
        fill(targets, rows, columns | {"sector": name})
    return _sorted(detections) if len(manifolds) > 1 else detections, _sorted(targets)


def joined(
    parts: Sequence[tuple[Array, Array]], manifold: Manifold, bins: int
) -> tuple[Array, Array]:
    """The detections and targets of several views. An echo on their border gives one target."""
    if len(parts) < 2:
        return parts[0] if parts else (NO_DETECTIONS, NO_TARGETS)
    detections, targets = map(np.concatenate, zip(*parts, strict=True))
    targets = targets[np.argsort(-np.nan_to_num(targets["snr_db"]), kind="stable")]
    return _sorted(detections), distinct_targets(targets, manifold, bins)


def distinct_targets(targets: Array, manifold: Manifold, bins: int) -> Array:
    """Of targets that touch and lie within half a beam, only the first. They come out in order."""
    beams = manifold.in_beams(manifold.parameters_toward(directions_of(targets)))
    distinct = are_distinct(targets["doppler"], targets["cell"], beams, bins, manifold)
    return _sorted(targets[distinct])


def directions_of(table: Array) -> Floats:
    """The unit vectors, (rows, 3), toward a table's rows. An unknown angle counts as 0."""
    return unit_vectors(*np.nan_to_num(np.radians([table["azimuth_deg"], table["elevation_deg"]])))


def as_rows(kind: type[Row], table: Array) -> list[Row]:
    """A table's rows as wire messages, in which an unknown value is None."""
    if not len(table):
        return []
    positional = (*_POSITIONAL, "size") if kind is Target else _POSITIONAL
    rows = list(map(kind, *(_values_of(table, key) for key in positional)))
    # Setting a column at a time is about twice as fast as passing keywords.
    for key in set(table.dtype.names or ()).difference(positional):
        column, its_rows = table[key], rows
        if column.dtype.kind == "f" and np.isnan(column).any():
            known = np.flatnonzero(~np.isnan(column))
            column, its_rows = column[known], [rows[each] for each in known.tolist()]
        if key == "signed_doppler" and kind is Detection:
            column = column.astype(int)
        list(map(force_setattr, its_rows, [key] * len(its_rows), column.tolist()))
    return rows


def _as_tracks(table: Array) -> list[Track]:
    return list(map(Track, *(_values_of(table, key) for key in Track.__struct_fields__)))


def _values_of(table: Array, key: str) -> list[Any]:
    """A column for the wire, with None where an optional key is unknown."""
    values: list[Any] = table[key].tolist()
    if key == "ghost_of":
        return [each or None for each in values]
    if key in _MAY_BE_UNKNOWN and math.isnan(sum(values)):
        return [None if math.isnan(each) else each for each in values]
    return values


def _find_echoes(
    cube: Complexes,
    hits: Hits,
    manifolds: list[Manifold],
    uses_power: bool,
    doppler_axis: DopplerAxis,
) -> tuple[Echoes, Peaks]:
    manifold = manifolds[-1]  # all have the same elements
    filters, _ = filters_and_gains(manifold, hits.whiteners, hits.steering_parameters)
    peaks = peaks_at(cube, hits.bins, hits.cells, filters)
    if manifold.tap_count > 1:  # the search has measured this, and with the clutter nulled
        peaks.doppler_offsets[:] = fractions_of(hits.steering_parameters) * len(cube)
    if uses_power:
        return find_echoes(cube, hits, filters, peaks.amplitudes, manifolds, doppler_axis), peaks
    beams = manifold.in_beams(hits.steering_parameters)
    return merge(hits, peaks.amplitudes, beams, len(cube), manifold.period_beams), peaks


def _straightened(
    manifold: Manifold, parameters: Floats, cycles_per_loop: Floats, doppler_axis: DopplerAxis
) -> Floats:
    """Take out the turn that echoes get from lying this far off the centres of their bins."""
    if doppler_axis.delays is None or not (len(parameters) and manifold.measures_angle):
        return parameters
    tangents = manifold.tangents(parameters)
    waves, slopes = manifold.steering_and_slopes(parameters, tangents)
    seen = waves + 2j * np.pi * cycles_per_loop[:, None] * (waves @ doppler_axis.delays.T)
    _, beams = newton_step(seen, np.concatenate([waves[:, None], slopes], axis=1))
    return manifold.moved(parameters, -(beams[:, None] @ tangents)[:, 0])


def positions(manifold: Manifold, parameters: Floats, range_m: Any) -> Columns:
    """The columns of angle and position. An unknown elevation counts as 0 for `x_m` and `y_m`."""
    bearings = manifold.bearings(parameters)
    if range_m is None:
        return bearings._asdict()
    azimuth, elevation = np.radians(bearings.azimuth_deg), np.radians(bearings.elevation_deg)
    ground_m = np.where(np.isnan(elevation), range_m, range_m * np.cos(elevation))
    return bearings._asdict() | {
        "range_m": range_m,
        "x_m": ground_m * np.sin(azimuth),
        "y_m": ground_m * np.cos(azimuth),
        "z_m": range_m * np.sin(elevation),
    }


def _signed_bins(manifold: Manifold, parameters: Floats, bins: Indices, bin_count: int) -> Indices:
    """The slowest speed, in Doppler bins, that lies in each bin and in its Doppler ambiguity."""
    span = manifold.doppler_ambiguities * bin_count
    unaliased = signed_bin(bins, bin_count) + ambiguities_of(parameters).astype(int) * bin_count
    signed: Indices = signed_bin(unaliased % span, span)
    return signed


def speeds(signed_bins: Any, scales: Scales, bin_count: int) -> Columns:
    columns = {"signed_doppler": signed_bins} if bin_count > 1 else {}
    velocity_mps = scales.velocity_mps(signed_bins)
    return columns if velocity_mps is None else columns | {"velocity_mps": velocity_mps}


def blank(like: Array, count: int) -> Array:
    """A table of `count` rows, in which every value that can be unknown is."""
    return _blank_row(like.dtype).repeat(count)


@cache
def _blank_row(dtype: np.dtype[Any]) -> Array:
    row = np.zeros(1, dtype)
    fill(row, slice(None), {key: np.nan for key in dtype.names or () if dtype[key].kind == "f"})
    return row


def fill(table: Array, rows: Indices | slice, columns: Columns) -> None:
    for key, values in columns.items():
        table[key][rows] = values


def _sorted(table: Array) -> Array:
    return table.take(np.lexsort([table["cell"], table["doppler"]]))
