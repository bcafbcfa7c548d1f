"""Interference bursts: another radar's chirp crosses ours briefly, and lifts the noise floor."""

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.special

from thetamle.core.arrays import Array, Booleans, Complexes, Floats
from thetamle.core.covariance.power import quantiles
from thetamle.core.frontend.codes import is_real
from thetamle.core.frontend.transforms import spectra

LEAST_CHIRPS = 4

_STRONG, _FLANK = 25.0, 4.0  # a burst's power, and that of its flanks, over the usual power
_CHANCE_IN_NOISE = 1e-10  # that a sample is taken for a burst
_MARGIN_SAMPLES = 2
_CHIRPS_FOR_A_MEAN = 16
_DYNAMIC_RANGE = 1e5  # for samples without noise
_ECHO_OVER_MEDIAN = 12.0
_SHARES_OF_THE_PEAK = np.logspace(-1, -6, 6)  # strongest first, or its leakage passes for echoes


def find_bursts(samples: Complexes, tx_slots: int) -> Booleans:
    """Mark the bursts, (loops, samples, slots), in raw samples, (loops, samples, N).

    Echoes give all chirps about the same envelope. A burst lifts one chirp's, in all receivers.
    """
    by_slot = samples.reshape(*samples.shape[:2], tx_slots, -1)
    # The noise of one receiver has a longer tail than the sum of several, above all if it is real.
    degrees_of_freedom = by_slot.shape[-1] * (1 if is_real(samples) else 2)
    tail, median = scipy.special.chdtri(degrees_of_freedom, [_CHANCE_IN_NOISE, 0.5])
    strong = max(_STRONG, tail / median)
    static = by_slot.mean(axis=0)
    least = float(_power(static).mean()) / _DYNAMIC_RANGE
    if len(samples) >= _CHIRPS_FOR_A_MEAN and _excess(by_slot - static, least).max() <= strong:
        return np.zeros(by_slot.shape[:3], bool)
    static = _median_over_loops(by_slot.real) + 1j * _median_over_loops(by_slot.imag)
    excess = _excess(by_slot - static, least)
    bursts, hit = np.zeros(excess.shape, bool), (excess > strong).any(axis=(1, 2))
    along, excess = np.ones((1, 3, 1), bool), excess[hit]
    with_flanks = scipy.ndimage.binary_propagation(excess > strong, along, excess > _FLANK)
    bursts[hit] = scipy.ndimage.binary_dilation(with_flanks, along, _MARGIN_SAMPLES)
    return bursts


def count_chirps(bursts: Booleans) -> int:
    return int(bursts.any(axis=1).sum())


def without_bursts(samples: Complexes, bursts: Booleans) -> Complexes:
    """Replace the bursts by interpolating the echoes. Zeros would smear each strong echo."""
    receivers, loops = samples.shape[-1] // bursts.shape[-1], bursts.any(axis=(1, 2))
    gaps, is_hit = bursts[loops].repeat(receivers, -1), bursts.any(axis=(0, 1)).repeat(receivers)
    repaired = samples.copy()
    repaired[loops] *= ~gaps
    static = repaired.sum(axis=0) / np.maximum(len(samples) - gaps.sum(axis=0, dtype=np.float32), 1)
    repaired -= static
    repaired[loops] *= ~gaps

    # Only the loops and the channels that were hit change, so the others are transformed once.
    profiles = spectra("none", repaired, axis=1)
    fixed_power = _power(spectra("none", profiles[..., ~is_hit], axis=0))
    chirps, profiles, gaps = (each[..., is_hit] for each in (repaired[loops], profiles, gaps))
    for share in _SHARES_OF_THE_PEAK:
        spectrum = spectra("none", profiles, axis=0)
        power = _power(spectrum) + fixed_power
        (median,) = quantiles(power.ravel(), 0.5)
        spectrum *= (power >= max(_ECHO_OVER_MEDIAN * median, share * power.max()))[..., None]
        # The inverse transform is the forward one, read backward.
        echoes = spectra("none", spectrum, axis=0, overwrite=True)[-np.flatnonzero(loops)]
        np.copyto(chirps, scipy.fft.ifft(echoes, axis=1) / len(samples), where=gaps)
        profiles[loops] = scipy.fft.fft(chirps, axis=1)
    repaired, places = samples.copy(), np.ix_(loops, np.arange(samples.shape[1]), is_hit)
    repaired[places] = np.where(gaps, chirps + static[:, is_hit], samples[places])
    return repaired


def _median_over_loops(values: Array) -> Array:
    median: Array = quantiles(np.moveaxis(values, 0, -1), 0.5)[0]
    return median


def _excess(moving: Complexes, least: float) -> Floats:
    power = _power(moving)
    usual = _median_over_loops(power)
    return power / np.maximum(usual, max(float(np.median(usual)), least, 1e-30))


def _power(values: Complexes) -> Floats:
    """The power, summed over the last axis."""
    parts = np.ascontiguousarray(values).view(values.real.dtype)
    power: Floats = np.einsum("...i,...i->...", parts, parts)
    return power
