"""From the detector's arrays to an output message. All is columns until the last step."""

import operator
from collections.abc import Mapping
from typing import TypeVar

import numpy as np
from msgspec.structs import force_setattr

from thetamle.core.arrays import Complexes, Floats, Indices, as_cube
from thetamle.core.engines.search import filters_and_gains
from thetamle.core.frontend.scales import DopplerAxis, Scales
from thetamle.core.geometry.manifold import PARAMETER_COUNT, Manifold
from thetamle.core.messages import Detection, Frame, Report, Target
from thetamle.core.reports.echoes import find_echoes
from thetamle.core.reports.labels import Keys, Ruler
from thetamle.core.reports.targets import Echoes, Hits, Peaks, measure_peaks, merge
from thetamle.core.result import Findings

Row = TypeVar("Row", bound=Detection)

_MEASURES = "statistic", "threshold", "snr_db", "p_value", "power_db"
_POSITIONAL = "cell", "doppler", "statistic", "threshold", "phase_rad", "angle_deg", "snr_db"
_PLACE = operator.attrgetter("doppler", "cell")


def make_report(
    frame: Frame,
    result: Findings,
    manifolds: Mapping[str, Manifold],
    scales: Scales,
    output_seq: int = 0,
    doppler_axis: DopplerAxis | None = None,
) -> Report:
    detections: list[Detection] = []
    targets: list[Target] = []
    if result.detected.any():
        detections, targets = _rows(frame, result, manifolds, scales, doppler_axis or DopplerAxis())
    return Report(
        seq=frame.seq,
        time_ns=frame.time_ns,
        tested=int(np.count_nonzero(result.valid)) // len(manifolds),
        detections=detections,
        targets=targets,
        output_seq=output_seq,
    )


def _rows(
    frame: Frame,
    result: Findings,
    manifolds: Mapping[str, Manifold],
    scales: Scales,
    doppler_axis: DopplerAxis,
) -> tuple[list[Detection], list[Target]]:
    cube, found = as_cube(frame.snapshots), np.flatnonzero(result.detected)
    ruler = Ruler(scales, len(cube))
    measures = {key: getattr(result, key).take(found) for key in _MEASURES}
    sectors, bins, cells = np.unravel_index(found, (len(manifolds), *cube.shape[:2]))
    parameters = result.steering_parameters.reshape(PARAMETER_COUNT, -1).T[found]
    hits = Hits(
        sectors,
        bins,
        cells,
        result.whiteners,
        parameters,
        measures["statistic"],
        measures["power_db"],
    )
    echoes, peaks = _echoes(cube, hits, [*manifolds.values()], result.uses_power, doppler_axis)
    cells = cells + frame.first_cell

    def columns_of(rows: Indices, manifold: Manifold, parameters: Floats, power_db: Floats) -> Keys:
        where = {"cell": cells[rows], "doppler": bins[rows]}
        columns = where | ruler.of_waves(manifold, parameters, *where.values())
        columns |= {key: each[rows] for key, each in measures.items()} | {"power_db": power_db}
        if np.isnan(power_db).all():  # a known covariance has no level
            del columns["power_db"]
        return columns

    detections: list[Detection] = []
    targets: dict[int, Target] = {}
    for index, (name, manifold) in enumerate(manifolds.items()):
        rows = np.flatnonzero(sectors == index)
        columns = columns_of(rows, manifold, parameters[rows], hits.power_db[rows])
        detections += _encoded(Detection, columns, name)

        rows = np.flatnonzero(sectors[echoes.hits] == index)
        own = echoes.take(rows)
        columns = columns_of(own.hits, manifold, own.steering_parameters, own.power_db)
        fine_cells, across = (
            cells[own.tops] + peaks.cell_offsets[own.tops],
            peaks.doppler_offsets[own.tops],
        )
        columns |= ruler.place(fine_cells, columns.get("azimuth_deg"), columns.get("elevation_deg"))
        peak_parameters = np.where(
            (own.tops == own.hits)[:, None], own.steering_parameters, parameters[own.tops]
        )
        columns |= ruler.speed(
            ruler.signed_bins(manifold, peak_parameters, bins[own.tops]) + across
        )
        columns |= {
            "size": own.sizes,
            "fine_cell": fine_cells,
            "fine_doppler": bins[own.tops] + across,
        }
        targets.update(zip(rows.tolist(), _encoded(Target, columns, name), strict=True))
    in_order = sorted((targets[row] for row in range(len(targets))), key=_PLACE)
    return sorted(detections, key=_PLACE) if len(manifolds) > 1 else detections, in_order


def _echoes(
    cube: Complexes,
    hits: Hits,
    manifolds: list[Manifold],
    uses_power: bool,
    doppler_axis: DopplerAxis,
) -> tuple[Echoes, Peaks]:
    manifold = manifolds[-1]  # all have the same elements
    filters, _ = filters_and_gains(manifold, hits.whiteners, hits.steering_parameters)
    peaks = measure_peaks(cube, hits, filters)
    if uses_power:
        return find_echoes(cube, hits, filters, peaks.amplitudes, manifolds, doppler_axis), peaks
    beams = manifold.in_beams(hits.steering_parameters)
    return merge(hits, peaks.amplitudes, beams, len(cube), manifold.period_beams), peaks


def _encoded(kind: type[Row], columns: Keys, sector: str) -> list[Row]:
    """Filled in a column at a time, which is about twice as fast as by keywords."""
    lists = {key: each.tolist() for key, each in columns.items()}
    count = len(lists["cell"])
    if not count:
        return []
    positional = (*_POSITIONAL, "size") if kind is Target else _POSITIONAL
    rows = list(map(kind, *map(lists.pop, positional)))
    for key, values in (lists | {"sector": [sector] * count}).items():
        list(map(force_setattr, rows, [key] * count, values))
    return rows
