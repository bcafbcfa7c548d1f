"""The [frontend] settings, and the processing that they describe."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from thetamle.core.arrays import MAX_CHANNELS, Complexes
from thetamle.core.checks import require, require_choice, require_count
from thetamle.core.frontend import FrontEnd
from thetamle.core.frontend.codes import CODE_BITS
from thetamle.core.frontend.scales import Scales
from thetamle.core.frontend.slow_time import SlowTimeCode
from thetamle.core.frontend.transforms import (
    WINDOWS,
    Doppler,
    Fmcw,
    Pulsed,
    RangeProfiles,
    Transform,
    linear_chirp,
)
from thetamle.daemon.config.calibration import (
    FORMAT_VERSION,
    Calibration,
    complex_gains,
    read_calibration,
    require_channels,
    require_gains,
)
from thetamle.daemon.parsing.npy import map_npy
from thetamle.daemon.parsing.text import ConfigError
from thetamle.daemon.ti.cascade_calibration import (
    CascadeCalibration,
    is_mat_file,
    read_cascade_calibration,
)
from thetamle.daemon.ti.profile import Profile, read_profile

_MAX_PULSE_SAMPLES = 2**22
_DEFAULT_PERIOD_S = 0.1
_POSITIVE = ("sample_rate_hz", "pulse_s", "carrier_hz", "pri_s", "range_step_m", "frame_period_s")
_SIGNED = ("bandwidth_hz", "first_sample_s", "range_start_m", "velocity_step_mps")

_TRANSFORM_KEYS = {"range_window", "doppler_window", "remove_static"}
_FMCW_KEYS = _TRANSFORM_KEYS | {"unfold_doppler", "remove_bursts"}
_RADAR_KEYS = {"sample_rate_hz", "bandwidth_hz", "pulse_s", "carrier_hz", "pri_s"}
_KEYS_OF = {
    'kind = "none"': set(),
    'kind = "fmcw"': _FMCW_KEYS | _RADAR_KEYS | {"tx_slots"},
    'kind = "pulsed"': _TRANSFORM_KEYS | _RADAR_KEYS | {"waveform", "first_sample_s"},
    'kind = "doppler"': {"doppler_window", "remove_static", "carrier_hz", "pri_s"},
    "mmwave_cfg": _FMCW_KEYS | {"lanes", "iq_order", "reordered", "subframe"},
}


@dataclass(frozen=True)
class FrontEndSettings:
    """The [frontend] table. None means that a setting was not given."""

    kind: str | None = None
    mmwave_cfg: str | None = None
    lanes: int | None = None
    iq_order: str | None = None
    tx_slots: int | None = None
    waveform: str | None = None
    sample_rate_hz: float | None = None
    bandwidth_hz: float | None = None
    pulse_s: float | None = None
    carrier_hz: float | None = None
    pri_s: float | None = None
    first_sample_s: float | None = None
    range_window: str | None = None
    doppler_window: str | None = None
    remove_static: bool | None = None
    range_step_m: float | None = None
    range_start_m: float | None = None
    velocity_step_mps: float | None = None
    conjugate: bool = False
    channels: tuple[int, ...] | None = None
    gain_db: tuple[float, ...] | None = None
    phase_deg: tuple[float, ...] | None = None
    calibration: str | None = None
    unfold_doppler: bool | None = None
    reordered: bool | None = None
    remove_bursts: bool | None = None
    unsigned_bits: int | None = None
    frame_period_s: float | None = None
    subframe: int | None = None

    def __post_init__(self) -> None:
        choices = {
            "kind": ("none", "fmcw", "pulsed", "doppler"),
            "iq_order": ("iq", "qi"),
            "lanes": (2, 4),
        }
        choices |= dict.fromkeys(("range_window", "doppler_window"), tuple(WINDOWS))
        for key, value in self._given.items():
            if key in choices:
                require_choice(key, value, choices[key])
            elif key in _POSITIVE:
                require(1e-15 <= value <= 1e15, key, value, "must be above 0, and finite")
            elif key in _SIGNED:
                require(abs(value) <= 1e15, key, value, "must be finite")
        require_count("tx_slots", 1 if self.tx_slots is None else self.tx_slots, 1, MAX_CHANNELS)
        if self.unsigned_bits is not None:
            require_count("unsigned_bits", self.unsigned_bits, CODE_BITS[0], CODE_BITS[-1])
        if self.channels is not None:
            require_channels(self.channels)
        require_gains(self.gain_db or (), self.phase_deg or ())
        alone = not (self.calibration and (self.gain_db or self.phase_deg))
        require(alone, "calibration", self.calibration, "cannot go with gain_db or phase_deg")
        self._require_keys_in_use()

    @cached_property
    def _given(self) -> dict[str, float]:
        return {key: value for key, value in dataclasses.asdict(self).items() if value is not None}

    def _require_keys_in_use(self) -> None:
        is_fmcw = not self.mmwave_cfg or self.kind in (None, "fmcw")
        require(is_fmcw, "kind", self.kind, 'must be "fmcw", or left out, with mmwave_cfg')
        mode = "mmwave_cfg" if self.mmwave_cfg else f'kind = "{self.kind or "none"}"'
        for key, value in self._given.items():
            if users := [name for name, keys in _KEYS_OF.items() if key in keys]:
                rule = f"has no effect with {mode}; it is for {' or '.join(users)}"
                require(mode in users, key, value, rule)

    @cached_property
    def profile(self) -> Profile | None:
        if not self.mmwave_cfg:
            return None
        return read_profile(Path(self.mmwave_cfg), self.lanes, self.iq_order, self.subframe or 0)

    @property
    def known_period_s(self) -> float | None:
        """The time between frames, for input that has no timestamps."""
        return self.frame_period_s or (self.profile.period_s if self.profile else None)

    @property
    def period_s(self) -> float:
        """The same, with a guess where nothing but a pace depends on it."""
        return self.known_period_s or _DEFAULT_PERIOD_S

    @cached_property
    def bare(self) -> FrontEnd:
        """The front end, without the parts that depend on the array. It reads its files once."""
        keys = ("range_step_m", "range_start_m", "velocity_step_mps")
        given = {key: value for key, value in self._given.items() if key in keys}
        return FrontEnd(
            conjugate=self.conjugate,
            channels=self.channels,
            transform=self._transform(),
            scales=dataclasses.replace(self._scales(), **given),
            raw_shape=self.profile.layout.shape if self.profile else None,
            subframe_shapes=self.profile.subframe_shapes if self.profile else (),
            unsigned_bits=self.unsigned_bits,
            remove_bursts=bool(self.remove_bursts),
            beat_shifts=self._from_ti.beat_shifts if self._from_ti else None,
        )

    def _transform(self) -> Transform | None:
        doppler = Doppler(self.doppler_window or "hann", bool(self.remove_static))
        window = self.range_window or ("none" if self.kind == "pulsed" else "hann")
        if profile := self.profile:
            return Fmcw(doppler, window, profile.code, profile.lower_half)
        match self.kind:
            case "fmcw":
                return Fmcw(doppler, window, SlowTimeCode.in_turn(self.tx_slots or 1))
            case "pulsed":
                return Pulsed(doppler, self._pulse(), window)
            case "doppler":
                return RangeProfiles(doppler)
        return None

    def _scales(self) -> Scales:
        given, scales = self._given, Scales()
        if profile := self.profile:
            start_m = 0.0 - profile.antennas.range_bias_m
            return dataclasses.replace(profile.scales, range_start_m=start_m)
        if self.kind == "pulsed":
            scales = Scales.of_pulses(self.sample_rate_hz, self.first_sample_s or 0)
        elif self._all_or_none("bandwidth_hz", "pulse_s", "sample_rate_hz"):
            rule = "must be above 0; if the echoes have negative beat frequencies, set conjugate"
            require(given["bandwidth_hz"] > 0, "frontend.bandwidth_hz", self.bandwidth_hz, rule)
            slope_hz_per_s = given["bandwidth_hz"] / given["pulse_s"]
            scales = Scales.of_fmcw(slope_hz_per_s, given["sample_rate_hz"])
        if self._all_or_none("carrier_hz", "pri_s"):
            scales = scales.with_doppler(given["carrier_hz"], given["pri_s"], self.kind != "pulsed")
        if self.carrier_hz and self.bandwidth_hz and self.pulse_s:
            coupling_s = self.carrier_hz * self.pulse_s / self.bandwidth_hz
            scales = dataclasses.replace(scales, doppler_coupling_s=coupling_s)
        return scales

    @property
    def correction(self) -> str | None:
        """Where the channels' gains come from, if these settings give them."""
        if self.calibration:
            return f"from {self.calibration}"
        keys = [f"frontend.{key}" for key in ("gain_db", "phase_deg") if self._given.get(key)]
        return f"from {' and '.join(keys)}" if keys else None

    def _all_or_none(self, *keys: str) -> bool:
        """Whether all these keys are given. Some without the others are an oversight."""
        given = [key for key in keys if key in self._given]
        missing = [key for key in keys if key not in self._given]
        if given and missing:
            raise ConfigError(f"frontend.{given[0]} needs frontend.{missing[0]} too")
        return not missing

    def _pulse(self) -> Complexes:
        if self.waveform:
            alone = self.bandwidth_hz is None and self.pulse_s is None
            rule = "cannot go with bandwidth_hz or pulse_s, which describe a linear chirp"
            require(alone, "frontend.waveform", self.waveform, rule)
            return _read_waveform(Path(self.waveform))
        keys = "bandwidth_hz", "pulse_s", "sample_rate_hz"
        rule = f"needs frontend.waveform, or {', '.join(keys)} for a linear chirp"
        require(self._given.keys() >= set(keys), "frontend.kind", self.kind, rule)
        bandwidth_hz, pulse_s, rate_hz = (self._given[key] for key in keys)
        rule = f"must be 1 to {_MAX_PULSE_SAMPLES} samples long, and is {pulse_s * rate_hz:g}"
        require(0.5 < pulse_s * rate_hz <= _MAX_PULSE_SAMPLES, "frontend.pulse_s", pulse_s, rule)
        rule = f"must be at most the sample rate, {rate_hz:g}"
        require(abs(bandwidth_hz) <= rate_hz, "frontend.bandwidth_hz", bandwidth_hz, rule)
        return linear_chirp(bandwidth_hz, pulse_s, rate_hz)

    @cached_property
    def _from_ti(self) -> CascadeCalibration | None:
        """The calibration, if it is TI's own file for a cascade."""
        if not (self.calibration and is_mat_file(Path(self.calibration))):
            return None
        profile, key = self.profile, "frontend.calibration"
        rule = "is TI's file for a cascade, so frontend.mmwave_cfg must be a cascade's profile"
        require(profile is not None and profile.is_cascade, key, self.calibration, rule)
        assert profile
        rule = "can correct the delays only of transmitters that take turns"
        require(profile.code.takes_turns, key, self.calibration, rule)
        return read_cascade_calibration(Path(self.calibration), profile.channels, profile.sweep)

    @cached_property
    def _calibration(self) -> Calibration | None:
        if self._from_ti:
            phases_deg = tuple(np.angle(self._from_ti.gains, deg=True).tolist())
            channels, gains_db = tuple(range(len(phases_deg))), (0.0,) * len(phases_deg)
            return Calibration(FORMAT_VERSION, False, channels, gains_db, phases_deg)
        return read_calibration(Path(self.calibration)) if self.calibration else None

    @property
    def channels_with_gains(self) -> int:
        stored = self._calibration.channels if self._calibration else ()
        return len(stored or self.gain_db or self.phase_deg or ())

    def gains_for(self, channels: tuple[int, ...] | None) -> Complexes | None:
        if (found := self._calibration) is None:
            given = self.gain_db or self.phase_deg
            return complex_gains(self.gain_db or (), self.phase_deg or ()) if given else None
        rule = f"was made with frontend.conjugate = {str(found.conjugate).lower()}"
        require(found.conjugate == self.conjugate, "frontend.calibration", self.calibration, rule)
        wanted = channels or range(len(found.channels))
        rule = f"has channels {list(found.channels)}, and the array needs {list(wanted)}"
        require(set(wanted) <= set(found.channels), "frontend.calibration", self.calibration, rule)
        return complex_gains(found.gain_db, found.phase_deg)[[*map(found.channels.index, wanted)]]


def _read_waveform(path: Path) -> Complexes:
    try:
        pulse = map_npy(path).squeeze()
    except (OSError, ValueError) as error:
        raise ConfigError(f"{path}: {getattr(error, 'strerror', error)}") from None
    if pulse.dtype.kind in "cfi" and pulse.ndim == 1 and len(pulse) <= _MAX_PULSE_SAMPLES:
        samples = np.array(pulse, np.complex128)
        if 0 < np.abs(samples).max(initial=0) < math.inf:
            samples /= np.abs(samples).max()
            return samples
    raise ConfigError(
        f"{path} holds {pulse.dtype} {list(pulse.shape)}: a waveform must be one row of finite "
        "numbers, not all zero"
    )
