"""The [array] settings, and the array that they, the front end and a TI profile describe."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from thetamle.core import Geometry
from thetamle.core.arrays import Complexes, Floats
from thetamle.core.checks import SettingError, require
from thetamle.core.frontend import FrontEnd
from thetamle.core.frontend.slow_time import SlowTimeCode
from thetamle.core.frontend.transforms import Fmcw, RangeProfiles
from thetamle.core.geometry.directions import Y, angles_of
from thetamle.core.geometry.positions import axes_of, mounted
from thetamle.core.geometry.sector import require_angle, require_spacing
from thetamle.daemon.config.frontend import FrontEndSettings
from thetamle.daemon.config.records import suggest
from thetamle.daemon.parsing.text import ConfigError
from thetamle.daemon.ti.antenna_lines import AntennaLines
from thetamle.daemon.ti.boards import (
    AOP,
    ASSUMED_DESIGN_HZ,
    BOARDS,
    CASCADE,
    ODS,
    board_name,
    board_of_platform,
    usual_design_hz,
)

FORMS = "spacing_wavelengths", "positions_wavelengths", "board"

_MOUNTING = "roll_deg", "pitch_deg", "yaw_deg"
_SHAPES = "at one point", "in a line", "in a plane", "in a volume"
_LEAST_MEAN_COSINE = 0.6
_WHOSE = ": is it the board that the profile was written for?"
_NAME_IT = "name the board in array.board"
_STEEP_DEG = 75  # from this pitch on, a sector that is all around stays in front of the array
_AOP_OR_ODS = (
    "{} is for an AOP or for an ODS, which uses the same profiles. It is read as an AOP, so an "
    f'ODS will give wrong angles: set array.board to "{AOP}" or "{ODS}"'
)
_UNCALIBRATED_CASCADE = (
    "a cascade's channels differ so much that its angles mean nothing until it is calibrated: name "
    "TI's MAT file in frontend.calibration, or one from `thetamle calibrate`"
)
_UNCONFIRMED = "for the {}, no second source confirms {}: check the angles against a reflector"


@dataclass(frozen=True)
class AntennaArray:
    spacing_wavelengths: float = 0.5
    positions_wavelengths: tuple[tuple[float, ...], ...] | None = None
    board: str | None = None
    roll_deg: float = 0.0
    pitch_deg: float = 0.0
    yaw_deg: float = 0.0

    def __post_init__(self) -> None:
        require_spacing(self.spacing_wavelengths)
        if self.positions_wavelengths is not None:
            Geometry(self.positions_wavelengths)
        if self.board is not None:
            rule = f"unknown board; {suggest(self.board, BOARDS)}"
            require(board_name(self.board) in BOARDS, "board", self.board, rule)
        for key, angle_deg in zip(_MOUNTING, self.mounting_deg, strict=True):
            require_angle(key, angle_deg, 360)

    @property
    def mounting_deg(self) -> tuple[float, float, float]:
        return self.roll_deg, self.pitch_deg, self.yaw_deg

    @property
    def boresight_deg(self) -> tuple[float, float]:
        """The azimuth and the elevation that the mounted array faces."""
        azimuth, elevation = np.degrees(angles_of(mounted(Y[None], *self.mounting_deg)[0]))
        return round(float(azimuth), 6), round(float(elevation), 6)

    def facing(self, centre_deg: float, half_width_deg: float) -> tuple[float, float]:
        """Turn azimuths with the mounting. An array that faces down or up sees all around."""
        azimuth_deg, elevation_deg = self.boresight_deg
        return centre_deg + azimuth_deg, 180 if abs(elevation_deg) >= _STEEP_DEG else half_width_deg

    def elevations_deg(self, positions: Floats) -> tuple[float, float] | None:
        """The usual span about the boresight, for the unmounted positions. None if it is level."""
        rolled = Geometry(mounted(positions, self.roll_deg, 0, 0))
        reach_deg = round(np.degrees(rolled.sector(0, 0).box.half_height))
        _, centre_deg = self.boresight_deg
        span_deg = max(centre_deg - reach_deg, -90), min(centre_deg + reach_deg, 90)
        return span_deg if centre_deg and reach_deg else None


class Installation(NamedTuple):
    front_end: FrontEnd
    geometry: Geometry | None  # in the cells' sign convention; None is a uniform row of any length
    source: str  # the setting that gave the layout
    description: str
    correction: str | None  # where the channels' gains come from, if they are corrected
    doubts: tuple[str, ...]
    spacing_wavelengths: float  # of a uniform row
    board: str | None = None  # its name in BOARDS
    elevation_deg: tuple[float, float] | None = None  # for a sector that gives none

    @property
    def has_one_channel(self) -> bool:
        return len(self.front_end.channels or ()) == 1

    def require_channels(self, available: int) -> None:
        if self.geometry:
            wanted = len(self.geometry.positions_wavelengths)
            found = len(self.front_end.taken(available))
            rule = f"has {wanted} positions, and the data have {found} channels"
            require(wanted == found, self.source, None, rule)


class _Layout(NamedTuple):
    """Where the antennas are. Each array has an entry for each input channel that is `taken`."""

    source: str
    name: str
    taken: tuple[int, ...] | None
    positions_wavelengths: Floats | None = None
    flips: Floats | None = None  # the sign of each channel, if the layout is a board's
    doubts: tuple[str, ...] = ()


def installation_of(array: AntennaArray, settings: FrontEndSettings) -> Installation:
    """Combine [array], [frontend] and the profile. Raises ConfigError or SettingError."""
    profile, front_end = settings.profile, settings.bare
    lines = profile.antennas if profile else AntennaLines()
    spacing = array.spacing_wavelengths
    row = f"a uniform row, {spacing:g} wavelengths apart"
    if profile and spacing == AntennaArray.spacing_wavelengths:
        design_hz = usual_design_hz(profile.carrier_hz)
        spacing *= profile.carrier_hz / design_hz
        row = f"a uniform row, {_spaced_for(design_hz)}"
    layout = _layout(array, settings, lines, row)
    front_end = replace(front_end, channels=layout.taken)
    if profile:
        front_end.taken(profile.layout.shape[-1])
    elif layout.flips is not None and isinstance(front_end.transform, Fmcw):
        slots = len(BOARDS[layout.name].transmitters)
        rule = f"must be {slots} for the {layout.name}; for other chirps give frontend.mmwave_cfg"
        require(settings.tx_slots in (None, slots), "frontend.tx_slots", settings.tx_slots, rule)
        transform = replace(front_end.transform, code=SlowTimeCode.in_turn(slots))
        front_end = replace(front_end, transform=transform)
    gains, correction, doubts = _correction(settings, layout, lines)
    front_end = replace(front_end, gains=gains)
    if profile and profile.is_cascade and gains is None:
        doubts.append(_UNCALIBRATED_CASCADE)
    if profile and profile.choice_of_subframe and settings.subframe is None:
        doubts.append(f"{profile.path}: {profile.choice_of_subframe}")
    board = None if layout.flips is None else layout.name
    installation = Installation(
        front_end, None, layout.source, layout.name, correction, (*layout.doubts, *doubts), spacing
    )

    if installation.has_one_channel:
        description = "one channel, which measures no angle"
        return installation._replace(description=description, doubts=tuple(doubts), board=board)

    rotations = {key: n for key, n in zip(_MOUNTING, array.mounting_deg, strict=True) if n}
    if layout.positions_wavelengths is None:
        for key, angle_deg in rotations.items():
            raise SettingError(f"array.{key}", angle_deg, "needs array.board, or the positions")
        return installation
    positions = mounted(layout.positions_wavelengths, *array.mounting_deg)
    # A beat signal's phase grows with delay, whereas a carrier's falls, so mirror the positions.
    is_beat = layout.flips is not None or isinstance(front_end.transform, Fmcw | RangeProfiles)
    try:
        geometry = Geometry(-positions if is_beat else positions)
    except SettingError as error:
        raise SettingError(layout.source, None, f"its channels' positions: {error.rule}") from None
    facts = [f"{layout.name}: {len(positions)} channels {_SHAPES[len(axes_of(positions))]}"]
    facts += [f"{key.removesuffix('_deg')} {angle_deg:g}°" for key, angle_deg in rotations.items()]
    if board and (profile or settings.carrier_hz):
        facts.append(_spaced_for(BOARDS[board].design_hz))
    installation = installation._replace(
        geometry=geometry,
        description=", ".join(facts),
        board=board,
        elevation_deg=array.elevations_deg(layout.positions_wavelengths),
    )
    if layout.taken:
        installation.require_channels(
            profile.layout.shape[-1] if profile else max(layout.taken) + 1
        )
    return installation


def _spaced_for(design_hz: float) -> str:
    assumed = "an assumed " if design_hz == ASSUMED_DESIGN_HZ else ""
    return f"spaced for {assumed}{design_hz / 1e9:g} GHz"


def _layout(
    array: AntennaArray, settings: FrontEndSettings, lines: AntennaLines, row: str
) -> _Layout:
    """The layout that the configuration gives, or else the one that the profile implies."""
    profile, taken = settings.profile, settings.channels
    if array.board:
        return _board_layout(board_name(array.board), settings)
    if array.positions_wavelengths:
        key, positions = "array.positions_wavelengths", np.array(array.positions_wavelengths)
        every_channel = profile.every_channel if profile else None
        return _Layout(key, f"from {key}", taken or every_channel, positions)
    if profile and len(profile.channels) == 1:
        taken = taken or profile.every_channel
    if taken or not profile:
        return _Layout("array.spacing_wavelengths", row, taken)
    if lines.unreadable_layout:
        raise ConfigError(lines.unreadable_layout)
    if described := lines.positions_wavelengths:
        name = f"from the antGeometry lines of {profile.path}"
        # If the gains cover only some channels, they are for the azimuth row, so use that alone.
        gains_are_partial = 0 < settings.channels_with_gains < len(described)
        taken = profile.azimuth_row() if gains_are_partial else profile.every_channel
        layout = _Layout("frontend.mmwave_cfg", name, taken, np.array(described)[list(taken)])
        doubt = _UNCONFIRMED.format(profile.platform, "the sign of elevation")
        return layout._replace(doubts=(doubt,)) if profile.is_low_power else layout
    if board := board_of_platform(profile.platform):
        layout, doubt = _board_layout(board, settings), _AOP_OR_ODS.format(profile.path)
        return layout._replace(doubts=(*layout.doubts, doubt)) if board == AOP else layout

    taken, signs = profile.azimuth_row(), []
    if lines.flips:
        signs.append("inverts some channels, as for an ODS or AOP board")
    if profile.is_four_lane_board and len(set(profile.transmitters)) > 1:
        signs.append(f"is for an {profile.platform or 'xWR12xx, 14xx or 22xx'}")
    doubts = [f"{profile.path} {sign}, yet is read as the usual row: {_NAME_IT}" for sign in signs]
    name = f"{row}, of channels {list(taken)}"
    return _Layout("array.spacing_wavelengths", name, taken, doubts=tuple(doubts))


def _board_layout(name: str, settings: FrontEndSettings) -> _Layout:
    """A board's layout. Channels are ordered by antenna number, unless they are listed."""
    board, profile, taken = BOARDS[name], settings.profile, settings.channels
    channels = profile.channels if profile else board.channels
    rule = "needs the .mmwave.json of all four chips, and frontend.mmwave_cfg is for one chip"
    require(name != CASCADE or not profile or profile.is_cascade, "array.board", name, rule)
    for tx, rx in sorted(set(channels) - set(board.channels)):
        rule = f"has no channel of TX{tx} and RX{rx}, which the profile uses"
        rule += f': a cascade is "{CASCADE}"' if profile and profile.is_cascade else _WHOSE
        raise SettingError("array.board", name, rule)
    if profile and not taken:
        taken = tuple(sorted(profile.every_channel, key=channels.__getitem__))
    if taken:
        channels = [channels[each] for each in FrontEnd(channels=taken).taken(len(channels))]
    carrier_hz, doubts = profile.carrier_hz if profile else settings.carrier_hz, []
    if carrier_hz and not board.serves(carrier_hz):
        doubts.append(f"the {name} does not work at {carrier_hz / 1e9:.0f} GHz: check the board")
    if board.unconfirmed:
        doubts.append(_UNCONFIRMED.format(name, board.unconfirmed))
    positions = board.positions_wavelengths(channels, carrier_hz)
    return _Layout("array.board", name, taken, positions, board.flips(channels), tuple(doubts))


