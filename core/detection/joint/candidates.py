"""One sector's candidates: the cells that were searched, and what has become of each."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from thetamle.core.arrays import Floats, Indices
from thetamle.core.detection.joint.search import Searched


class Status:
    """What became of a candidate. `PASSED` and all later values are detections."""

    BELOW_THRESHOLD = 0
    RIDGE = 1  # the clutter's ridge, where it gets past a local window's null
    OUTSIDE_SECTOR = 2  # an echo from outside the sector, with nothing else in its cell
    PASSED = 3
    LASTING = 4
    TWO_WAVES = 5
    FAR_OVER_THE_TAIL = 6
    PEAK_OF_A_SKIRT = 7


@dataclass(eq=False)
class Candidates:
    """A table: each array has a row for each candidate."""

    cells: Indices
    statistics: Floats
    steering_parameters: Floats  # (rows, 4)
    thresholds: Floats  # the Λ that the row needed
    status: Indices
    p_values: Floats  # NaN until it is known
    margins_db: Floats
    power_shares: Floats  # the share of the cell's power that sidelobe cancellation left

    @classmethod
    def of(cls, cells: Indices, searched: Searched, thresholds: Floats) -> Self:
        status = np.where(searched.statistics > thresholds, Status.PASSED, Status.BELOW_THRESHOLD)
        p_values, margins_db = np.full((2, len(cells)), np.nan)
        measures = searched.statistics, searched.steering_parameters, thresholds
        return cls(cells, *measures, status, p_values, margins_db, np.ones(len(cells)))

    @property
    def detected_rows(self) -> Indices:
        return np.flatnonzero(self.status >= Status.PASSED)

    def admit(self, cells: Indices, p_values: Floats, status: int) -> None:
        """Make detections of these cells, on other evidence than their Λ. Each must have a row."""
        rows = self.cells.searchsorted(cells)
        is_new = (self.status[rows] < Status.PASSED) & (self.statistics[rows] > 0)
        self.p_values[rows] = np.fmin(self.p_values[rows], p_values)
        self.status[rows[is_new]], self.thresholds[rows[is_new]] = status, 0

    def reject(self, rows: Indices, status: int) -> None:
        self.status[rows], self.thresholds[rows] = status, 1

    def merged(self, other: Self) -> Self:
        """Both tables' rows, in the order of the cells. Where both have a cell, `other` wins."""
        _, rows = np.unique(np.append(other.cells, self.cells), return_index=True)
        columns = ([getattr(table, each.name) for table in (other, self)] for each in fields(self))
        return type(self)(*(np.concatenate(pair)[rows] for pair in columns))
