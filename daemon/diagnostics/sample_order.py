"""Finds raw samples that were read in the wrong order, and names the setting that cures it.

Each echo is one tone along every axis of (chirps, samples, channels). A wrong order breaks that
tone into many.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.fft

from thetamle.core.arrays import MAX_DIMENSIONS, Complexes, Floats
from thetamle.core.frontend.codes import is_real
from thetamle.core.frontend.transforms import Fmcw, Pulsed, Transform
from thetamle.daemon.config.files import FileSettings
from thetamle.daemon.config.frontend import FrontEndSettings
from thetamle.daemon.config.schema import Config
from thetamle.daemon.ti.adc_layout import Layout

_AXIS_NAMES = "chirp", "sample", "channel"
_CUBE_AXIS_OF = {"doppler": 0, "range": 1, "channel": 2, "tx": 2, "rx": 2}
_WRONG_WORD_ORDER = "I and Q are in the wrong word order"
_IN_AN_ARRAY = "in an array, a card's I I Q Q are the axes sample, iq, sample"

MOST_SAMPLES = 2**21  # a larger frame takes too long to check

_PEAK_OVER_MEDIAN = 12.0  # a cell counts as an echo above this multiple of the median power
_SPREAD_REDUCTION = 50.0  # in nepers, summed over all the cells that count as echoes
_SPREAD_RATIO = 0.82
_LEAST_HEIGHT_KEPT = 0.1  # a wrong order may well gather the leakage into one high cell
_LEAST_COHERENCE_KEPT = 0.85
_DYNAMIC_RANGE = 1e7  # sets a noise floor for samples that have no noise
_LEAST_SAMPLES = 32
_CLEAR_RATIO = 10.0  # of two powers
_PASSBAND, _USUAL_PASSBAND = 0.9, 0.8  # of the sample rate, in a receiver of complex samples


class SampleFault(NamedTuple):
    reason: str
    event: str
    cure: str


def wrong_order(cube: Complexes, config: Config) -> SampleFault | None:
    """The first fault found in cube: (chirps, samples, N). Each test relies on those before it."""
    if cube.size > MOST_SAMPLES:
        return None
    transform, settings = config.front_end.transform, config.frontend
    others = list(_other_axis_orders(cube, config.file))
    if isinstance(transform, Fmcw):
        others += _other_word_orders(cube, settings)
    if (best := sharpest(cube, [each for each, _ in others], transform)) is not None:
        return others[best][1]
    if has_chirps_for_samples(cube):
        cure = "exchange chirp and sample in file.axes, or in the frames that are sent"
        return SampleFault("axis_order", "static echoes lie at zero range, not zero Doppler", cure)
    seen = cube.conj() if settings.conjugate else cube
    if isinstance(transform, Fmcw) and is_mirrored(seen, transform.lower_half):
        event = "the echoes are at the far end of the range, as if I and Q were swapped"
        return SampleFault("iq_swapped", event, _cure_for_a_swap(settings))
    return None


def _cure_for_a_swap(settings: FrontEndSettings) -> str:
    cure = f"set frontend.conjugate = {str(not settings.conjugate).lower()}"
    if settings.conjugate or not settings.profile:
        return cure
    order = "iq" if settings.profile.layout.q_first else "qi"
    return f'for a card\'s words, set frontend.iq_order = "{order}"; otherwise {cure}'


def _other_axis_orders(
    cube: Complexes, file: FileSettings
) -> Iterator[tuple[Complexes, SampleFault]]:
    """The frame's samples in their stored order, reshaped with each other order of the axes."""
    named = [_CUBE_AXIS_OF[axis] for axis in file.axis_names or () if axis in _CUBE_AXIS_OF]
    stored = tuple(dict.fromkeys(named[::-1] if file.order == "F" else named))
    stored = stored if len(stored) == cube.ndim else (0, 1, 2)
    numbers = cube.transpose(stored).ravel()
    for order in sorted(set(itertools.permutations(stored)) - {stored}):
        other = numbers.reshape([cube.shape[each] for each in order]).transpose(np.argsort(order))
        names = ", ".join(_AXIS_NAMES[each] for each in order)
        event = "the echoes are far sharper with the lengths in another order"
        cure = f"try the order {names} (slowest first) in file.reshape and file.axes"
        yield other, SampleFault("axis_order", event, cure)


def _other_word_orders(
    cube: Complexes, settings: FrontEndSettings
) -> Iterator[tuple[Complexes, SampleFault]]:
    profile, cure = settings.profile, _IN_AN_ARRAY
    if profile and profile.layout.shape == cube.shape and not profile.unverified:
        used = replace(profile.layout, reordered=bool(settings.reordered))
        setting = f"frontend.reordered = {str(not used.reordered).lower()}"
        cure = f"for a card's .bin file, set {setting}; {_IN_AN_ARRAY}"
        if used.can_be_reordered:
            words = used.words_of(cube)
            yield replace(used, reordered=not used.reordered).samples_of(words), _word_fault(cure)
        if used.can_be_reordered and used.receivers == 4 and used.samples % 2 == 0:
            other = replace(used, lanes=2 if used.lanes == 4 else 4)
            yield other.samples_of(words), _word_fault(f"set frontend.lanes = {other.lanes}")
    loops, samples, channels = cube.shape
    if samples % 2 == 0 and not is_real(cube):
        one_slot = Layout(loops, 1, channels, samples, reordered=True)
        words = one_slot.words_of(cube)
        yield replace(one_slot, reordered=False).samples_of(words), _word_fault(cure)


