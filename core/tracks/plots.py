"""Targets and cues as plots: ranges and direction cosines, each with its own error."""

import numpy as np

from thetamle.core.arrays import Array, Complexes, Floats
from thetamle.core.frontend.scales import DopplerAxis, signed_bin
from thetamle.core.geometry.cosines import Cosines
from thetamle.core.geometry.manifold import ambiguities_of
from thetamle.core.kernels.track_filters import PLOT, Model
from thetamle.core.kernels.track_looks import WEAKEST_SNR
from thetamle.core.reports.tables import directions_of
from thetamle.core.result import Cues

_BEST_SNR = 300.0  # a real array's own errors leave a fortieth of a beam, and a 17th of a cell


def impurities(targets: Array) -> Floats:
    """The share of each target's power that is neither noise nor one plane wave."""
    noise_shares = 1.5 * 10 ** (-targets["power_db"] / 10)
    shares: Floats = np.fmax(1 - targets["statistic"] - noise_shares, 0)
    return shares


class Plotter:
    """Makes the plots of one frame. cube: (Doppler bins, range cells, N)."""

    def __init__(self, cube: Complexes, first_cell: int, cosines: Cosines, model: Model) -> None:
        self._cube, self._first_cell, self._cosines, self._model = cube, first_cell, cosines, model

    def of_targets(self, targets: Array, sectors: list[str]) -> Array:
        """One plot for each target, with the strongest first."""
        if not len(targets):
            return np.zeros(0, PLOT)
        cosines = directions_of(targets) @ self._cosines.axes.T
        snapshots = self._cube[targets["doppler"], targets["cell"] - self._first_cell]
        snrs = self._cube.shape[2] * 10 ** (np.fmin(targets["snr_db"], targets["power_db"]) / 10)
        plots = self._plots(targets["fine_cell"], cosines, np.fmax(snrs, WEAKEST_SNR), snapshots)
        plots["doppler"] = targets["signed_doppler"] if len(self._cube) > 1 else 0
        plots["power_db"], plots["p_value"] = targets["power_db"], targets["p_value"]
        plots["impurity"] = impurities(targets)
        plots["is_target"] = True
        for index, name in enumerate(sectors[1:], 1):
            plots["sector"][targets["sector"] == name] = index
        return plots.take(np.argsort(-plots["level_db"]))

    def of_cues(self, cues: Cues, doppler_axis: DopplerAxis) -> Array:
        """A cue was chosen for its strength, most of which is luck, so each counts as weak."""
        bin_count, cell_count, _ = self._cube.shape
        bins, cells = np.divmod(cues.cells, cell_count)
        cosines = self._cosines.of_parameters(cues.steering_parameters)
        snrs = np.full(len(cells), 1.5 * WEAKEST_SNR)
        plots = self._plots(cells + self._first_cell, cosines, snrs, self._cube[bins, cells])
        ambiguities = ambiguities_of(cues.steering_parameters)
        span = self._model.ambiguities * bin_count
        unfolded = (signed_bin(bins, bin_count) + ambiguities * bin_count) % span
        plots["doppler"] = doppler_axis.unfolded(signed_bin(unfolded, span), bins, cells)
        plots["p_value"], plots["sector"] = cues.p_values, cues.sectors
        return plots

    def _plots(self, cells: Array, cosines: Floats, snrs: Floats, snapshots: Complexes) -> Array:
        plots, model = np.zeros(len(cells), PLOT), self._model
        place, variances = plots["place"], plots["variances"]
        place[:, 0] = model.range_start_m + cells * model.range_step_m
        place[:, 1 : model.axes] = cosines
        noise = 1 / snrs + 1 / _BEST_SNR  # the errors follow Cramér and Rao's bound
        variances[:, 0] = model.range_step_m**2 * np.minimum(noise, 1 / 12)
        variances[:, 1:] = noise[:, None] / (2 * self._cosines.steering.spreads)
        wide = snapshots.astype(complex)
        plots["level_db"] = 10 * np.log10(np.vecdot(wide, wide).real)
        return plots
