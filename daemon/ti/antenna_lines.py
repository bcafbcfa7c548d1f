"""Antenna positions, sign flips and channel gains, as the lines of a `.cfg` file give them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from thetamle.core.arrays import Complexes, Floats
from thetamle.core.frontend.scales import LIGHT_MPS
from thetamle.daemon.parsing.text import ConfigError
from thetamle.daemon.ti.boards import Channel, at_carrier, to_wavelengths
from thetamle.daemon.ti.commands import Command, Commands

GAINS, DIVIDED_GAINS = "compRangeBiasAndRxChanPhase", "antennaCalibParams"
NAMES = GAINS, "antGeometry0", "antGeometry1", "antPhaseRot", "antGeometryCfg", "antGeometryTX"

_LOW_POWER_CHANNELS = 6  # marks an xWRL6432, which has three receivers and spacings in millimetres


@dataclass(frozen=True)
class AntennaLines:
    """Each tuple has an entry for each input channel, or is empty if the file does not give it."""

    positions_wavelengths: tuple[tuple[float, ...], ...] = ()
    flips: tuple[float, ...] = ()
    gains: tuple[complex, ...] = ()  # only measured gains; gains that are all ±1 go into `flips`
    range_bias_m: float = 0.0
    # These hold the errors in the lines, which matter only if no setting replaces those lines.
    unreadable_layout: str | None = None
    unreadable_gains: str | None = None
    gains_line: str = GAINS


def read_antennas(
    commands: Commands, channels: Sequence[Channel], carrier_hz: float, is_coded: bool
) -> AntennaLines:
    positions, flips, gains = np.empty((0, 3)), np.empty(0), np.ones(len(channels), complex)
    range_bias_m, unreadable_layout, unreadable_gains = 0.0, None, None
    by_slot = any(map(commands.optional, ("antGeometry0", "antGeometry1")))
    try:
        if by_slot:
            across, down = (_by_slot(commands.required(f"antGeometry{n}"), channels) for n in "01")
            positions = to_wavelengths([*zip(-across, -down, strict=True)])
            positions = at_carrier(positions, channels, carrier_hz)
        elif grid := commands.optional("antGeometryCfg"):
            positions = _from_grid(grid, channels, carrier_hz)
        elif tx_line := commands.optional("antGeometryTX"):
            raise tx_line.error("is not read: give array.board, or array.positions_wavelengths")
        if signs := commands.optional("antPhaseRot"):
            flips = _by_slot(signs, channels)
            if (np.abs(flips) != 1).any():
                raise signs.error("must have only 1 and -1")
    except ConfigError as error:
        positions, flips, unreadable_layout = positions[:0], flips[:0], str(error)
    line = (is_coded and commands.optional(DIVIDED_GAINS)) or commands.optional(GAINS)
    try:
        if line:
            gains = _gains(line, channels, by_slot)
            range_bias_m = line[1].number("range bias") if line.name == GAINS else 0.0
    except ConfigError as error:
        unreadable_gains = str(error)
    measured = not np.isin(gains, (1, -1)).all()
    if not (measured or (flips < 0).any()):
        flips = gains.real
    return AntennaLines(
        tuple(map(tuple, positions.tolist())),
        tuple(flips.tolist()) if np.ptp(flips if len(flips) else 0) else (),
        tuple(gains.tolist()) if measured else (),
        range_bias_m,
        unreadable_layout,
        unreadable_gains,
        line.name if line else GAINS,
    )


def _numbers(line: Command) -> Floats:
    return np.array([line[n + 1].number(f"value {n + 1}") for n in range(len(line.arguments))])


def _by_slot(line: Command, channels: Sequence[Channel]) -> Floats:
    line.require_arguments(*sorted({len(channels), max(len(channels), 12)}))
    return _numbers(line)[: len(channels)]


def _by_antenna(line: Command, pairs: Floats, channels: Sequence[Channel]) -> Floats:
    receivers = 3 if len(pairs) == _LOW_POWER_CHANNELS else 4
    indices = [receivers * (tx - 1) + rx - 1 for tx, rx in channels]
    if max(indices) >= len(pairs):
        raise line.error(f"has {len(pairs)} pairs, and this profile needs {max(indices) + 1}")
    return pairs[indices]


def _from_grid(line: Command, channels: Sequence[Channel], carrier_hz: float) -> Floats:
    line.require_arguments(14, 34)
    *cells, steps = _numbers(line).reshape(-1, 2)
    rows_and_columns = _by_antenna(line, np.array(cells), channels)
    positions = to_wavelengths([*(2 * rows_and_columns[:, ::-1] * steps)])
    if len(cells) == _LOW_POWER_CHANNELS:
        return positions * (1e-3 * carrier_hz / LIGHT_MPS)
    return at_carrier(positions, channels, carrier_hz)


def _gains(line: Command, channels: Sequence[Channel], by_slot: bool) -> Complexes:
    numbers = _numbers(line)
    if line.name == DIVIDED_GAINS:
        pairs = _numbers(line.require_arguments(32)).reshape(-1, 2)[:, ::-1].copy()  # Q is first
    elif len(numbers) % 2:
        pairs = numbers[1:].reshape(-1, 2)
    else:
        raise line.error(f"has {len(numbers)} arguments: must have a range bias, and then pairs")
    if (pairs == (1, 0)).all():
        return np.ones(len(channels), complex)
    in_order = [(1 + n // 4, 1 + n % 4) for n in range(len(channels))]
    gains = _by_antenna(line, pairs, in_order if by_slot else channels).view(complex)[:, 0]
    if np.abs(gains).min() <= 1e-6 * np.abs(gains).max():
        raise line.error(f"gives channel {np.abs(gains).argmin()} a gain of zero")
    return gains
