"""Gathers the distinct strong echoes of a recording, for a calibration from the scene."""

import numpy as np
from scipy.ndimage import maximum_filter

from thetamle.core.arrays import Complexes, Floats, Indices

LEAST_SNR_DB = 15.0  # noise then takes 3% from an echo's plane-wave fit

_OF_THE_STRONGEST = 1e-3  # a weaker peak at the same range may be a Doppler sidelobe
_FEWEST_BINS_FOR_A_FLOOR = 16
_MOST_IN_A_FRAME, _MOST_ECHOES = 64, 256
_SAME_ECHO_MISFIT = 0.02  # two plane waves differ by this at a twelfth of a beamwidth apart
_NOISE_MARGIN = 2.0  # noise seldom takes more than this times its mean share of an echo


class SceneEchoes:
    """The strongest echo of each pattern across the channels, strongest first.

    So a reflector counts once, however many frames and cells it fills.
    """

    def __init__(self, channels: int) -> None:
        self.patterns: Complexes = np.empty((0, channels), complex)  # (echoes, N), of unit length
        self.is_still = np.empty(0, bool)  # whether each lay in Doppler bin 0
        self._noise_shares: Floats = np.empty(0)

    def add(self, cube: Complexes) -> None:
        """cube: one frame, (Doppler bins, range cells, N)."""
        power = np.vecdot(cube, cube).real
        floors = np.full(power.shape[1], np.median(power))
        if len(power) >= _FEWEST_BINS_FOR_A_FLOOR:  # phase noise raises the floor at some ranges
            floors = np.maximum(floors, np.median(power, axis=0))
        least = np.maximum(
            10 ** (LEAST_SNR_DB / 10) * floors, _OF_THE_STRONGEST * power.max(axis=0)
        )
        is_peak = power == maximum_filter(power, size=3, mode=("wrap", "nearest"))
        bins, cells = np.nonzero(is_peak & (power > least))
        strongest = np.argsort(-power[bins, cells])[:_MOST_IN_A_FRAME]
        bins, cells = bins[strongest], cells[strongest]

        patterns = np.vstack([self.patterns, unit_length(cube[bins, cells])])
        is_still = np.append(self.is_still, bins == 0)
        noise_shares = np.append(self._noise_shares, floors[cells] / power[bins, cells])
        order = np.argsort(noise_shares, kind="stable")
        blurs = _NOISE_MARGIN * noise_shares[order]
        kept = order[distinct(patterns[order], _SAME_ECHO_MISFIT + blurs + blurs[:, None])]
        kept = kept[:_MOST_ECHOES]
        self.patterns, self.is_still = patterns[kept], is_still[kept]
        self._noise_shares = noise_shares[kept]


def distinct(patterns: Complexes, least_misfit: Floats | float) -> Indices:
    """The unit patterns, (echoes, N), that differ by `least_misfit` from all earlier ones kept."""
    are_alike = 1 - np.abs(patterns @ patterns.conj().T) ** 2 < least_misfit
    is_kept = np.zeros(len(patterns), bool)
    for echo, alike in enumerate(are_alike):
        is_kept[echo] = not (alike & is_kept).any()
    return np.flatnonzero(is_kept)


def unit_length(snapshots: Complexes) -> Complexes:
    patterns: Complexes = snapshots / np.linalg.norm(snapshots, axis=-1, keepdims=True)
    return patterns
