"""Pulses of a side-looking row, with a ridge of clutter and one target beside it."""

import numpy as np

from support import oracle

BIN = -3.3
SETTINGS = (
    *("frontend.kind=doppler", "sector.centre_deg=0", "sector.half_width_deg=60"),
    *("detector.space_time=true", "detector.pfa=1e-6", "input.silence_s=inf"),
)


def pulses(channels, slope=1):
    """(32 pulses, 256 cells, channels). The target is in cell 100, at +30° and in `BIN`.

    The clutter's Doppler bin is 16 · slope · sin(angle).
    """
    rng, sines = np.random.default_rng(0), np.linspace(-1, 1, 101)
    bins, sines = np.append(16 * slope * sines, BIN), np.append(sines, 0.5)
    amplitudes = 3 * oracle.gaussian(rng, (256, len(sines)))
    amplitudes[:, -1] = 10 * (np.arange(256) == 100)
    in_time = np.exp(2j * np.pi * np.outer(np.arange(32), bins) / 32)
    in_space = np.exp(1j * np.pi * np.outer(sines, np.arange(channels)))
    return (in_time[:, None] * amplitudes) @ in_space + oracle.gaussian(rng, (32, 256, channels))
