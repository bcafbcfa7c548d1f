"""Signs that raw samples, (chirps, samples, channels), are not in the order that they are read in.

Each echo is one tone along every axis. A wrong order breaks it into many.
"""

import numpy as np
import scipy.fft

from thetamle.core.arrays import Complexes, Floats
from thetamle.core.frontend.transforms import Fmcw, Pulsed, Transform

MOST_SAMPLES = 2**21  # that are worth the time

_STANDS_OUT = 12.0  # times the median cell
_LEAST_GAIN = 50.0  # in nepers, over all the cells that stand out
_FAR_SHARPER = 0.82
_LEAST_HEIGHT_KEPT = 0.1  # a wrong order may well gather the leakage into one high cell
_DYNAMIC_RANGE = 1e7  # for samples without noise
_LEAST_SAMPLES = 32
_PLAINLY = 10.0  # a ratio of powers
_PASSBAND, _USUAL_PASSBAND = 0.9, 0.8  # of the sample rate, in a receiver of complex samples


def sharpest(given: Complexes, others: list[Complexes], transform: Transform | None) -> int | None:
    """Which other order of the same numbers has its echoes in far fewer cells, if any has."""
    if not (others and all(np.isfinite(each).all() for each in (given, *others))):
        return None
    spectra = [_spectrum(each, transform) for each in (given, *others)]
    floor = max(min(np.median(each) for each in spectra), spectra[0].mean() / _DYNAMIC_RANGE)
    level = _STANDS_OUT * floor or np.inf
    spread, *rest = (float(np.log(each[each > level] / level).sum()) for each in spectra)
    # Echoes that sink into the noise, or under the taper, fill fewer cells too.
    heights = np.array([np.square(each, dtype=float).sum() for each in spectra])
    rest = np.where(heights[1:] > _LEAST_HEIGHT_KEPT * heights[0], rest, np.inf).tolist()
    best = int(np.argmin(rest))
    return best if rest[best] < min(spread - _LEAST_GAIN, _FAR_SHARPER * spread) else None


def has_chirps_for_samples(samples: Complexes) -> bool:
    """Still things differ from sample to sample, and not from chirp to chirp."""
    if min(samples.shape[:2]) < _LEAST_SAMPLES:
        return False
    varying = samples - samples.mean(axis=(0, 1))
    still, at_no_range = (float(np.mean(np.abs(varying.mean(axis=n)) ** 2)) for n in (0, 1))
    return at_no_range > max(_PLAINLY * still, float(np.mean(np.abs(varying) ** 2)) / 2)


def is_mirrored(samples: Complexes, lower_half: bool) -> bool:
    """Whether the echoes beat at negative frequencies, as they do if I and Q are swapped.

    Those look like far echoes. But the farthest cannot pass the receiver's filter, and a radar
    that has far echoes has near ones, which are no weaker.
    """
    if (count := samples.shape[1]) < _LEAST_SAMPLES:
        return False
    taper = np.hanning(count).astype(np.float32)[:, None]
    level = (samples * taper).sum(axis=1, keepdims=True) / taper.sum()
    power = (np.abs(scipy.fft.fft((samples - level) * taper, axis=1)) ** 2).mean(axis=(0, 2))
    floor = max(np.median(power), power.mean() / _DYNAMIC_RANGE)
    near, far = power[1 : count // 2], power[: count // 2 : -1][: count // 2 - 1]

    def stands_out(passband: float) -> bool:
        beyond = slice(round((1 - passband) * count))
        return bool(far[beyond].max() > _PLAINLY * max(near[beyond].max(), floor))

    if lower_half:
        return stands_out(0.5)
    inner = far[1:-1]
    echoes = np.count_nonzero((inner > _PLAINLY * floor) & (inner > far[:-2]) & (inner >= far[2:]))
    only_far = echoes > 1 and near.max() < _PLAINLY * floor
    is_mostly_far = far.max() > _PLAINLY * near.max()
    return bool(is_mostly_far and stands_out(_USUAL_PASSBAND if only_far else _PASSBAND))


def _spectrum(samples: Complexes, transform: Transform | None) -> Floats:
    """Over Doppler, range and angle."""
    tapered = samples.astype(np.complex64)
    if isinstance(transform, Pulsed) and len(transform.waveform) <= samples.shape[1]:
        tapered = transform.compressed(tapered)
    axes = (0, 1, 2) if isinstance(transform, Fmcw) else (0, 2)
    for axis in axes:
        taper = np.hanning(samples.shape[axis] + 2)[1:-1].astype(np.float32)
        np.moveaxis(tapered, axis, -1)[...] *= taper / np.linalg.norm(taper)
    power: Floats = np.abs(scipy.fft.fftn(tapered, axes=axes, overwrite_x=True)).ravel() ** 2
    return power
