"""The MAT file in which TI's scripts keep a cascade's calibration, from a reflector ahead of it."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np

from thetamle.core.arrays import Array, Complexes, Floats
from thetamle.daemon.parsing.text import ConfigError
from thetamle.daemon.ti.boards import Channel
from thetamle.daemon.ti.subframes import Sweep

_SHAPE = 12, 16  # transmitters and receivers
_PADDING = 5  # of the FFT whose bins RangeMat counts
_MATRICES = "calibResult.RangeMat", "calibResult.PeakValMat"
_SCALARS = "params.Slope_MHzperus", "params.Sampling_Rate_sps"
_SAMPLES = "params.numADCSample"


class CascadeCalibration(NamedTuple):
    """Each array has an entry for each input channel."""

    gains: Complexes  # in phase only, as TI's own processing has it
    beat_shifts: Floats  # the cycles per sample that the channel's own delay adds


def is_mat_file(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(6) == b"MATLAB" or path.suffix.lower() == ".mat"
    except OSError:
        return False


def read_cascade_calibration(
    path: Path, channels: Sequence[Channel], sweep: Sweep
) -> CascadeCalibration:
    """Scale the calibration to a capture with these channels and this ramp. Raises ConfigError."""
    found = _numbers_in(path)
    for name in (*_MATRICES, *_SCALARS):
        wanted = _SHAPE if name in _MATRICES else ()
        if name not in found or found[name].shape != wanted:
            raise ConfigError(
                f"{path} has no {name} of shape {list(wanted or (1, 1))}: a MAT file must be what "
                "TI's cascade_MIMO_antennaCalib.m writes"
            )
    places = tuple(np.transpose(channels) - 1)
    bins, peaks = (found[name][places] for name in _MATRICES)
    is_sound = np.isfinite(bins) & np.isfinite(peaks) & (peaks != 0)
    if not is_sound.all():
        tx, rx = channels[is_sound.argmin()]
        raise ConfigError(f"{path} has no echo for TX{tx} and RX{rx}, which the profile uses")
    slope_mhz_per_us, rate_hz = (float(found[name].real) for name in _SCALARS)
    samples = float(found[_SAMPLES].real.flat[0]) if _SAMPLES in found else sweep.samples
    if not all(0 < each < np.inf for each in (slope_mhz_per_us, rate_hz, samples)):
        raise ConfigError(f"{path}: its slope, sample rate and number of samples must be above 0")
    delays_us = (bins - bins[0]).real / (_PADDING * samples) * rate_hz / 1e6 / slope_mhz_per_us
    beat_shifts = 1e6 * delays_us * sweep.slope_mhz_per_us / sweep.rate_hz
    return CascadeCalibration(np.exp(1j * np.angle(peaks[0] / peaks)), beat_shifts)


def _numbers_in(path: Path) -> dict[str, Array]:
    from thetamle.daemon.parsing import matlab  # it loads h5py and scipy.io, which are slow

    found = {}
    try:
        with ExitStack() as opened:
            for each in matlab.variables(path, opened):
                is_wanted = each.name in (*_MATRICES, *_SCALARS, _SAMPLES)
                if is_wanted and each.open and 0 < each.size <= np.prod(_SHAPE):
                    values = np.asarray(each.values[(slice(None),) * len(each.shape)])
                    if values.dtype.names:
                        values = values["real"] + 1j * values["imag"]
                    found[each.name] = values.astype(complex).squeeze()
    except (OSError, ValueError) as error:
        raise ConfigError(f"{path}: {error}") from None
    return found
