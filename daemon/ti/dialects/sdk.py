"""The `.cfg` files of TI's SDKs: a command on each line."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

from thetamle.daemon.ti import antenna_lines
from thetamle.daemon.ti.boards import has_four_lanes
from thetamle.daemon.ti.commands import Command, Commands, Value
from thetamle.daemon.ti.dialects import low_power
from thetamle.daemon.ti.dialects.description import (
    REAL,
    Adc,
    BpmPair,
    Chirps,
    Description,
    FrameTiming,
    Link,
    Ramp,
    Subframes,
)

_STRICT = (
    *("channelCfg", "adcCfg", "adcbufCfg", "profileCfg", "chirpCfg", "frameCfg"),
    *("dfeDataOutputMode", "lvdsStreamCfg", "bpmCfg"),
    *antenna_lines.NAMES,
)
_LENIENT = "advFrameCfg", "subFrameCfg", "guiMonitor"
_DOPPLER_DIVISION = "ddmPhaseShiftAntOrder", "antennaCalibParams"
_NAMES = {
    name.lower(): name for name in (*_STRICT, *_LENIENT, *_DOPPLER_DIVISION, *low_power.NAMES)
}
_PLATFORM = re.compile(r"\s*%\s*Platform\s*:\s*(\S+)", re.IGNORECASE)
_PLAIN, _ADVANCED = 1, 3


def describe(path: Path, lines: list[str]) -> Description:
    commands = Commands(path, _commands(path, lines))
    if commands.optional("chirpComnCfg") and not commands.optional("profileCfg"):
        return low_power.describe(commands)
    platform = next((found[1] for found in map(_PLATFORM.match, lines[::-1]) if found), "")
    channel = commands.required("channelCfg").require_arguments(3, 5)
    channel[3].whole("cascading mode", range(1))
    frame = _frame(commands)
    adc = Adc(channel[1], *commands.required("adcCfg").require_arguments(2).take(1, 2))
    ramps = [each.require_arguments(14) for each in commands.every("profileCfg")]
    chirps = [each.require_arguments(8) for each in commands.every("chirpCfg")]
    return Description(
        adc,
        [Ramp(*each.take(1, 2, 3, 4, 5, 8, 10, 11)) for each in ramps],
        [Chirps(each[1], each[2], each[3], each[8], each.take(4, 5, 6, 7)) for each in chirps],
        frame,
        _link(commands, adc, platform),
        platform,
        _pair(commands),
        _phase_code(commands, chirps),
        commands,
        slope_rounding=math.floor,
    )


def _commands(path: Path, lines: list[str]) -> Iterator[Command]:
    for number, line in enumerate(lines, 1):
        name, *arguments = line.partition("%")[0].split() or [""]
        # Stray punctuation on a name, such as a comma, would make it pass for another command.
        core = re.match(r"\W*(\w*)", name)
        if known_name := _NAMES.get(core[1].lower() if core else ""):
            command = Command(f"{path}, line {number}", known_name, tuple(arguments))
            if name.lower() == known_name.lower():
                yield command
            elif known_name in _STRICT and not name.startswith(("#", "//")):
                raise command.error(f"is written {name!r:.40}: put only spaces between words")


def _frame(commands: Commands) -> FrameTiming:
    mode = commands.optional("dfeDataOutputMode")
    if mode and (kind := mode.require_arguments(1)[1].number("mode")) != _PLAIN:
        advanced = commands.optional("advFrameCfg")
        if kind != _ADVANCED or not advanced:
            rule = "2 is continuous, which has no frames, and 3 needs an advFrameCfg line"
            raise mode.error(f"has {kind:g} as its mode: {rule}")
        commands.required("subFrameCfg")
        subframes = [each.require_arguments(10) for each in commands.every("subFrameCfg")]
        first = min(subframes[::-1], key=lambda each: each[1].number("subframe"))
        whole = advanced.require_arguments(5, 6).take(1, 2)
        return Subframes(*whole, *first.take(3, 4, 5, 8, 9, 10)).as_frame()
    frame = commands.required("frameCfg").require_arguments(7, 8)
    samples = frame[5] if len(frame.arguments) == 8 else None  # only an AWR2944 has 8 arguments
    return FrameTiming(frame[1], frame[2], frame[3], frame[-3], samples)


def _link(commands: Commands, adc: Adc, platform: str) -> Link:
    swapped, interleaved, unknown_words = False, has_four_lanes(platform), None
    if buffer := commands.optional("adcbufCfg"):
        buffer.require_arguments(4, 5)
        swapped = buffer[-3].whole("sample swap", range(2)) == 1
        interleaved = buffer[-2].whole("channel order", range(2)) == 0
        is_real = adc.format.whole("format", range(3)) == REAL
        if buffer[-4].whole("format", range(2)) != is_real:
            raise buffer.error("and adcCfg disagree on whether the samples are complex")
    if stream := commands.optional("lvdsStreamCfg"):
        settings = stream.require_arguments(4).take(2, 3, 4)
        if [each.number("setting") for each in settings] != [0, 1, 0]:
            unknown_words = (
                "LVDS must carry only ADC data and no headers: use `lvdsStreamCfg -1 0 1 0`, or "
                "let [control] send that"
            )
    return Link(4 if interleaved else 2, swapped, None, unknown_words)


def _pair(commands: Commands) -> BpmPair | None:
    bpm = commands.optional("bpmCfg")
    if bpm and len(bpm.arguments) == 4 and bpm[2].whole("switch", range(2)):
        return BpmPair(bpm[3], bpm[4])
    return None


def _phase_code(commands: Commands, chirps: list[Command]) -> Value | None:
    """Find a command which shows that the firmware phase-codes simultaneous transmitters."""
    signs = commands.every(*_DOPPLER_DIVISION)
    signs += [each for each in commands.every("bpmCfg") if len(each.arguments) != 4]
    at_once = any(each[8].text not in ("0", "1", "2", "4", "8") for each in chirps)
    return Value(f"{signs[0].place}: {signs[0].name}", "") if signs and at_once else None
