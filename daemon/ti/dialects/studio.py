"""What mmWave Studio's three forms share: its names for chips, its modes and its data path."""

import re
from collections.abc import Iterable

from thetamle.daemon.ti.boards import has_four_lanes
from thetamle.daemon.ti.commands import Command, Commands, Value
from thetamle.daemon.ti.dialects.description import FrameTiming, Link, Subframes

FRAME_TICK_MS = 5e-6

FAMILY_NAMES = "AR1243", "AR1642"  # Studio first gives one of these to any chip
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
    r"(Channel|ChanNAdc|Profile|Chirp|Frame)Config_mult": "is for a cascade of chips",
    r"Adv(anced?)?Chirp\w*|\w*Dyn(amic)?(Per)?Chirp\w*": "sets advanced or dynamic chirps",
    r"ContStr(eam)?(Config|ModEnable)\w*": "sets continuous streaming, which has no frames",
}
_REFUSED_CALL = re.compile("|".join(_REFUSED), re.IGNORECASE)
_PHASE_CALL = re.compile(r"(?!.*(mon|calib|get)).*(bpm|phaseshift).*", re.IGNORECASE)


def is_mode(name: str) -> bool:
    """Whether a call of this name matters to `phase_code` or `require_plain_chirps`."""
    return bool(_REFUSED_CALL.fullmatch(name) or _PHASE_CALL.fullmatch(name))


def require_plain_chirps(calls: Iterable[Command]) -> None:
    for call in calls:
        for name, problem in _REFUSED.items():
            if re.fullmatch(name, call.name, re.IGNORECASE):
                raise call.error(f"{problem}: that is not read")


def phase_code(calls: Commands) -> Value | None:
    """Such a call gives a range of chirps, and then their phases."""
    coding = (call for call in calls if _PHASE_CALL.fullmatch(call.name))
    phases = (call[n] for call in coding for n in range(3, len(call.arguments) + 1))
    return next((each for each in phases if each.number("phase")), None)


def advanced_frame(call: Command) -> FrameTiming:
    if len(call.arguments) < 11:
        raise call.error(f"has {len(call.arguments)} arguments: must have at least 11")
    forced = call[2].giving(call[2].whole("flags", range(2**32)) & 0xFF)
    period_ms = call[11].times(FRAME_TICK_MS)
    return Subframes._make([call[1], forced, *call.take(4, 5, 6, 9, 10), period_ms]).as_frame()


def platform_of(chips: Iterable[str]) -> str:
    """As a `.cfg` would name it, from the last and most exact of these names."""
    for chip in sorted(chips, key=lambda each: each.upper() not in FAMILY_NAMES)[::-1]:
        if (digits := re.search(r"(\d\d)(\d\d|xx)", chip)) and digits[1] in _PLATFORMS:
            return _PLATFORMS[digits[1]]
    return ""


def corrected(platform: str, tx_mask: int, is_60_ghz: bool) -> str:
    """The settings overrule a name that may be only the family's, or missing."""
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
    """None is a setting that the file lacks."""
    signs = [] if interleaved is None else [interleaved]  # each for or against four lanes
    signs += [has_four_lanes(platform)] if platform else []
    # A four-lane chip may leave out the lanes of the receivers that are off.
    if lane_mask is not None and not (any(signs) and lane_mask == rx_mask):
        signs += {0b11: [False], 0b1111: [True]}.get(lane_mask, [False, True])
    doubt = "its chip, lanes and channel order fit no known layout" if signs else "it has no lanes"
    return Link(
        4 if signs and signs[0] else 2,
        q_first,
        None if len(set(signs)) == 1 else f"{doubt}: set frontend.lanes, if the card has 2 or 4",
        None if only_samples else "the data path must carry only ADC data",
    )
