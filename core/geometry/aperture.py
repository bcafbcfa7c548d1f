"""The channels of an array that are in use, and when each is sampled."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from thetamle.core.arrays import MAX_DIMENSIONS, Complexes, Floats


class TdmSchedule(NamedTuple):
    """A TDM loop: the slot in which each channel is sampled, and the number of chirps in a loop."""

    slots: tuple[int, ...]
    chirps: int


@dataclass(frozen=True)
class Aperture:
    """An array's live channels. A channel is left out by zeroing its whitener row and column.

    So only the estimator sees a smaller array. The engines keep the full steering vectors.
    """

    channels: int
    left_out: frozenset[int] = frozenset()
    tdm_schedule: TdmSchedule | None = None  # given if Doppler ambiguities are to be resolved

    @property
    def live(self) -> list[int]:
        return [channel for channel in range(self.channels) if channel not in self.left_out]

    @property
    def size(self) -> int:
        """The number of live channels, which is the N of the estimate and of the threshold."""
        return self.channels - len(self.left_out)

    @cached_property
    def doppler_ambiguities(self) -> int:
        """How many speeds in one Doppler bin give the live channels different phases."""
        if self.tdm_schedule is None:
            return 1
        slots = [self.tdm_schedule.slots[channel] for channel in self.live]
        count = self.tdm_schedule.chirps
        return count // math.gcd(count, *(slot - slots[0] for slot in slots))

    @property
    def ambiguity_phases(self) -> Floats:
        """The phase, (N,), that each further Doppler ambiguity adds to each channel."""
        slots, count = self.tdm_schedule or ((0,) * self.channels, 1)
        return np.array([math.tau * slot / count for slot in slots])

    @cached_property
    def ambiguity_rotations(self) -> Complexes:
        rotations: Complexes = np.exp(1j * self.ambiguity_phases)
        return rotations

    def silenced(self, snapshots: Complexes) -> Complexes:
        """Zero the left-out channels of snapshots, (..., N). A zero weight would not mask a NaN."""
        if not self.left_out:
            return snapshots
        silent = snapshots.copy()
        silent[..., list(self.left_out)] = 0
        return silent

    def on_live(self, whiteners: Complexes) -> Complexes:
        """The inverse of `embedded`."""
        return whiteners[:, self.live][:, :, self.live] if self.left_out else whiteners

    def embedded(self, whiteners: Complexes) -> Complexes:
        """Pad whiteners, (cells, size, size), with zeros to (cells, channels, channels)."""
        if not self.left_out:
            return whiteners
        whole = np.zeros((len(whiteners), self.channels, self.channels), whiteners.dtype)
        live = np.array(self.live)
        whole[:, live[:, None], live] = whiteners
        return whole

    def white(self, cells: int) -> Complexes:
        """The whiteners, (cells, N, N), for white noise. A large array's share one matrix."""
        one = self.embedded(np.eye(self.size, dtype=complex)[None])
        shared = np.broadcast_to(one, (cells, *one.shape[1:]))
        return shared if self.channels > MAX_DIMENSIONS else shared.copy()
