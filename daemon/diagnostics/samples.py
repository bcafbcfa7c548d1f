"""Finds what is wrong with a stream's raw samples, and names the setting that cures it."""

import numpy as np

from thetamle.core.arrays import Array, Complexes, as_cube
from thetamle.core.frontend import bursts, codes
from thetamle.core.frontend.transforms import Fmcw, Pulsed
from thetamle.core.processor import Transformed
from thetamle.daemon.config.schema import Config
from thetamle.daemon.diagnostics.sample_order import wrong_order
from thetamle.daemon.monitoring.losses import Ledger

_LEAST_CLIPPED, _PILE_UP = 8, 4  # samples at an extreme, and their ratio to those just inside it
_OUTER_SHARE = 0.05  # of the values' span
_FIRST_FRAMES, _THEN_EVERY = 4, 31
_VIGIL_FRAMES = 100  # for which every frame is looked at, once one has had a fault that may pass
_LOUDER = 1.25  # than the peak of the last frame that was looked at
_MORE_TO_SEE = 2.0  # the order cannot change, so it is tried again only at such a higher peak


class SampleWatch:
    """One stream's. It names each fault once, and goes on counting clipped samples and bursts."""

    def __init__(self, config: Config, ledger: Ledger, topic: str) -> None:
        self._config, self._ledger, self._topic = config, ledger, topic
        self._transform, self._said = config.front_end.transform, set[str]()
        self._frames, self._vigil_until = 0, _FIRST_FRAMES
        self._peak = self._peak_when_ordered = 0.0

    def observe(self, frame: Transformed) -> None:
        if self._transform:
            self._frames += 1
            with np.errstate(all="ignore"):
                self._check(as_cube(frame.samples), as_cube(frame.repaired.snapshots))

    def _check(self, cube: Complexes, repaired: Complexes) -> None:
        parts = parts_of(cube)
        peak = max(parts.max(), -parts.min())
        if not 0 < peak < np.inf:
            return
        is_due = self._frames <= self._vigil_until or self._frames % _THEN_EVERY == 0
        if is_due or peak > _LOUDER * self._peak:
            self._peak = peak
            if isinstance(self._transform, Fmcw | Pulsed) and not self._are_codes_sound(parts):
                return
            if not self._config.front_end.remove_bursts and self._has_bursts(cube):
                return
        if peak > _MORE_TO_SEE * self._peak_when_ordered:
            self._peak_when_ordered = peak
            # The reader of a reshaped file makes this check itself, and has the better cure.
            if self._config.file.reshape and "axis_order" in self._ledger.latest_incidents:
                return
            if fault := wrong_order(repaired, self._config):
                self._say(*fault)

    def _say(self, reason: str, event: str, cure: str) -> None:
        if reason not in self._said:
            self._said.add(reason)
            self._ledger.incident(reason, event, cure, self._topic)

    def _are_codes_sound(self, parts: Array) -> bool:
        """Clipped ones still hold their echoes."""
        if bits := codes.wrapped_bits(parts):
            event, cure = (
                "signed codes were read as unsigned",
                f"set frontend.unsigned_bits = {bits}",
            )
            if parts.min() < 0:
                event = "unsigned, offset-binary codes were read as signed"
                cure = f"read them as unsigned, as file.datatype = cu{bits}_le does"
            self._say("unsigned", event, cure)
        elif clipped := count_clipped(parts):
            self._vigil_until = self._frames + _VIGIL_FRAMES
            self._ledger.metrics.samples_clipped.inc(clipped)
            event = f"{100 * clipped / len(parts):.2g}% of a frame's samples are clipped"
            cure = "strong echoes then have ghosts; lower the receiver's gain, or the power sent"
            self._say("clipped", event, cure)
        return not bits

    def _has_bursts(self, cube: Complexes) -> bool:
        found = self._config.front_end.find_bursts(cube)
        if found is None:
            return False
        chirps = bursts.count_chirps(found)
        self._ledger.metrics.bursts["left"].inc(chirps)
        self._vigil_until = self._frames + _VIGIL_FRAMES
        event = f"bursts cross {chirps} of a frame's {found[:, 0].size} chirps"
        cure = "another radar's do so, and hide weak echoes; set frontend.remove_bursts = true"
        self._say("bursts", event, cure)
        return True


def parts_of(samples: Complexes) -> Array:
    """Every I and Q in one row; or every I, if the samples are real."""
    row = np.ascontiguousarray(samples).reshape(-1)
    return row.real if codes.is_real(row) else row.view(row.real.dtype)


def count_clipped(values: Array) -> int:
    """A signal thins out toward its extremes. Where it is clipped, it piles up on them."""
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
