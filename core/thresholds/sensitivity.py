"""The SNR that an echo needs to pass a threshold, and the channel mismatch that is tolerated."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import betaincinv, chndtrinc, ncfdtr

from thetamle.core.thresholds.law import Law

DETECTED_SHARE = 0.8
MOST_SNR_DB = 50.0
BLIND_LOSS_DB = 14.0  # this loss against an ideal detector costs over half of a radar's range

_SHARES = (np.arange(32) + 0.5) / 32


class Sensitivity(NamedTuple):
    """What it takes to detect `DETECTED_SHARE` of steady point targets in white noise."""

    snr_db: float  # on one element; infinite beyond `MOST_SNR_DB`
    ideal_snr_db: float  # for a beamformer that knows the noise
    mismatch_rad: float  # the rms phase error between channels beyond which no SNR is enough

    @property
    def is_blind(self) -> bool:
        return self.snr_db - self.ideal_snr_db > BLIND_LOSS_DB


def of_statistic(threshold: float, law: Law, beams: float, pfa: float) -> Sensitivity:
    """The sensitivity of a test of Λ alone.

    The estimate keeps a share ρ ~ Beta(kept + 1, N − 1) of the echo's SNR, and the odds Λ/(1 − Λ),
    times 1 − ρ, are then a noncentral F. Mismatch is noise that grows with the echo.
    """
    channels, odds = law.channels, threshold / max(1 - threshold, 1e-15)
    kept = betaincinv(law.kept + 1, channels - 1, _SHARES)

    def detected_share(snr: float) -> float:
        needed = odds * (1 - kept) * law.kept
        return 1 - float(ncfdtr(2, 2 * law.kept, 2 * kept * channels * snr, needed).mean())

    snr_db = needed_snr_db(lambda snr: detected_share(snr) - DETECTED_SHARE)
    mismatch_rad = math.sqrt(math.log1p(10 ** (-snr_db / 10)))
    return Sensitivity(snr_db, ideal_snr_db(channels, beams, pfa), mismatch_rad)


def ideal_snr_db(channels: int, beams: float, pfa: float) -> float:
    """The SNR that an ideal beamformer needs. `beams` counts independent beams beyond the first."""
    level = math.log((1 + beams) / pfa)
    return 10 * math.log10(chndtrinc(2 * level, 2, 1 - DETECTED_SHARE) / 2 / channels)


def needed_snr_db(surplus: Callable[[float], float]) -> float:
    """The SNR at which `surplus`, an increasing function of it, reaches 0. The root is bracketed
    from below, since the distributions are slow to evaluate at a high SNR."""
    for high_db in np.arange(-MOST_SNR_DB, MOST_SNR_DB + 1, 10).tolist():
        if surplus(10 ** (high_db / 10)) >= 0:
            break
    else:
        return math.inf
    if high_db == -MOST_SNR_DB:
        return -MOST_SNR_DB
    return float(brentq(lambda db: surplus(10 ** (db / 10)), high_db - 10, high_db, xtol=0.02))
