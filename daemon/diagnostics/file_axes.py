"""Guesses the axes of a stored array that cannot be read as it is, and suggests settings to try."""

import itertools
import math
import operator
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from thetamle.core.arrays import Complexes
from thetamle.daemon.config.files import USUAL_AXES
from thetamle.daemon.config.schema import Config
from thetamle.daemon.ti.adc_layout import Layout

USUAL_CHANNELS = range(2, 33)  # a longer axis is more likely to be pulses or samples

_FLAT_ARRAY_ADVICE = (
    "It is one row, so give the lengths and names of the axes stored in it, slowest first: "
    '`file.reshape = "FRAMES,CHIRPS,CHANNELS,SAMPLES"` and '
    '`file.axes = "frame,chirp,channel,sample"`'
)
_ONE_CHANNEL_ADVICE = (
    'For the pulses of one channel, name no channel axis, as in `file.axes = "pulse,sample"`'
)
_KIND_ADVICE = (
    'Add `frontend.kind = "fmcw"` for raw samples, or `frontend.kind = "doppler"` for range '
    "profiles"
)
_MOST_GUESSES = 3
_LEAST_PULSES, _LEAST_SAMPLES = 4, 16
_MOST_SNAPSHOTS = 2**20
_LEAST_AUTOCORRELATION = 0.5


