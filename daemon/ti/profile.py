"""What a TI profile says of the frames: their layout, their scales, and the virtual array."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from thetamle.core.arrays import MAX_CHANNELS
from thetamle.core.frontend.scales import LIGHT_MPS, Scales
from thetamle.daemon.parsing.text import ConfigError, read_lines
from thetamle.daemon.ti import antenna_lines, dialects
from thetamle.daemon.ti.adc_layout import Layout
from thetamle.daemon.ti.boards import Channel, has_four_lanes
from thetamle.daemon.ti.commands import Commands
from thetamle.daemon.ti.dialects.description import (
    COMPLEX_1X,
    REAL,
    SLOPE_STEPS,
    STEP_60_GHZ,
    STEP_77_GHZ,
    Chirps,
    Description,
    FrameTiming,
    Link,
    Ramp,
    antennas_in,
    chirp_indices,
)

_MAX_FRAME_BYTES = 2**28


class Sweep(NamedTuple):
    """One chirp as the chip makes it. Sampling is timed from the start of the ramp."""

    start_ghz: float
    slope_mhz_per_us: float
    idle_us: float
    ramp_us: float
    sampled_from_us: float
    sampled_until_us: float

    @property
    def carrier_hz(self) -> float:
        """The frequency in the middle of the samples."""
        middle_us = (self.sampled_from_us + self.sampled_until_us) / 2
        return 1e9 * self.start_ghz + 1e6 * self.slope_mhz_per_us * middle_us


@dataclass(frozen=True)
class Profile:
    path: Path
    layout: Layout
    scales: Scales
    lower_half: bool  # whether only the lower half of the range FFT holds ranges
    period_s: float
    transmitters: tuple[int, ...]  # the transmitter of each TDM slot, counted from 1
    paired: bool  # whether the first two slots are a BPM pair, which decoding must separate
    receiver_mask: int
    sweep: Sweep
    antennas: antenna_lines.AntennaLines
    platform: str
    unverified: str | None  # why the capture card's words cannot be decoded, if they cannot
    is_for_the_demo: bool  # other firmware has no guiMonitor line, and limits of its own
    duty: float = 1.0  # the share of a loop that its chirps take; the rest is a pause

    @property
    def carrier_hz(self) -> float:
        return self.sweep.carrier_hz

    def require_decodable(self) -> Layout:
        if self.unverified:
            raise ConfigError(f"{self.path}: {self.unverified}")
        return self.layout

    @property
    def channels(self) -> list[Channel]:
        return _channels(self.transmitters, self.receiver_mask)

    @property
    def every_channel(self) -> tuple[int, ...]:
        return tuple(range(self.layout.shape[-1]))

    @property
    def is_four_lane_board(self) -> bool:
        return has_four_lanes(self.platform) if self.platform else self.layout.lanes == 4

    @property
    def is_low_power(self) -> bool:
        return "WRL" in self.platform

    def azimuth_row(self) -> tuple[int, ...]:
        """List the virtual channels that form one uniform row. Raises ConfigError if unknown."""
        used, receivers = set(self.transmitters), self.layout.receivers
        known = "0" not in f"{self.receiver_mask:b}".strip("0") and not self.is_low_power
        if len(used) == 1:
            row = [*used]
        else:
            known &= receivers == 4 and (self.layout.lanes == 2 or self.is_four_lane_board)
            # Boards with three transmitters have the second one raised out of the row.
            is_unnamed = self.is_four_lane_board and not self.platform
            has_three = is_unnamed or re.search("14|18|22|68", self.platform)
            row = [1, 3] if 3 in used or has_three else [1, 2]
        if not (known and used.issuperset(row)):
            raise ConfigError(
                f"{self.path}: no uniform row is known for TX {sorted(used)} and RX mask "
                f"{self.receiver_mask} on {self.platform or 'this board'}; name it in "
                "array.board, or list one in frontend.channels, where channel = "
                f"{receivers} × chirp in the loop + receiver"
            )
        slots = [self.transmitters.index(each) for each in row]
        return tuple(slot * receivers + rx for slot in slots for rx in range(receivers))


def read_profile(path: Path, lanes: int | None = None, iq_order: str | None = None) -> Profile:
    """Read any dialect. `lanes` and `iq_order` override the file. Raises ConfigError."""
    return profile_in(path, read_lines(path), lanes, iq_order)


def profile_in(
    path: Path, texts: list[str], lanes: int | None = None, iq_order: str | None = None
) -> Profile:
    """Like `read_profile`, but from the given lines, which may differ from those in the file."""
    radar = dialects.describe(path, texts, lanes)
    adc, frame, link = radar.adc, radar.frame, radar.link
    receiver_mask = adc.rx_mask.whole("RX mask", range(1, 16))
    adc_format = adc.format.whole("format", range(3))
    chirps = _chirps_of_a_loop(radar)
    ramp = _ramp_of(radar, chirps)
    transmitters = _slot_transmitters(radar, chirps)
    layout = Layout(
        loops=frame.loops.whole("number of loops", range(1, 2**16)),
        slots=len(chirps),
        receivers=receiver_mask.bit_count(),
        samples=ramp.samples.whole("number of samples", range(2, 65_537)),
        lanes=lanes or link.lanes,
        bits=12 + 2 * adc.bits_code.whole("bit depth", range(3)),
        is_complex=adc_format != REAL,
        q_first=link.q_first if iq_order is None else iq_order == "qi",
    )
    if layout.shape[-1] > MAX_CHANNELS or layout.frame_bytes > _MAX_FRAME_BYTES:
        raise frame.loops.error(
            f"makes frames of {list(layout.shape)}: they must have 1 to {MAX_CHANNELS} channels, "
            f"and at most {_MAX_FRAME_BYTES} bytes"
        )
    if frame.samples:
        frame.samples.whole("number of samples", range(layout.samples, layout.samples + 1))

    rate_hz = ramp.rate_ksps.number("sample rate", least=1) * 1e3
    sweep = _sweep_of(radar, ramp, sampling_us=1e6 * layout.samples / rate_hz)
    carrier_hz, slope_hz_per_s = sweep.carrier_hz, 1e12 * sweep.slope_mhz_per_us
    loop_s, duty = _loop_time(frame, sweep, layout.slots)
    lines = radar.antenna_lines or Commands(path, ())
    channels = _channels(transmitters, receiver_mask)
    return Profile(
        path=path,
        layout=layout,
        scales=Scales(
            range_span_m=LIGHT_MPS * rate_hz / (2 * slope_hz_per_s),
            velocity_span_mps=LIGHT_MPS / carrier_hz / (2 * loop_s),
            doppler_coupling_s=carrier_hz / slope_hz_per_s,
        ),
        lower_half=adc_format != COMPLEX_1X,
        period_s=frame.period_ms.number("period", least=1e-3) / 1e3,
        transmitters=transmitters,
        paired=radar.pair is not None,
        receiver_mask=receiver_mask,
        sweep=sweep,
        antennas=antenna_lines.read_antennas(lines, channels, carrier_hz),
        platform=radar.platform,
        unverified=_why_undecodable(link, layout, receiver_mask, lanes, iq_order),
        is_for_the_demo=lines.optional("guiMonitor") is not None,
        duty=duty,
    )


def _channels(transmitters: tuple[int, ...], receiver_mask: int) -> list[Channel]:
    return [(tx, rx) for tx in transmitters for rx in antennas_in(receiver_mask)]


def _chirps_of_a_loop(radar: Description) -> list[Chirps]:
    defined: dict[int, Chirps] = {}
    for chirp in radar.chirps:
        defined |= dict.fromkeys(chirp_indices(chirp), chirp)
    if missing := [index for index in chirp_indices(radar.frame) if index not in defined]:
        raise radar.frame.last.error(f"uses chirp {missing[0]}, which is not defined")
    chirps = [defined[index] for index in chirp_indices(radar.frame)]
    for offset in (each for chirp in chirps for each in chirp.offsets):
        if offset.number("offset"):
            raise offset.error("varies the frequency, slope or timing: the four offsets must be 0")
    return chirps


def _ramp_of(radar: Description, chirps: list[Chirps]) -> Ramp:
    ramps = {ramp.id.whole("id", range(4)): ramp for ramp in radar.ramps}
    wanted = chirps[0].ramp_id.whole("profile", range(4))
    for chirp in chirps:
        chirp.ramp_id.whole("profile (a frame must keep to one)", range(wanted, wanted + 1))
    if wanted not in ramps:
        raise chirps[0].ramp_id.error(f"uses profile {wanted}, which is not defined")
    return ramps[wanted]


def _sweep_of(radar: Description, ramp: Ramp, sampling_us: float) -> Sweep:
    step_mhz_per_us = SLOPE_STEPS * (STEP_60_GHZ if ramp.is_60_ghz else STEP_77_GHZ)
    slope_steps = ramp.slope_mhz_per_us.number("slope", least=step_mhz_per_us) / step_mhz_per_us
    adc_start_us = ramp.adc_start_us.number("ADC start time", least=0)
    return Sweep(
        start_ghz=ramp.start_ghz.number("start frequency", least=1),
        slope_mhz_per_us=radar.slope_rounding(slope_steps) * step_mhz_per_us,
        idle_us=ramp.idle_us.number("idle time", least=0),
        ramp_us=ramp.end_us.number("ramp time", least=1),
        sampled_from_us=adc_start_us,
        sampled_until_us=adc_start_us + sampling_us,
    )


def _slot_transmitters(radar: Description, chirps: list[Chirps]) -> tuple[int, ...]:
    sending = [antennas_in(chirp.tx_mask.whole("TX mask", range(1, 16))) for chirp in chirps]
    if radar.phase_code and len(chirps) > 1:
        raise radar.phase_code.error(
            "codes the transmitters' phases from chirp to chirp, as for Doppler division (DDM) or "
            "binary phase modulation: that code is not read"
        )
    if pair := radar.pair:
        coded = [each.number("chirp") for each in (pair.plain, pair.inverted)]
        both = sending[0]
        inverted = [tx for tx in antennas_in(pair.tx_mask) or both[1:] if tx in both]
        in_place = coded == [*chirp_indices(radar.frame)[:2]] and sending[1] == both
        if not (in_place and len(both) == 2 and len(inverted) == 1):
            raise pair.plain.error(
                "turns on binary phase modulation, which is read only where the same two "
                "transmitters send the loop's first two chirps, and one is inverted in the second"
            )
        sending[:2] = [(tx,) for tx in sorted(both, key=inverted.count)]
    elif len(set(sending)) == 1:
        # Transmitters that always send together act as one, so the receivers alone form the array.
        sending = [antennas[:1] for antennas in sending]
    for chirp, antennas in zip(chirps, sending, strict=True):
        if len(antennas) > 1:
            rule = "transmitters must take turns (TDM), be a BPM pair, or all send every chirp"
            raise chirp.tx_mask.error(f"has the TX mask {chirp.tx_mask.text}: {rule}")
    return tuple(tx for (tx,) in sending)


def _loop_time(frame: FrameTiming, sweep: Sweep, slots: int) -> tuple[float, float]:
    """The seconds from one loop to the next, and the share of them that its chirps take."""
    busy_s = slots * frame.accumulated * ((sweep.idle_us + sweep.ramp_us) / 1e6)
    if not frame.burst_us:
        return busy_s, 1.0
    loop_s = frame.burst_us.number("burst period", least=round(busy_s * 1e6, 6)) / 1e6
    return loop_s, busy_s / loop_s


def _why_undecodable(
    link: Link, layout: Layout, receiver_mask: int, lanes: int | None, iq_order: str | None
) -> str | None:
    if reason := link.unknown_words or (link.unknown_lanes if lanes is None else None):
        return reason
    if layout.lanes == 2 and (layout.receivers == 3 or (layout.is_complex and layout.samples % 2)):
        return "the 2-lane layout of 3 receivers, or of an odd number of samples, is not known"
    if layout.lanes == 4 and receiver_mask != 2**layout.receivers - 1:
        return f"it is not known which of 4 lanes carry the RX mask {receiver_mask}"
    if layout.lanes == 4 and layout.is_complex and link.q_first and iq_order is None:
        return 'the sample swap on 4 lanes is not known: set frontend.iq_order to "iq" or "qi"'
    return None
