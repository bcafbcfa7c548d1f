"""mmWave Studio's NAME.mmwave.json."""

import json
import re
from dataclasses import dataclass, replace
from pathlib import Path

from thetamle.daemon.parsing.text import ConfigError
from thetamle.daemon.ti.boards import CASCADE_PLATFORM
from thetamle.daemon.ti.commands import Value
from thetamle.daemon.ti.dialects import studio
from thetamle.daemon.ti.dialects.description import (
    CASCADE_CHIPS,
    Adc,
    Chirps,
    Description,
    FrameTiming,
    Link,
    Phases,
    Ramp,
    SubframeSettings,
    advanced_frame,
)

_MAX_DEPTH = 32
_STRING_OR_BRACKET = re.compile(r'"(?:[^"\\\n]|\\.)*+"?|[][{}]')
_RAMP = (
    *("profileId", "startFreqConst_GHz", "idleTimeConst_usec", "adcStartTimeConst_usec"),
    *("rampEndTime_usec", "freqSlopeConst_MHz_usec", "numAdcSamples", "digOutSampleRate"),
)
_OFFSETS = "startFreqVar_MHz", "freqSlopeVar_KHz_usec", "idleTimeVar_usec", "adcStartTimeVar_usec"
_OFFSET_UNITS = 1e-3, 1e-3, 1.0, 1.0
_SUBFRAME = (
    *("chirpStartIdx", "numOfChirps", "numLoops"),
    *("numOfBurst", "numOfBurstLoops", "subFramePeriodicity_msec"),
)
_SPAN = "chirpStartIdx", "chirpEndIdx"
_OWN_FILES = "a cascade records to files of its own, and has no live input"


@dataclass(frozen=True)
class _Node:
    """A part of the document. Errors give its keys and no line, as many files are one line."""

    path: Path
    keys: str
    content: object

    def get(self, key: str) -> "_Node | None":
        found = self.content.get(key) if isinstance(self.content, dict) else None
        return None if found is None else _Node(self.path, f"{self.keys}.{key}".lstrip("."), found)

    def __getitem__(self, key: str) -> "_Node":
        if (found := self.get(key)) is None:
            where = f"{self.path}: {self.keys}" if self.keys else self.path
            raise ConfigError(f"{where} has no {key}: is it mmWave Studio's whole .mmwave.json?")
        return found

    def listed(self, key: str, wrapper: str = "") -> list["_Node"]:
        if (found := self.get(key)) is None:
            return []
        if not isinstance(found.content, list):
            raise found.value.error("must be a list")
        items = (_Node(self.path, f"{found.keys}[{n}]", v) for n, v in enumerate(found.content))
        return [each[wrapper] if wrapper else each for each in items]

    @property
    def value(self) -> Value:
        text = str(self.content).strip()
        is_mask = re.fullmatch("0x[0-9a-f]{1,8}", text, re.IGNORECASE)
        return Value(f"{self.path}: {self.keys}", str(int(text, 16)) if is_mask else text)

    def take(self, *keys: str) -> list[Value]:
        return [self[key].value for key in keys]


def describe(path: Path, lines: list[str]) -> Description:
    root = _Node(path, "", _parsed(path, "\n".join(lines)))
    where, devices = root["mmWaveDevices"].value, root.listed("mmWaveDevices")
    if len(devices) == 1:
        radio = _Node(path, "rfConfig", devices[0]["rfConfig"].content)
        if cascading := radio["rlChanCfg_t"].get("cascading"):
            cascading.value.whole("cascading mode, with only one chip", range(1))
        return _chip(radio, devices[0].get("rawDataCaptureConfig"))
    if len(devices) != CASCADE_CHIPS:
        raise where.error(f"has {len(devices)} chips: one is read, or the four of TI's cascade")
    if all(each.get("mmWaveDeviceId") for each in devices):
        devices.sort(key=lambda each: each["mmWaveDeviceId"].value.number("chip's number"))
    master, *slaves = chips = [_chip(each["rfConfig"], None) for each in devices]
    for chip in chips:
        chip.adc.rx_mask.whole("RX mask in a cascade", range(15, 16))
    link = Link(lanes=4, unknown_words=_OWN_FILES)
    return replace(master, link=link, platform=CASCADE_PLATFORM, slaves=slaves)


