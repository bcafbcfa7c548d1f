"""An FMCW radar's raw samples in a room: walls, a corner reflector, and two people who walk.

The radar is at the origin, a metre above the floor, and looks along y.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from thetamle.core.arrays import Complexes, Floats

REFLECTOR_M = 1.5  # straight ahead

_NOISE_CODES = 10.0
_CODES_AT_A_METRE = 150.0  # the echo's amplitude for a cross-section of 1 m²
_LEAKAGE_CODES, _LEAKAGE_M = 200.0, 0.06
_PASSBAND = 0.9  # as a share of the sample rate
_HALF_WIDTH_M, _DEPTH_M, _WALL_POINTS, _WALL_M2 = 2.5, 7.0, 90, 1.0
_STEP_S = 1e-4
_STRIDE_HZ, _SWING_M_PER_MPS = 0.9, 0.14
_GAIN_ERROR_DB, _PHASE_ERROR_DEG, _SQUINT_DEG = 0.7, 10.0, 3.0


@dataclass(frozen=True, eq=False)
class Radar:
    loops: int
    slots: int
    samples: int
    positions_wavelengths: Floats  # (channels, 3), slot by slot
    signs: Floats
    wavelength_m: float
    range_span_m: float  # the range whose beat frequency equals the sample rate
    velocity_span_mps: float
    period_s: float
    is_complex: bool = True
    doppler_coupling_s: float = 0.0  # the carrier over the slope


class Truth(NamedTuple):
    name: str
    range_m: float
    velocity_mps: float
    azimuth_deg: float
    elevation_deg: float
    x_m: float
    y_m: float
    z_m: float


class _Walker(NamedTuple):
    """A person who paces between two points."""

    name: str
    start_m: tuple[float, float]
    end_m: tuple[float, float]
    lap_s: float
    lap_share: float  # at the first frame

    def parts(self, time_s: float) -> Iterator[tuple[str, Floats, float]]:
        """Yield each body part's name, position, and radar cross-section in square metres."""
        lap_rad = 2 * np.pi * (time_s / self.lap_s + self.lap_share)
        half_way = np.subtract(self.end_m, self.start_m) / 2
        centre = self.start_m + half_way * (1 - np.cos(lap_rad))
        velocity_mps = half_way * np.sin(lap_rad) * 2 * np.pi / self.lap_s
        swing = _SWING_M_PER_MPS * velocity_mps * np.sin(2 * np.pi * _STRIDE_HZ * time_s)
        yield f"{self.name} torso", np.append(centre, 0.2), 0.6
        yield f"{self.name} left leg", np.append(centre + swing, -0.6), 0.01
        yield f"{self.name} right leg", np.append(centre - swing, -0.6), 0.01


_WALKERS = (
    _Walker("first", (-1.8, 6.2), (-1.0, 2.2), 11.0, 0.08),
    _Walker("second", (0.6, 2.4), (2.0, 6.0), 12.0, 0.08),
)


