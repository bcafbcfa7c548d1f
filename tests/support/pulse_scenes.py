"""Frames of pulses, (pulses, range cells, N), and a `Radar` for them. Dopplers are in bins."""

import numpy as np

from support import oracle
from thetamle import Radar

CELLS = 256


def radar(method="joint", pfa=1e-7, space_time=True, **tables):
    usual = {
        "frontend": {"kind": "doppler"},
        "file": {"axes": "pulse,sample,channel"},
        "detector": {"method": method, "pfa": pfa, "space_time": space_time},
    }
    if "sectors" not in tables:
        usual["sector"] = {"centre_deg": 0, "half_width_deg": 60}
    return Radar.from_config({k: usual.get(k, {}) | tables.get(k, {}) for k in usual | tables})


def row(channels):
    return np.outer(np.arange(channels), [0.5, 0, 0])


def wave(positions, azimuth_deg, elevation_deg=0):
    azimuth, elevation = np.radians([azimuth_deg, elevation_deg])
    level = np.cos(elevation)
    toward = level * np.sin(azimuth), level * np.cos(azimuth), np.sin(elevation)
    return np.exp(2j * np.pi * (positions @ toward))


def tone(bins, pulses):
    return np.exp(2j * np.pi * np.multiply.outer(np.arange(pulses), bins) / pulses)


def add(frame, cell, bins, snr_db, vector):
    """Add an echo whose SNR over unit noise is summed over channels and pulses."""
    echo = np.outer(tone(bins, len(frame)), vector)
    frame[:, cell] += 10 ** (snr_db / 20) * echo / np.linalg.norm(echo)
    return frame


def noise(rng, channels, pulses=32, cells=CELLS):
    frame = oracle.gaussian(rng, (pulses, cells, channels))
    return (frame / np.sqrt(np.mean(abs(frame) ** 2))).astype(np.complex64)


def ground(rng, channels=8, pulses=32, shape=2.0):
    """From a moving platform, 35 dB over the noise. Its Doppler at an angle is `ridge_bins`."""
    angles_deg = np.linspace(-88, 88, 160)
    waves = np.array([wave(row(channels), each) for each in angles_deg])
    patches = tone(ridge_bins(angles_deg, pulses), pulses)[:, :, None] * waves
    return _spiky(rng, patches * np.cos(np.radians(angles_deg))[:, None], 35, shape)


def ridge_bins(angle_deg, pulses=32):
    return 0.4 * pulses * np.sin(np.radians(angle_deg))


def sea(rng, channels=1, pulses=32, shape=0.7):
    """25 dB over the noise, from all round, with a spectrum one bin wide about bin 2."""
    bins = np.linspace(-3, 7, 41)
    spectrum = tone(bins, pulses) * np.exp(-((bins - 2) ** 2) / 4)
    patches = np.einsum("pb,mn->pbmn", spectrum, np.eye(channels))
    return _spiky(rng, patches.reshape(pulses, -1, channels), 25, shape)


def jammed(rng, positions, pulses=8, jammers=((-41, 0), (12, 0))):
    frame = noise(rng, len(positions), pulses)
    for direction in jammers:
        frame += 100 * noise(rng, 1, pulses) * wave(positions, *direction).astype(np.complex64)
    return frame


def _spiky(rng, patches, power_db, shape):
    """patches: (pulses, patches, N)."""
    pulses, count, channels = patches.shape
    textures = rng.gamma(shape, 1 / shape, (CELLS, 1))
    clutter = oracle.gaussian(rng, (CELLS, count)) * np.sqrt(textures) @ patches
    clutter *= 10 ** (power_db / 20) / np.sqrt(np.mean(abs(clutter) ** 2))
    return (clutter + noise(rng, channels, pulses)).astype(np.complex64)


def alarm_ratio(stream, frames, pfa):
    scans = [stream.process(each) for each in frames]
    return sum(len(each.detections) for each in scans) / sum(each.tested for each in scans) / pfa
