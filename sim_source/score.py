"""Scores a detector's reports against the truth."""

from collections import Counter
from dataclasses import dataclass, field

from thetamle.core.messages import Report
from thetamle.sim_source.simulator import Truth


@dataclass
class Score:
    """Running totals. A hit is a detection in a target's own cell; any other is a false alarm."""

    frames: int = 0
    hits: Counter[int] = field(default_factory=Counter)  # by the target's index in the truth
    misses: int = 0
    false_alarms: int = 0
    empty_cells: int = 0  # cells that were tested and hold no target

    def add(self, report: Report, truths: list[Truth]) -> int:
        """Count one frame, unless no cell of it was tested, and return its hits."""
        if not report.tested:
            return 0
        detected = {(each.doppler, each.cell) for each in report.detections}
        occupied = [(truth.doppler, truth.cell) for truth in truths]
        found = [index for index, place in enumerate(occupied) if place in detected]
        self.frames += 1
        self.hits.update(found)
        self.misses += len(truths) - len(found)
        self.false_alarms += len(detected.difference(occupied))
        self.empty_cells += report.tested - len(set(occupied))
        return len(found)
