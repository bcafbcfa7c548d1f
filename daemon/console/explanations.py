"""The evidence that the page needs to show why each target was detected."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from thetamle.core.arrays import Array, Complexes, Floats, Indices, as_cube, unit_scaled
from thetamle.core.detection.views import View
from thetamle.core.geometry.construction import AnySector
from thetamle.core.geometry.manifold import AMBIGUITY, Manifold
from thetamle.core.geometry.outline import Outline, parameters_at
from thetamle.core.messages import Report, Target
from thetamle.core.processor import Processed
from thetamle.core.reports.tables import FrameTables

_ANGLES, _CELLS_BESIDE = 721, 24
_BESIDE_THE_PEAK_DEG = np.geomspace(1e-4, 0.2, 12)  # next to a null, a peak is this narrow


class Surroundings(NamedTuple):
    """Power over the background along range, in a target's Doppler bin."""

    cells: Indices
    power_db: Array
    margin_db: float

    def explain(self, cell: int) -> dict[str, Any]:
        near = np.flatnonzero(np.abs(self.cells - cell) <= _CELLS_BESIDE)  # cells may be unsorted
        near = near[self.cells[near].argsort()]
        cell_db = self.power_db[self.cells == cell].item()
        return {
            "cells": self.cells[near].tolist(),
            "power_db": self.power_db[near].tolist(),
            "cell_db": cell_db,
            "needed_db": None if np.isnan(self.margin_db) else cell_db - float(self.margin_db),
        }


class Evidence(NamedTuple):
    target: Target
    sector: AnySector
    manifold: Manifold
    ambiguity: float
    whitener: Complexes
    cut: Complexes
    surroundings: Surroundings | None

    def explain(self) -> dict[str, Any]:
        """The statistic over angle, at the target's elevation and speed, and the power."""
        nominal_deg, spans_deg = outline = Outline.of(self.sector, self.manifold.on_channels)
        beside, reach = _BESIDE_THE_PEAK_DEG, outline.reach_deg
        near = self.target.angle_deg + np.concatenate([-beside, [0], beside])
        marks = np.append(near, nominal_deg).clip(-reach, reach)
        angles_deg = np.union1d(np.linspace(-reach, reach, _ANGLES), marks)
        return {
            "angles_deg": angles_deg.tolist(),
            "statistic": self._statistic_at(angles_deg).tolist(),
            "nominal_deg": nominal_deg,
            "at_nominal": self._statistic_at(np.array([nominal_deg])).item(),
            "at_target": self._statistic_at(np.array([self.target.angle_deg])).item(),
            "spans_deg": spans_deg,
            "power": self.surroundings and self.surroundings.explain(self.target.cell),
        }

    def _statistic_at(self, angles_deg: Floats) -> Floats:
        parameters = parameters_at(self.manifold, angles_deg, self.target.elevation_deg or 0)
        parameters[:, AMBIGUITY] = self.ambiguity
        matched = self.whitener @ unit_scaled(self.cut)
        whitened = self.manifold.steering(parameters) @ self.whitener.T
        gains = (np.abs(whitened) ** 2).sum(axis=1) * np.vdot(matched, matched).real
        statistics: Floats = np.abs(whitened @ matched.conj()) ** 2 / gains
        return statistics


class ViewEvidence(NamedTuple):
    """One view's detections. Each array has a row for each."""

    manifolds: Mapping[str, Manifold]
    power_db: Array | None  # (sectors, bins, cells), under the joint method
    shape: tuple[int, ...]  # (sectors, bins, cells)
    hits: Indices  # each detection's flat index into `shape`
    statistics: Floats
    ambiguities: Floats
    margins_db: Floats
    whiteners: Complexes  # (detections, N, N)
    cuts: Complexes  # (detections, N): the cells under test

    @classmethod
    def of(cls, view: View) -> "ViewEvidence":
        cube, result = as_cube(view.snapshots), view.result
        hits, shape = np.flatnonzero(result.detected), (len(result.detected), *cube.shape[:2])
        power_db = result.power_db.astype(np.float32).reshape(shape) if result.uses_power else None
        cuts = cube[np.unravel_index(hits, shape)[1:]]
        ambiguities = result.steering_parameters[AMBIGUITY].take(hits)
        measures = result.statistic.take(hits), ambiguities, result.margin_db.take(hits)
        return cls(view.manifolds, power_db, shape, hits, *measures, result.whiteners, cuts)

    def row_of(self, target: Target, place: int) -> int | None:
        """The row of a target's detection, if this view made it."""
        if target.sector is None or target.sector not in self.manifolds:
            return None
        at = [*self.manifolds].index(target.sector), target.doppler, place
        is_its = self.hits == np.ravel_multi_index(at, self.shape)
        rows = np.flatnonzero(is_its & (self.statistics == target.statistic))
        return int(rows[0]) if len(rows) else None


class FrameEvidence(NamedTuple):
    """The data that explain a frame's targets, kept without the frame itself."""

    tables: list[FrameTables]
    reports: list[Report]
    sectors: dict[str, AnySector]
    ranges: Indices
    views: list[ViewEvidence]

    @classmethod
    def of(cls, processed: Processed) -> "FrameEvidence":
        views = [ViewEvidence.of(each) for each in processed.views if len(each.result.whiteners)]
        frame = processed.reports, processed.detector.sectors, processed.ranges
        return cls(processed.tables, *frame, views)

    def evidence(self, target: Target) -> Evidence:
        """The result holds copies, so that it keeps none of the frame's arrays alive."""
        name, place = target.sector or "", int((self.ranges == target.cell).argmax())
        rows = ((view, view.row_of(target, place)) for view in self.views)
        view, row = next((view, row) for view, row in rows if row is not None)
        surroundings = None
        if view.power_db is not None:
            near = slice(max(place - _CELLS_BESIDE, 0), place + _CELLS_BESIDE + 1)
            powers_db = view.power_db[[*view.manifolds].index(name), target.doppler, near].copy()
            surroundings = Surroundings(self.ranges[near].copy(), powers_db, view.margins_db[row])
        cell = view.ambiguities[row], view.whiteners[row].copy(), view.cuts[row].copy()
        return Evidence(target, self.sectors[name], view.manifolds[name], *cell, surroundings)