def _chip(radio: _Node, capture: _Node | None) -> Description:
    channel, frames = radio["rlChanCfg_t"], _frames(radio)
    adc = Adc(
        channel["rxChannelEn"].value,
        *radio["rlAdcOutCfg_t"]["fmt"].take("b2AdcBits", "b2AdcOutFmt"),
    )
    ramps = [Ramp(*each.take(*_RAMP)) for each in radio.listed("rlProfiles", "rlProfileCfg_t")]
    chirps = [_chirps(each) for each in radio.listed("rlChirps", "rlChirpCfg_t")]
    is_60_ghz = any(each.is_60_ghz for each in ramps[:1])
    tx_mask = channel["txChannelEn"].value.whole("TX mask", range(16))
    platform = studio.corrected("", tx_mask, is_60_ghz)
    link = _link(capture, platform, adc)
    if link.lanes == 2 and not platform:
        platform = studio.corrected("" if link.unknown_lanes else "xWR16xx", tx_mask, False)
    modulators = radio.listed("rlBpmChirps", "rlBpmChirpCfg_t")
    inversions = [Phases.of_bpm(*each.take(*_SPAN, "constBpmVal")) for each in modulators]
    shifts = [_shifts(each) for each in radio.listed("rlRfPhaseShiftCfgs", "rlRfPhaseShiftCfg_t")]
    return Description(adc, ramps, chirps, frames, link, platform, inversions, shifts)


def _chirps(node: _Node) -> Chirps:
    offsets = list(map(Value.times, node.take(*_OFFSETS), _OFFSET_UNITS))
    return Chirps._make([*node.take(*_SPAN, "profileId", "txEnable"), offsets])


def _shifts(node: _Node) -> Phases:
    first, last = node.take(*_SPAN)
    given = (node.get(f"tx{tx}PhaseShift") for tx in range(4))
    return Phases.of_shifters(
        first, last, [each.value if each else first.derive(0) for each in given]
    )


def _parsed(path: Path, text: str) -> object:
    depth = 0
    for token in _STRING_OR_BRACKET.finditer(text):
        depth += (token[0] in "[{") - (token[0] in "]}")
        if depth > _MAX_DEPTH:
            raise ConfigError(f"{path} is nested over {_MAX_DEPTH} deep")
    try:
        # Keep numbers as text, so that even very long ones are checked as in the other forms.
        return json.loads(re.sub(r"[^\S\n]", " ", text), parse_int=str, parse_float=str)
    except json.JSONDecodeError as error:
        raise ConfigError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}") from None


def _frames(radio: _Node) -> list[FrameTiming]:
    kind = radio["waveformType"].value
    if kind.text in ("legacyFrameChirp", "singleFrameChirp"):
        frame = radio["rlFrameCfg_t"]
        first, last, loops, period_ms = frame.take(*_SPAN, "numLoops", "framePeriodicity_msec")
        return [FrameTiming(first, last, loops, period_ms)]
    if kind.text != "advancedFrameChirp":
        raise kind.error(f"is {kind.text!r:.40}: continuous waves and advanced chirps are not read")
    sequence = radio["rlAdvFrameCfg_t"]["frameSeq"]
    count, forced_ramp = sequence.take("numOfSubFrames", "forceProfile")
    listed = sequence.listed("subFrameCfg", "rlSubFrameCfg_t")[: int(count.number("count", 1))]
    subframes = {n: SubframeSettings(*each.take(*_SUBFRAME)) for n, each in enumerate(listed)}
    return advanced_frame(count, forced_ramp, subframes)


def _link(capture: _Node | None, platform: str, adc: Adc) -> Link:
    def setting(group: str, key: str) -> int | None:
        found = capture and (part := capture.get(group)) and part.get(key)
        return found.value.whole("setting", range(256)) if found else None

    order = setting("rlDevDataFmtCfg_t", "chInterleave")
    packets = [setting("rlDevDataPathCfg_t", f"transferFmtPkt{n}") for n in range(2)]
    return studio.link(
        platform,
        rx_mask=adc.rx_mask.whole("RX mask", range(1, 16)),
        lane_mask=setting("rlDevLaneEnable_t", "laneEn"),
        interleaved=None if order is None else order == 0,
        q_first=bool(setting("rlDevDataFmtCfg_t", "iqSwapSel")),
        only_samples=packets[0] in (None, 1) and not packets[1],
    )