class Room:
    def __init__(self, radar: Radar, seed: int) -> None:
        self._radar, self._rng = radar, np.random.default_rng(seed)
        # As on a real board, the channels are not quite matched until they are calibrated.
        errors = self._rng.standard_normal((2, len(radar.signs)))
        squint_rad = 2 * np.pi * np.sin(np.radians(_SQUINT_DEG)) * radar.positions_wavelengths[:, 0]
        phases_rad = np.radians(_PHASE_ERROR_DEG) * errors[0] - squint_rad
        amplitudes = radar.signs * 10 ** (_GAIN_ERROR_DB * errors[1] / 20)
        self._gains = amplitudes * np.exp(1j * phases_rad)
        places = np.vstack([self._walls(), (0, REFLECTOR_M, 0), (0, _LEAKAGE_M, 0)])
        codes = _codes(places, np.append(self._rng.exponential(_WALL_M2, _WALL_POINTS), (30, 0)))
        codes[-1] = _LEAKAGE_CODES
        self._still = self._echoes(places, np.zeros(len(places)), codes)

    def frame(self, seq: int) -> tuple[Complexes, list[Truth]]:
        """Samples (loops, samples, N) in ADC codes, and the truth of the reflector and movers."""
        time_s = seq * self._radar.period_s
        names, places, sections_m2 = _movers(time_s)
        ranges_m = np.linalg.norm(places, axis=1)
        rates_mps = (np.linalg.norm(_movers(time_s + _STEP_S)[1], axis=1) - ranges_m) / _STEP_S
        samples = self._still + self._echoes(places, rates_mps, _codes(places, sections_m2))
        noise = self._rng.normal(0, _NOISE_CODES / np.sqrt(2), (*samples.shape, 2))
        samples += noise.view(complex)[..., 0]
        truths = [_truth("reflector", np.array([0, REFLECTOR_M, 0]), 0)]
        truths += map(_truth, names, places, rates_mps)
        seen = [each for each in truths if each.range_m < self._reach_m]
        return (samples if self._radar.is_complex else samples.real + 0j), seen

    @property
    def _reach_m(self) -> float:
        return self._radar.range_span_m * (_PASSBAND if self._radar.is_complex else _PASSBAND / 2)

    def _walls(self) -> Floats:
        along_m = self._rng.uniform(-1, 1, _WALL_POINTS) * (_HALF_WIDTH_M + _DEPTH_M)
        x_m = np.clip(along_m, -_HALF_WIDTH_M, _HALF_WIDTH_M)
        y_m = _DEPTH_M - np.abs(along_m - x_m)
        return np.column_stack([x_m, y_m, self._rng.uniform(-1, 1.5, _WALL_POINTS)])

    def _echoes(self, places: Floats, rates_mps: Floats, codes: Floats) -> Complexes:
        """A beat signal's phase grows with the path: along samples, chirps and channels."""
        radar, ranges_m = self._radar, np.linalg.norm(places, axis=1)
        channels = len(radar.signs)
        slot_offsets = np.arange(channels) * radar.slots // channels / radar.slots
        loops = np.arange(radar.loops)[:, None] + slot_offsets
        nearer = (places / ranges_m[:, None]) @ radar.positions_wavelengths.T
        cycles = (2 * ranges_m / radar.wavelength_m)[:, None, None] - nearer[:, None]
        cycles = cycles + (rates_mps / radar.velocity_span_mps)[:, None, None] * loops
        from_mid_chirp = np.arange(radar.samples) - radar.samples / 2
        apparent_m = ranges_m + radar.doppler_coupling_s * rates_mps  # Doppler adds to the beat
        beats = np.outer(apparent_m / radar.range_span_m, from_mid_chirp)
        tones = (codes * (ranges_m < self._reach_m))[:, None] * np.exp(2j * np.pi * beats)
        echoes: Complexes = tones.T @ np.exp(2j * np.pi * cycles).transpose(1, 0, 2) * self._gains
        return echoes


def _movers(time_s: float) -> tuple[tuple[str, ...], Floats, Floats]:
    parts = (part for walker in _WALKERS for part in walker.parts(time_s))
    names, places, sections_m2 = zip(*parts, strict=True)
    return names, np.array(places), np.array(sections_m2)


def _codes(places: Floats, sections_m2: Floats) -> Floats:
    """The radar equation, for antennas whose gain falls with the cosine from broadside."""
    ranges_m = np.linalg.norm(places, axis=1)
    codes: Floats = _CODES_AT_A_METRE * np.sqrt(sections_m2) * places[:, 1] / ranges_m**3
    return codes


def _truth(name: str, place: Floats, velocity_mps: float) -> Truth:
    x_m, y_m, z_m = place.tolist()
    azimuth_deg, elevation_deg = np.degrees(np.arctan2([x_m, z_m], [y_m, np.hypot(x_m, y_m)]))
    range_m = float(np.linalg.norm(place))
    return Truth(name, range_m, float(velocity_mps), azimuth_deg, elevation_deg, x_m, y_m, z_m)
