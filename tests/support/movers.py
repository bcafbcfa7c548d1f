"""Streams of range-Doppler cells with objects on known paths, and the tracks that they give."""

import warnings

import numpy as np

import thetamle
from support import oracle

PERIOD_S = 0.1


def path(*legs, start):
    """Places, (frames, 3), along legs that are each a number of frames and a velocity."""
    steps = [
        np.tile(np.append(velocity, [0] * (3 - len(velocity))), (n, 1)) for n, velocity in legs
    ]
    first = np.append(start, [0] * (3 - len(start)))
    return first + PERIOD_S * np.concatenate(steps).cumsum(axis=0)


def row(channels):
    return np.outer(np.arange(channels) / 2, [1, 0, 0])


class Scene:
    """Noise of unit power. An echo is a point after Hann windows and both transforms."""

    def __init__(self, frames, seed=0, bins=32, cells=64, step_m=0.25, bin_mps=0.25, array=None):
        self.rng, self.step_m, self.bin_mps = np.random.default_rng(seed), step_m, bin_mps
        self.array = row(8) if array is None else np.asarray(array, float)
        self.frames = oracle.gaussian(self.rng, (frames, bins, cells, len(self.array)))

    def add(self, places, snr_db, toward=None, limb_mps=0.0):
        """`snr_db` is on one element, and may differ by frame. `toward` replaces the direction."""
        ranges_m = np.linalg.norm(places, axis=1)
        rates_mps = np.gradient(ranges_m, PERIOD_S) + limb_mps
        toward = places if toward is None else toward
        toward = toward / np.linalg.norm(toward, axis=1, keepdims=True)
        _, bins, cells, _ = self.frames.shape
        amplitudes = 10 ** (np.asarray(snr_db) / 20) * np.exp(
            2j * np.pi * self.rng.random(len(places))
        )
        shapes = _lobes(rates_mps / self.bin_mps, bins), _lobes(ranges_m / self.step_m, cells)
        vectors = amplitudes[:, None] * np.exp(2j * np.pi * toward @ self.array.T)
        self.frames += np.einsum("fd,fr,fn->fdrn", *shapes, vectors)
        return places

    def radar(self, **tables):
        frontend = {"range_step_m": self.step_m, "frame_period_s": PERIOD_S}
        if self.frames.shape[1] > 1:
            frontend["velocity_step_mps"] = self.bin_mps
        settings = {
            "frontend": frontend,
            "detector": {"method": "joint", "pfa": 1e-5, "threads": 1},
            "sector": {"centre_deg": 0, "half_width_deg": 70},
            "tracks": {"enabled": True},
        }
        if not np.array_equal(self.array, row(len(self.array))):
            settings["array"] = {"positions_wavelengths": self.array}
        return thetamle.Radar.from_config(
            {name: settings.get(name, {}) | tables.get(name, {}) for name in settings | tables}
        )

    def scans(self, **tables):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", thetamle.RadarWarning)
            frames, axes = self.frames.astype(np.complex64), "frame,doppler,range,channel"
            if tables.get("frontend", {}).get("kind") == "doppler":
                frames, axes = np.fft.ifft(frames, axis=1), "frame,chirp,range,channel"
            return list(self.radar(**tables).read(frames, axes))

    def tracks(self, **tables):
        return [scan.tracks for scan in self.scans(**tables)]


def _lobes(places, size):
    if size == 1:
        return np.ones((len(places), 1))
    weights = np.hanning(size + 2)[1:-1]
    tones = np.exp(2j * np.pi * np.outer(places, np.arange(size) - size / 2) / size)
    return np.fft.fft(weights * tones) / weights.sum()


def objects(tracks):
    return [each[each["ghost_of"] == 0] for each in tracks]


def ids_of(tracks):
    return {int(number) for each in tracks for number in each["id"]}


def ids_on(tracks, places, within_m=0.5):
    """For each frame, the number of the nearest track within reach of the place, or 0."""
    numbers = []
    for each, (x_m, y_m, _) in zip(tracks, places, strict=True):
        gaps_m = np.hypot(each["x_m"] - x_m, each["y_m"] - y_m)
        numbers.append(int(each["id"][gaps_m.argmin()]) if (gaps_m < within_m).any() else 0)
    return np.array(numbers)
