"""Streams drawn at random, and the echoes in them that an ordered-statistic CFAR sees plainly."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter

from support import oracle, scenes

PLAIN_DB = 15
BACKGROUNDS = "noise", "noise", "windowed noise", "sea", "land", "jammer"


class RandomStream(NamedTuple):
    name: str
    frames: np.ndarray  # (frames, Doppler bins, range cells, channels)
    places: np.ndarray  # (frames, echoes, 2): each echo's Doppler bin and range cell


def draw(seed, frame_count=10):
    rng = np.random.default_rng(seed)
    channels = int(rng.choice([2, 3, 4, 6, 8, 12, 16]))
    bins, cells = int(rng.choice([1, 1, 16, 32, 64])), int(rng.choice([32, 64, 128, 256, 512]))
    bins = min(bins, 8192 // cells)
    shape = frame_count, bins, cells, channels
    room = cells // 10 if bins == 1 else bins * cells // 30
    count = int(np.exp(rng.uniform(0, np.log(min(room, 200) + 1))))
    count = min(room, 200) if rng.random() < 0.2 else count
    kind = rng.choice(BACKGROUNDS)
    frames = _background(kind, rng, shape)

    steps = rng.uniform(-1, 1, (count, 2)) * [0.1 * (bins > 1), rng.choice([0, 0.3, 2.0])]
    starts = rng.uniform([0, 3], [bins if bins > 1 else 0, cells - 4], (count, 2))
    places = starts + steps * np.arange(frame_count)[:, None, None]
    snr_db = rng.uniform(15, rng.choice([25, 40, 70]), count)
    snr_db += 10 * np.log10(np.mean(np.abs(frames) ** 2))
    vectors = oracle.steer(np.pi * np.sin(rng.uniform(-1, 1, count)), channels)
    for frame, now in zip(frames, places, strict=True):
        amplitudes = 10 ** (snr_db / 20) * np.exp(2j * np.pi * rng.random(count))
        amplitudes *= (now[:, 1] > 0) & (now[:, 1] < cells - 1)
        shapes = _main_lobes(now[:, 0], bins), _main_lobes(now[:, 1], cells)
        frame += np.einsum("e,ed,er,en->drn", amplitudes, *shapes, vectors, optimize=True)

    error_rad = rng.choice([0, 0.3, 1.0, 3.0])
    frames *= np.exp(error_rad * rng.standard_normal((channels, 2)) @ [0.1, 1j])
    name = f"seed {seed}: {count} echoes in {kind}, {shape[1:]}, errors of {error_rad} rad"
    return RandomStream(name, frames.astype(np.complex64), places)


def _background(kind, rng, shape):
    noise = oracle.gaussian(rng, shape)
    if kind == "noise":
        return noise
    if kind == "windowed noise":
        return scenes.hann(noise, 2)
    if kind == "jammer":
        return noise + 20 * oracle.gaussian(rng, (*shape[:-1], 1)) * oracle.steer(2.0, shape[-1])
    spikiness = rng.choice([0.4, 1.5])
    texture = rng.gamma(spikiness, 1 / spikiness, shape[:-1] if kind == "sea" else shape[1:-1])
    return scenes.textured(rng, shape, rng.choice([0.4, 0.9]), texture) + noise / 20


def _main_lobes(places, size):
    """(echoes, size): each one's spectrum under a Hann window."""
    weights = np.hanning(size + 2)[1:-1]
    tones = np.exp(2j * np.pi * np.outer(places, np.arange(size)) / size)
    return np.fft.fft(weights * tones) / weights.sum()


def cfar_peaks(cube, over_db=PLAIN_DB):
    """(peaks, 2): those of the summed power, over the upper quartile of their range neighbours."""
    power = (np.abs(cube) ** 2).sum(axis=-1)
    ranges = power.shape[1]
    gaps = np.abs(np.subtract.outer(np.arange(ranges), np.arange(ranges)))
    count = min(32, ranges // 2)
    nearest = np.where(gaps > 2, gaps, ranges).argsort(kind="stable")[:, :count]
    level = np.sort(power[:, nearest])[..., 3 * count // 4]
    is_peak = power == maximum_filter(power, 3, mode="wrap")
    return np.argwhere(is_peak & (power > 10 ** (over_db / 10) * level))


def are_near(places, others, bins, reach):
    """For each of `places`, whether one of `others` is within reach. Doppler wraps around."""
    gaps = np.abs(places[:, None] - np.reshape(others, (1, -1, 2)))
    gaps[..., 0] = np.minimum(gaps[..., 0] % bins, -gaps[..., 0] % bins)
    return (gaps < reach).all(axis=2).any(axis=1)


def score(stream, reports):
    """From the fourth frame on: the echoes that CFAR sees, and how many of those are targets."""
    seen = found = 0
    for cube, places, report in list(zip(stream.frames, stream.places, reports, strict=True))[3:]:
        plain = places[are_near(places, cfar_peaks(cube), len(cube), 0.75)]
        targets = [(each.fine_doppler, each.fine_cell) for each in report.targets]
        seen += len(plain)
        found += int(are_near(plain, targets, len(cube), 1.5).sum())
    return seen, found
