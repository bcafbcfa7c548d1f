"""Front-end processing: from what an array sends to range-Doppler cells."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from thetamle.core.arrays import Booleans, Complexes, as_cube
from thetamle.core.checks import require
from thetamle.core.frontend import bursts
from thetamle.core.frontend.codes import as_signed, is_real
from thetamle.core.frontend.scales import DopplerAxis, Scales
from thetamle.core.frontend.transforms import Fmcw, Transform
from thetamle.core.geometry.aperture import TdmSchedule
from thetamle.core.geometry.taps import Taps
from thetamle.core.messages import Frame

NEEDS_PULSES = (
    'needs pulses, and the input is taken for cells: set frontend.kind to "doppler", "fmcw" or '
    '"pulsed", and send frames of (pulses, samples, channels)'
)


@dataclass(frozen=True, eq=False)
class FrontEnd:
    """Repairs raw samples, picks the channels, corrects their gains, and transforms to cells."""

    conjugate: bool = False
    channels: tuple[int, ...] | None = None  # None takes all, in their order
    gains: Complexes | None = None  # one for each channel that is taken
    transform: Transform | None = None  # None: the input is cells already
    scales: Scales = field(default_factory=Scales)
    raw_shape: tuple[int, ...] | None = None  # where the radar's settings fix it
    unsigned_bits: int | None = None  # the width of signed ADC codes that arrive as unsigned
    remove_bursts: bool = False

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
        transform, cube = self.transform, as_cube(samples)
        if not isinstance(transform, Fmcw) or cube.shape[-1] % transform.tx_slots:
            return None
        if len(cube) < bursts.LEAST_CHIRPS or not (cube.any() and np.isfinite(cube).all()):
            return None
        with np.errstate(all="ignore"):
            found = bursts.find_bursts(cube, transform.tx_slots)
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

    def process(self, frame: Frame) -> Frame:
        """Raises SettingError for a frame that these settings cannot serve."""
        shape = frame.snapshots.shape
        rule = f"gives frames of {list(self.raw_shape or ())}, and this one is {list(shape)}"
        if sorted(shape) == sorted(self.raw_shape or ()):
            rule += ": its lengths must be in the order of chirps, samples and channels"
        require(self.raw_shape in (None, shape), "frontend.mmwave_cfg", None, rule)
        # A sample that is not finite spreads to its cells, which are then skipped and counted.
        with np.errstate(all="ignore"):
            if self.transform is None:
                snapshots = self._corrected(frame.snapshots)
                secondary = None if frame.secondary is None else self._corrected(frame.secondary)
                return replace(frame, snapshots=snapshots, secondary=secondary)
            whole = frame.secondary is None and frame.first_cell == 0
            rule = "takes whole frames of raw samples, with no `secondary` or `first_cell`"
            require(whole, "frontend.kind", None, rule)
            transform, samples = self.transform, as_cube(frame.snapshots)
            if isinstance(transform, Fmcw) and transform.paired:  # decoding makes the channels
                samples = samples.conj() if self.conjugate else samples
                cells = transform.apply(samples, range(shape[-1]), shape[-1])
                return replace(frame, snapshots=self._corrected(cells, conjugating=False))
            samples = self._corrected(samples)
            if isinstance(transform, Fmcw) and not self.raw_shape and is_real(frame.snapshots):
                transform = replace(transform, lower_half=True)
                samples = samples - samples.mean(axis=1, keepdims=True)  # unsigned codes' offset
            cells = transform.apply(samples, self.taken(shape[-1]), shape[-1])
        return replace(frame, snapshots=cells)

    def tapped(self, frame: Frame, taps: Taps) -> Complexes:
        """As `process`, with several Doppler filters for each bin: (bins, range cells, taps, N)."""
        assert self.transform
        transform = replace(self.transform, doppler=replace(self.transform.doppler, taps=taps))
        cells = replace(self, transform=transform).process(frame).snapshots
        return cells.reshape(len(cells), -1, taps.count, cells.shape[2])

    def taken(self, available: int) -> tuple[int, ...]:
        """The input's channels that make up the array, in its order."""
        if self.channels is None:
            return tuple(range(available))
        rule = f"must be from 0 to {available - 1}, for the input's {available} channels"
        fits = 0 <= max(self.channels, default=-1) < available
        require(fits, "frontend.channels", list(self.channels), rule)
        return self.channels

    @property
    def doppler_axis(self) -> DopplerAxis:
        if self.transform is None:
            return DopplerAxis()
        is_tdm = isinstance(self.transform, Fmcw) and self.transform.tx_slots > 1
        return DopplerAxis(is_tdm, self.transform.doppler.remove_static)

    def tdm_schedule(self, raw_shape: tuple[int, ...]) -> TdmSchedule | None:
        """When each of the array's channels is sampled, if that can resolve Doppler ambiguities."""
        transform, available = self.transform, raw_shape[-1]
        if not isinstance(transform, Fmcw) or transform.paired or math.prod(raw_shape[:-2]) < 2:
            return None
        slots = tuple(each * transform.tx_slots // available for each in self.taken(available))
        evenly_spaced = len(set(slots)) > 1 and transform.duty == 1
        return TdmSchedule(slots, transform.tx_slots) if evenly_spaced else None

    def _corrected(self, snapshots: Complexes, conjugating: bool = True) -> Complexes:
        if self.channels is not None:
            snapshots = snapshots.take(self.taken(snapshots.shape[-1]), axis=-1)
        if self.conjugate and conjugating:
            snapshots = snapshots.conj()
        if self.gains is not None:
            rule = f"there are gains for {len(self.gains)} channels, and the array has "
            fits = len(self.gains) == snapshots.shape[-1]
            require(fits, "frontend", None, rule + str(snapshots.shape[-1]))
            snapshots = snapshots * self.gains.astype(snapshots.dtype)
        return snapshots
