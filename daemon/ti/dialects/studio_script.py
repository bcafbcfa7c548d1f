"""mmWave Studio's Lua scripts, read through the calls that they make to `ar1`."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from thetamle.daemon.ti.boards import has_four_lanes
from thetamle.daemon.ti.commands import Command, Commands, Value
from thetamle.daemon.ti.dialects import lua, studio
from thetamle.daemon.ti.dialects.description import (
    Adc,
    Chirps,
    Description,
    FrameTiming,
    Link,
    Phases,
    Ramp,
)

_FRAMES = "FrameConfig", "AdvanceFrameConfig"
_WAVEFORM = "ChanNAdcConfig", "ProfileConfig", "ChirpConfig", *_FRAMES
_CHIP = "SelectChipVersion", "deviceVariantSelection"
_SHIFTERS = "SetPerChirpPhaseShifterConfig"
_OFFSET_UNITS = 1e-3, 1.0, 1.0, 1.0  # they are in MHz, MHz/µs, µs and µs
_LINK = "DataPathConfig", "LVDSLaneConfig", "CaptureCardConfig_Mode"
# A call replaces an earlier one of its name only if this many leading arguments are the same.
_KEYS = {"ProfileConfig": 1, "ChirpConfig": 2, **dict.fromkeys(_CHIP, 1)}
_PART = "partId"  # the variable in which TI's example scripts keep the chip that they detect
_PARTS = 1243.0, 1443.0, 1642.0, 1843.0, 2243.0, 6843.0
_STEPS_OF_A_CALL = 8  # to describe it, in each capture for which it is in force

_T = TypeVar("_T")


def describe(path: Path, lines: list[str], lanes: int | None) -> Description:
    """Describe the radar. Every course through the script must capture with the same chirps."""
    script, captures = lua.Script(path, "\n".join(lines)), []
    for course in script.courses({_PART: _PARTS}):
        for held in _in_force(course.calls):
            script.spend(script.root, _STEPS_OF_A_CALL * len(held))
            studio.require_plain_chirps(calls := Commands(path, held))
            captures.append((calls, _platform(calls, course.constants.get(_PART, ""))))
    # Prefer courses that finish the set-up, and whose detected chip agrees with the script.
    captures = _preferring(captures, lambda each: _is_complete(each[0]))
    captures = _preferring(captures, lambda each: each[1] is not None)
    radars = [_described(calls, platform or "") for calls, platform in captures]
    radars = _preferring(radars, lambda each: each.ramps[-1].is_60_ghz or "68" not in each.platform)
    radars = _preferring(radars, lambda each: not each.link.unknown_lanes)
    radars = _preferring(radars, lambda each: each.link.lanes == lanes)

    first, waveform = radars[0], _waveform(radars[0])
    for other in map(_waveform, radars):
        for key, value in (other | waveform).items():
            if (key in other) != (key in waveform):
                raise value.error(
                    "holds for only some of the captures that the script may make, as with another "
                    "partId: give the capture's _LogFile.txt, or keep only the calls that ran"
                )
    link, platforms = first.link, {each.platform for each in radars}
    if len({each.link._replace(lanes=0, unknown_lanes=None) for each in radars}) > 1:
        link = link._replace(unknown_words="its I/Q order or data path differs between captures")
    if any(each.link.lanes != link.lanes for each in radars):
        reason = "its lanes depend on the chip: set frontend.lanes"
        link = link._replace(lanes=2, unknown_lanes=reason)
    # Only a 16xx has a different azimuth row, so the other platforms need not be told apart.
    is_ambiguous = len(platforms) > 1 and "xWR16xx" in platforms
    return replace(first, link=link, platform="" if is_ambiguous else max(platforms))


def _preferring(options: list[_T], is_likely: Callable[[_T], bool]) -> list[_T]:
    return list(filter(is_likely, options)) or options


def _in_force(calls: list[Command]) -> Iterator[list[Command]]:
    """Yield the calls that are in force at each start of the radar, and at the script's end."""
    held: dict[tuple[str, ...], Command] = {}
    changed = True
    for call in calls:
        name = call.name
        if name == "StartFrame" and changed:
            changed = False
            yield list(held.values())
        elif name in (*_WAVEFORM, *_CHIP, *_LINK, "DownloadBSSFw") or studio.is_mode(name):
            count = 2 if studio.is_mode(name) else _KEYS.get(name, 0)
            key = (_FRAMES[0] if name in _FRAMES else name, *call.arguments[:count])
            changed |= held.pop(key, None) != call
            held[key] = call
    if changed:
        yield list(held.values())


def _is_complete(calls: Commands) -> bool:
    return all(map(calls.optional, _WAVEFORM[:3])) and bool(calls.optional(*_FRAMES))


