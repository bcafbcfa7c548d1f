"""What a TI profile says of the frames: their layout, their scales, and the virtual array."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from thetamle.core.arrays import MAX_CHANNELS
from thetamle.core.checks import require
from thetamle.core.frontend.scales import LIGHT_MPS, Scales
from thetamle.core.frontend.slow_time import SlowTimeCode
from thetamle.daemon.parsing.text import ConfigError, read_lines
from thetamle.daemon.ti import antenna_lines, dialects
from thetamle.daemon.ti.adc_layout import Layout
from thetamle.daemon.ti.boards import CASCADE_PLATFORM, Channel, has_four_lanes
from thetamle.daemon.ti.commands import Commands
from thetamle.daemon.ti.dialects.description import COMPLEX_1X, REAL, Link, antennas_in
from thetamle.daemon.ti.subframes import Subframe, Sweep, subframes_of
from thetamle.daemon.ti.transmitters import code_of

_MAX_FRAME_BYTES = 2**28
_MOST_LISTED = 4


@dataclass(frozen=True)
class Profile:
    """One subframe of the radar's frame, which is most often the only one."""

    path: Path
    layout: Layout
    scales: Scales
    lower_half: bool  # whether only the lower half of the range FFT holds ranges
    period_s: float  # of the whole frame
    chirping_us: float  # the part of that period that the chirps of all subframes take
    code: SlowTimeCode
    transmitters: tuple[int, ...]  # the transmitter of each column of the code, counted from 1
    senders: int  # how many transmitters are on
    receiver_mask: int
    sweep: Sweep
    antennas: antenna_lines.AntennaLines
    platform: str
    unverified: str | None  # why the capture card's words cannot be decoded, if they cannot
    is_for_the_demo: bool  # other firmware has no guiMonitor line, and limits of its own
    subframe: int = 0
    subframes: tuple[str, ...] = ()  # each of the frame's, in words
    subframe_shapes: tuple[tuple[int, int, int], ...] = ()

    @property
    def carrier_hz(self) -> float:
        return self.sweep.carrier_hz

    @property
    def is_cascade(self) -> bool:
        return self.platform == CASCADE_PLATFORM

    @property
    def choice_of_subframe(self) -> str | None:
        """What is read and what is skipped, if the frame has several subframes."""
        others = {n: each for n, each in enumerate(self.subframes) if n != self.subframe}
        if not others:
            return None
        used = f"subframe {self.subframe} is used, with {self.subframes[self.subframe]}"
        return f"{used}; frontend.subframe picks another. The frame also holds {_listed(others)}"

    @property
    def sends_alike(self) -> bool:
        """Whether several transmitters send the same on every chirp, and so act as one."""
        return self.senders > 1 and len(set(self.transmitters)) == 1

    def require_decodable(self) -> Layout:
        if self.unverified:
            raise ConfigError(f"{self.path}: {self.unverified}")
        return self.layout

    @property
    def channels(self) -> list[Channel]:
        return _channels(self.transmitters, self.receiver_mask)

    @property
    def every_channel(self) -> tuple[int, ...]:
        return tuple(range(len(self.channels)))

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
                f"{receivers} × the transmitter's place in the loop + receiver"
            )
        slots = [self.transmitters.index(each) for each in row]
        return tuple(slot * receivers + rx for slot in slots for rx in range(receivers))


def read_profile(
    path: Path, lanes: int | None = None, iq_order: str | None = None, subframe: int = 0
) -> Profile:
    """Read any dialect. `lanes` and `iq_order` override the file. Raises ConfigError."""
    frame = _Frame(path, read_lines(path), lanes, iq_order)
    rule = f"{path} has only {_listed(dict(enumerate(frame.summaries)))}"
    require(0 <= subframe < len(frame.summaries), "frontend.subframe", subframe, rule)
    return frame.profile(subframe)


def every_subframe(
    path: Path, texts: list[str], lanes: int | None = None, iq_order: str | None = None
) -> list[Profile]:
    """Like `read_profile`, but from the given lines, which may differ from those in the file."""
    frame = _Frame(path, texts, lanes, iq_order)
    return [frame.profile(each) for each in range(len(frame.summaries))]


