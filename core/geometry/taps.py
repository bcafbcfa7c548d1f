"""Doppler taps: a few filters for each Doppler bin, over which the detector can adapt."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from thetamle.core.arrays import Complexes, Floats


@dataclass(frozen=True)
class Taps:
    """Hann windows that are staggered by one pulse, and then made orthonormal.

    The first is still a Hann window, and so gives an ordinary range-Doppler map.
    """

    count: int
    pulses: int

    @property
    def windows(self) -> Floats:
        """(pulses, taps)."""
        return _orthonormal(self.count, self.pulses)[0]

    @cached_property
    def leak(self) -> float:
        """An echo's highest sidelobe in the median Doppler bin, over its power in its own."""
        powers = (np.abs(np.fft.fft(self.windows, 4 * self.pulses, axis=0)) ** 2).sum(axis=1)
        return float(np.median(powers.reshape(-1, 4).max(axis=1)) / powers[0])

    def response(self, offsets: Floats, derivative: bool = False) -> Complexes:
        """The taps' outputs, (..., taps), for echoes this far from the bin's centre, in cycles
        per pulse. A factor that all taps share is left out, so that the outputs have no null."""
        turns = 2j * np.pi * np.arange(self.count)
        staggered = np.exp(offsets[..., None] * turns) * (turns if derivative else 1)
        outputs: Complexes = staggered @ _orthonormal(self.count, self.pulses)[1]
        return outputs


NO_TAPS = Taps(1, 1)


@lru_cache(maxsize=32)
def _orthonormal(count: int, pulses: int) -> tuple[Floats, Floats]:
    """The windows, and the matrix that turns the staggered windows' outputs into theirs."""
    hann = np.hanning(pulses - count + 3)[1:-1]
    staggered = np.column_stack([np.pad(hann, (tap, count - 1 - tap)) for tap in range(count)])
    windows, triangle = np.linalg.qr(staggered)
    mixing = np.linalg.inv(triangle)
    return windows, mixing / np.linalg.norm(mixing.sum(axis=0))
