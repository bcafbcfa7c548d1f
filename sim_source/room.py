"""An FMCW radar's raw samples in a room: walls, a corner reflector, and two people.

The radar is at the origin, a metre above the floor, and looks along y. The people walk, stop and
cross, and their echoes also bounce off the right-hand wall, which is smooth.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from thetamle.core.arrays import Complexes, Floats

REFLECTOR_M = 1.5  # straight ahead
LAP_S = 24.0  # after which the people walk the same way again

_NOISE_CODES = 10.0
_CODES_AT_A_METRE = 150.0  # the echo's amplitude for a cross-section of 1 m²
_LEAKAGE_CODES, _LEAKAGE_M = 200.0, 0.06
_PASSBAND = 0.9  # as a share of the sample rate
_HALF_WIDTH_M, _DEPTH_M, _WALL_POINTS, _WALL_M2 = 2.5, 7.0, 90, 1.0
_WALL_REFLECTION = -0.4  # of the amplitude: concrete's, with a relative permittivity of 5.3
_STEP_S = 1e-4
_TORSO_M2, _BREATH_HZ, _BREATH_M = 0.6, 0.25, 0.003
_STRIDE_HZ, _SWING_M_PER_MPS = 0.9, 0.14
_GAIN_ERROR_DB, _PHASE_ERROR_DEG, _SQUINT_DEG = 0.7, 10.0, 3.0


@dataclass(frozen=True, eq=False)
class Radar:
    loops: int
    code: Complexes  # (chirps of a loop, transmitters): the factor on each one's echo
    delays_in_loops: Floats  # of each chirp
    samples: int
    positions_wavelengths: Floats  # (channels, 3), transmitter by transmitter
    signs: Floats
    wavelength_m: float
    range_span_m: float  # the range whose beat frequency equals the sample rate
    velocity_span_mps: float
    period_s: float
    is_complex: bool = True
    doppler_coupling_s: float = 0.0  # the carrier over the slope


class Truth(NamedTuple):
    """One scatterer in one frame. A person's place and velocity are those of the torso."""

    name: str
    range_m: float
    velocity_mps: float
    azimuth_deg: float
    elevation_deg: float
    x_m: float
    y_m: float
    z_m: float
    vx_mps: float = 0.0
    vy_mps: float = 0.0
    vz_mps: float = 0.0
    person: int = 0  # counted from 1; 0 is the reflector


class _Walker(NamedTuple):
    """A person who walks a closed route, and comes to rest at each of its waypoints."""

    name: str
    waypoints: tuple[tuple[float, float, float], ...]  # each is a time in s, and x and y in m

    def parts(self, time_s: float) -> Iterator[tuple[str, Floats, float]]:
        """Yield each body part's name, position, and radar cross-section in square metres."""
        route = np.array([*self.waypoints, np.add(self.waypoints[0], (LAP_S, 0, 0))])
        times_s, places = route[:, 0], route[:, 1:]
        lap_time_s = times_s[0] + (time_s - times_s[0]) % LAP_S
        leg = np.searchsorted(times_s[1:-1], lap_time_s)
        leg_s, half_way = times_s[leg + 1] - times_s[leg], (places[leg + 1] - places[leg]) / 2
        leg_rad = np.pi * (lap_time_s - times_s[leg]) / leg_s
        centre = places[leg] + half_way * (1 - np.cos(leg_rad))
        velocity_mps = half_way * np.sin(leg_rad) * np.pi / leg_s
        swing = _SWING_M_PER_MPS * velocity_mps * np.sin(2 * np.pi * _STRIDE_HZ * time_s)
        breath = np.array([0, _BREATH_M * np.sin(2 * np.pi * _BREATH_HZ * time_s)])
        yield f"{self.name} torso", np.append(centre + breath, 0.2), _TORSO_M2
        yield f"{self.name} left leg", np.append(centre + swing, -0.6), 0.01
        yield f"{self.name} right leg", np.append(centre - swing, -0.6), 0.01


