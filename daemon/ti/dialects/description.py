"""What every dialect is turned into: the radar's settings, in one set of units, not yet checked."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from thetamle.daemon.ti.commands import Commands, Value

CHIRP_INDICES = range(512)
REAL, COMPLEX_1X = 0, 1
STEP_77_GHZ, STEP_60_GHZ = 3.6 / 2**26, 2.7 / 2**26  # the chip's unit of frequency, in GHz
SLOPE_STEPS = 900e3  # its unit of slope in MHz/µs, for each GHz of that unit
SHIFTER_STEPS = 64  # in a cycle
CASCADE_CHIPS, CHIP_TRANSMITTERS = 4, 3

_Span = TypeVar("_Span", "Chirps", "Phases")


class Adc(NamedTuple):
    rx_mask: Value
    bits_code: Value  # 0, 1 and 2 are 12, 14 and 16 bits
    format: Value  # REAL, COMPLEX_1X, or 2, which keeps the image band


class Ramp(NamedTuple):
    """The settings of one frequency ramp, which TI calls a profile."""

    id: Value
    start_ghz: Value
    idle_us: Value
    adc_start_us: Value
    end_us: Value
    slope_mhz_per_us: Value
    samples: Value
    rate_ksps: Value

    @property
    def is_60_ghz(self) -> bool:
        return self.start_ghz.number("start frequency") < 70


class Chirps(NamedTuple):
    first: Value
    last: Value
    ramp_id: Value
    tx_mask: Value
    # These are added to the ramp's start frequency, slope, idle time and ADC start, in its units.
    offsets: Sequence[Value] = ()


class Phases(NamedTuple):
    """The phase that each of a chip's four transmitters sends with, in a span of chirps."""

    first: Value
    last: Value
    cycles: tuple[float, ...]

    @classmethod
    def of_bpm(cls, first: Value, last: Value, bits: Value) -> "Phases":
        """Each transmitter has two bits: one for while it is off, and one for while it sends."""
        value = bits.whole("phases", range(256))
        return cls(first, last, tuple((value >> 2 * tx + 1 & 1) / 2 for tx in range(4)))

    @classmethod
    def of_shifters(cls, first: Value, last: Value, steps: Sequence[Value]) -> "Phases":
        meaning = "phase in steps of 5.625°"
        cycles = [each.whole(meaning, range(SHIFTER_STEPS)) / SHIFTER_STEPS for each in steps]
        return cls(first, last, (*cycles, 0.0, 0.0, 0.0, 0.0)[:4])

    @classmethod
    def inverting(cls, chirp: Value, transmitter: int) -> "Phases":
        return cls(chirp, chirp, tuple((tx == transmitter) / 2 for tx in range(1, 5)))


class FrameTiming(NamedTuple):
    """A frame or a subframe repeats one loop, which is the chirps from `first` to `last`."""

    first: Value
    last: Value
    loops: Value
    period_ms: Value
    samples: Value | None = None  # the samples per chirp, if the dialect repeats that here
    burst_us: Value | None = None  # the loop's period, if there is a pause between loops
    accumulated: int = 1  # how many chirps the radar sums into each one that it outputs


class SubframeSettings(NamedTuple):
    """One subframe of an advanced frame."""

    first: Value
    chirps: Value
    loops: Value
    bursts: Value
    burst_loops: Value
    period_ms: Value

    def as_frame(self) -> FrameTiming:
        for each in self.bursts, self.burst_loops:
            each.whole("number of bursts in an advanced frame", range(1, 2))
        first = self.first.whole("first chirp", CHIRP_INDICES)
        last = first + self.chirps.whole("number of chirps", range(1, 513)) - 1
        return FrameTiming(self.first, self.chirps.derive(last), self.loops, self.period_ms)


def advanced_frame(
    count: Value, forced_ramp: Value, subframes: Mapping[int, SubframeSettings]
) -> list[FrameTiming]:
    forced_ramp.whole("switch for an advanced frame's forced profile", range(1))
    numbers = range(count.whole("number of subframes", range(1, 5)))
    if missing := [each for each in numbers if each not in subframes]:
        raise count.error(f"has {len(numbers)} subframes, and subframe {missing[0]} is not defined")
    return [subframes[each].as_frame() for each in numbers]


class Link(NamedTuple):
    """How the samples reach the capture card."""

    lanes: int = 2
    q_first: bool = False
    unknown_lanes: str | None = None  # why `lanes` is only a guess
    unknown_words: str | None = None  # why the words cannot be decoded on any lanes


@dataclass(frozen=True)
class Description:
    """One chip's settings. A later ramp, chirp or phase replaces an earlier one."""

    adc: Adc
    ramps: Sequence[Ramp]
    chirps: Sequence[Chirps]
    frames: Sequence[FrameTiming]  # one for each subframe
    link: Link
    platform: str = ""
    inversions: Sequence[Phases] = ()  # by the binary phase modulator
    shifts: Sequence[Phases] = ()  # by the phase shifters, which add to those
    unread_code: Value | None = None  # any other setting that changes phases from chirp to chirp
    antenna_lines: Commands | None = None
    # How a slope becomes the chip's whole steps. Studio's files hold whole steps, to a few digits.
    slope_rounding: Callable[[float], float] = round
    slaves: Sequence["Description"] = ()  # the other chips of a cascade


def antennas_in(mask: int) -> tuple[int, ...]:
    return tuple(bit + 1 for bit in range(mask.bit_length()) if mask >> bit & 1)


def chirp_indices(chirps: Chirps | Phases | FrameTiming) -> range:
    first = chirps.first.whole("first chirp", CHIRP_INDICES)
    return range(first, chirps.last.whole("last chirp", CHIRP_INDICES[first:]) + 1)


def by_index(spans: Sequence[_Span]) -> dict[int, _Span]:
    """The last of the spans that holds each chirp."""
    held: dict[int, _Span] = {}
    for each in spans:
        held |= dict.fromkeys(chirp_indices(each), each)
    return held
