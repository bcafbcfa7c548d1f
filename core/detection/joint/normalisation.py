"""CFAR normalisation: each cell's whitened power over its local level.

Maps are (Doppler bins, range cells), and powers are natural logarithms.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from thetamle.core.arrays import Array, Booleans
from thetamle.core.constants import JOINT
from thetamle.core.covariance.power import log_noise_quantile, quantiles
from thetamle.core.geometry.taps import Taps
from thetamle.core.kernels.levels import divide_by_levels, mark_objects, mark_outliers

_MOST_SPARE_LEAK = 0.02  # for a half-nulled echo; more would take a spike for an echo's leak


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
    taps: Taps | None = None,
) -> Normalised:
    """Divide each power by its level. `usual` marks cells with the commonest covariance origin.

    `taps` are those of the projection, if there is one.
    """
    has_taps = taps is not None and taps.count > 1
    # A profile needs so many Doppler bins that one echo cannot fill half of them.
    with_profile = taps is None or len(log_powers) >= 2 * (taps.count + 4)
    if taps and has_taps and with_profile:
        log_powers = log_powers - _shared_by_taps(log_powers, channels, taps)
    lower, median, upper = (log_noise_quantile(channels, share) for share in (0.25, 0.5, 0.75))
    log_ratios, roughness = np.empty_like(log_powers), np.empty_like(log_powers)
    objects = np.zeros(outliers.shape, bool)
    mark_objects(outliers, objects)
    in_noise = channels, float(correlation_cells), (median, upper - lower)
    with_profile &= not has_taps
    divide_by_levels(log_powers, objects, usual, *in_noise, with_profile, log_ratios, roughness)
    return Normalised(log_ratios, roughness, objects)


def range_profile(log_powers: Array) -> Array:
    """The level that all Doppler bins share, (range cells,), over its median."""
    (profile,) = quantiles((log_powers - quantiles(log_powers, 0.5).T).T, 0.5)
    known: Array = np.nan_to_num(profile)
    return known


def _shared_by_taps(log_powers: Array, channels: int, taps: Taps) -> Array:
    """Each cell's part of the range profile. Through taps, every bin sees the clutter's spikes.

    A dip between spikes is not followed, since the noise under the clutter does not dip.
    """
    profile = range_profile(log_powers)
    base = median_filter(profile, JOINT.wide_cells + 1, mode="nearest")
    lower, upper = quantiles(profile - base, 0.25, 0.75)
    with np.errstate(over="ignore", invalid="ignore"):
        own = np.expm1(log_powers - quantiles(log_powers, 0.5).T - base)
        # An echo leaks into every bin, and must not raise its own level by that. With a spike
        # and an echo, own = spike + echo and shared = spike + leak · echo.
        shared = np.expm1(profile - base).clip(0)
        leak = taps.leak + min(taps.leak, _MOST_SPARE_LEAK)
        echo = np.fmax(own - shared, 0) / max(1 - leak, leak)
        excess = np.fmax(shared - leak * echo, 0)
        # Far above the spikes it is a ridge, which one beam gets all of.
        ridge = np.fmax(excess - np.expm1(JOINT.clear_errors * (upper - lower)), 0)
    levels: Array = base + np.log1p(excess + (channels / taps.count - 1) * ridge)
    return levels.astype(log_powers.dtype)