# The first stands from 4.6 s to 8.6 s, and the second from 14.5 s to 19 s. They cross at 11.4 s.
_WALKERS = (
    _Walker(
        "first",
        ((-0.88, -1.8, 6.2), (4.62, -1.0, 2.2), (8.6, -1.0, 2.2), (13.6, 1.6, 5.2), (18, 0.8, 6.3)),
    ),
    _Walker(
        "second",
        ((-0.96, 0.6, 2.4), (5.04, 2.0, 6.0), (9.3, 1.8, 3.0), (14.5, -1.6, 4.6), (19, -1.6, 4.6)),
    ),
)


class Room:
    def __init__(
        self, radar: Radar, seed: int, people_db: float = 0.0, is_calibrated: bool = False
    ) -> None:
        """`people_db` is added to the people's cross-sections, so minus infinity removes them."""
        self._radar, self._rng = radar, np.random.default_rng(seed)
        self._people_gain = 10 ** (people_db / 10)
        # As on a real board, the channels are not quite matched until they are calibrated.
        errors = self._rng.standard_normal((2, len(radar.signs)))
        squint_rad = 2 * np.pi * np.sin(np.radians(_SQUINT_DEG)) * radar.positions_wavelengths[:, 0]
        phases_rad = np.radians(_PHASE_ERROR_DEG) * errors[0] - squint_rad
        amplitudes = radar.signs * 10 ** (_GAIN_ERROR_DB * errors[1] / 20)
        self._gains = radar.signs if is_calibrated else amplitudes * np.exp(1j * phases_rad)
        places = np.vstack([self._walls(), (0, REFLECTOR_M, 0), (0, _LEAKAGE_M, 0)])
        sections_m2 = np.append(self._rng.exponential(_WALL_M2, _WALL_POINTS), (30, 0))
        codes = _CODES_AT_A_METRE * np.sqrt(sections_m2) * _one_way_gains(places) ** 2
        codes[-1] = _LEAKAGE_CODES
        self._still = self._echoes(places, np.zeros(len(places)), codes)

    def frame(self, seq: int) -> tuple[Complexes, list[Truth]]:
        """Samples (loops, samples, N) in ADC codes, and the truth of the reflector and movers."""
        time_s = seq * self._radar.period_s
        people, names, places, sections_m2 = _movers(time_s)
        velocities_mps = (_movers(time_s + _STEP_S)[2] - places) / _STEP_S
        sections_m2 = sections_m2 * self._people_gain
        samples = self._still + self._moving_echoes(places, velocities_mps, sections_m2)
        noise = self._rng.normal(0, _NOISE_CODES / np.sqrt(2), (*samples.shape, 2))
        samples += noise.view(complex)[..., 0]
        truths = [_truth("reflector", np.array([0, REFLECTOR_M, 0]), np.zeros(3), 0)]
        truths += map(_truth, names, places, velocities_mps, people)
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

    def _moving_echoes(
        self, places: Floats, velocities_mps: Floats, sections_m2: Floats
    ) -> Complexes:
        """Each scatterer has four paths, since the way out and the way back may each bounce.

        A way by the wall is as long as the straight way to the scatterer's mirror image.
        """
        mirror = np.array([-1, 1, 1])
        ends = np.array([places, places * mirror + (2 * _HALF_WIDTH_M, 0, 0)])  # (way, part, 3)
        rates_mps = np.vecdot(_directions(ends), [velocities_mps, velocities_mps * mirror])
        gains = _one_way_gains(ends) * [[1], [_WALL_REFLECTION]]
        out, back = [0, 0, 1, 1], [0, 1, 0, 1]
        codes = _CODES_AT_A_METRE * np.sqrt(sections_m2) * gains[out] * gains[back]
        mean_rates_mps = (rates_mps[out] + rates_mps[back]) / 2
        heard_from, lit_at = ends[back].reshape(-1, 3), ends[out].reshape(-1, 3)
        return self._echoes(heard_from, mean_rates_mps.ravel(), codes.ravel(), lit_at)

    def _echoes(
        self, places: Floats, rates_mps: Floats, codes: Floats, lit_at: Floats | None = None
    ) -> Complexes:
        """A beat signal's phase grows with the path: along samples, chirps and channels.

        places: (paths, 3), as the receivers see them. lit_at: as the transmitters do, if otherwise.
        """
        radar, lit_at = self._radar, places if lit_at is None else lit_at
        ranges_m = (np.linalg.norm(lit_at, axis=1) + np.linalg.norm(places, axis=1)) / 2
        # A channel's position is the sum of its transmitter's and its receiver's.
        positions = radar.positions_wavelengths.reshape(radar.code.shape[1], -1, 3)
        nearer = (_directions(lit_at) @ (positions[:, 0] - positions[0, 0]).T)[:, :, None]
        nearer = nearer + (_directions(places) @ positions[0].T)[:, None]
        cycles = (2 * ranges_m / radar.wavelength_m)[:, None, None] - nearer
        sent = radar.code @ (np.exp(2j * np.pi * cycles) * self._gains.reshape(nearer.shape[1:]))
        loops = np.arange(radar.loops)[:, None, None] + radar.delays_in_loops
        motion = np.exp(2j * np.pi * loops * (rates_mps / radar.velocity_span_mps)[:, None])
        slow_time = (motion[..., None] * sent).reshape(radar.loops, len(places), -1)
        from_mid_chirp = np.arange(radar.samples) - radar.samples / 2
        apparent_m = ranges_m + radar.doppler_coupling_s * rates_mps  # Doppler adds to the beat
        beats = np.outer(apparent_m / radar.range_span_m, from_mid_chirp)
        tones = (codes * (ranges_m < self._reach_m))[:, None] * np.exp(2j * np.pi * beats)
        echoes: Complexes = tones.T @ slow_time
        return echoes


