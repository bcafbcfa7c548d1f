"""The ways in which raw samples come out of order, each with its cure."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from thetamle.core.arrays import Complexes
from thetamle.core.frontend import misreadings
from thetamle.core.frontend.codes import is_real
from thetamle.core.frontend.transforms import Fmcw
from thetamle.daemon.config.files import FileSettings
from thetamle.daemon.config.frontend import FrontEndSettings
from thetamle.daemon.config.schema import Config
from thetamle.daemon.ti.adc_layout import Layout

_NAMES = "chirp", "sample", "channel"
_PLACES = {"doppler": 0, "range": 1, "channel": 2, "tx": 2, "rx": 2}
_WORDS = "I and Q are in the wrong word order"
_IN_AN_ARRAY = "in an array, a card's I I Q Q are the axes sample, iq, sample"


class SampleFault(NamedTuple):
    reason: str
    event: str
    cure: str


def wrong_order(cube: Complexes, config: Config) -> SampleFault | None:
    """cube: (chirps, samples, channels). Each test presumes that those before it have passed."""
    if cube.size > misreadings.MOST_SAMPLES:
        return None
    transform, settings = config.front_end.transform, config.frontend
    others = list(_other_axis_orders(cube, config.file))
    if isinstance(transform, Fmcw):
        others += _other_word_orders(cube, settings)
    if (best := misreadings.sharpest(cube, [each for each, _ in others], transform)) is not None:
        return others[best][1]
    if misreadings.has_chirps_for_samples(cube):
        cure = "exchange chirp and sample in file.axes, or in the frames that are sent"
        return SampleFault("axis_order", "what should be still lies at zero range instead", cure)
    seen = cube.conj() if settings.conjugate else cube
    if isinstance(transform, Fmcw) and misreadings.is_mirrored(seen, transform.lower_half):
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
    """The frame's numbers as they came, cut up in each other order."""
    named = [_PLACES[axis] for axis in file.axis_names or () if axis in _PLACES]
    stored = tuple(dict.fromkeys(named[::-1] if file.order == "F" else named))
    stored = stored if len(stored) == cube.ndim else (0, 1, 2)
    numbers = cube.transpose(stored).ravel()
    for order in sorted(set(itertools.permutations(stored)) - {stored}):
        other = numbers.reshape([cube.shape[each] for each in order]).transpose(np.argsort(order))
        names = ", ".join(_NAMES[each] for each in order)
        event = "the echoes are far sharper with the lengths in another order"
        cure = f"slowest first, try {names}, in file.reshape and file.axes"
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
            yield replace(used, reordered=not used.reordered).samples_of(words), _of_words(cure)
        if used.can_be_reordered and used.receivers == 4 and used.samples % 2 == 0:
            other = replace(used, lanes=2 if used.lanes == 4 else 4)
            yield other.samples_of(words), _of_words(f"set frontend.lanes = {other.lanes}")
    loops, samples, channels = cube.shape
    if samples % 2 == 0 and not is_real(cube):
        in_turn = Layout(loops, 1, channels, samples, reordered=True)
        yield replace(in_turn, reordered=False).samples_of(in_turn.words_of(cube)), _of_words(cure)


def _of_words(cure: str) -> SampleFault:
    return SampleFault("word_order", _WORDS, cure)
