"""CFAR normalisation: each cell's whitened power over its local level.

Maps are (Doppler bins, range cells), and powers are natural logarithms.
"""

from typing import NamedTuple

import numpy as np

from thetamle.core.arrays import Array, Booleans
from thetamle.core.constants import JOINT
from thetamle.core.covariance.power import log_noise_quantile
from thetamle.core.kernels.levels import divide_by_levels, mark_objects, mark_outliers


class Normalised(NamedTuple):
    log_ratios: Array  # log r, scaled so that r is Gamma(N) in noise
    roughness: Array  # how much r varies from cell to cell, over what it does in noise
    objects: Booleans  # runs of outliers, which are left out of the level


def outliers_of(log_powers: Array, channels: int) -> Booleans:
    """The cells that may be echoes, and so must not train a covariance."""
    rare = log_noise_quantile(channels, 1 - JOINT.significance)
    outliers = np.empty(log_powers.shape, bool)
    mark_outliers(log_powers, rare - log_noise_quantile(channels, 0.5), outliers)
    return outliers


def normalise(
    log_powers: Array,
    outliers: Booleans,
    usual: Booleans,
    channels: int,
    correlation_cells: float,
    taps: int = 0,
) -> Normalised:
    """Divide each power by its level. `usual` marks cells with the commonest covariance origin."""
    lower, median, upper = (log_noise_quantile(channels, share) for share in (0.25, 0.5, 0.75))
    log_ratios, roughness = np.empty_like(log_powers), np.empty_like(log_powers)
    objects = np.zeros(outliers.shape, bool)
    mark_objects(outliers, objects)
    in_noise = channels, float(correlation_cells), (median, upper - lower)
    divide_by_levels(log_powers, objects, usual, *in_noise, taps, log_ratios, roughness)
    return Normalised(log_ratios, roughness, objects)