def torso_snr_db(radar: Radar, range_m: float) -> float:
    """A torso's SNR straight ahead, on one channel, if a frame's samples add up without loss."""
    power = _TORSO_M2 * (_CODES_AT_A_METRE / range_m**2 / _NOISE_CODES) ** 2
    return float(10 * np.log10(power * radar.loops * radar.samples))


def _movers(time_s: float) -> tuple[tuple[int, ...], tuple[str, ...], Floats, Floats]:
    numbered = enumerate(_WALKERS, 1)
    parts = ((person, *part) for person, walker in numbered for part in walker.parts(time_s))
    people, names, places, sections_m2 = zip(*parts, strict=True)
    return people, names, np.array(places), np.array(sections_m2)


def _directions(places: Floats) -> Floats:
    directions: Floats = places / np.linalg.norm(places, axis=-1, keepdims=True)
    return directions


def _one_way_gains(places: Floats) -> Floats:
    """Half the radar equation, in amplitude. An antenna's gain is the cosine from broadside."""
    gains: Floats = np.sqrt(_directions(places)[..., 1]) / np.linalg.norm(places, axis=-1)
    return gains


def _truth(name: str, place: Floats, velocity_mps: Floats, person: int) -> Truth:
    x_m, y_m, z_m = place.tolist()
    azimuth_deg, elevation_deg = np.degrees(np.arctan2([x_m, z_m], [y_m, np.hypot(x_m, y_m)]))
    range_m, rate_mps = float(np.linalg.norm(place)), float(_directions(place) @ velocity_mps)
    polar = range_m, rate_mps, azimuth_deg, elevation_deg
    vx_mps, vy_mps, vz_mps = velocity_mps.tolist()
    return Truth(name, *polar, x_m, y_m, z_m, vx_mps, vy_mps, vz_mps, person)
