"""Whether the settings leave the detector able to find anything, and what to change if not."""

import math
from typing import Any, NamedTuple

from thetamle.core.detection.method import Method, Training
from thetamle.core.thresholds.sensitivity import DETECTED_SHARE, MOST_SNR_DB, Sensitivity
from thetamle.daemon.monitoring.losses import Ledger

_ANY_MISMATCH_DEG = 60
_GOOD_WINDOW = 4  # independent snapshots for each channel
_MOST_REMEMBERED = 1024


class Verdict(NamedTuple):
    sensitivity: Sensitivity
    cure: str | None  # None if it is not blind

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
    if not (sensitivity := method.sensitivity(training)).is_blind:
        return Verdict(sensitivity, None)
    settings, cures = method.settings, []
    if not isinstance(settings.threshold, str):
        cures.append('detector.threshold = "cell"')
    larger = good_secondary(training.secondary, training.effective, training.aperture.size)
    effective_sample_count = training.effective * larger // training.secondary
    if not method.sensitivity(
        training._replace(secondary=larger, effective=effective_sample_count)
    ).is_blind:
        cures.append(f"window.secondary = {larger}")
    if not method.uses_power:
        cures.append('detector.method = "joint"')
    return Verdict(sensitivity, "set " + ", or ".join(cures or ["a larger detector.pfa"]))


def good_secondary(secondary: int, effective: float, channels: int) -> int:
    """The K that is worth enough, if a window of `secondary` is worth `effective`."""
    return max(math.ceil(secondary * _GOOD_WINDOW * channels / round(effective)), secondary)


class BlindnessWatch:
    """It warns once for each tuning."""

    def __init__(self, method: Method[Any], ledger: Ledger) -> None:
        self._method, self._ledger = method, ledger
        self._judged: set[Training] = set()
        self._warned = False

    def observe(self, training: Training, topic: str | None = None) -> None:
        if self._warned or training in self._judged or len(self._judged) > _MOST_REMEMBERED:
            return
        self._judged.add(training)
        if (verdict := judge(self._method, training)).cure:
            self._warned = True
            event = f"with {training.aperture.size} channels, these settings are nearly blind"
            self._ledger.incident("blind", event, f"they need {verdict.snr}; {verdict.cure}", topic)
