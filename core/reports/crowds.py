"""A large array's targets where echoes crowd into one cell, as a wall's do.

A set of beams gives at most two targets for a cell. So there the targets are the plane waves that
were fitted on the whole array, each in the cell where it peaks.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy.ndimage

from thetamle.core.arrays import Array, Booleans, Complexes, Floats, Indices
from thetamle.core.constants import JOINT
from thetamle.core.engines.many_waves import Waves
from thetamle.core.frontend.scales import DopplerAxis, Scales, signed_bin
from thetamle.core.geometry.manifold import Manifold
from thetamle.core.reports import tables
from thetamle.core.reports.targets import peaks_at

_SIDELOBE = 10 ** (-30 / 20)  # in amplitude; a Hann window's highest is at −31.5 dB
_SIDELOBE_REACH_CELLS = 16


@dataclass(frozen=True, eq=False)
class Crowd:
    waves: Waves
    cube: Complexes  # (Doppler bins, range cells, N)
    first_cell: int
    scales: Scales
    doppler_axis: DopplerAxis

    def resolved(self, detections: Array, targets: Array, sectors: Mapping[str, Manifold]) -> Array:
        """The targets, with the waves in place of those that lie in or beside a crowded cell."""
        is_crowded = np.zeros(self.cube.shape[:2], bool)
        is_crowded.flat[self.waves.cells] = np.count_nonzero(self.waves.are_echoes, axis=1) > 1
        if not is_crowded.any():
            return targets
        is_near = scipy.ndimage.maximum_filter(is_crowded, 3, mode=("wrap", "nearest"))
        is_fitted = np.zeros(is_near.shape, bool)
        is_fitted.flat[self.waves.cells] = self.waves.are_echoes.any(axis=1)
        is_fitted &= is_near
        found = [
            self._targets(is_fitted, detections[detections["sector"] == name], manifold)
            for name, manifold in sectors.items()
        ]
        others = targets[~is_fitted[targets["doppler"], targets["cell"] - self.first_cell]]
        manifold = next(iter(sectors.values()))
        return tables.distinct_targets(np.concatenate([*found, others]), manifold, len(self.cube))

    def _targets(self, is_fitted: Booleans, detections: Array, manifold: Manifold) -> Array:
        """One sector's. Each takes its p-value from the strongest detection in its cell."""
        waves, (bin_count, range_count) = self.waves, is_fitted.shape
        detections = detections[np.argsort(detections["power_db"])]
        strongest = np.full(is_fitted.shape, -1)
        places = detections["doppler"], detections["cell"] - self.first_cell
        strongest[places] = np.arange(len(detections))
        is_wanted = (is_fitted & (strongest >= 0)).ravel()[waves.cells, None] & waves.are_echoes
        rows, columns = np.nonzero(is_wanted & manifold.holds(waves.steering_parameters))
        parameters = waves.steering_parameters[rows, columns]
        bins, cells = np.divmod(waves.cells[rows], range_count)
        filters = manifold.aperture.silenced(manifold.steering(parameters)).conj()
        peaks = peaks_at(self.cube, bins, cells, filters)
        tops = np.flatnonzero(self._are_peaks(bins, cells, filters, peaks.amplitudes))
        tops = tops[np.argsort(-peaks.amplitudes[tops])]

        found, sources = tables.blank(tables.NO_TARGETS, len(tops)), strongest[bins, cells][tops]
        inherited = {key: detections[key][sources] for key in detections.dtype.names or ()}
        tables.fill(found, slice(None), inherited)
        powers = np.abs(waves.amplitudes) ** 2
        below_db = 10 * np.log10((powers[rows, columns] / powers[rows].max(axis=1))[tops])
        found["power_db"] += below_db
        found["size"] = 1
        found["fine_cell"] = (self.first_cell + cells + peaks.cell_offsets)[tops]
        found["fine_doppler"] = (bins + peaks.doppler_offsets)[tops]
        signed = self.doppler_axis.unfolded(signed_bin(bins, bin_count), bins, cells)
        signed = (signed + peaks.doppler_offsets)[tops]
        range_m = self.scales.range_m(found["fine_cell"], signed)
        place = tables.positions(manifold, parameters[tops], range_m)
        tables.fill(found, slice(None), place | tables.speeds(signed, self.scales, bin_count))
        return found

    def _are_peaks(
        self, bins: Indices, cells: Indices, filters: Complexes, amplitudes: Floats
    ) -> Booleans:
        """Whether each beam is highest in its own cell, and is no sidelobe in range or Doppler."""
        bin_count, range_count, _ = self.cube.shape
        are_peaks = np.ones(len(bins), bool)
        for across, along, reach in (1, 0, bin_count // 2), (0, 1, range_count // 2):
            reach = min(reach, _SIDELOBE_REACH_CELLS)
            for step in sorted(range(-reach, reach + 1), key=abs)[1:]:
                rows = np.flatnonzero(are_peaks)
                at_bins, at_cells = bins[rows] + across * step, cells[rows] + along * step
                beside = self.cube[at_bins % bin_count, at_cells % range_count]
                outputs = np.abs((filters[rows] * beside).sum(axis=1))
                least = outputs * (1 if abs(step) <= JOINT.cfar_guard_cells else _SIDELOBE)
                are_peaks[rows] = ~(amplitudes[rows] < least)
        return are_peaks
