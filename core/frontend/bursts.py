"""Interference bursts: another radar's chirp crosses ours briefly, and lifts the noise floor."""

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.special

from thetamle.core.arrays import Booleans, Complexes, Floats
from thetamle.core.frontend.codes import is_real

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
    static = np.median(by_slot.real, axis=0) + 1j * np.median(by_slot.imag, axis=0)
    excess = _excess(by_slot - static, least)
    along = np.ones((1, 3, 1), bool)
    bursts = scipy.ndimage.binary_propagation(excess > strong, along, excess > _FLANK)
    widened: Booleans = scipy.ndimage.binary_dilation(bursts, along, _MARGIN_SAMPLES)
    return widened


def count_chirps(bursts: Booleans) -> int:
    return int(bursts.any(axis=1).sum())


def without_bursts(samples: Complexes, bursts: Booleans) -> Complexes:
    """Replace the bursts by interpolating the echoes. Zeros would smear each strong echo."""
    gaps = bursts.repeat(samples.shape[-1] // bursts.shape[-1], axis=-1)
    static = samples.sum(axis=0, where=~gaps) / np.maximum((~gaps).sum(axis=0, dtype=np.float32), 1)
    repaired = np.where(gaps, 0, samples - static)
    for share in _SHARES_OF_THE_PEAK:
        spectrum = scipy.fft.fft2(repaired, axes=(0, 1))
        power = _power(spectrum)
        spectrum[power < max(_ECHO_OVER_MEDIAN * np.median(power), share * power.max())] = 0
        np.copyto(repaired, scipy.fft.ifft2(spectrum, axes=(0, 1), overwrite_x=True), where=gaps)
    return np.where(gaps, repaired + static, samples)


def _excess(moving: Complexes, least: float) -> Floats:
    power = _power(moving)
    usual = np.median(power, axis=0)
    return power / np.maximum(usual, max(float(np.median(usual)), least, 1e-30))


def _power(values: Complexes) -> Floats:
    """The power, summed over the last axis."""
    parts = np.ascontiguousarray(values).view(values.real.dtype)
    power: Floats = np.einsum("...i,...i->...", parts, parts)
    return power
