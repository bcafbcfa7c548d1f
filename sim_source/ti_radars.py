"""TI radars of each kind of waveform, whose samples follow from the length of each path.

Nothing here is shared with the code that reads their captures, so each is a check on the other.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from thetamle.core.arrays import Complexes, Floats

NOISE_CODES = 10.0

_LIGHT_MPS = 299_792_458.0


class Waveform(StrEnum):
    BINARY = "binary"  # three transmitters in a binary phase code
    DDM = "ddm"
    SUBFRAMES = "subframes"
    MIXED = "mixed"  # a plain frame of two chirp profiles
    CASCADE = "cascade"


class Ramp(NamedTuple):
    start_ghz: float
    idle_us: float
    adc_start_us: float
    end_us: float
    slope_mhz_per_us: float  # just over a whole number of the chip's steps
    samples: int
    rate_ksps: int


class Chirp(NamedTuple):
    ramp: int
    phases_deg: dict[int, float]  # of each transmitter that sends, counted from 0


class Subframe(NamedTuple):
    chirps: Sequence[Chirp]  # of one loop
    loops: int
    period_ms: float


class Reflector(NamedTuple):
    """A point that moves along its line of sight. `codes` is the amplitude of its echo."""

    range_m: float
    velocity_mps: float
    azimuth_deg: float
    elevation_deg: float
    codes: float

    @property
    def direction(self) -> Floats:
        azimuth, elevation = np.radians([self.azimuth_deg, self.elevation_deg])
        ground = np.cos(elevation)
        return np.array([ground * np.sin(azimuth), ground * np.cos(azimuth), np.sin(elevation)])


@dataclass(frozen=True, eq=False)
class TiRadar:
    board: str
    transmitters_m: Floats  # (transmitters, 3): to the radar's right, ahead, and up
    receivers_m: Floats
    ramps: Sequence[Ramp]
    subframes: Sequence[Subframe]
    fastest_mps: float  # the top of the first subframe's range of speeds
    is_real: bool = False
    delays_s: Floats | float = 0.0  # (transmitters, receivers): each channel's own, on the board

    @property
    def period_s(self) -> float:
        return sum(each.period_ms for each in self.subframes) / 1e3

    def frame(self, reflectors: Sequence[Reflector], rng: np.random.Generator) -> list[Complexes]:
        """Each chirp's samples, (receivers, samples), in ADC codes and in the order of time."""
        chirps = []
        for chirp, start_s in self._timetable():
            shape = len(self.receivers_m), self.ramps[chirp.ramp].samples, 2
            samples = rng.normal(0, NOISE_CODES / np.sqrt(2), shape).view(complex)[..., 0]
            samples += sum(self.beat_signal(chirp, start_s, each) for each in reflectors)
            chirps.append(samples.real + 0j if self.is_real else samples)
        return chirps

    def beat_signal(self, chirp: Chirp, start_s: float, reflector: Reflector) -> Complexes:
        """The phase that is being sent, less that of the echo, as (receivers, samples)."""
        ramp, sending = self.ramps[chirp.ramp], list(chirp.phases_deg)
        times_s = ramp.adc_start_us / 1e6 + np.arange(ramp.samples) / (1e3 * ramp.rate_ksps)
        place_m = (reflector.range_m + reflector.velocity_mps * start_s) * reflector.direction
        out_m = np.linalg.norm(place_m - self.transmitters_m, axis=1)
        back_m = np.linalg.norm(place_m - self.receivers_m, axis=1)
        delays_s = (np.add.outer(out_m, back_m) / _LIGHT_MPS + self.delays_s)[sending, :, None]
        delays_s = delays_s + 2 * reflector.velocity_mps * times_s / _LIGHT_MPS
        midway_hz = 1e9 * ramp.start_ghz + 1e12 * ramp.slope_mhz_per_us * (times_s - delays_s / 2)
        shifts_rad = np.radians([*chirp.phases_deg.values()])[:, None, None]
        echoes = np.exp(1j * (2 * np.pi * midway_hz * delays_s - shifts_rad))
        return np.asarray(reflector.codes * echoes.sum(axis=0))

    def _timetable(self) -> Iterator[tuple[Chirp, float]]:
        """Each chirp of a frame, with the time at which its ramp starts."""
        subframe_s = 0.0
        for chirps, loops, period_ms in self.subframes:
            time_s = subframe_s
            for chirp in [*chirps] * loops:
                ramp = self.ramps[chirp.ramp]
                yield chirp, time_s + ramp.idle_us / 1e6
                time_s += (ramp.idle_us + ramp.end_us) / 1e6
            subframe_s += period_ms / 1e3


