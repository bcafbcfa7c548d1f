"""What every dialect is turned into: the radar's settings, in one set of units, not yet checked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from thetamle.daemon.ti.commands import Commands, Value

CHIRP_INDICES = range(512)
REAL, COMPLEX_1X = 0, 1
STEP_77_GHZ, STEP_60_GHZ = 3.6 / 2**26, 2.7 / 2**26  # the chip's unit of frequency, in GHz
SLOPE_STEPS = 900e3  # its unit of slope in MHz/µs, for each GHz of that unit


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
    offsets: Sequence[Value] = ()


class FrameTiming(NamedTuple):
    """A frame repeats one loop, which is the chirps from `first` to `last`."""

    first: Value
    last: Value
    loops: Value
    period_ms: Value
    samples: Value | None = None  # the samples per chirp, if the dialect repeats that here
    burst_us: Value | None = None  # the loop's period, if there is a pause between loops
    accumulated: int = 1  # how many chirps the radar sums into each one that it outputs


class Subframes(NamedTuple):
    """An advanced frame, with the settings of its first subframe."""

    number: Value
    forced_ramp: Value
    first: Value
    chirps: Value
    loops: Value
    bursts: Value
    burst_loops: Value
    period_ms: Value

    def as_frame(self) -> FrameTiming:
        self.number.whole("number of subframes in an advanced frame", range(1, 2))
        self.forced_ramp.whole("switch for an advanced frame's forced profile", range(1))
        for each in self.bursts, self.burst_loops:
            each.whole("number of bursts in an advanced frame", range(1, 2))
        first = self.first.whole("first chirp", CHIRP_INDICES)
        last = first + self.chirps.whole("number of chirps", range(1, 513)) - 1
        return FrameTiming(self.first, self.chirps.derive(last), self.loops, self.period_ms)


class BpmPair(NamedTuple):
    """Binary phase modulation: two chirps, of which the second has one transmitter inverted."""

    plain: Value
    inverted: Value
    tx_mask: int = 0  # the inverted transmitter; 0 means the later of the two


class Link(NamedTuple):
    """How the samples reach the capture card."""

    lanes: int = 2
    q_first: bool = False
    unknown_lanes: str | None = None  # why `lanes` is only a guess
    unknown_words: str | None = None  # why the words cannot be decoded on any lanes


@dataclass(frozen=True)
class Description:
    """A later ramp or chirp replaces an earlier one."""

    adc: Adc
    ramps: Sequence[Ramp]
    chirps: Sequence[Chirps]
    frame: FrameTiming
    link: Link
    platform: str = ""
    pair: BpmPair | None = None
    phase_code: Value | None = None  # any other setting that changes the phase from chirp to chirp
    antenna_lines: Commands | None = None
    # How a slope becomes the chip's whole steps. Studio's files hold whole steps, to a few digits.
    slope_rounding: Callable[[float], float] = round


def antennas_in(mask: int) -> tuple[int, ...]:
    return tuple(bit + 1 for bit in range(mask.bit_length()) if mask >> bit & 1)


def chirp_indices(chirps: Chirps | FrameTiming) -> range:
    first = chirps.first.whole("first chirp", CHIRP_INDICES)
    return range(first, chirps.last.whole("last chirp", CHIRP_INDICES[first:]) + 1)
