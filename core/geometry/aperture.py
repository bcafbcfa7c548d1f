"""The channels of an array that are in use, and when each is sampled."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from thetamle.core.arrays import Complexes, Floats


class TdmSchedule(NamedTuple):
    """Transmitters that take turns: each channel's chirp in the loop, and the chirps of a loop."""

    slots: tuple[int, ...]
    chirps: int


@dataclass(frozen=True)
class Aperture:
    """A whitener that is zero in a channel's row and column ignores that channel.

    So only the estimator sees a smaller array. The engines keep the whole one, and its steering.
    """

    channels: int
    left_out: frozenset[int] = frozenset()
    tdm_schedule: TdmSchedule | None = None  # given if the Doppler folds are to be tried

    @property
    def live(self) -> list[int]:
        return [channel for channel in range(self.channels) if channel not in self.left_out]

    @property
    def size(self) -> int:
        """The N of the estimate, and of the threshold."""
        return self.channels - len(self.left_out)

    @cached_property
    def doppler_ambiguities(self) -> int:
        """How many speeds in one Doppler bin give the live channels different phases."""
        if self.tdm_schedule is None:
            return 1
        slots, count = (
            [self.tdm_schedule.slots[channel] for channel in self.live],
            self.tdm_schedule.chirps,
        )
        return count // math.gcd(count, *(slot - slots[0] for slot in slots))

    @property
    def ambiguity_phases(self) -> Floats:
        """What each fold of the Doppler axis adds to each channel's phase."""
        slots, count = self.tdm_schedule or ((0,) * self.channels, 1)
        return np.array([math.tau * slot / count for slot in slots])

    @cached_property
    def ambiguity_rotations(self) -> Complexes:
        turns: Complexes = np.exp(1j * self.ambiguity_phases)
        return turns

    def silenced(self, snapshots: Complexes) -> Complexes:
        """With zeros in the channels left out, since a zero weight does not remove a NaN."""
        if not self.left_out:
            return snapshots
        silent = snapshots.copy()
        silent[..., list(self.left_out)] = 0
        return silent

    def on_live(self, whiteners: Complexes) -> Complexes:
        """The inverse of `embedded`."""
        return whiteners[:, self.live][:, :, self.live] if self.left_out else whiteners

    def embedded(self, whiteners: Complexes) -> Complexes:
        """(cells, size, size) to (cells, channels, channels)."""
        if not self.left_out:
            return whiteners
        whole = np.zeros((len(whiteners), self.channels, self.channels), whiteners.dtype)
        live = np.array(self.live)
        whole[:, live[:, None], live] = whiteners
        return whole

    def white(self, cells: int) -> Complexes:
        """The whiteners of so many cells in white noise."""
        return self.embedded(np.eye(self.size, dtype=complex)[None]).repeat(cells, axis=0)
