"""The whitened power of snapshots, q = cᴴM⁻¹c, as a natural logarithm.

M is scaled to a determinant of 1, so that cells with slightly different estimates can be compared.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.special import gammaincinv

from thetamle.core.arrays import Array, Complexes, Floats, Indices, as_inputs
from thetamle.core.kernels.power import whiten_sets
from thetamle.core.windows.secondary import Secondary

DB_PER_NEPER = 10 / math.log(10)


def log_powers(sets: Secondary, whiteners: Complexes, which: Indices | None = None) -> Floats:
    """log q, (sets, K), or NaN for a bad snapshot. Set i uses whiteners[which[i]], or the i-th."""
    return _whitened(sets, whiteners, which, scatters_wanted=0)[0]


def log_powers_with_windows(cuts: Complexes, windows: Secondary, whiteners: Complexes) -> Floats:
    """log q, (cells, 1 + K), of each cell under test, (cells, N), and then of its window."""
    sets = np.concatenate([cuts[:, None], windows.gather()], axis=1)
    members = np.arange(sets[..., 0].size).reshape(sets.shape[:2])
    return log_powers(Secondary.listed(sets.reshape(-1, sets.shape[2]), members), whiteners)


def powers_and_scatters(
    sets: Secondary, whiteners: Complexes, which: Indices
) -> tuple[Floats, Complexes]:
    """log q, and the lower triangle of Σ u uᴴ, (sets, N, N), for whitened unit vectors u."""
    return _whitened(sets, whiteners, which, len(which))


def _whitened(
    sets: Secondary, whiteners: Complexes, which: Indices | None, scatters_wanted: int
) -> tuple[Floats, Complexes]:
    which = np.arange(len(whiteners)) if which is None else which
    norms = np.empty((len(which), sets.count))
    scatters = np.zeros((scatters_wanted, *whiteners.shape[1:]), complex)
    inputs = as_inputs(sets.pool, sets.origins, sets.offsets, whiteners, which)
    whiten_sets(*inputs, norms, scatters)
    with np.errstate(all="ignore"):  # a whitener that failed is NaN
        return 2 * np.log(norms), scatters


@lru_cache(maxsize=256)
def log_noise_quantile(channels: int, share: float) -> float:
    """The log of a quantile of q in white Gaussian noise of power 1, where q is Gamma(N)."""
    return math.log(gammaincinv(channels, share))


def log_self_whitening(channels: int, secondary: Array | float) -> Floats:
    """The change in a snapshot's log power when it is one of the K that trained the estimate."""
    return np.log1p(-channels / (np.maximum(secondary, channels) + 1.0))


def quantiles(values: Array, *shares: float, fewest: int = 1) -> Array:
    """Quantiles along the last axis, as (shares, ...), far faster than NumPy's. NaN values are left
    out, and the result is NaN if under `fewest` values remain."""
    ordered = np.sort(values.reshape(-1, values.shape[-1]), axis=1)  # NaN goes last
    first_nan = np.isnan(ordered).argmax(axis=1)  # 0 if no value is NaN, or if all are
    last = (first_nan - 1) % ordered.shape[1]
    places, firsts = np.multiply.outer(shares, last), np.arange(len(ordered)) * ordered.shape[1]
    below = places.astype(np.intp)
    low, high = ordered.take(firsts + below), ordered.take(firsts + np.minimum(below + 1, last))
    found: Array = low + (high - low) * (places - below).astype(values.dtype)
    found[:, last < fewest - 1] = np.nan
    return found.reshape(len(shares), *values.shape[:-1])


def over_window(log_cut: Floats, log_window: Floats, channels: int) -> Floats:
    """log(q/s), where each cell's level s comes from its window. Axes: (cells,) and (cells, K)."""
    (median,) = quantiles(log_window, 0.5)
    as_trained = log_cut + log_self_whitening(channels, np.isfinite(log_window).sum(axis=1))
    ratios: Floats = as_trained - median + log_noise_quantile(channels, 0.5)
    return ratios


def in_decibels(log_ratios: Floats, channels: int) -> Floats:
    """Convert log(q/s) to dB over the background, so that 0 dB is the background's mean."""
    return DB_PER_NEPER * (log_ratios - math.log(channels))