class StoredArray(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def is_complex(self) -> bool: ...


class Guess(NamedTuple):
    holds: str  # what the array would hold, such as "range profiles"
    axes: tuple[str, ...]
    reshape: tuple[int, ...] | None = None
    kind: str | None = None  # frontend.kind, if no profile gives it

    def __str__(self) -> str:
        settings = {
            "file.reshape": ",".join(map(str, self.reshape or ())),
            "file.axes": ",".join(self.axes),
            "frontend.kind": self.kind,
        }
        return " and ".join(f'`{key} = "{value}"`' for key, value in settings.items() if value)


def in_words(variable: StoredArray, config: Config) -> str:
    """Advice on how to read the array. Each suggestion has all the settings that it needs."""
    found = guesses(variable, config)
    if config.frontend.profile:
        if found:
            return f"For the profile's frames, try {'; or '.join(map(str, found))}"
        return "No order of its axes gives the profile's frames: is the profile this radar's?"
    if found:
        tries = "; ".join(f"for {each.holds}, try {each}" for each in found)
        return f"F{tries[1:]}. Name the axes tx and rx if transmitters take turns"
    if sum(length > 1 for length in variable.shape) == 1:
        pairs = "" if variable.is_complex else ", and a last axis iq if I and Q alternate"
        return f"{_FLAT_ARRAY_ADVICE}{pairs}. {_ONE_CHANNEL_ADVICE}. {_KIND_ADVICE}"
    return f"See file.reshape and file.axes. {_ONE_CHANNEL_ADVICE}"


def doubt_of_the_last_axis(shape: tuple[int, ...], config: Config) -> tuple[str, str] | None:
    """Why the last of these unnamed axes is not taken for the channels, and how to insist."""
    *others, last = shape
    is_raw = config.front_end.transform is not None
    if last == 1:
        reason = "the last axis gives one channel, which needs an axis of pulses, and frontend.kind"
        return None if is_raw and len(others) > 1 else (reason, "")
    has_a_likelier_axis = any(length in USUAL_CHANNELS for length in others)
    may_be_one_channel = is_raw and len(others) == 1
    if last in (*USUAL_CHANNELS, config.live_channels()):
        return None
    if not (has_a_likelier_axis or may_be_one_channel):
        return None
    axes = ("frame", "pulse", "sample", "channel") if is_raw else USUAL_AXES
    named = Guess("", axes[-len(shape) :])
    reason = (
        f"the last axis is the channels, and must be {USUAL_CHANNELS[0]} to {USUAL_CHANNELS[-1]} "
        "long unless it is named; file.axes names another"
    )
    return reason, f"For {last} channels, set {named}"


def only_happens_to_fit(variable: StoredArray, config: Config) -> bool:
    """Whether an array that is read with the usual axes has fewer cells than channels."""
    is_described = config.file.axes or config.file.reshape or config.frontend.profile
    if is_described:
        return False
    cells, channels = variable.shape[-2:]
    return cells < channels and (channels in USUAL_CHANNELS or channels != config.live_channels())


def guesses(variable: StoredArray, config: Config) -> list[Guess]:
    """The possible readings of the array, likeliest first."""
    if profile := config.frontend.profile:
        fitting = sorted(_for_a_profile(variable, profile.layout), key=operator.itemgetter(0))
        return list(dict.fromkeys(guess for _, guess in fitting))[:_MOST_GUESSES]
    shape = variable.shape
    if not variable.is_complex and len(shape) > 2 and shape[-1] == 2:
        return [*_for_a_shape(shape[:-1], True, "iq"), *_for_a_shape(shape, False)]
    return list(_for_a_shape(shape, variable.is_complex))


def _for_a_shape(shape: tuple[int, ...], is_complex: bool, *last: str) -> Iterator[Guess]:
    candidates = [n for n, length in enumerate(shape) if length in USUAL_CHANNELS]
    if not (candidates and 2 <= len(shape) <= 5):
        return
    # Of several short axes, the first is more likely to be the frames than the channels.
    likely = candidates[1:] if len(shape) > 3 and candidates[0] == 0 else candidates
    channel_axis = min(likely or candidates, key=shape.__getitem__)
    antennas = ["channel"]
    if len(shape) == 5:
        pairs = [each for each in candidates if each + 1 in candidates]
        if not pairs:
            return
        channel_axis = min(pairs, key=lambda n: shape[n] * shape[n + 1])
        antennas = ["tx", "rx"]

    def axes(*others: str) -> tuple[str, ...]:
        names = others[len(others) + len(antennas) - len(shape) :]
        return *names[:channel_axis], *antennas, *names[channel_axis:], *last

    raw = axes("frame", "chirp", "sample")
    yield Guess("raw FMCW samples" if is_complex else "real FMCW samples", raw, kind="fmcw")
    if is_complex:
        yield Guess("range profiles", axes("frame", "chirp", "cell"), kind="doppler")
        yield Guess("range-Doppler cells", axes("frame", "doppler", "range"))


def _for_a_profile(
    variable: StoredArray, layout: Layout
) -> Iterator[tuple[tuple[int, int], Guess]]:
    """Each way to split the array's axes into the profile's, with a rank: lower is likelier."""
    lengths = {"chirp": layout.loops, "tx": layout.slots, "rx": layout.receivers}
    has_iq_axis = layout.is_complex and not variable.is_complex
    lengths |= {"sample": layout.samples, "iq": 2 if has_iq_axis else 1}
    frames, rest = divmod(math.prod(variable.shape), math.prod(lengths.values()))
    if rest or not frames:
        return
    lengths = {"frame": frames} | lengths
    usual = [name for name in lengths if lengths[name] > 1 or name in ("chirp", "rx")]
    stored = {1, *itertools.accumulate(variable.shape, operator.mul)}
    for names in itertools.permutations(usual):
        ends = list(itertools.accumulate(map(lengths.__getitem__, names), operator.mul))
        if stored <= {1, *ends}:
            axes, shape = list(names), [lengths[name] for name in names]
            at = axes.index("rx")
            if axes[at - 1 : at] == ["tx"] and ends[at - 1] not in stored:
                axes[at - 1 : at + 1] = ["channel"]
                shape[at - 1 : at + 1] = [layout.slots * layout.receivers]
            needs_no_reshape = tuple(shape) == variable.shape
            reshape = (-1 if a == "frame" else n for a, n in zip(axes, shape, strict=True))
            pairs = itertools.combinations(names, 2)
            swaps = sum(usual.index(a) > usual.index(b) for a, b in pairs)
            guess = Guess("raw samples", tuple(axes), None if needs_no_reshape else tuple(reshape))
            yield (not needs_no_reshape, swaps + len(axes)), guess


def for_cells(snapshots: Complexes) -> str | None:
    """A warning if snapshots of shape (cells, N) look like raw pulses laid end to end."""
    if snapshots.ndim != 2 or (samples := _period(snapshots)) is None:
        return None
    shape = len(snapshots) // samples, samples, snapshots.shape[-1]
    return (
        f"its power repeats every {samples} cells, so it may be raw pulses, and the results wrong: "
        f"try {Guess('raw pulses', (), shape, 'pulsed')}, and set the "
        "radar's frontend.sample_rate_hz, frontend.bandwidth_hz and frontend.pulse_s"
    )


def _period(snapshots: Complexes) -> int | None:
    """The period of the log power. It is differenced first, since a slope correlates at any lag."""
    count = len(snapshots)
    with np.errstate(all="ignore"):
        levels = np.log((np.abs(snapshots[:_MOST_SNAPSHOTS]) ** 2).sum(axis=1))
        steps = np.nan_to_num(np.diff(levels), posinf=0, neginf=0)
    periods = np.arange(_LEAST_SAMPLES, len(steps) // _LEAST_PULSES + 1)
    for period in periods[count % periods == 0].tolist():
        if steps[period:] @ steps[:-period] > _LEAST_AUTOCORRELATION * (steps @ steps):
            return int(period)
    return None
