"""What mmWave Studio's three forms share: its names for chips, its modes and its data path."""

import re
from collections.abc import Iterable

from thetamle.daemon.ti.boards import has_four_lanes
from thetamle.daemon.ti.commands import Command, Value
from thetamle.daemon.ti.dialects import description
from thetamle.daemon.ti.dialects.description import FrameTiming, Link, SubframeSettings

FRAME_TICK_MS = 5e-6

FAMILY_NAMES = "AR1243", "AR1642"  # Studio first reports every chip as one of these
_PLATFORMS = {
    "12": "xWR12xx/14xx",
    "14": "xWR12xx/14xx",
    "16": "xWR16xx",
    "18": "xWR18xx",
    "22": "xWR22xx",
    "29": "AWR294x",
    "64": "xWR64xx",
    "68": "xWR68xx",
}
_REFUSED = {
    r"(Channel|ChanNAdc|Profile|Chirp|Frame)Config_mult": (
        "is for a cascade of chips, which is read only from its .mmwave.json"
    ),
    r"Adv(anced?)?Chirp\w*|\w*Dyn(amic)?(Per)?Chirp\w*": (
        "sets advanced or dynamic chirps, which are not read"
    ),
    r"ContStr(eam)?(Config|ModEnable)\w*": "sets continuous streaming, which has no frames",
}
_REFUSED_CALL = re.compile("|".join(_REFUSED), re.IGNORECASE)
_PHASE_CALL = re.compile(r"(?!.*(mon|calib|get)).*(bpm|phaseshift).*", re.IGNORECASE)


def is_mode(name: str) -> bool:
    """Whether a call of this name matters to `unread_code` or `require_plain_chirps`."""
    return bool(_REFUSED_CALL.fullmatch(name) or _PHASE_CALL.fullmatch(name))


def require_plain_chirps(calls: Iterable[Command]) -> None:
    for call in calls:
        for name, problem in _REFUSED.items():
            if re.fullmatch(name, call.name, re.IGNORECASE):
                raise call.error(problem)


def unread_code(calls: Iterable[Command]) -> Value | None:
    """Find a non-zero phase. A BPM or phase-shift call gives a span of chirps, and then phases."""
    coding = (call for call in calls if _PHASE_CALL.fullmatch(call.name))
    phases = (call[n] for call in coding for n in range(3, len(call.arguments) + 1))
    return next((each for each in phases if each.number("phase")), None)


def advanced_frame(call: Command) -> list[FrameTiming]:
    """After the number of subframes and some flags, each subframe has nine arguments."""
    if len(call.arguments) < 11:
        raise call.error(f"has {len(call.arguments)} arguments: must have at least 11")
    subframes = {}
    for number in range(min((len(call.arguments) - 2) // 9, 4)):
        *counts, period = call.take(*(9 * number + each for each in (4, 5, 6, 9, 10, 11)))
        subframes[number] = SubframeSettings._make([*counts, period.times(FRAME_TICK_MS)])
    forced = call[2].derive(call[2].whole("flags", range(2**32)) & 0xFF)
    return description.advanced_frame(call[1], forced, subframes)


def platform_of(chips: Iterable[str]) -> str:
    """Name the platform as a `.cfg` would, from the last chip name. Family names count least."""
    for chip in sorted(chips, key=lambda each: each.upper() not in FAMILY_NAMES)[::-1]:
        if (digits := re.search(r"(\d\d)(\d\d|xx)", chip)) and digits[1] in _PLATFORMS:
            return _PLATFORMS[digits[1]]
    return ""


def corrected(platform: str, tx_mask: int, is_60_ghz: bool) -> str:
    """Correct the platform by the settings, since its name may be missing or only the family's."""
    if is_60_ghz:
        return "xWR68xx"
    if tx_mask > 7:
        return "AWR294x"
    return "xWR18xx" if platform == "xWR16xx" and tx_mask > 3 else platform


def link(
    platform: str,
    rx_mask: int,
    lane_mask: int | None,
    interleaved: bool | None,
    q_first: bool,
    only_samples: bool,
) -> Link:
    """Infer the LVDS link. An argument is None if the file lacks that setting."""
    votes = [] if interleaved is None else [interleaved]  # True is a vote for four lanes
    votes += [has_four_lanes(platform)] if platform else []
    # A four-lane chip may leave out the lanes of the receivers that are off.
    if lane_mask is not None and not (any(votes) and lane_mask == rx_mask):
        votes += {0b11: [False], 0b1111: [True]}.get(lane_mask, [False, True])
    reason = "its chip, lanes and channel order fit no known layout" if votes else "it has no lanes"
    return Link(
        4 if votes and votes[0] else 2,
        q_first,
        None if len(set(votes)) == 1 else f"{reason}: set frontend.lanes, if the card has 2 or 4",
        None if only_samples else "the data path must carry only ADC data",
    )
