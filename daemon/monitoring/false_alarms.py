"""Whether the false-alarm promise holds on the data at hand: gauges, and one warning."""

import logging
import math
import statistics
from collections.abc import Iterable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from thetamle.core.arrays import Booleans, Floats
from thetamle.core.detection.method import Learned
from thetamle.core.messages import Report
from thetamle.core.result import Findings
from thetamle.daemon.config.schema import Config
from thetamle.daemon.monitoring.blindness import good_secondary
from thetamle.daemon.monitoring.metrics import Metrics

_log = logging.getLogger(__name__)

_ALARMS_REMEMBERED = 400  # so that the gauge scatters by under 5% about the set rate
_FAINT_SHARE = 0.8  # of the false alarms
_BANDS = 8

_ADVICE = (
    "%r: the %d snapshots of a window are worth about %.0f independent ones, so there are more "
    "false alarms than were set. %s"
)


def cure_for_correlation(secondary: int, effective: float, channels: int) -> str:
    """`learned` alone would hold the rate with a threshold that hardly any echo reaches."""
    larger = good_secondary(secondary, effective, channels)
    window = f" with window.secondary = {larger}" if larger > secondary else ""
    return (
        f'Use detector.threshold = "learned"{window}, or detector.method = "joint"; or raise '
        "window.stride, if neighbouring range cells are correlated"
    )


class Tally(NamedTuple):
    """What the observed rate of alarms is made from."""

    alarms: Floats | float = 0.0  # or several estimates of them
    tests: float = 0.0

    @classmethod
    def of_cells(cls, result: Findings) -> "Tally":
        return cls(len(result.whiteners), int(np.count_nonzero(result.valid)))

    @classmethod
    def of_faint_targets(cls, reports: Iterable[Report], tested: Booleans, pfa: float) -> "Tally":
        """Where power counts, echoes and their flanks far outnumber the false alarms.

        But most false alarms barely pass, since their p-values are uniform, and they come at every
        speed. So each band of Doppler gives an estimate, from its faintest targets.
        """
        bins, least = tested.shape[1] if tested.ndim > 2 else 1, (1 - _FAINT_SHARE) * pfa
        targets = (each for report in reports for each in report.targets)
        faint = np.array([each.doppler for each in targets if (each.p_value or 0) > least], int)
        bands = _BANDS if bins >= _BANDS else 1
        band_of = np.arange(bins) * bands // bins
        shares = _FAINT_SHARE * np.bincount(band_of) / bins
        alarms = np.bincount(band_of[faint], minlength=bands) / shares
        return cls(alarms, int(np.count_nonzero(tested)))

    def plus(self, newer: "Tally", kept: float = 1) -> "Tally":
        return Tally(kept * self.alarms + newer.alarms, kept * self.tests + newer.tests)

    @property
    def rate(self) -> float:
        return float(statistics.median(np.ravel(self.alarms).tolist())) / self.tests


class AlarmWatch:
    """One thread observes. Another may call `expect`, which only restarts a gauge."""

    def __init__(self, config: Config, metrics: Metrics) -> None:
        self._metrics, self._secondary = metrics, config.window.secondary
        self._learning, self.warned = config.detector.threshold == "learned", False
        self._effective: dict[str, float] = {}
        metrics.effective_secondary.set(self._secondary)
        self._gauges: dict[str, Mapping[str, float]] = {}
        for name, gauge in metrics.clutter.items():
            gauge.set_function(partial(self._highest, name))

    def expect(self, pfa: float) -> None:
        """Start the observed rate afresh."""
        self._memory_tests, self._tally = _ALARMS_REMEMBERED / pfa, Tally()
        self._metrics.pfa.set(pfa)

    def observe(self, topic: str, learned: Learned | None, tally: Tally, channels: int) -> None:
        if learned is None or not tally.tests:
            return
        self._tally = tally = self._tally.plus(tally, math.exp(-tally.tests / self._memory_tests))
        self._metrics.alarm_rate.set(tally.rate)

        effective = learned.effective_secondary
        if effective != self._effective.get(topic):
            self._effective[topic] = effective
            self._show_lowest()
        if learned.gauges:
            self._gauges[topic] = learned.gauges
        if not (self._learning or self.warned) and learned.contradicts_window:
            self.warned = True
            cure = cure_for_correlation(self._secondary, effective, channels)
            _log.warning(_ADVICE, topic[:80], self._secondary, effective, cure)

    def forget(self, topic: str) -> None:
        self._effective.pop(topic, None)
        self._gauges.pop(topic, None)
        self._show_lowest()

    def _highest(self, name: str) -> float:
        return max((each[name] for each in [*self._gauges.values()]), default=0)

    def _show_lowest(self) -> None:
        lowest = min(self._effective.values(), default=self._secondary)
        self._metrics.effective_secondary.set(lowest)