def radar_with(waveform: Waveform, seed: int = 0) -> TiRadar:
    """A board that runs this waveform. `seed` draws the cascade's errors between channels."""
    far, near = Ramp(77, 7, 5, 40, 29.982, 128, 5000), Ramp(77, 12, 5, 50, 59.963, 192, 5000)
    row = [(-each, 0) for each in range(4)]
    boost = _in_metres([(0, 0), (-2, 1), (-4, 0)], 78.5), _in_metres(row, 78.5)
    far_turns, near_turns = ([Chirp(ramp, {tx: 0}) for tx in (0, 2, 1)] for ramp in range(2))
    match waveform:
        case Waveform.BINARY:
            phases = (0, 0, 0), (0, 180, 0), (0, 0, 180)
            chirps = [Chirp(0, dict(enumerate(each))) for each in phases]
            return TiRadar("xwr1843", *boost, [far], [Subframe(chirps, 32, 50)], 6.8)
        case Waveform.DDM:
            # The AWR2944's demo turns each phase backward, in the steps that its shifters have.
            bands = {0: 0, 2: 1, 3: 2, 1: 3}
            chirps = [
                Chirp(0, {tx: 5.625 * round(-n * k % 6 * 64 / 6) for tx, k in bands.items()})
                for n in range(6)
            ]
            transmitters = _in_metres([(0, 0), (-2, 1.6), (-4, 0), (-8, 0)], 78.5)
            ramps, frame = [far._replace(samples=256, rate_ksps=10_000)], [Subframe(chirps, 32, 50)]
            return TiRadar("xwr2944", transmitters, boost[1], ramps, frame, 20.5, is_real=True)
        case Waveform.SUBFRAMES:
            frame = [Subframe(far_turns, 32, 20), Subframe(near_turns, 40, 30)]
            return TiRadar("xwr1843", *boost, [far, near], frame, 6.8)
        case Waveform.MIXED:
            frame = [Subframe(far_turns + near_turns, 32, 50)]
            return TiRadar("xwr1843", *boost, [far, near], frame, 2.9)
    rising = [(11, 6), (10, 4), (9, 1), *((32 - 4 * n, 0) for n in range(9))]
    across = [*range(11, 15), *range(50, 54), *range(46, 50), *range(4)]
    antennas = _in_metres(rising, 76.8), _in_metres([(each, 0) for each in across], 76.8)
    transmitters, receivers = (each - each.mean(axis=0) for each in antennas)
    rng = np.random.default_rng(seed)
    delays_s = np.add.outer(rng.uniform(0, 3e-10, len(rising)), rng.uniform(0, 3e-10, len(across)))
    frame = [Subframe([Chirp(0, {tx: 0}) for tx in range(11, -1, -1)], 16, 50)]
    return TiRadar("mmwcas", transmitters, receivers, [far], frame, 20.5, delays_s=delays_s)


def crossing_reflectors(radar: TiRadar, time_s: float) -> list[Reflector]:
    """One moves in each quadrant, and starts again when it has passed. Two more stand 2° apart,
    which a board with one chip sees as one."""
    nearest_m, way_m = 3.0, 18.0
    reflectors = [Reflector(14.0, 0.0, angle_deg, 0.0, 4.0) for angle_deg in (9.0, 11.0)]
    movers = (0.0, 0.9, 35, 15), (0.5, -0.4, -20, 10), (0.2, 0.1, -45, -12), (0.9, -0.6, 15, -20)
    for start, share, azimuth_deg, elevation_deg in movers:
        velocity_mps = share * radar.fastest_mps
        range_m = nearest_m + (start * way_m + velocity_mps * time_s) % way_m
        reflectors.append(Reflector(range_m, velocity_mps, azimuth_deg, elevation_deg, 4.0))
    return reflectors


def _in_metres(places: Sequence[tuple[float, float]], design_ghz: float) -> Floats:
    """From the radar's own right and up, in half wavelengths."""
    right, up = np.transpose(places) * _LIGHT_MPS / (2e9 * design_ghz)
    return np.column_stack([right, 0 * right, up])