class _Frame:
    """A file's whole frame. A subframe's code is checked only if that subframe is asked for."""

    def __init__(self, path: Path, texts: list[str], lanes: int | None, iq_order: str | None):
        self._path, self._lanes, self._iq_order = path, lanes, iq_order
        self._radar = radar = dialects.describe(path, texts, lanes)
        own_mask = radar.adc.rx_mask.whole("RX mask", range(1, 16))
        self._receiver_mask = sum(own_mask << 4 * chip for chip in range(1 + len(radar.slaves)))
        self._format = radar.adc.format.whole("format", range(3))
        self._subframes = subframes_of(radar, self._receiver_mask.bit_count())
        self.summaries = tuple(_summary(each, self._format) for each in self._subframes)

    def profile(self, subframe: int) -> Profile:
        radar, chosen, receiver_mask = self._radar, self._subframes[subframe], self._receiver_mask
        layouts, sweep = [self._layout_of(each) for each in self._subframes], chosen.chirps[0].sweep
        layout = self._within_limits(layouts[subframe])
        code, transmitters = code_of(chosen)
        lines = radar.antenna_lines or Commands(self._path, ())
        channels, is_coded = _channels(transmitters, receiver_mask), not code.takes_turns
        return Profile(
            path=self._path,
            layout=layout,
            scales=_scales(chosen),
            lower_half=self._format != COMPLEX_1X,
            period_s=sum(each.period_ms.number("period", 1e-3) for each in radar.frames) / 1e3,
            chirping_us=sum(each.chirping_us for each in self._subframes),
            code=code,
            transmitters=transmitters,
            senders=int(np.any([each.weights for each in chosen.chirps], axis=0).sum()),
            receiver_mask=receiver_mask,
            sweep=sweep,
            antennas=antenna_lines.read_antennas(lines, channels, sweep.carrier_hz, is_coded),
            platform=radar.platform,
            unverified=_why_undecodable(
                radar.link, layout, receiver_mask, self._lanes, self._iq_order
            ),
            is_for_the_demo=lines.optional("guiMonitor") is not None,
            subframe=subframe,
            subframes=self.summaries,
            subframe_shapes=tuple(each.shape for each in layouts),
        )

    def _layout_of(self, subframe: Subframe) -> Layout:
        radar = self._radar
        return Layout(
            loops=subframe.loops,
            slots=len(subframe.chirps),
            receivers=self._receiver_mask.bit_count(),
            samples=subframe.chirps[0].sweep.samples,
            lanes=self._lanes or radar.link.lanes,
            bits=12 + 2 * radar.adc.bits_code.whole("bit depth", range(3)),
            is_complex=self._format != REAL,
            q_first=radar.link.q_first if self._iq_order is None else self._iq_order == "qi",
            placement=subframe.placement,
        )

    def _within_limits(self, layout: Layout) -> Layout:
        if layout.shape[-1] > MAX_CHANNELS or layout.frame_bytes > _MAX_FRAME_BYTES:
            raise self._radar.frames[0].loops.error(
                f"makes frames of {list(layout.shape)}: they must have 1 to {MAX_CHANNELS} "
                f"channels, and at most {_MAX_FRAME_BYTES} bytes. A loop that repeats itself is "
                "cut short only if its repeats are evenly spaced"
            )
        return layout


def _channels(transmitters: tuple[int, ...], receiver_mask: int) -> list[Channel]:
    return [(tx, rx) for tx in transmitters for rx in antennas_in(receiver_mask)]


def _scales(subframe: Subframe) -> Scales:
    sweep = subframe.chirps[0].sweep
    slope_hz_per_s = 1e12 * sweep.slope_mhz_per_us
    return Scales(
        range_span_m=LIGHT_MPS * sweep.rate_hz / (2 * slope_hz_per_s),
        velocity_span_mps=LIGHT_MPS / sweep.carrier_hz / (2 * subframe.loop_s),
        doppler_coupling_s=sweep.carrier_hz / slope_hz_per_s,
    )


def _summary(subframe: Subframe, adc_format: int) -> str:
    scales, sweep = _scales(subframe), subframe.chirps[0].sweep
    reach_m = (scales.range_span_m or 0) / (1 if adc_format == COMPLEX_1X else 2)
    return (
        f"{subframe.loops} loop(s) of {len(subframe.chirps)} chirp(s) of profile {sweep.ramp_id}, "
        f"to {reach_m:.3g} m and ±{(scales.velocity_span_mps or 0) / 2:.3g} m/s before unfolding"
    )


def _listed(summaries: dict[int, str]) -> str:
    listed = [f"subframe {number} ({text})" for number, text in summaries.items()]
    more = f", and {len(listed) - _MOST_LISTED} more" if listed[_MOST_LISTED:] else ""
    return ", ".join(listed[:_MOST_LISTED]) + more


def _why_undecodable(
    link: Link, layout: Layout, receiver_mask: int, lanes: int | None, iq_order: str | None
) -> str | None:
    if reason := link.unknown_words or (link.unknown_lanes if lanes is None else None):
        return reason
    lengths = np.array([layout.samples, *np.hstack(layout.placement or [0])])
    if layout.lanes == 2 and (layout.receivers == 3 or (layout.is_complex and any(lengths % 2))):
        return "the 2-lane layout of 3 receivers, or of an odd number of samples, is not known"
    if layout.lanes == 4 and receiver_mask != 2**layout.receivers - 1:
        return f"it is not known which of 4 lanes carry the RX mask {receiver_mask}"
    if layout.lanes == 4 and layout.is_complex and link.q_first and iq_order is None:
        return 'the sample swap on 4 lanes is not known: set frontend.iq_order to "iq" or "qi"'
    return None
