"""The observed false-alarm rate."""

import statistics
from typing import NamedTuple

import numpy as np

from thetamle.core.arrays import Floats
from thetamle.core.reports.tables import NO_TARGETS, FrameTables

_FAINT_SHARE = 0.8  # the share of the false alarms that count as faint
_BANDS = 8


class Tally(NamedTuple):
    """The counts from which the observed false-alarm rate is computed."""

    alarms: Floats | float = 0.0  # one count, or an estimate of it from each Doppler band
    tests: float = 0.0

    def plus(self, newer: "Tally", kept: float = 1) -> "Tally":
        return Tally(kept * self.alarms + newer.alarms, kept * self.tests + newer.tests)

    @property
    def rate(self) -> float:
        return float(statistics.median(np.ravel(self.alarms).tolist())) / self.tests


def alarms_by_band(frames: list[FrameTables], pfa: float, doppler_bins: int) -> Floats:
    """Estimate the frame's false alarms from each Doppler band, for a method that uses power.

    Echoes and their flanks far outnumber the false alarms. But false alarms have uniform
    p-values, so most barely pass, and they come at every speed. So count only faint targets.
    """
    least = (1 - _FAINT_SHARE) * pfa
    tables = [each.targets for each in frames if len(each.targets)] or [NO_TARGETS]
    faint = np.concatenate([each["doppler"][each["p_value"] > least] for each in tables])
    bands = _BANDS if doppler_bins >= _BANDS else 1
    band_of = np.arange(doppler_bins) * bands // doppler_bins
    shares = _FAINT_SHARE * np.bincount(band_of) / doppler_bins
    return np.bincount(band_of[faint], minlength=bands) / shares
