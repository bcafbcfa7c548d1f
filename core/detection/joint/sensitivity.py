"""The SNR that the joint test needs in white noise, and the channel mismatch that it tolerates."""

import math

from scipy.special import chndtrix

from thetamle.core.detection.joint.law import Tail, estimation_loss, known_law, law_for
from thetamle.core.geometry.manifold import Extent
from thetamle.core.thresholds.sensitivity import (
    DETECTED_SHARE,
    Sensitivity,
    ideal_snr_db,
    needed_snr_db,
)

_NOISE = Tail(slope=1.0, error=0.02)
_STRONG_DB = 20.0  # the mismatch is for an echo this far over the SNR that is needed


def sensitivity(
    channels: int, white: Extent, pfa: float, sample_count: int | None, spikiness: float = 1.0
) -> Sensitivity:
    """`sample_count` is the effective size of each cell's window, or None for a shared estimate.

    The SNR holds in noise. The mismatch holds in clutter whose tail has the slope `spikiness`.
    """
    known = known_law(channels, white.width)
    law = law_for(_NOISE, known, pfa, white.length)
    threshold, others = float(law.threshold(white.length)), channels - 1
    loss = kept = 1.0  # the factors on the statistic's odds and on the echo's SNR
    if sample_count is not None:
        loss = estimation_loss(channels, sample_count)
        kept = max(1 - channels / sample_count, 1 / sample_count)

    def surplus(snr: float) -> float:
        in_beam = float(chndtrix(1 - DETECTED_SHARE, 2, 2 * kept * channels * snr)) / 2
        odds, power = loss * in_beam / others, in_beam + others
        return odds / (1 + odds) * power / (power + law.nu) - threshold

    in_clutter = law_for(_NOISE._replace(slope=spikiness), known, pfa, white.length)
    snr_db = needed_snr_db(surplus)
    strong = channels * 10 ** ((snr_db + _STRONG_DB) / 10)
    needed = min(float(in_clutter.threshold(white.length)) * (1 + in_clutter.nu / strong), 1)
    least = needed / (needed + loss * (1 - needed))
    # Phases that scatter by σ leave exp(−σ²) of an echo in its beam, and 1/N of the rest.
    coherent = (least * channels - 1) / others
    mismatch_rad = math.sqrt(-math.log(coherent)) if coherent > 0 else math.inf
    ideal_db = ideal_snr_db(channels, white.beams, pfa)
    return Sensitivity(snr_db, ideal_db, mismatch_rad)
