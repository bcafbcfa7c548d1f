"""From the detector's arrays to the detections and targets of an output message."""

import itertools
import math

import msgspec
import numpy as np

from thetamle.core.messages import Detection, Frame, Report, Target
from thetamle.core.result import Result
from thetamle.core.sector import angle_of_phase


def make_report(frame: Frame, result: Result, spacing_wavelengths: float) -> Report:
    hits = result.detected
    bins, cells = np.nonzero(np.atleast_2d(hits))
    columns = (
        cells + frame.first_cell,
        bins,
        result.statistic[hits],
        result.threshold[hits],
        result.phase[hits],
        angle_of_phase(result.phase[hits], spacing_wavelengths),
        result.snr_db[hits],
    )
    detections = list(map(Detection, *(column.tolist() for column in columns)))
    *doppler_axis, _, channels = frame.snapshots.shape
    return Report(
        seq=frame.seq,
        time_ns=frame.time_ns,
        tested=int(np.count_nonzero(result.valid)),
        detections=detections,
        targets=merge(detections, math.prod(doppler_axis), channels),
    )


def merge(detections: list[Detection], doppler_bins: int, channels: int) -> list[Target]:
    """Join detections that touch in range and Doppler, within half a beam of the strongest.

    The Doppler axis wraps around. Targets come in the order of their strongest cells.
    """
    unclaimed = {(each.doppler, each.cell): each for each in detections}
    targets = []
    for strongest in sorted(detections, key=lambda each: -each.statistic):
        if unclaimed.pop((strongest.doppler, strongest.cell), None) is None:
            continue
        members = [strongest]
        for member in members:  # grows as neighbours join
            for across, along in itertools.product((-1, 0, 1), repeat=2):
                place = ((member.doppler + across) % doppler_bins, member.cell + along)
                if place in unclaimed:
                    apart = math.remainder(
                        unclaimed[place].phase_rad - strongest.phase_rad, math.tau
                    )
                    if abs(apart) < math.pi / channels:
                        members.append(unclaimed.pop(place))
        targets.append(Target(**msgspec.structs.asdict(strongest), size=len(members)))
    return sorted(targets, key=lambda each: (each.doppler, each.cell))
