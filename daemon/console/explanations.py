"""The evidence that the page needs to show why each target was detected."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from thetamle.core.arrays import Array, Complexes, Floats, Indices, as_cube, unit_scaled
from thetamle.core.detection.views import View
from thetamle.core.geometry.construction import AnySector
from thetamle.core.geometry.manifold import AMBIGUITY, Manifold
from thetamle.core.geometry.outline import Outline, parameters_at
from thetamle.core.geometry.projected import ProjectedManifold
from thetamle.core.messages import Report, Target
from thetamle.core.processor import Processed
from thetamle.core.reports.tables import FrameTables

_ANGLES, _CELLS_BESIDE = 721, 24
_MAP_ANGLES, _MAP_DOPPLERS = 181, 49
_LEAST_HELD_SHARE = 0.5
_BESIDE_THE_PEAK_DEG = np.geomspace(1e-4, 0.2, 12)  # next to a null, a peak is this narrow


def _powers(vectors: Complexes) -> Floats:
    powers: Floats = (np.abs(vectors) ** 2).sum(axis=-1)
    return powers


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
        """The statistic over angle, the whitener's response over Doppler, and the power."""
        over_angle, columns_deg = {}, np.zeros(1)
        if (angle_deg := self.target.angle_deg) is not None:
            outline = Outline.of(self.sector, self.manifold.on_channels)
            span_deg = self._span_of_beams(angle_deg, outline.reach_deg)
            over_angle = self._over_angle(angle_deg, outline, span_deg)
            columns_deg = np.linspace(*span_deg, _MAP_ANGLES)
        return over_angle | {
            "response": self._response(columns_deg),
            "power": self.surroundings and self.surroundings.explain(self.target.cell),
        }

    def _span_of_beams(self, angle_deg: float, reach_deg: float) -> tuple[float, float]:
        """The angles around the target from which the view's beams hold most of an echo."""
        angles_deg = np.linspace(-reach_deg, reach_deg, _ANGLES)
        held = _powers(self.manifold.steering(self._parameters_at(angles_deg, 0)))
        lost_deg = angles_deg[held < _LEAST_HELD_SHARE * self.manifold.on_channels.aperture.size]
        low_deg = lost_deg[lost_deg < angle_deg].max(initial=-reach_deg)
        return float(low_deg), float(lost_deg[lost_deg > angle_deg].min(initial=reach_deg))

    def _over_angle(
        self, angle_deg: float, outline: Outline, span_deg: tuple[float, float]
    ) -> dict[str, Any]:
        """The statistic at the target's elevation and speed."""
        nominal_deg, beside = outline.nominal_deg, _BESIDE_THE_PEAK_DEG
        near = angle_deg + np.concatenate([-beside, [0], beside])
        marks = np.append(near, nominal_deg).clip(*span_deg)
        angles_deg = np.union1d(np.linspace(*span_deg, _ANGLES), marks)
        at_nominal, at_target = self._statistic_at(np.array([nominal_deg, angle_deg])).tolist()
        return {
            "angles_deg": angles_deg.tolist(),
            "statistic": self._statistic_at(angles_deg).tolist(),
            "nominal_deg": nominal_deg,
            "at_nominal": at_nominal if span_deg[0] <= nominal_deg <= span_deg[1] else None,
            "at_target": at_target,
            "spans_deg": outline.spans_deg,
        }

    def _response(self, angles_deg: Floats) -> dict[str, Any] | None:
        """The share of an echo's power that the whitener keeps, over the most that it keeps.

        `kept_db` is (Doppler, angle). It covers only the bins that the taps let in.
        """
        manifold, target = self.manifold, self.target
        if not isinstance(manifold, ProjectedManifold) or manifold.tap_count == 1:
            return None
        pulses, ambiguity = manifold.taps.pulses, round(self.ambiguity)
        offsets = np.linspace(-1, 1, _MAP_DOPPLERS) * manifold.whole.reach_bins
        rows = [self._parameters_at(angles_deg, ambiguity + each / pulses) for each in offsets]
        waves = manifold.steering(np.array(rows))
        kept = _powers(waves @ self.whitener.T) / _powers(waves)
        own_offset = math.remainder((target.fine_doppler or 0) - target.doppler, pulses)
        return {
            "signed_bins": ((target.signed_doppler or 0) - own_offset + offsets).tolist(),
            "kept_db": (10 * np.log10(kept / kept.max())).round(1).tolist(),
        }

    def _parameters_at(self, angles_deg: Floats, ambiguity: float) -> Floats:
        parameters = parameters_at(self.manifold, angles_deg, self.target.elevation_deg or 0)
        parameters[:, AMBIGUITY] = ambiguity
        return parameters

    def _statistic_at(self, angles_deg: Floats) -> Floats:
        parameters = self._parameters_at(angles_deg, self.ambiguity)
        matched = self.whitener @ unit_scaled(self.cut)
        whitened = self.manifold.steering(parameters) @ self.whitener.T
        gains = _powers(whitened) * np.vdot(matched, matched).real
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