def _correction(
    settings: FrontEndSettings, layout: _Layout, lines: AntennaLines
) -> tuple[Complexes | None, str | None, list[str]]:
    """The gains, their origin, and any warnings. A calibration file includes the sign flips."""
    taken, doubts = list(layout.taken or ()), []
    gains, origin = settings.gains_for(layout.taken), settings.correction
    if gains is None and lines.gains:
        gains, origin = np.array(lines.gains)[taken], f"from the profile's {lines.gains_line}"
    elif gains is None and lines.unreadable_gains:
        doubts.append(f"{lines.unreadable_gains}; so that line is not used")
    facts = [origin] if origin else []

    flips, owner = np.array(lines.flips)[taken] if lines.flips else None, "the profile's"
    if layout.flips is not None:
        # TI has an ODS run the AOP's profiles, so their signs say nothing against it.
        if flips is not None and np.ptp(flips * layout.flips) and layout.name != ODS:
            doubt = f"the profile inverts other channels than an {layout.name}: check the board"
            doubts.append(doubt)
        flips, owner = layout.flips, "the board's"
    if flips is not None and not settings.calibration and _gains_lack_flips(gains, flips):
        gains = flips.astype(complex) * (1 if gains is None else gains)
        facts.append(f"{owner} sign flips")
    if lines.range_bias_m and settings.range_start_m is None:
        facts.append(f"the profile's range bias of {lines.range_bias_m:g} m")
    return gains, ", with ".join(facts) or None, doubts


def _gains_lack_flips(gains: Complexes | None, flips: Floats) -> bool:
    """Whether the gains lack the sign flips: their phase barely changes where the sign does."""
    if not np.ptp(flips):
        return False
    if gains is None or len(gains) != len(flips):
        return gains is None
    return bool(np.cos(np.diff(np.angle(gains)))[np.diff(flips) != 0].mean() > _LEAST_MEAN_COSINE)
