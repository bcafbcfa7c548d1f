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
    CHIRP_INDICES,
    REAL,
    SHIFTER_STEPS,
    Adc,
    Chirps,
    Description,
    FrameTiming,
    Link,
    Phases,
    Ramp,
    SubframeSettings,
    advanced_frame,
    antennas_in,
    by_index,
    chirp_indices,
)

_STRICT = (
    *("channelCfg", "adcCfg", "adcbufCfg", "profileCfg", "chirpCfg", "frameCfg"),
    *("dfeDataOutputMode", "lvdsStreamCfg", "bpmCfg", "bpmCfgAdvanced"),
    *antenna_lines.NAMES,
)
_LENIENT = "advFrameCfg", "subFrameCfg", "guiMonitor"
_DOPPLER_DIVISION = "ddmPhaseShiftAntOrder", antenna_lines.DIVIDED_GAINS
_NAMES = {
    name.lower(): name for name in (*_STRICT, *_LENIENT, *_DOPPLER_DIVISION, *low_power.NAMES)
}
_PLATFORM = re.compile(r"\s*%\s*Platform\s*:\s*(\S+)", re.IGNORECASE)
_PLAIN, _ADVANCED = 1, 3
_OFFSET_UNITS = 1e-9, 1e-3, 1.0, 1.0  # they are in Hz, kHz/µs, µs and µs
_USUAL_BAND_ORDER = 0, 2, 3, 1  # the AWR2944's demo, before it had a command for that
_BANDS = {2: 3, 3: 4, 4: 6}  # by the number of transmitters


