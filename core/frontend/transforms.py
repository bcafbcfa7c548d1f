"""Raw samples, (pulses, samples, channels), to cells, (Doppler bins, range cells, channels)."""

import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.fft
import scipy.ndimage

from thetamle.core.arrays import Array, Complexes, Floats, Indices, read_only
from thetamle.core.checks import require
from thetamle.core.frontend.slow_time import ONE_CHIRP, SlowTimeCode
from thetamle.core.geometry.taps import Taps
from thetamle.core.kernels.fft import transform_columns

# Each leaves out its zero end points, so that no sample is wasted.
WINDOWS: dict[str, Callable[[int], Floats]] = {
    "hann": lambda size: np.hanning(size + 2)[1:-1],
    "hamming": lambda size: np.asarray(np.hamming(size), float),
    "blackman": lambda size: np.blackman(size + 2)[1:-1],
    "none": np.ones,
}

_SAMPLED_ROWS, _TONE_NEIGHBOURS, _TONE_OVER_FLOOR = 16, 25, 100.0
_KERNEL_LENGTHS = frozenset(2**n for n in range(3, 12))  # a longer column overflows the cache


@dataclass(frozen=True)
class Doppler:
    window: str = "hann"
    remove_static: bool = False
    taps: Taps | None = None  # these replace the window, and each range cell becomes one per tap
    fills_the_notch: bool = False  # with noise, which taps always need

    def apply(self, profiles: Complexes) -> Complexes:
        """The transform over pulses, in FFT order. It may overwrite `profiles`."""
        if self.remove_static:
            rule = "needs more than one pulse in a frame"
            require(len(profiles) > 1, "frontend.remove_static", None, rule)
            # A plain mean would pick up moving targets through its sidelobes, and leave ghosts at
            # zero velocity. The Doppler window's own weights would leave nothing in that bin.
            weights = _window("hann", len(profiles), 1, profiles.real.dtype)[:, None, None] ** 2
            profiles -= np.tensordot(weights.ravel() / weights.sum(), profiles, 1)
            if self.taps or self.fills_the_notch:
                profiles += _noise_for_the_notch(profiles, weights / weights.sum())
        if self.taps:
            windows = self.taps.windows.astype(profiles.real.dtype)[:, None, :, None]
            parts = np.ascontiguousarray(profiles).view(windows.dtype)[:, :, None] * windows
            profiles = parts.view(profiles.dtype).reshape(len(parts), -1, profiles.shape[2])
        return spectra("none" if self.taps else self.window, profiles, axis=0, overwrite=True)


@dataclass(frozen=True)
class RangeProfiles:
    """For input whose range transform is done already."""

    doppler: Doppler

    def apply(self, samples: Complexes, taken: Sequence[int], available: int) -> Complexes:
        return self.doppler.apply(samples.copy())


