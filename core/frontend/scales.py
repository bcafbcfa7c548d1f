"""From cells and Doppler bins to metres, and metres a second."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from thetamle.core.arrays import Complexes, Indices

LIGHT_MPS = 299_792_458.0


@dataclass(frozen=True)
class Scales:
    """The physical size of range cells and Doppler bins. A scale that is not known is None."""

    range_step_m: float | None = None
    range_start_m: float = 0.0
    velocity_step_mps: float | None = None  # from one Doppler bin to the next
    # Where the step depends on the frame: the velocity that advances the phase by 2π per pulse.
    velocity_span_mps: float | None = None
    # For FMCW, where the step depends on the chirp's length: the range whose beat frequency is fs.
    range_span_m: float | None = None
    # A chirp's carrier over its slope. Doppler adds this times its velocity to an echo's range.
    doppler_coupling_s: float = 0.0

    @classmethod
    def of_fmcw(cls, slope_hz_per_s: float, sample_rate_hz: float) -> "Scales":
        return cls(range_span_m=LIGHT_MPS * sample_rate_hz / (2 * slope_hz_per_s))

    @classmethod
    def of_pulses(cls, sample_rate_hz: float | None, first_sample_s: float) -> "Scales":
        step_m = LIGHT_MPS / (2 * sample_rate_hz) if sample_rate_hz else None
        return cls(range_step_m=step_m, range_start_m=LIGHT_MPS * first_sample_s / 2)

    def with_doppler(self, carrier_hz: float, pri_s: float, is_beat_signal: bool) -> "Scales":
        """The phase of a beat signal grows with range, and that of a pulse's echo falls."""
        span_mps = LIGHT_MPS / (2 * carrier_hz * pri_s)
        return replace(self, velocity_span_mps=span_mps if is_beat_signal else -span_mps)

    @property
    def has_range(self) -> bool:
        """Whether a frame's cells will have ranges in metres."""
        return bool(self.range_step_m or self.range_span_m)

    def for_frame(self, raw_shape: tuple[int, ...]) -> "Scales":
        """These scales, with the steps filled in for a raw frame of (..., samples, channels)."""
        *pulses, samples, _ = raw_shape
        range_step_m, velocity_step_mps = self.range_step_m, self.velocity_step_mps
        if range_step_m is None and self.range_span_m is not None:
            range_step_m = self.range_span_m / samples
        if velocity_step_mps is None and self.velocity_span_mps and pulses and pulses[0] > 1:
            velocity_step_mps = self.velocity_span_mps / pulses[0]
        return replace(self, range_step_m=range_step_m, velocity_step_mps=velocity_step_mps)

    def range_m(self, cell: Any, signed_doppler: Any = 0) -> Any:
        """The range of an echo, or of an array of them, or None if the scale is not known."""
        if self.range_step_m is None:
            return None
        shift_m = self.doppler_coupling_s * (self.velocity_step_mps or 0) * signed_doppler
        return self.range_start_m + cell * self.range_step_m - shift_m

    def velocity_mps(self, signed_doppler: Any) -> Any:
        """The range rate, which is positive for a receding target."""
        if self.velocity_step_mps is None:
            return None
        return signed_doppler * self.velocity_step_mps + 0.0


class DopplerAxis(NamedTuple):
    """What the front end did to the Doppler axis."""

    is_tdm: bool = False  # a loop has several chirps, so an angle jumps where Doppler aliases
    is_notched: bool = False  # static clutter was removed, which empties bin 0
    # If it has resolved the Doppler ambiguities: their number, and for each cell the whole Doppler
    # spans by which its echo is faster than its bin, as (Doppler bins, range cells).
    ambiguities: int = 1
    folds: Indices | None = None
    # (N, N). Motion is undone for each bin's centre, so an echo that is δ cycles per loop off that
    # has j2πδ times this matrix times its steering vector added to it.
    delays: Complexes | None = None
    spared_cells: tuple[int, ...] = ()  # the range cells that the notch has left alone

    def unfolded(self, signed_bins: Any, bins: Indices, cells: Indices) -> Any:
        """Add the folds of these cells to their signed Doppler bins."""
        if self.folds is None:
            return signed_bins
        return signed_bins + len(self.folds) * self.folds[bins, cells]


def signed_bin(doppler: Any, bins: int) -> Any:
    """The signed index of one Doppler bin or many. In FFT order the upper half is negative."""
    return doppler - bins * (doppler >= (bins + 1) // 2 - 0.5)
