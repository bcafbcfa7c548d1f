"""Counts the snapshots that a radio has lost, which GNU Radio's own item count omits.

After an overflow the radio's source adds an `rx_time` tag, and with `rx_rate` that gives the loss.
"""

import math
from typing import NamedTuple

from thetamle.daemon.inputs.gnuradio_tags import Stamp

_LONGEST_OVERFLOW_S = 600.0  # a longer jump is taken to mean that the clock was set
_RATE_TOLERANCE = 0.01
_STEPS_OF_BURSTS = 2  # this many whole pulses or frames in a row mean that the radio takes bursts


class Step(NamedTuple):
    reason: str  # "overflow" if the stream has been realigned, and "unaligned" if it cannot be
    cause: str


class RadioClock:
    """The clock of one flowgraph run. `sample_rate_hz` is the rate at the sink, if it is known."""

    def __init__(
        self, shape: tuple[int, ...], item_snapshots: float, sample_rate_hz: float | None
    ) -> None:
        self._bursts = shape[-2], math.prod(shape[:-1])  # the snapshots in a pulse and in a frame
        self._item_snapshots, self._sink_rate_hz = item_snapshots, sample_rate_hz
        self._radio_rate_hz: float | None = None
        self._last: tuple[int, tuple[float, float]] | None = None
        self._even_steps = 0
        self.lost = 0

    def read(self, stamp: Stamp, snapshot: int) -> Step | None:
        """Take the tags at `snapshot`, which counts only the snapshots that GNU Radio received."""
        rate_before_hz, last = self._radio_rate_hz, self._last
        if stamp.rate_hz is not None and 0 < stamp.rate_hz < math.inf:
            self._radio_rate_hz = stamp.rate_hz
        if stamp.time_s is not None:
            self._last = snapshot, stamp.time_s
        if rate_before_hz not in (None, self._radio_rate_hz):
            return Step("unaligned", f"rx_rate has changed to {self._radio_rate_hz:g}")
        if stamp.time_s is None or self._even_steps >= _STEPS_OF_BURSTS or not snapshot:
            return None
        if last is None:
            cause = "an rx_time tag may mark an overflow, but its size is unknown because "
            return Step("unaligned", cause + "the first tag never came; restart the flowgraph")
        elapsed_s = sum(now - then for now, then in zip(stamp.time_s, last[1], strict=True))
        return self._allow_for(elapsed_s, snapshot - last[0], snapshot)

    @property
    def _resampled(self) -> bool:
        """Filters pass `rx_rate` on unchanged, so after resampling it is not the sink's rate."""
        radio_hz, sink_hz = self._radio_rate_hz, self._sink_rate_hz
        return bool(radio_hz and sink_hz and abs(radio_hz / sink_hz - 1) > _RATE_TOLERANCE)

    def _allow_for(self, elapsed_s: float, delivered: int, snapshot: int) -> Step | None:
        rate_hz = self._sink_rate_hz if self._resampled else self._radio_rate_hz
        rate_hz = rate_hz or self._sink_rate_hz
        if not rate_hz:
            return Step("unaligned", "an rx_time tag may mark an overflow, and there is no rx_rate")
        lost_s, slack = elapsed_s - delivered / rate_hz, self._item_snapshots / 2
        if not -(slack + 1) / rate_hz <= lost_s <= min(_LONGEST_OVERFLOW_S, 2**40 / rate_hz):
            return Step("unaligned", f"rx_time has moved by {lost_s:+g} s, which is no overflow")
        lost = round(lost_s * rate_hz)
        if abs(lost) <= (1 if self._resampled else 0):  # a filter rounds a tag's position
            return None
        # A radio that is told to take one pulse or frame at a time loses nothing in between.
        even = delivered in self._bursts and snapshot % self._bursts[0] == 0
        self._even_steps = self._even_steps + 1 if even else 0
        if self._even_steps >= _STEPS_OF_BURSTS:
            self.lost = 0
            return None
        self.lost += lost if lost > slack else 0
        if self._item_snapshots > 1:
            cause = f"the radio may have lost {max(lost, 0)} samples, give or take {slack:g}, "
            cause += "since a tag marks a whole item; make each item a single snapshot"
            return Step("unaligned", cause)
        return Step("overflow", f"rx_time shows that it lost {lost} samples") if lost > 0 else None
