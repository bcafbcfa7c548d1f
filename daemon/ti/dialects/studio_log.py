"""mmWave Studio's NAME_LogFile.txt: a session's calls to the chip, in the chip's own units."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from thetamle.daemon.ti.commands import Command, Commands, Value
from thetamle.daemon.ti.dialects import studio
from thetamle.daemon.ti.dialects.description import (
    SLOPE_STEPS,
    STEP_60_GHZ,
    STEP_77_GHZ,
    Adc,
    Chirps,
    Description,
    FrameTiming,
    Ramp,
)

_MIN_VALUES = {
    "select_chip_version": 1,
    "ChannelConfig": 2,
    "AdcOutConfig": 2,
    "DataFmtConfig": 5,
    "DataPathConfig": 3,
    "LaneConfig": 1,
    "ProfileConfig": 14,
    "ChirpConfig": 8,
    "FrameConfig": 6,
    "AdvancedFrameConfig": 11,
}
_NAMES = {name.lower(): name for name in _MIN_VALUES}
_TIME = re.compile(r"\d\d-[^\s,]{3,9}-\d{4}\s+\d\d?:\d\d:\d\d\s*:")  # entries may share a line
_ENTRY = re.compile(r"API\s*:\s*(\w+)(.*)", re.IGNORECASE)
_CHIRP_TICK_US = 0.01


def describe(path: Path, lines: list[str]) -> Description:
    calls = Commands(path, _accepted(path, lines))
    # Only the modes set after the last ProfileConfig count, since it replaces earlier ones.
    later = itertools.takewhile(lambda call: call.name != "ProfileConfig", [*calls][::-1])
    studio.require_plain_chirps(later)

    channel, adc = calls.required("ChannelConfig"), calls.required("AdcOutConfig")
    platform = studio.platform_of(each[1].text for each in calls.every("select_chip_version")[-1:])
    is_60_ghz = _is_60_ghz(calls.required("ProfileConfig"), platform)
    platform = studio.corrected(platform, channel[1].whole("TX mask", range(16)), is_60_ghz)
    form, route, lanes = map(calls.optional, ("DataFmtConfig", "DataPathConfig", "LaneConfig"))
    link = studio.link(
        platform,
        rx_mask=channel[2].whole("RX mask", range(1, 16)),
        lane_mask=lanes[1].whole("lane mask", range(16)) if lanes else None,
        interleaved=form[5].whole("channel order", range(2)) == 0 if form else None,
        q_first=form[4].whole("I/Q swap", range(2)) == 1 if form else False,
        only_samples=not route or [each.number("format") for each in route.take(2, 3)] == [1, 0],
    )
    step_ghz = STEP_60_GHZ if is_60_ghz else STEP_77_GHZ
    return Description(
        Adc(channel[2], adc[1], adc[2]),
        [_ramp(each, step_ghz) for each in calls.every("ProfileConfig")],
        [_chirps(each, step_ghz) for each in calls.every("ChirpConfig")],
        _frames(calls.required("FrameConfig", "AdvancedFrameConfig")),
        link,
        platform,
        unread_code=studio.unread_code(calls),
    )


def _accepted(path: Path, lines: list[str]) -> Iterator[Command]:
    """Yield the calls that the chip accepted, without their last value, which is the status."""
    copy: tuple[str, ...] = ()
    for number, line in enumerate(lines, 1):
        for entry in filter(None, map(_ENTRY.search, _TIME.split(line))):
            name = _NAMES.get(entry[1].lower(), entry[1])
            if name not in _MIN_VALUES and not studio.is_mode(name):
                continue
            values = tuple(each.strip() for each in re.findall(r"[^,]+", entry[2]) if each.strip())
            call = Command(f"{path}, line {number}", name, values)
            if len(values) <= (least := _MIN_VALUES.get(name, 0)):
                raise call.error(f"has {len(values)} values: must have {least}, and a status")
            # Studio logs each plain frame again as an advanced frame of one subframe. Skip that.
            is_copy = name == "AdvancedFrameConfig" and (values[0], *values[5:7]) == copy
            copy = ("1", *values[3:5]) if name == "FrameConfig" else ()
            if call[-1].number("status") == 0 and not is_copy:
                yield Command(call.place, name, values[:-1])


def _is_60_ghz(ramp: Command, platform: str) -> bool:
    """Tell the band. The code's step depends on the chip, so 60 GHz and 80 GHz share a code."""
    if platform in ("xWR64xx", "xWR68xx"):
        return True
    as_77_ghz = _ramp(ramp, STEP_77_GHZ)
    start_ghz = as_77_ghz.start_ghz.number("start frequency")
    slope_mhz_per_us = as_77_ghz.slope_mhz_per_us.number("slope")
    sweep_ghz = slope_mhz_per_us * as_77_ghz.end_us.number("ramp time") / 1e3
    if start_ghz < 79.99:
        return False
    if start_ghz + sweep_ghz > 81.1:
        return True
    if not platform:
        either = f"{start_ghz:.2f} or {0.75 * start_ghz:.2f} GHz"
        raise ramp.error(f"starts at {either}, and no select_chip_version line says which")
    return False


def _ramp(call: Command, step_ghz: float) -> Ramp:
    times_us = [each.times(_CHIRP_TICK_US) for each in call.take(3, 4, 5)]
    start, slope = call[2].times(step_ghz), call[8].times(SLOPE_STEPS * step_ghz)
    return Ramp._make([call[1], start, *times_us, slope, call[10], call[11]])


def _chirps(call: Command, step_ghz: float) -> Chirps:
    units = step_ghz, SLOPE_STEPS * step_ghz, _CHIRP_TICK_US, _CHIRP_TICK_US
    offsets = list(map(Value.times, call.take(4, 5, 6, 7), units))
    return Chirps(call[1], call[2], call[3], call[8], offsets)


def _frames(call: Command) -> list[FrameTiming]:
    if call.name != "FrameConfig":
        return studio.advanced_frame(call)
    return [FrameTiming(call[1], call[2], call[4], call[5].times(studio.FRAME_TICK_MS))]
