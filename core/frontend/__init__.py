"""Front-end processing: from what an array sends to range-Doppler cells."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from thetamle.core.arrays import Booleans, Complexes, Floats, Indices, as_cube
from thetamle.core.checks import require
from thetamle.core.frontend import bursts
from thetamle.core.frontend.codes import as_signed, is_real
from thetamle.core.frontend.scales import DopplerAxis, Scales
from thetamle.core.frontend.slow_time import ONE_CHIRP, SlowTimeCode
from thetamle.core.frontend.transforms import Fmcw, Transform
from thetamle.core.geometry.aperture import TdmSchedule
from thetamle.core.geometry.taps import Taps
from thetamle.core.messages import Frame

NEEDS_PULSES = (
    'needs pulses, and the input is taken for cells: set frontend.kind to "doppler", "fmcw" or '
    '"pulsed", and send frames of (pulses, samples, channels)'
)
_AMPLE_LOOPS = 64  # half a Doppler bin then turns a late chirp by under 3°


@dataclass(frozen=True, eq=False)
class FrontEnd:
    """Repairs raw samples, picks the channels, corrects their gains, and transforms to cells."""

    conjugate: bool = False
    channels: tuple[int, ...] | None = None  # None takes all, in their order
    gains: Complexes | None = None  # one for each channel that is taken
    transform: Transform | None = None  # None: the input is cells already
    scales: Scales = field(default_factory=Scales)
    raw_shape: tuple[int, ...] | None = None  # where the radar's settings fix it
    subframe_shapes: tuple[tuple[int, ...], ...] = ()  # the same for each that could be chosen
    unsigned_bits: int | None = None  # the width of signed ADC codes that arrive as unsigned
    remove_bursts: bool = False
    beat_shifts: Floats | None = None  # to take out of each input channel, in cycles per sample

    @property
    def code(self) -> SlowTimeCode:
        return self.transform.code if isinstance(self.transform, Fmcw) else ONE_CHIRP

    def with_signed_codes(self, samples: Complexes) -> Complexes:
        """Restore the sign of signed ADC codes that were read as unsigned."""
        if not self.unsigned_bits:
            return samples
        parts = np.ascontiguousarray(samples).view(samples.real.dtype)
        return as_signed(parts, self.unsigned_bits).view(samples.dtype)

    def find_bursts(self, samples: Complexes) -> Booleans | None:
        """Mark the FMCW samples that another radar interferes with, or return None if none is hit.

        samples: (loops, samples, N). The result is (loops, samples, transmitter slots).
        """
        cube = as_cube(samples)
        if not isinstance(self.transform, Fmcw) or cube.shape[-1] % self.code.chirps:
            return None
        if len(cube) < bursts.LEAST_CHIRPS or not (cube.any() and np.isfinite(cube).all()):
            return None
        with np.errstate(all="ignore"):
            found = bursts.find_bursts(cube, self.code.chirps)
        return found if found.any() else None

    def without_bursts(self, samples: Complexes) -> tuple[Complexes, int]:
        """The samples, without bursts if that is asked for, and the number of chirps repaired."""
        if not self.remove_bursts:
            return samples, 0
        rule = f"needs frames of at least {bursts.LEAST_CHIRPS} loops"
        require(len(as_cube(samples)) >= bursts.LEAST_CHIRPS, "frontend.remove_bursts", None, rule)
        found = self.find_bursts(samples)
        if found is None:
            return samples, 0
        with np.errstate(all="ignore"):
            return bursts.without_bursts(samples, found), bursts.count_chirps(found)

    def process(self, frame: Frame, folds: Indices | None = None) -> Frame:
        """Raises SettingError for a frame that these settings cannot serve. See `decoded`."""
        if self.transform is None:
            snapshots = self._corrected(frame.snapshots)
            secondary = None if frame.secondary is None else self._corrected(frame.secondary)
            return replace(frame, snapshots=snapshots, secondary=secondary)
        if folds is not None or not self.code.takes_turns:
            return replace(frame, snapshots=self.decoded(self.by_chirp(frame), folds))
        # The channels are the transmitters' own, so only those that are taken need a transform.
        available = frame.snapshots.shape[-1]
        samples = self._corrected(self._checked_samples(frame))
        return replace(frame, snapshots=self._cells(frame, samples, self.taken(available)))

    def by_chirp(self, frame: Frame) -> Complexes:
        """The cells before decoding, as (Doppler bins, range cells, chirps, receivers)."""
        samples = self._checked_samples(frame)
        samples = samples.conj() if self.conjugate else samples
        cells = self._cells(frame, samples, range(samples.shape[-1]))
        return cells.reshape(*cells.shape[:2], self.code.chirps, -1)

    def decoded(self, by_chirp: Complexes, folds: Indices | None) -> Complexes:
        """The array's cells, (Doppler bins, range cells, N). It may overwrite `by_chirp`.

        folds: (Doppler bins, range cells), the whole Doppler spans by which each echo is faster.
        """
        with np.errstate(all="ignore"):
            if folds is not None:
                fast = np.nonzero(folds)
                by_chirp[fast] *= self.code.compensation(folds[fast])[..., None]
            channels = self.code.decode(by_chirp).reshape(*by_chirp.shape[:2], -1)
        return self._corrected(channels, conjugating=False)

    def tapped(
        self, frame: Frame, folds: Indices | None, taps: Taps, spared_cells: Sequence[int] = ()
    ) -> Complexes:
        """As `process`, with several Doppler filters for each bin: (bins, range cells, taps, N)."""
        by_tap = None if folds is None else folds.repeat(taps.count, axis=1)
        cells = self.with_doppler(taps=taps).process(frame, by_tap).snapshots
        cells = cells.reshape(len(cells), -1, taps.count, cells.shape[2])
        if spared_cells:
            with_static = self.with_doppler(remove_static=False).tapped(frame, folds, taps)
            cells[:, spared_cells] = with_static[:, spared_cells]
        return cells

    def with_doppler(self, **changes: Any) -> Self:
        """This front end with other settings for its Doppler transform."""
        assert self.transform
        doppler = replace(self.transform.doppler, **changes)
        return replace(self, transform=replace(self.transform, doppler=doppler))

    def taken(self, raw_channels: int) -> tuple[int, ...]:
        """The channels that make up the array, in its order, as they are numbered once decoded."""
        code = self.code
        return self._among(raw_channels * code.transmitters // code.chirps)

    @property
    def is_notched(self) -> bool:
        return self.transform is not None and self.transform.doppler.remove_static

    def doppler_axis(self, raw_shape: tuple[int, ...]) -> DopplerAxis:
        code = self.code
        axis = DopplerAxis(code.chirps > 1, self.is_notched)
        if code.chirps == 1 or math.prod(raw_shape[:-2]) >= _AMPLE_LOOPS:
            return axis
        taken, gains = self.taken(raw_shape[-1]), 1 if self.gains is None else self.gains
        delays = np.kron(code.decoded_delays, np.eye(raw_shape[-1] // code.chirps))
        return axis._replace(delays=(delays[np.ix_(taken, taken)].T * gains).T / gains)

    def tdm_schedule(self, raw_shape: tuple[int, ...]) -> TdmSchedule | None:
        """When each of the array's channels is sampled, if that can resolve Doppler ambiguities."""
        code, available = self.code, raw_shape[-1]
        if not (code.takes_turns and code.is_evenly_spaced) or math.prod(raw_shape[:-2]) < 2:
            return None
        slots = code.chirps_of(self.taken(available), available)
        return TdmSchedule(slots, code.chirps) if len(set(slots)) > 1 else None

    def complaint_about(self, shape: tuple[int, ...]) -> str:
        """Why the radar's settings do not give frames of this shape."""
        complaint = f"gives frames of {list(self.raw_shape or ())}, and this one is {list(shape)}"
        if shape in self.subframe_shapes:
            return f"{complaint}, as with frontend.subframe = {self.subframe_shapes.index(shape)}"
        if sorted(shape) == sorted(self.raw_shape or ()):
            return f"{complaint}: its lengths must be in the order of chirps, samples and channels"
        return complaint

    def _checked_samples(self, frame: Frame) -> Complexes:
        """A raw frame as (loops, samples, input channels), with the channels' delays made equal."""
        shape = frame.snapshots.shape
        fits = self.raw_shape in (None, shape)
        require(fits, "frontend.mmwave_cfg", None, "" if fits else self.complaint_about(shape))
        whole = frame.secondary is None and frame.first_cell == 0
        rule = "takes whole frames of raw samples, with no `secondary` or `first_cell`"
        require(whole, "frontend.kind", None, rule)
        rule = f"must divide the input's {shape[-1]} channels"
        require(shape[-1] % self.code.chirps == 0, "frontend.tx_slots", self.code.chirps, rule)
        samples = as_cube(frame.snapshots)
        if self.beat_shifts is None:
            return samples
        cycles = np.outer(np.arange(samples.shape[1]), self.beat_shifts)
        return samples * np.exp(-2j * np.pi * cycles).astype(samples.dtype)

    def _cells(self, frame: Frame, samples: Complexes, taken: Sequence[int]) -> Complexes:
        """Transform samples that hold the channels `taken` from the frame."""
        transform = self.transform
        assert transform
        # A sample that is not finite spreads to its cells, which are then skipped and counted.
        with np.errstate(all="ignore"):
            if isinstance(transform, Fmcw) and not self.raw_shape and is_real(frame.snapshots):
                transform = replace(transform, lower_half=True)
                samples = samples - samples.mean(axis=1, keepdims=True)  # unsigned codes' offset
            return transform.apply(samples, taken, frame.snapshots.shape[-1])

    def _among(self, available: int) -> tuple[int, ...]:
        if self.channels is None:
            return tuple(range(available))
        rule = f"must be from 0 to {available - 1}, for the input's {available} channels"
        fits = 0 <= max(self.channels, default=-1) < available
        require(fits, "frontend.channels", list(self.channels), rule)
        return self.channels

    def _corrected(self, snapshots: Complexes, conjugating: bool = True) -> Complexes:
        if self.channels is not None:
            snapshots = snapshots.take(self._among(snapshots.shape[-1]), axis=-1)
        if self.conjugate and conjugating:
            snapshots = snapshots.conj()
        if self.gains is not None:
            rule = f"there are gains for {len(self.gains)} channels, and the array has "
            fits = len(self.gains) == snapshots.shape[-1]
            require(fits, "frontend", None, rule + str(snapshots.shape[-1]))
            with np.errstate(all="ignore"):
                snapshots = snapshots * self.gains.astype(snapshots.dtype)
        return snapshots