def _waveform(radar: Description) -> dict[tuple[str, ...], Value]:
    """Map the values that shape the waveform to their place. Gains and frame counts are omitted."""
    code = [radar.unread_code] if radar.unread_code else []
    calls: list[Sequence[Value]] = [radar.adc, *radar.ramps, code]
    calls += [
        (each.first, each.last, each.ramp_id, each.tx_mask, *each.offsets) for each in radar.chirps
    ]
    calls += [(first, last, *map(first.derive, cycles)) for first, last, cycles in radar.shifts]
    calls += [(each.first, each.last, each.loops, each.period_ms) for each in radar.frames]
    return {tuple(each.text for each in values): values[0] for values in calls if values}


def _platform(calls: Commands, part: str) -> str | None:
    """Name the platform, or return None if this course's chip is not the one that is selected."""
    chips = [text for call in calls.every(*_CHIP) for text in call.arguments[:1]]
    named, found = studio.platform_of(chips), studio.platform_of([part])
    if named and found and named != found:
        same_lanes = has_four_lanes(named) == has_four_lanes(found)
        return found if same_lanes and set(chips) <= set(studio.FAMILY_NAMES) else None
    # Scripts are copied with the wrong chip's name left in, but the wrong firmware would not boot.
    paths = " ".join(text for call in calls.every("DownloadBSSFw") for text in call.arguments)
    return studio.platform_of(re.findall(r"wr(\d\dxx)_radarss", paths.lower())) or named or found


def _described(calls: Commands, platform: str) -> Description:
    channel = calls.required("ChanNAdcConfig").require_arguments(10, 11)
    tx_mask = _mask(channel, range(1, len(channel.arguments) - 6))
    rx_mask = _mask(channel, range(-7, -3))
    swap = channel[-1].whole("I/Q swap", range(2**32))
    channel[-1].derive(swap >> 16).whole("cascading mode", range(1))
    calls.required("ProfileConfig")
    ramps = [_ramp(each) for each in calls.every("ProfileConfig")]
    platform = studio.corrected(platform, tx_mask, ramps[-1].is_60_ghz)
    return Description(
        Adc(channel[1].derive(rx_mask), channel[-3], _low_bits(channel[-2], 16, "format")),
        ramps,
        [_chirps(each) for each in calls.every("ChirpConfig")],
        _frames(calls.required(*_FRAMES)),
        _link(calls, platform, rx_mask, q_first=bool(swap)),
        platform,
        shifts=[_shifts(each) for each in calls.every(_SHIFTERS)],
        unread_code=studio.unread_code(each for each in calls if each.name != _SHIFTERS),
    )


def _low_bits(value: Value, bits: int, meaning: str) -> Value:
    """Later versions of Studio pack more settings into an argument's upper bits."""
    return value.derive(value.whole(meaning, range(2**32)) % 2**bits)


def _mask(call: Command, positions: range) -> int:
    switches = (_low_bits(each, 16, "switch") for each in call.take(*positions))
    return sum(each.whole("switch", range(2)) << bit for bit, each in enumerate(switches))


def _ramp(call: Command) -> Ramp:
    """A fourth transmitter adds a back-off and a phase before the slope."""
    slope = 12 if len(call.require_arguments(18, 20, 23).arguments) == 18 else 14
    return Ramp(*call.take(1, 2, 3, 4, 5, slope, slope + 2, slope + 3))


def _chirps(call: Command) -> Chirps:
    tx_mask = _mask(call.require_arguments(10, 11), range(8, len(call.arguments) + 1))
    offsets = list(map(Value.times, call.take(4, 5, 6, 7), _OFFSET_UNITS))
    return Chirps(call[1], call[2], call[3], call[8].derive(tx_mask), offsets)


def _shifts(call: Command) -> Phases:
    first, last, *steps = call.take(*range(1, len(call.require_arguments(5, 6).arguments) + 1))
    return Phases.of_shifters(first, last, steps)


def _frames(call: Command) -> list[FrameTiming]:
    if call.name != "FrameConfig":
        return studio.advanced_frame(call)
    call.require_arguments(6, 7, 8, 9)
    return [FrameTiming(call[1], call[2], call[4], call[5])]


def _link(calls: Commands, platform: str, rx_mask: int, q_first: bool) -> Link:
    route, lanes, card = map(calls.optional, _LINK)
    lane_mask, only_samples = None, True
    if lanes:
        lane_mask = _mask(lanes.require_arguments(8, 9), range(2, 6))
    elif card:
        lane_mask = (0b1111, 0b11)[card.require_arguments(6)[2].whole("lanes", range(1, 3)) - 1]
    if route:
        packets = (_low_bits(each, 8, "format") for each in route.require_arguments(3).take(2, 3))
        # Scripts for the first versions of Studio have 0 for samples alone.
        only_samples = [each.number("format") for each in packets] in ([1, 0], [0, 0])
    return studio.link(platform, rx_mask, lane_mask, None, q_first, only_samples)
