"""Tracks as a table with the keys of the wire format."""

from collections.abc import Mapping

import numpy as np

from thetamle.core.arrays import Array
from thetamle.core.frontend.scales import Scales
from thetamle.core.geometry.cosines import cosines_of
from thetamle.core.geometry.manifold import Manifold
from thetamle.core.kernels.track_filters import OFFSET, RATE, VALUE, Model
from thetamle.core.reports.tables import NO_TRACKS, blank, positions

_MOMENT_S = 0.01  # over which the rates are turned into a velocity in x, y and z


def tabulate_tracks(
    tracks: Array, manifolds: Mapping[str, Manifold], scales: Scales, model: Model
) -> Array:
    """The tracks that have numbers, in the order of those."""
    rows = np.flatnonzero(tracks["id"])
    if not len(rows):
        return NO_TRACKS
    tracks, table = tracks.take(rows[tracks["id"][rows].argsort()]), blank(NO_TRACKS, len(rows))
    for key in ("id", "age_frames", "missed_frames", "ghost_of", "power_db"):
        table[key] = tracks[key]
    means = tracks["mean"][:, : model.axes]
    table["fine_cell"] = (means[:, 0, VALUE] - model.range_start_m) / model.range_step_m
    if scales.range_step_m:
        table["velocity_mps"] = means[:, 0, RATE]
    elif scales.velocity_step_mps:
        table["velocity_mps"] = scales.velocity_mps(means[:, 0, OFFSET])

    # Within its own error of endfire, a direction's slightest change would be a great speed.
    errors = np.sqrt(tracks["covariance"][:, 1, VALUE, VALUE]).clip(max=0.5)
    lengths = np.linalg.norm(means[:, 1:, VALUE], axis=1)
    means[:, 1:] *= ((1 - errors) / np.maximum(lengths, 1 - errors))[:, None, None]

    sectors = np.minimum(tracks["sector"], len(manifolds) - 1)  # a reload may have removed some
    for index, (name, manifold) in enumerate(manifolds.items()):
        rows = np.flatnonzero(sectors == index)
        now, rates = means[rows, :, VALUE], means[rows, :, RATE]
        now_and_soon = np.concatenate([now, now + _MOMENT_S * rates])
        parameters = cosines_of(manifold).as_parameters(now_and_soon[:, 1:])
        range_m = None
        if scales.range_step_m:  # the filter follows the range that the cells show
            range_m = now_and_soon[:, 0] - np.tile(scales.doppler_coupling_s * rates[:, 0], 2)
        table["sector"][rows] = name
        for key, values in positions(manifold, parameters, range_m).items():
            if key != "phase_rad":
                table[key][rows] = values[: len(rows)]
            if key in ("x_m", "y_m", "z_m"):
                table[f"v{key}ps"][rows] = (values[len(rows) :] - values[: len(rows)]) / _MOMENT_S
    return table
