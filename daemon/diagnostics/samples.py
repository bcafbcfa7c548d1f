"""Finds what is wrong with a stream's raw samples, and names the setting that cures it."""

import numpy as np

from thetamle.core.arrays import Array, Complexes, as_cube
from thetamle.core.frontend import bursts, codes
from thetamle.core.frontend.transforms import Fmcw, Pulsed
from thetamle.core.processor import Transformed
from thetamle.daemon.config.schema import Config
from thetamle.daemon.diagnostics.sample_order import wrong_order
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.ti.adc_layout import WORD
from thetamle.daemon.ti.framings import other_framing

_LEAST_CLIPPED, _PILE_UP = 8, 4  # samples at an extreme, and their ratio to those just inside it
_OUTER_SHARE = 0.05  # of the values' span
_FIRST_FRAMES, _THEN_EVERY = 4, 31
_ALERT_FRAMES = 100  # after clipping or a burst, every frame is checked for this long
_RECHECK_PEAK_RATIO = 1.25  # a frame is checked if its peak is this far above the last checked
_RECHECK_ORDER_RATIO = 2.0  # the order cannot change, so only a much higher peak can show more


class SampleWatch:
    """Watches one stream. It names each fault once, and keeps counting clipping and bursts."""

    def __init__(self, config: Config, ledger: Ledger, topic: str) -> None:
        self._config, self._ledger, self._topic = config, ledger, topic
        self._transform, self._reported = config.front_end.transform, set[str]()
        self._frames, self._alert_until = 0, _FIRST_FRAMES
        self._peak = self._peak_at_order_check = 0.0
        self._are_samples = True  # in another framing, any other advice would mislead

    def observe(self, frame: Transformed) -> None:
        if self._transform and self._are_samples:
            self._frames += 1
            with np.errstate(all="ignore"):
                self._check(as_cube(frame.samples), as_cube(frame.repaired.snapshots))

    def _check(self, cube: Complexes, repaired: Complexes) -> None:
        if self._frames == 1 and (framing := self._other_framing(cube)):
            self._are_samples = False
            self._report_once("word_order", *framing)
            return
        values = _iq_values(cube)
        peak = max(values.max(), -values.min())
        if not 0 < peak < np.inf:
            return
        is_due = self._frames <= self._alert_until or self._frames % _THEN_EVERY == 0
        if is_due or peak > _RECHECK_PEAK_RATIO * self._peak:
            self._peak = peak
            if isinstance(self._transform, Fmcw | Pulsed) and not self._are_codes_sound(values):
                return
            if not self._config.front_end.remove_bursts and self._has_bursts(cube):
                return
        if peak > _RECHECK_ORDER_RATIO * self._peak_at_order_check:
            self._peak_at_order_check = peak
            # A file's reader may have found the cause already, and then has the better cure.
            known = self._ledger.latest_incidents
            if "wrong_profile" in known or (self._config.file.reshape and "axis_order" in known):
                return
            if fault := wrong_order(repaired, self._config):
                self._report_once(*fault)

    def _other_framing(self, cube: Complexes) -> tuple[str, str] | None:
        profile = self._config.frontend.profile
        if not profile or profile.unverified or profile.layout.shape != cube.shape:
            return None
        words = profile.layout.words_of(cube).astype(WORD)
        return other_framing(words.tobytes(), profile.layout.lanes)

    def _report_once(self, reason: str, event: str, cure: str) -> None:
        if reason not in self._reported:
            self._reported.add(reason)
            self._ledger.incident(reason, event, cure, self._topic)

    def _are_codes_sound(self, values: Array) -> bool:
        """Whether the ADC codes were read correctly. Clipped codes are reported, but pass."""
        if bits := codes.wrapped_bits(values):
            event = "signed codes were read as unsigned"
            cure = f"set frontend.unsigned_bits = {bits}"
            if values.min() < 0:
                event = "unsigned, offset-binary codes were read as signed"
                cure = f"read them as unsigned, as file.datatype = cu{bits}_le does"
            self._report_once("unsigned", event, cure)
        elif clipped := count_clipped(values):
            self._alert_until = self._frames + _ALERT_FRAMES
            self._ledger.metrics.samples_clipped.inc(clipped)
            event = f"{100 * clipped / len(values):.2g}% of a frame's samples are clipped"
            cure = "strong echoes then have ghosts; lower the receiver's gain, or the power sent"
            self._report_once("clipped", event, cure)
        return not bits

    def _has_bursts(self, cube: Complexes) -> bool:
        found = self._config.front_end.find_bursts(cube)
        if found is None:
            return False
        chirps = bursts.count_chirps(found)
        self._ledger.metrics.bursts["left"].inc(chirps)
        self._alert_until = self._frames + _ALERT_FRAMES
        event = f"bursts of interference hit {chirps} of a frame's {found[:, 0].size} chirps"
        cure = "another radar can hide weak echoes in this way; set frontend.remove_bursts = true"
        self._report_once("bursts", event, cure)
        return True


def _iq_values(samples: Complexes) -> Array:
    """Every I and Q in one row; or every I, if the samples are real."""
    row = np.ascontiguousarray(samples).reshape(-1)
    return row.real if codes.is_real(row) else row.view(row.real.dtype)


def count_clipped(values: Array) -> int:
    """Count the values piled up at either extreme, where an unclipped signal would thin out."""
    return _count_at_the_top(values) + _count_at_the_top(-values)


def _count_at_the_top(values: Array) -> int:
    top, bottom = values.max(), values.min()
    if np.count_nonzero(values == top) < _LEAST_CLIPPED:
        return 0
    _, counts = np.unique(values[values > top - _OUTER_SHARE * (top - bottom)], return_counts=True)
    if len(counts) < 4:
        _, counts = np.unique(values, return_counts=True)
    is_piled = len(counts) >= 4 and counts[-1] >= _PILE_UP * counts[-4:-1].max()
    return int(counts[-1]) if is_piled else 0
