"""Whether the settings leave the detector able to find anything, and what to change if not."""

import math
from typing import Any, NamedTuple

from thetamle.core import Detector
from thetamle.core.detection.method import Method, Training
from thetamle.core.processor import Processed
from thetamle.core.thresholds.sensitivity import DETECTED_SHARE, MOST_SNR_DB, Sensitivity
from thetamle.daemon.monitoring.losses import Ledger

_ANY_MISMATCH_DEG = 60
_GOOD_SAMPLES_PER_CHANNEL = 4  # the effective sample count that a window should have, over N
_MOST_REMEMBERED = 1024


class Verdict(NamedTuple):
    sensitivity: Sensitivity
    cure: str | None  # None unless the detector is nearly blind

    @property
    def snr(self) -> str:
        needed_db, ideal_db, _ = self.sensitivity
        needed = f"{needed_db:z.1f}" if needed_db < math.inf else f"over {MOST_SNR_DB:.0f}"
        return (
            f"{needed} dB on one element, to find {DETECTED_SHARE:.0%} of targets in noise; "
            f"an ideal detector needs {ideal_db:z.1f}"
        )

    @property
    def mismatch(self) -> str:
        mismatch_rad = self.sensitivity.mismatch_rad
        if (degrees := math.degrees(mismatch_rad)) > _ANY_MISMATCH_DEG:
            return "an echo 20 dB stronger is found at any error between channels, at a wrong angle"
        if degrees < 0.05:
            return "tolerates no error between channels"
        gain_db = 20 * math.log10(1 + mismatch_rad)
        return f"tolerates {degrees:.1f} degrees or {gain_db:.1f} dB rms of error between channels"


def judge(method: Method[Any], training: Training) -> Verdict:
    sensitivity = method.sensitivity(training)
    if not sensitivity.is_blind:
        return Verdict(sensitivity, None)
    settings, cures = method.settings, []
    if not isinstance(settings.threshold, str):
        cures.append('detector.threshold = "cell"')
    larger = _sufficient_secondary(training.secondary, training.effective, training.dimensions)
    effective = training.effective * larger // training.secondary
    if not method.sensitivity(training._replace(secondary=larger, effective=effective)).is_blind:
        cures.append(f"window.secondary = {larger}")
    if not method.uses_power:
        cures.append('detector.method = "joint"')
    return Verdict(sensitivity, "set " + ", or ".join(cures or ["a larger detector.pfa"]))


class BlindnessWatch:
    """Warns if the settings leave the detector nearly blind, and again after each reload."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._detector: Detector | None = None
        self._judged: set[Training] = set()
        self._warned = False

    def observe(self, topic: str, processed: Processed) -> None:
        if processed.detector is not self._detector:
            self._detector, self._judged, self._warned = processed.detector, set(), False
        training = processed.training
        if self._warned or training in self._judged or len(self._judged) > _MOST_REMEMBERED:
            return
        self._judged.add(training)
        verdict = judge(processed.method, training)
        if verdict.cure:
            self._warned = True
            event = f"with {training.aperture.size} channels, these settings are nearly blind"
            self._ledger.incident("blind", event, f"they need {verdict.snr}; {verdict.cure}", topic)


class CorrelationWatch:
    """Warns once if the training cells are so correlated that the set rate does not hold."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self.warned = ledger, False

    def observe(self, topic: str, processed: Processed) -> None:
        if self.warned or processed.detector.threshold == "learned":
            return
        projection = processed.training.projection  # with taps, the threshold is always learned
        if not processed.clutter.contradicts_window or (projection and projection.taps.count > 1):
            return
        self.warned, training = True, processed.training
        effective = processed.clutter.effective_secondary
        event = (
            f"the {training.secondary} snapshots of a window are correlated, with an effective K "
            f"of about {effective:.0f}, so there are more false alarms than were set"
        )
        cure = cure_for_correlation(training.secondary, effective, training.dimensions)
        self._ledger.advise("correlated", event, cure, topic)


def cure_for_correlation(secondary: int, effective: float, channels: int) -> str:
    """Advise a larger window too: `learned` alone would set a threshold that few echoes reach."""
    larger = _sufficient_secondary(secondary, effective, channels)
    window = f" with window.secondary = {larger}" if larger > secondary else ""
    return (
        f'set detector.threshold = "learned"{window}, or detector.method = "joint"; or raise '
        "window.stride, if neighbouring range cells are correlated"
    )


def _sufficient_secondary(secondary: int, effective: float, channels: int) -> int:
    """The K with enough independent samples, given that K = `secondary` has `effective` of them."""
    needed = math.ceil(secondary * _GOOD_SAMPLES_PER_CHANNEL * channels / round(effective))
    return max(needed, secondary)
