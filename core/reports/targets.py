"""Detections and targets as columns, and θ-MLE's merge of adjacent detections into one target."""

import itertools
import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from thetamle.core.arrays import Array, Complexes, Floats, Indices, as_inputs
from thetamle.core.kernels.echoes import place_peaks

_LEAST_P_VALUE = 1e-30


class Hits(NamedTuple):
    """A frame's detections, as arrays with one row for each detection."""

    sectors: Indices
    bins: Indices
    cells: Indices
    whiteners: Complexes  # (rows, N, N)
    steering_parameters: Floats  # (rows, 4)
    statistics: Floats
    power_db: Floats

    def take(self, rows: Indices) -> "Hits":
        return Hits._make(each[rows] for each in self)


class Peaks(NamedTuple):
    """For each detection, how strong its echo is, and how far from the cell's middle it peaks."""

    amplitudes: Floats
    cell_offsets: Floats
    doppler_offsets: Floats


class Echoes(NamedTuple):
    """The echoes that become targets, as arrays with one row for each echo."""

    hits: Indices  # the detection whose values the target reports
    tops: Indices  # the detection in whose cell it peaks
    sizes: Indices  # in cells
    steering_parameters: Floats  # (rows, 4)
    power_db: Floats

    def take(self, rows: Indices) -> "Echoes":
        return Echoes._make(each[rows] for each in self)


def in_order_of_merit(targets: Array) -> Indices:
    """The rows of a table of targets by p-value, and those under the least p-value by power."""
    p_values = np.fmax(targets["p_value"], _LEAST_P_VALUE)
    return np.lexsort([-np.nan_to_num(targets["power_db"]), p_values])


def peaks_at(cube: Complexes, bins: Indices, cells: Indices, filters: Complexes) -> Peaks:
    """Interpolate each detection's matched-filter output over its cell and the four beside it.

    cube: (Doppler bins, range cells, N). filters: (hits, N).
    Λ would not do: it saturates, and is as high on a strong echo's flank as at its peak.
    """
    peaks = np.empty((3, len(filters)))
    place_peaks(*as_inputs(cube, filters, bins, cells), peaks)
    return Peaks(*peaks)


def merge(
    hits: Hits, amplitudes: Floats, beams: Floats, doppler_bins: int, period_beams: float
) -> Echoes:
    """Merge θ-MLE's detections that touch in range and Doppler, within half a beam of the best.

    beams: (rows, 3), from `Manifold.in_beams`. Sectors make no difference, and Doppler wraps.
    """
    places = list(zip(hits.bins.tolist(), hits.cells.tolist(), strict=True))
    directions = beams.tolist()
    unclaimed: dict[tuple[int, int], set[int]] = defaultdict(set)
    for row, place in enumerate(places):
        unclaimed[place].add(row)

    def is_alike(row: int, best: int) -> bool:
        (first, *ours), (start, *theirs) = directions[row], directions[best]
        apart = math.remainder(first - start, period_beams), math.dist(ours, theirs)
        return math.hypot(*apart) < 0.5

    def claim(place: tuple[int, int], best: int) -> list[int]:
        alike = [row for row in unclaimed.get(place, ()) if is_alike(row, best)]
        if alike:
            unclaimed[place].difference_update(alike)
        return alike

    rows = []
    for best in np.argsort(-hits.statistics, kind="stable").tolist():
        if best not in unclaimed[places[best]]:
            continue
        members = claim(places[best], best)
        for member in members:  # grows as neighbours join
            doppler, cell = places[member]
            for across, along in itertools.product((-1, 0, 1), repeat=2):
                members.extend(claim(((doppler + across) % doppler_bins, cell + along), best))
        top = max(members, key=amplitudes.item)
        rows.append((best, top, len({places[member] for member in members})))
    bests, tops, sizes = np.array(rows).T
    return Echoes(bests, tops, sizes, hits.steering_parameters[bests], hits.power_db[bests])
