"""The antenna layouts of TI's boards. docs/arrays.md lists them, and says which are unconfirmed."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from thetamle.core.arrays import Floats

Channel = tuple[int, int]  # (transmitter, receiver), each counted from 1
Positions = tuple[tuple[float, float], ...]  # (across, down) in λ/2, as seen facing the antennas

AOP, ODS = "xwr6843-aop", "xwr6843-ods"
CASCADE, CASCADE_PLATFORM = "mmwcas", "MMWCAS"
ASSUMED_DESIGN_HZ = 78.5e9  # the middle of the band, since no source gives a 77 GHz board's own

_BETWEEN_BANDS_HZ = 70e9


@dataclass(frozen=True)
class Board:
    transmitters: Positions
    receivers: Positions
    inverted_receivers: tuple[int, ...] = ()
    inverted_transmitters: tuple[int, ...] = ()
    design_hz: float = ASSUMED_DESIGN_HZ  # where the grid's step is λ/2
    unconfirmed: str | None = None  # the part of the layout that no second source confirms

    @property
    def channels(self) -> list[Channel]:
        counts = len(self.transmitters), len(self.receivers)
        return [(tx + 1, rx + 1) for tx, rx in np.ndindex(counts)]

    def serves(self, carrier_hz: float) -> bool:
        return (carrier_hz < _BETWEEN_BANDS_HZ) == (self.design_hz < _BETWEEN_BANDS_HZ)

    def positions_wavelengths(
        self, channels: Sequence[Channel], carrier_hz: float | None
    ) -> Floats:
        """The virtual elements' x, y and z, as (N, 3)."""
        places = [np.add(self.transmitters[tx - 1], self.receivers[rx - 1]) for tx, rx in channels]
        if carrier_hz and self.serves(carrier_hz):
            return to_wavelengths(places) * (carrier_hz / self.design_hz)
        return to_wavelengths(places)

    def flips(self, channels: Sequence[Channel]) -> Floats:
        inverted = [
            (tx in self.inverted_transmitters) != (rx in self.inverted_receivers)
            for tx, rx in channels
        ]
        return np.where(inverted, -1.0, 1.0)


def to_wavelengths(places: Sequence[Sequence[float]] | Sequence[Floats]) -> Floats:
    """Turn TI's (across, down) in λ/2 into (N, 3) in λ. x and z run opposite to TI's axes."""
    across, down = np.transpose(places)
    return np.column_stack([-across / 2, 0 * across, -down / 2])


_ROW = (0, 0), (1, 0), (2, 0), (3, 0)
_BOOST = Board(((0, 1), (2, 0), (4, 1)), _ROW)
_60_GHZ = 60e9
# TI gives the cascade's places as the radar's own right and up, which is against its usual axes.
_CASCADE_TX = (11, 6), (10, 4), (9, 1), *((right, 0) for right in range(32, -1, -4))
_CASCADE_RX = tuple((first + each, 0) for first in (11, 50, 46, 0) for each in range(4))

BOARDS = {
    "xwr1443": replace(_BOOST, unconfirmed="the transmitters' offsets"),
    "xwr1642": Board(((0, 0), (4, 0)), _ROW),
    "xwr1843": _BOOST,
    "xwr1843-aop": Board(((0, 0), (0, 1), (0, 2)), _ROW[::-1], unconfirmed="the sign of elevation"),
    "xwr2243": replace(_BOOST, unconfirmed="the antennas' positions"),
    "xwr2944": Board(((0, 1.6), (2, 0), (4, 1.6), (8, 1.6)), _ROW),
    "xwr6843-isk": replace(_BOOST, design_hz=_60_GHZ),
    ODS: Board(
        ((0, 0), (2, 0), (2, 2)), ((0, 0), (0, 1), (1, 1), (1, 0)), (2, 3), design_hz=61.79e9
    ),
    AOP: Board(
        ((0, 0), (2, 2), (0, 2)), ((1, 1), (1, 0), (0, 1), (0, 0)), (2, 4), design_hz=_60_GHZ
    ),
    "xwr6843-aop-es1": Board(
        ((0, 0), (0, 2), (2, 2)),
        ((1, 0), (1, 1), (0, 0), (0, 1)),
        (2, 4),
        design_hz=_60_GHZ,
        unconfirmed="the antennas' positions",
    ),
    "xwrl6432": Board(
        ((0, 0), (1, 0)), ((0, 0), (1, 1), (2, 0)), (2,), (2,), 62e9, "the sign of elevation"
    ),
    "xwrl6844": Board(
        ((2, 0), (0, 0), (0, 2), (2, 2)),
        ((0, 0), (0, 1), (1, 1), (1, 0)),
        inverted_transmitters=(2, 4),
        design_hz=59e9,
        unconfirmed="the sign of elevation",
    ),
    CASCADE: Board(
        tuple((-right, -up) for right, up in _CASCADE_TX),
        tuple((-right, -up) for right, up in _CASCADE_RX),
        design_hz=76.8e9,
        unconfirmed="the signs of azimuth and elevation",
    ),
}
_BY_PLATFORM = {
    CASCADE_PLATFORM: CASCADE,
    "18.*AOP": "xwr1843-aop",
    "6[48].*AOP": AOP,  # the firmware and the profiles of an ODS say this too
    "ODS": ODS,
    "294": "xwr2944",
    "WRL6432": "xwrl6432",
    "WRL6844": "xwrl6844",
}


def board_name(typed: str) -> str:
    """Turn a name such as IWR6843AOPEVM into its key in BOARDS. An unknown one is unchanged."""
    if typed.strip().lower().startswith(CASCADE):
        return CASCADE
    plain = re.sub(r"[-_ ]|boost|evm", "", re.sub("^([aix]wr)?", "xwr", typed.strip().lower()))
    return next((name for name in BOARDS if name.replace("-", "") == plain), typed)


def board_of_platform(platform: str) -> str | None:
    """The board that a `Platform` comment names, if its array is clearly not the usual row."""
    for pattern, name in _BY_PLATFORM.items():
        if re.search(pattern, platform, re.IGNORECASE):
            return name
    return None


def has_four_lanes(platform: str) -> bool:
    return re.search("WR(12|14|22)", platform, re.IGNORECASE) is not None


def usual_design_hz(carrier_hz: float) -> float:
    return _60_GHZ if carrier_hz < _BETWEEN_BANDS_HZ else ASSUMED_DESIGN_HZ


def at_carrier(positions: Floats, channels: Sequence[Channel], carrier_hz: float) -> Floats:
    """Scale a profile's (N, 3), in design wavelengths, as the board with that layout is scaled."""
    for board in BOARDS.values():
        if board.serves(carrier_hz) and set(channels) <= set(board.channels):
            offsets = positions - board.positions_wavelengths(channels, None)
            if np.allclose(offsets, offsets[0]):
                return positions * (carrier_hz / board.design_hz)
    return positions * (carrier_hz / usual_design_hz(carrier_hz))
