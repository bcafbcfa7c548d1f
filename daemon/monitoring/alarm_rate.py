"""The gauges of the observed false-alarm rate, and of what the streams have learned."""

import math
import statistics
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from thetamle.core.arrays import Floats
from thetamle.core.processor import Processed
from thetamle.core.reports.tables import NO_TARGETS
from thetamle.daemon.monitoring.metrics import Metrics

_ALARMS_REMEMBERED = 400  # so that the gauge scatters by under 5% about the set rate
_FAINT_SHARE = 0.8  # the share of the false alarms that count as faint
_BANDS = 8


class AlarmGauges:
    """Keeps the gauges current. One thread calls `observe`, and another may call `expect`."""

    def __init__(self, metrics: Metrics, secondary: int) -> None:
        self._metrics, self._secondary = metrics, secondary
        self._effective: dict[str, float] = {}
        metrics.effective_secondary.set(secondary)
        self._gauges: dict[str, Mapping[str, float]] = {}
        for name, gauge in metrics.clutter.items():
            gauge.set_function(partial(self._highest, name))

    def expect(self, pfa: float) -> None:
        """Publish the set rate, and start the observed rate afresh."""
        self._memory_tests, self._tally = _ALARMS_REMEMBERED / pfa, Tally()
        self._metrics.pfa.set(pfa)

    def observe(self, topic: str, processed: Processed) -> None:
        newest, clutter = Tally.of(processed), processed.clutter
        if not newest.tests:
            return
        self._tally = tally = self._tally.plus(newest, math.exp(-newest.tests / self._memory_tests))
        self._metrics.alarm_rate.set(tally.rate)
        if clutter.effective_secondary != self._effective.get(topic):
            self._effective[topic] = clutter.effective_secondary
            self._show_lowest()
        if clutter.gauges:
            self._gauges[topic] = clutter.gauges

    def forget(self, topic: str) -> None:
        self._effective.pop(topic, None)
        self._gauges.pop(topic, None)
        self._show_lowest()

    def _highest(self, name: str) -> float:
        return max((each[name] for each in [*self._gauges.values()]), default=0)

    def _show_lowest(self) -> None:
        lowest = min(self._effective.values(), default=self._secondary)
        self._metrics.effective_secondary.set(lowest)


class Tally(NamedTuple):
    """The counts from which the observed false-alarm rate is computed."""

    alarms: Floats | float = 0.0  # one count, or an estimate of it from each Doppler band
    tests: float = 0.0

    @classmethod
    def of(cls, processed: Processed) -> "Tally":
        result, in_range = processed.result, processed.in_range
        tested = result.valid.reshape(len(result.valid), -1, len(processed.ranges))
        tests = int(np.count_nonzero(tested if in_range is None else tested & in_range[:, None]))
        if not result.uses_power:
            return cls(len(result.whiteners), tests)
        return cls(_alarms_by_band(processed, doppler_bins=tested.shape[1]), tests)

    def plus(self, newer: "Tally", kept: float = 1) -> "Tally":
        return Tally(kept * self.alarms + newer.alarms, kept * self.tests + newer.tests)

    @property
    def rate(self) -> float:
        return float(statistics.median(np.ravel(self.alarms).tolist())) / self.tests


def _alarms_by_band(processed: Processed, doppler_bins: int) -> Floats:
    """Estimate the frame's false alarms from each Doppler band, for a method that uses power.

    Echoes and their flanks far outnumber the false alarms. But false alarms have uniform
    p-values, so most barely pass, and they come at every speed. So count only faint targets.
    """
    least = (1 - _FAINT_SHARE) * processed.detector.pfa
    tables = [each.targets for each in processed.tables if len(each.targets)] or [NO_TARGETS]
    faint = np.concatenate([each["doppler"][each["p_value"] > least] for each in tables])
    bands = _BANDS if doppler_bins >= _BANDS else 1
    band_of = np.arange(doppler_bins) * bands // doppler_bins
    shares = _FAINT_SHARE * np.bincount(band_of) / doppler_bins
    return np.bincount(band_of[faint], minlength=bands) / shares