def _word_fault(cure: str) -> SampleFault:
    return SampleFault("word_order", _WRONG_WORD_ORDER, cure)


def sharpest(given: Complexes, others: list[Complexes], transform: Transform | None) -> int | None:
    """The index of the one of `others` whose echoes fill far fewer cells than `given`'s, if any.

    Each is the same samples in another order, as (chirps, samples, N).
    """
    if not (others and all(np.isfinite(each).all() for each in (given, *others))):
        return None
    spectra = [_spectrum(each, transform) for each in (given, *others)]
    floor = max(min(np.median(each) for each in spectra), spectra[0].mean() / _DYNAMIC_RANGE)
    level = _PEAK_OVER_MEDIAN * floor or np.inf
    spread, *rest = (float(np.log(each[each > level] / level).sum()) for each in spectra)
    # Echoes that sink into the noise, or under the taper, fill fewer cells too: rule those out.
    heights = np.array([np.square(each, dtype=float).sum() for each in spectra])
    # A large array's echoes may be under each element's noise, and then sink in any other order.
    least_kept = 1 if given.shape[-1] > MAX_DIMENSIONS else _LEAST_HEIGHT_KEPT
    is_as_high = heights[1:] > least_kept * heights[0]
    # Receivers that are taken for chirps may look sharper too, but such chirps are less alike.
    coherences = np.array([_coherence_of_chirps(each, transform) for each in (given, *others)])
    is_as_coherent = coherences[1:] >= _LEAST_COHERENCE_KEPT * coherences[0]
    rest = np.where(is_as_high & is_as_coherent, rest, np.inf).tolist()
    best = int(np.argmin(rest))
    return best if rest[best] < min(spread - _SPREAD_REDUCTION, _SPREAD_RATIO * spread) else None


def _coherence_of_chirps(samples: Complexes, transform: Transform | None) -> float:
    """The correlation of each chirp with the next, from 0 to 1. samples: (chirps, samples, N)."""
    profiles = scipy.fft.fft(samples, axis=1) if isinstance(transform, Fmcw) else samples
    products = profiles[1:] * profiles[:-1].conj()
    return float(np.abs(products.sum(axis=(0, 2))).sum() / (np.abs(products).sum() or 1))


def has_chirps_for_samples(samples: Complexes) -> bool:
    """Whether the first two axes are exchanged. Static echoes vary by sample, and not by chirp."""
    if min(samples.shape[:2]) < _LEAST_SAMPLES:
        return False
    varying = samples - samples.mean(axis=(0, 1))
    still, at_no_range = (float(np.mean(np.abs(varying.mean(axis=n)) ** 2)) for n in (0, 1))
    return at_no_range > max(_CLEAR_RATIO * still, float(np.mean(np.abs(varying) ** 2)) / 2)


def is_mirrored(samples: Complexes, lower_half: bool) -> bool:
    """Whether the echoes beat at negative frequencies, as they do if I and Q are swapped.

    Such echoes look like far ones. But true echoes at the farthest ranges cannot pass the
    receiver's filter, and a radar that has far echoes also has near ones, which are no weaker.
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
        return bool(far[beyond].max() > _CLEAR_RATIO * max(near[beyond].max(), floor))

    if lower_half:
        return stands_out(0.5)
    inner = far[1:-1]
    is_echo = (inner > _CLEAR_RATIO * floor) & (inner > far[:-2]) & (inner >= far[2:])
    only_far = np.count_nonzero(is_echo) > 1 and near.max() < _CLEAR_RATIO * floor
    is_mostly_far = far.max() > _CLEAR_RATIO * near.max()
    return bool(is_mostly_far and stands_out(_USUAL_PASSBAND if only_far else _PASSBAND))


def _spectrum(samples: Complexes, transform: Transform | None) -> Floats:
    """The power spectrum over Doppler, range and angle, flattened."""
    tapered = samples.astype(np.complex64)
    if isinstance(transform, Pulsed) and len(transform.waveform) <= samples.shape[1]:
        tapered = transform.compressed(tapered)
    axes = (0, 1, 2) if isinstance(transform, Fmcw) else (0, 2)
    for axis in axes:
        taper = np.hanning(samples.shape[axis] + 2)[1:-1].astype(np.float32)
        np.moveaxis(tapered, axis, -1)[...] *= taper / np.linalg.norm(taper)
    power: Floats = np.abs(scipy.fft.fftn(tapered, axes=axes, overwrite_x=True)).ravel() ** 2
    return power