@dataclass(frozen=True)
class Fmcw:
    """The FMCW transform. The channels are a group of receivers for each chirp of a loop."""

    doppler: Doppler
    range_window: str = "hann"
    code: SlowTimeCode = ONE_CHIRP
    lower_half: bool = False  # the upper half of the range FFT is an image

    def apply(self, samples: Complexes, taken: Sequence[int], available: int) -> Complexes:
        profiles = spectra(self.range_window, samples, axis=1)
        if self.lower_half:
            profiles = profiles[:, : (profiles.shape[1] + 1) // 2]
        cells = self.doppler.apply(profiles)
        # A moving target's phase advances from one chirp of a loop to the next.
        chirps = self.code.chirps_of(taken, available)
        if any(chirps):
            cells *= _motion_compensation(self.code, chirps, len(cells), cells.dtype)
        return cells


@dataclass(frozen=True, eq=False)
class Pulsed:
    """A matched filter. Cell n is the echo that starts at sample n and ends inside the frame."""

    doppler: Doppler
    waveform: Complexes
    range_window: str = "none"

    def apply(self, samples: Complexes, taken: Sequence[int], available: int) -> Complexes:
        return self.doppler.apply(self.compressed(samples))

    def compressed(self, samples: Complexes) -> Complexes:
        count, length = samples.shape[1], len(self.waveform)
        rule = f"the pulse has {length} samples, and the frame only {count} for each pulse"
        require(length <= count, "frontend", None, rule)
        size = scipy.fft.next_fast_len(count)
        response = scipy.fft.fft(self.waveform * WINDOWS[self.range_window](length), size).conj()
        filtered = scipy.fft.fft(samples, size, axis=1)
        filtered *= response.astype(filtered.dtype)[:, None]
        profiles: Complexes = scipy.fft.ifft(filtered, axis=1, overwrite_x=True)
        return profiles[:, : count - length + 1]


Transform = RangeProfiles | Fmcw | Pulsed
"""Each applies to samples that hold the channels `taken` out of the input's `available`."""


def spectra(window: str, cube: Complexes, axis: int, overwrite: bool = False) -> Complexes:
    """The windowed FFT along the first or the second axis of a cube."""
    cube, length = np.ascontiguousarray(cube), cube.shape[axis]
    result = cube if overwrite else np.empty_like(cube)
    shape = math.prod(cube.shape[:axis]), length, math.prod(cube.shape[axis + 1 :])
    if cube.dtype == np.complex64 and length in _KERNEL_LENGTHS and shape[2] % 2 == 0:
        tables = _window(window, length, 1, np.float32), *_fft_tables(length)
        transform_columns(read_only(cube.reshape(shape)), *tables, result.reshape(shape))
        return result
    # NumPy multiplies rows of reals four times as fast as the cube.
    rows, tapered = (each.reshape(len(cube), -1).view(cube.real.dtype) for each in (cube, result))
    weights = _window(window, length, 2 * cube.shape[2] if axis else 1, rows.dtype)
    np.multiply(rows, weights if axis else weights[:, None], out=tapered)
    return np.asarray(scipy.fft.fft(result, axis=axis, overwrite_x=True))


def linear_chirp(bandwidth_hz: float, pulse_s: float, sample_rate_hz: float) -> Complexes:
    """A sweep that is centred on 0 Hz, and falls if the bandwidth is negative."""
    length = round(pulse_s * sample_rate_hz)
    times_s = (np.arange(length) - (length - 1) / 2) / sample_rate_hz
    chirp: Complexes = np.exp(1j * np.pi * bandwidth_hz / pulse_s * times_s**2)
    return chirp


def holds_beat_tones(cube: Complexes) -> bool:
    """Whether a frame, (rows, cells or samples, N), still awaits its FMCW range transform.

    An echo is a tone along raw samples. Along range cells it is a spike, whose spectrum is flat.
    """
    rows = cube[:: 1 + len(cube) // _SAMPLED_ROWS]
    if not len(rows) or rows.shape[1] < 2 * _TONE_NEIGHBOURS:
        return False
    with np.errstate(all="ignore"):
        power = (np.abs(spectra("hann", rows.astype(complex), axis=1)) ** 2).mean(axis=(0, 2))
        floors = np.full(len(power), np.median(power))
        if (rows != rows.round()).any():  # unlike ADC codes, cells may have a shaped spectrum
            nearby = scipy.ndimage.median_filter(power, _TONE_NEIGHBOURS, mode="wrap")
            floors = np.maximum(floors, nearby)
        # An offset is a tone at zero frequency, and cells may have one too.
        return bool((power > _TONE_OVER_FLOOR * floors)[3:-2].any())


def _noise_for_the_notch(profiles: Complexes, weights: Floats) -> Complexes:
    """As much noise as the removal of static echoes took, (cells, N), judged at the highest speed.

    Without it the taps near zero speed would be singular, and the filter would trust the notch.
    """
    alternating = weights * (-1) ** np.arange(len(weights))[:, None, None]
    levels = np.nan_to_num(np.abs((profiles * alternating).sum(axis=0)))
    rng = np.random.default_rng(zlib.crc32(levels.tobytes()))  # the same frame gives the same
    noise: Complexes = rng.standard_normal((*levels.shape, 2)).view(complex)[..., 0]
    return noise * float(np.median(levels) / np.sqrt(np.log(4)))


@lru_cache(maxsize=8)
def _fft_tables(length: int) -> tuple[Indices, Complexes]:
    """The `order` and the `twiddles` of `transform_columns`."""
    order = np.arange(length).reshape([2] * (length.bit_length() - 1)).T.ravel()
    return order, np.exp(-2j * np.pi * np.arange(length) / length).astype(np.complex64)


@lru_cache(maxsize=8)
def _window(name: str, length: int, repeats: int, dtype: Any) -> Array:
    return WINDOWS[name](length).astype(dtype).repeat(repeats)


@lru_cache(maxsize=4)
def _motion_compensation(
    code: SlowTimeCode, chirps: tuple[int, ...], bins: int, dtype: Any
) -> Complexes:
    return code.compensation(scipy.fft.fftfreq(bins))[:, None, chirps].astype(dtype, order="C")
