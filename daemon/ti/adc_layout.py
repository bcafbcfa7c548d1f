"""One frame of ADC words, as the radar sends them over its LVDS lanes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from thetamle.core.arrays import Array, Complexes, Indices

WORD = np.dtype("<i2")


class Placement(NamedTuple):
    """Where a subframe's chirps lie among the others, counted in samples of one receiver."""

    starts: tuple[int, ...]  # of its chirps in the first of the radar's own loops
    stride: int  # from one such loop to the next
    total: int  # in the whole frame


@dataclass(frozen=True)
class Layout:
    """A frame is (loops, samples, N), where channel = slot · receivers + receiver."""

    loops: int
    slots: int  # the chirps of one loop
    receivers: int
    samples: int
    lanes: int = 2
    bits: int = 16
    is_complex: bool = True
    q_first: bool = False
    reordered: bool = False  # whether TI's capture tool took a word from each lane in turn
    placement: Placement | None = None  # if the words hold other subframes too, which are skipped

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.loops, self.samples, self.slots * self.receivers

    @property
    def shape_by_chirp(self) -> tuple[int, int, int]:
        """The shape of a frame that has a row for each chirp, as the radar took them."""
        return self.loops * self.slots, self.samples, self.receivers

    def in_loops(self, by_chirp: Complexes) -> Complexes:
        """From `shape_by_chirp` to `shape`."""
        chirps = by_chirp.reshape(self.loops, self.slots, self.samples, self.receivers)
        return chirps.swapaxes(1, 2).reshape(self.shape)

    @property
    def frame_bytes(self) -> int:
        return self.frame_words * WORD.itemsize

    @property
    def frame_words(self) -> int:
        """The words of the whole frame, with all its subframes."""
        if self.placement:
            return self.placement.total * self._words_per_sample
        return math.prod(self._word_shape)

    @property
    def chirp_bytes(self) -> int:
        return self.samples * self._words_per_sample * WORD.itemsize

    def of_one_chip(self, receivers: int) -> Self:
        """The layout of a cascade's files, which hold I and then Q for each receiver in turn."""
        return replace(self, receivers=receivers, lanes=receivers, reordered=self.is_complex)

    def decode(self, raw: bytes | bytearray) -> Complexes:
        """Turn one frame's bytes into complex samples, (loops, samples, N)."""
        words = np.frombuffer(raw, WORD)
        if spare_bits := 16 - self.bits:
            words = (words << spare_bits) >> spare_bits  # the radar does not extend the sign
        return self.samples_of(words)

    def samples_of(self, words: Array) -> Complexes:
        """Turn one frame's words, in their stored order, into (loops, samples, N)."""
        if self.reordered:
            words = words.reshape(-1, self.lanes, 2).swapaxes(1, 2)
        if self.placement:
            words = words.ravel()[self._places(self.placement)]
        ordered = self._in_frame_order(words.reshape(self._word_shape))
        parts = np.zeros((*ordered.shape[:-1], 2), np.float32)
        parts[..., : ordered.shape[-1]] = ordered
        return parts.view(np.complex64).reshape(self.shape)

    def encode(self, frame: Complexes) -> bytes:
        """Turn (loops, samples, N) into bytes. Raises ValueError if they are not near ADC codes."""
        if frame.shape != self.shape:
            raise ValueError(f"a frame is {[*frame.shape]}, and the profile gives {[*self.shape]}")
        parts = np.stack([frame.real, frame.imag], axis=-1)
        codes, limit = np.rint(parts), 2 ** (self.bits - 1)
        if not (codes.min() >= -limit and codes.max() < limit):
            raise ValueError(f"its samples do not fit the ADC's range, {-limit} to {limit - 1}")
        if not self.is_complex:
            codes[..., 1] = 0
        if np.linalg.norm(parts - codes) > 0.1 * np.linalg.norm(parts):
            raise ValueError("rounding to the ADC's codes would change its samples by over 10%")
        words = self.words_of(np.rint(frame)).astype(WORD)
        return bytes((words.view("<u2") & (2**self.bits - 1)).astype("<u2").data)

    def words_of(self, frame: Complexes) -> Array:
        """Turn (loops, samples, N) into one row of words. This inverts `samples_of`."""
        words = np.zeros(self._word_shape, frame.real.dtype)
        ordered = self._in_frame_order(words)
        parts = np.stack([frame.real, frame.imag][: ordered.shape[-1]], axis=-1)
        ordered[...] = parts.reshape(ordered.shape)
        if self.placement:
            own, words = words, np.zeros(self.frame_words, words.dtype)
            words[self._places(self.placement)] = own.reshape(self.loops * self.slots, -1)
        if self.reordered:
            words = words.reshape(-1, 2, self.lanes).swapaxes(1, 2)
        return words.ravel()

    @property
    def can_be_reordered(self) -> bool:
        return self.frame_words % (2 * self.lanes) == 0

    @property
    def _words_per_sample(self) -> int:
        return (4 if self.lanes == 4 else self.receivers) * (2 if self.is_complex else 1)

    def _places(self, placement: Placement) -> Indices:
        """Where this subframe's words are in the frame, as (chirps, words of a chirp)."""
        repeats = np.arange(self.loops * self.slots // len(placement.starts))
        starts = np.add.outer(repeats * placement.stride, placement.starts).reshape(-1, 1)
        words = self._words_per_sample
        return np.asarray(starts * words + np.arange(self.samples * words))

    @property
    def _word_shape(self) -> tuple[int, ...]:
        chirps, parts = (self.loops, self.slots), 2 if self.is_complex else 1
        if self.lanes == 4:
            return *chirps, self.samples, parts, 4  # all four lanes are sent, even unused ones
        return *chirps, self.receivers, self.samples // parts, parts, parts  # I I Q Q

    def _in_frame_order(self, words: Array) -> Array:
        """View the words as (loop, sample, slot, receiver, I or Q). `sample` may span two axes."""
        if self.lanes == 4:
            ordered = words[..., : self.receivers].transpose(0, 2, 1, 4, 3)
        else:
            ordered = words.transpose(0, 3, 5, 1, 2, 4)
        return ordered[..., ::-1] if self.q_first else ordered


def encode_subframes(layouts: Sequence[Layout], samples: Sequence[Complexes]) -> bytes:
    """One whole frame. Each subframe's layout leaves zeros in the places of the others."""
    parts = [np.frombuffer(each, WORD) for each in map(Layout.encode, layouts, samples)]
    return bytes(np.sum(parts, axis=0, dtype=WORD).data)
