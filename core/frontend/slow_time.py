"""The slow-time code of a MIMO radar: what each transmitter sends in each chirp of a loop."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from thetamle.core.arrays import Array, Complexes


@dataclass(frozen=True)
class SlowTimeCode:
    """Chirp s holds Σ_t weights[s][t] · x_t, where x_t is the echo of transmitter t alone.

    Transmitters in turn (TDM) have the identity matrix, binary phase modulation has ±1, and Doppler
    division has some columns of a DFT matrix.
    """

    weights: tuple[tuple[complex, ...], ...]  # (chirps, transmitters), of full column rank
    delays_in_loops: tuple[float, ...]  # from the loop's first chirp to each of its chirps

    @classmethod
    def in_turn(cls, chirps: int) -> Self:
        weights = tuple(map(tuple, np.eye(chirps).tolist()))
        return cls(weights, tuple(chirp / chirps for chirp in range(chirps)))

    @property
    def chirps(self) -> int:
        return len(self.weights)

    @property
    def transmitters(self) -> int:
        return len(self.weights[0])

    @property
    def has_empty_bands(self) -> bool:
        """Whether a loop has more chirps than transmitters, as under Doppler division."""
        return self.chirps > self.transmitters

    @cached_property
    def matrix(self) -> Complexes:
        return np.array(self.weights, complex)

    @cached_property
    def _inverse(self) -> Complexes:
        return np.linalg.pinv(self.matrix)

    @cached_property
    def takes_turns(self) -> bool:
        return np.array_equal(self.matrix, np.eye(self.chirps))

    @cached_property
    def is_evenly_spaced(self) -> bool:
        return np.allclose(self.delays_in_loops, np.arange(self.chirps) / self.chirps)

    @cached_property
    def decoded_delays(self) -> Complexes:
        """The chirps' delays as they act on the decoded transmitters, which a code mixes."""
        delays: Complexes = self._inverse * self.delays_in_loops @ self.matrix
        return delays

    def chirps_of(self, channels: Sequence[int], raw_channels: int) -> tuple[int, ...]:
        """The chirp of the loop in which each of these raw channels is sampled."""
        return tuple(each * self.chirps // raw_channels for each in channels)

    def compensation(self, cycles_per_loop: Array) -> Complexes:
        """The factors, (..., chirps), that undo the motion of echoes with these Dopplers."""
        cycles = np.multiply.outer(cycles_per_loop, self.delays_in_loops)
        factors: Complexes = np.exp(-2j * np.pi * cycles)
        return factors

    def decode(self, by_chirp: Complexes) -> Complexes:
        """From (..., chirps, R), with the motion undone, to (..., transmitters, R)."""
        if self.takes_turns:
            return by_chirp
        decoder = self._inverse.astype(by_chirp.dtype)
        return np.moveaxis(np.tensordot(by_chirp, decoder, axes=(-2, 1)), -1, -2)


ONE_CHIRP = SlowTimeCode.in_turn(1)