def describe(path: Path, lines: list[str]) -> Description:
    commands = Commands(path, _commands(path, lines))
    if commands.optional("chirpComnCfg") and not commands.optional("profileCfg"):
        return low_power.describe(commands)
    platform = next((found[1] for found in map(_PLATFORM.match, lines[::-1]) if found), "")
    channel = commands.required("channelCfg").require_arguments(3, 5)
    channel[3].whole("cascading mode", range(1))
    frames = _frames(commands)
    adc = Adc(channel[1], *commands.required("adcCfg").require_arguments(2).take(1, 2))
    ramps = [each.require_arguments(14) for each in commands.every("profileCfg")]
    chirps = [_chirps(each.require_arguments(8)) for each in commands.every("chirpCfg")]
    is_at_once = any(each.tx_mask.text not in ("0", "1", "2", "4", "8") for each in chirps)
    unread = [each for each in commands.every("bpmCfg") if len(each.arguments) != 4]
    return Description(
        adc,
        [Ramp(*each.take(1, 2, 3, 4, 5, 8, 10, 11)) for each in ramps],
        chirps,
        frames,
        _link(commands, adc, platform, len(frames)),
        platform,
        inversions=list(_inversions(commands, chirps, len(frames))),
        shifts=list(_doppler_division(commands, channel[2], frames)) if is_at_once else (),
        unread_code=Value(f"{unread[0].place}: bpmCfg", "") if unread and is_at_once else None,
        antenna_lines=commands,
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


def _chirps(line: Command) -> Chirps:
    offsets = list(map(Value.times, line.take(4, 5, 6, 7), _OFFSET_UNITS))
    return Chirps(line[1], line[2], line[3], line[8], offsets)


def _frames(commands: Commands) -> list[FrameTiming]:
    mode = commands.optional("dfeDataOutputMode")
    if mode and (kind := mode.require_arguments(1)[1].number("mode")) != _PLAIN:
        advanced = commands.optional("advFrameCfg")
        if kind != _ADVANCED or not advanced:
            rule = "2 is continuous, which has no frames, and 3 needs an advFrameCfg line"
            raise mode.error(f"has {kind:g} as its mode: {rule}")
        commands.required("subFrameCfg")
        subframes = {
            each.require_arguments(10)[1].whole("subframe", range(4)): SubframeSettings(
                *each.take(3, 4, 5, 8, 9, 10)
            )
            for each in commands.every("subFrameCfg")
        }
        count, forced_ramp = advanced.require_arguments(5, 6).take(1, 2)
        return advanced_frame(count, forced_ramp, subframes)
    frame = commands.required("frameCfg").require_arguments(7, 8)
    samples = frame[5] if len(frame.arguments) == 8 else None  # only an AWR2944 has 8 arguments
    return [FrameTiming(frame[1], frame[2], frame[3], frame[-3], samples)]


def _in_force(lines: list[Command], subframes: int) -> list[Command]:
    """Each subframe's last line. A line starts with the number of its subframe, or −1 for all."""
    by_subframe: dict[float, Command] = {}
    for line in lines:
        number = line[1].number("subframe")
        by_subframe |= dict.fromkeys(range(subframes) if number < 0 else [number], line)
    return [by_subframe[each] for each in range(subframes) if each in by_subframe]


def _link(commands: Commands, adc: Adc, platform: str, subframes: int) -> Link:
    swapped, interleaved, unknown_words = False, has_four_lanes(platform), None
    if buffer := commands.optional("adcbufCfg"):
        buffer.require_arguments(4, 5)
        swapped = buffer[-3].whole("sample swap", range(2)) == 1
        interleaved = buffer[-2].whole("channel order", range(2)) == 0
        is_real = adc.format.whole("format", range(3)) == REAL
        if buffer[-4].whole("format", range(2)) != is_real:
            raise buffer.error("and adcCfg disagree on whether the samples are complex")
    lines = [each.require_arguments(4) for each in commands.every("lvdsStreamCfg")]
    streams = _in_force(lines, subframes)
    settings = [[each.number("setting") for each in line.take(2, 3, 4)] for line in streams]
    if lines and settings != [[0, 1, 0]] * subframes:
        unknown_words = (
            "LVDS must carry only ADC data and no headers: use `lvdsStreamCfg -1 0 1 0`, or let "
            "[control] send that"
        )
    return Link(4 if interleaved else 2, swapped, None, unknown_words)


def _inversions(commands: Commands, chirps: list[Chirps], subframes: int) -> Iterator[Phases]:
    """bpmCfg names two chirps of two transmitters, and inverts the later one in its second."""
    for line in commands.every("bpmCfgAdvanced"):
        yield Phases.of_bpm(*line.require_arguments(3).take(1, 2, 3))
    pairs = [each for each in commands.every("bpmCfg") if len(each.arguments) == 4]
    for line in _in_force(pairs, subframes):
        if not line[2].whole("switch", range(2)):
            continue
        masks = {index: each.tx_mask for index, each in by_index(chirps).items()}
        named = (masks.get(each.whole("chirp", CHIRP_INDICES)) for each in line.take(3, 4))
        plain, inverted = (
            antennas_in(each.whole("TX mask", range(16))) if each else () for each in named
        )
        if plain != inverted or len(plain) != 2:
            raise line.error(
                "turns on binary phase modulation, so the same two transmitters must send both of "
                "its chirps. Give any other binary code in bpmCfgAdvanced lines"
            )
        yield Phases.inverting(line[4], inverted[1])


def _doppler_division(
    commands: Commands, tx_mask: Value, frames: list[FrameTiming]
) -> Iterator[Phases]:
    """The phases that the AWR2944's demo sends. Its k-th transmitter's echo is k bands faster."""
    if not (sign := commands.optional(*_DOPPLER_DIVISION)):
        return
    order = list(_USUAL_BAND_ORDER)
    if line := commands.optional(_DOPPLER_DIVISION[0]):
        order = [
            each.whole("antenna", range(4)) for each in line.require_arguments(4).take(1, 2, 3, 4)
        ]
        if len(set(order)) < 4:
            raise line.error("must name each of the antennas 0 to 3 once")
    enabled = [tx for tx in order if tx + 1 in antennas_in(tx_mask.whole("TX mask", range(16)))]
    bands = _BANDS.get(len(enabled), 1)
    for frame in frames:
        if len(indices := chirp_indices(frame)) % bands:
            raise (line or sign).error(
                f"is for Doppler division, in which {len(enabled)} transmitters need a loop of "
                f"{bands} chirps, and this one has {len(indices)}"
            )
        for chirp, index in enumerate(indices):
            shares = {tx: -chirp * band % bands / bands for band, tx in enumerate(enabled)}
            cycles = (round(shares.get(tx, 0) * SHIFTER_STEPS) / SHIFTER_STEPS for tx in range(4))
            yield Phases(frame.first.derive(index), frame.first.derive(index), tuple(cycles))
