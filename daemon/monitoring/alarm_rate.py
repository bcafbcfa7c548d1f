"""The gauges of the observed false-alarm rate, and of what the streams have learned."""

import math
from collections.abc import Mapping
from functools import partial

from thetamle.core.processor import Processed
from thetamle.core.reports.tally import Tally
from thetamle.daemon.monitoring.metrics import Metrics

_ALARMS_REMEMBERED = 400  # so that the gauge scatters by under 5% about the set rate


class AlarmGauges:
    """Keeps the gauges current. One thread calls `observe`, and another may call `expect`."""

    def __init__(self, metrics: Metrics, secondary: int) -> None:
        self._metrics = metrics
        self._effective: dict[str, float] = {}
        metrics.effective_secondary.set_function(
            lambda: min([*self._effective.values()], default=secondary)
        )
        self._gauges: dict[str, Mapping[str, float]] = {}
        for name, gauge in metrics.clutter.items():
            gauge.set_function(partial(self._highest, name))

    def expect(self, pfa: float) -> None:
        """Publish the set rate, and start the observed rate afresh."""
        self._memory_tests, self._tally = _ALARMS_REMEMBERED / pfa, Tally()
        self._metrics.pfa.set(pfa)

    def observe(self, topic: str, processed: Processed) -> None:
        newest, clutter = processed.tally, processed.clutter
        if not newest.tests:
            return
        self._tally = tally = self._tally.plus(newest, math.exp(-newest.tests / self._memory_tests))
        self._metrics.alarm_rate.set(tally.rate)
        self._effective[topic] = clutter.effective_secondary
        if clutter.gauges:
            self._gauges[topic] = clutter.gauges

    def forget(self, topic: str) -> None:
        self._effective.pop(topic, None)
        self._gauges.pop(topic, None)

    def _highest(self, name: str) -> float:
        return max((each[name] for each in [*self._gauges.values()]), default=0)
