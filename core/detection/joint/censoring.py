"""The cells that hold echoes, which must not train the clutter's model.

Power cannot tell an echo from a spike, so a peak is censored only on the evidence of its direction.
That is independent of power in clutter, so the tail that is learned from the rest is unbiased.
"""

import math

import numpy as np
from scipy.special import expit

from thetamle.core.arrays import Booleans, Complexes, Indices, in_double
from thetamle.core.constants import JOINT
from thetamle.core.covariance.power import log_noise_quantile, quantiles
from thetamle.core.detection.joint.background import Background, Maps
from thetamle.core.detection.joint.covariances import coherence_at_chance, coherences_under
from thetamle.core.detection.joint.law import estimation_losses, known_law, log_odds_at_rate
from thetamle.core.detection.joint.ridges import is_along_clutter
from thetamle.core.engines.search import searcher_of
from thetamle.core.geometry.manifold import Manifold
from thetamle.core.kernels.peaks import mark_skirts, peaks_among

_SAMPLED_CELLS = 1021


def echo_cells(
    cube: Complexes, background: Background, maps: Maps, repeating: Indices, whole: Manifold
) -> Booleans:
    """Which cells, (cells,), hold echoes. cube: (Doppler bins, range cells, N). `repeating` lists
    the peaks whose direction has repeated from frame to frame."""
    covariances, channels = background.covariances, whole.aperture.size
    snapshots = cube.reshape(-1, cube.shape[2])
    log_ratios = background.log_ratios.reshape(maps.outliers.shape)
    is_rare_in_noise = log_ratios > log_noise_quantile(channels, 1 - JOINT.significance)
    peaks = peaks_among(maps.log_powers, maps.outliers | is_rare_in_noise)
    is_echo = np.zeros(len(peaks), bool)
    if len(peaks) and _is_mostly_noise(background, channels):
        is_echo = _fill_a_neighbour(cube, background, peaks, channels)
    rest = peaks[~is_echo]
    is_echo[~is_echo] = _are_plane_waves(snapshots[rest], background, rest, whole)
    is_echo[is_echo] = ~is_along_clutter(cube, covariances, peaks[is_echo])

    echoes, floor = maps.objects.copy(), log_noise_quantile(channels, 1 - JOINT.strong_share)
    mark_skirts(log_ratios, np.append(peaks[is_echo], repeating), floor, echoes)
    return echoes.ravel()


def _is_mostly_noise(background: Background, channels: int) -> bool:
    """Whether the weakest quarter of the cells, which even many echoes leave alone, is like noise.

    In textured clutter, the range window spreads a spike over its neighbours as it does an echo.
    """
    sample = background.log_ratios[:: 1 + len(background.log_ratios) // _SAMPLED_CELLS | 1]
    low, high = quantiles(sample, 0.05, 0.25).tolist()
    in_noise = log_noise_quantile(channels, 0.25) - log_noise_quantile(channels, 0.05)
    error = 2.2 / math.sqrt(len(sample))  # from the two quantiles' variances, for normal samples
    return bool(high - low < in_noise * JOINT.textured_slope * math.exp(2 * error))


def _fill_a_neighbour(
    cube: Complexes, background: Background, peaks: Indices, channels: int
) -> Booleans:
    """Whether the range cell before or after each peak has the same direction as the peak."""
    covariances, (rows, columns) = background.covariances, np.divmod(peaks, cube.shape[1])
    beside = cube[rows[:, None], (columns[:, None] + [-1, 1]) % cube.shape[1]]
    groups = covariances.group[peaks]
    coherences = coherences_under(covariances.whiteners, groups, cube[rows, columns], beside)
    alike = coherences > coherence_at_chance(math.sqrt(JOINT.significance) / 2, channels)
    return alike[:, 0] | alike[:, 1]


def _are_plane_waves(
    snapshots: Complexes, background: Background, peaks: Indices, whole: Manifold
) -> Booleans:
    if not len(peaks):
        return np.zeros(0, bool)
    covariances, channels = background.covariances, whole.aperture.size
    length, width = whole.white
    counts = covariances.effective_sample_counts[covariances.group[peaks]]
    log_odds = log_odds_at_rate(JOINT.significance, known_law(channels, width), length)
    needed = expit(log_odds - np.log(estimation_losses(channels, counts)))
    searcher, groups = searcher_of(whole), covariances.group[peaks]
    statistics, _, near = searcher.screen(covariances.whiteners, groups, snapshots, needed)
    cuts = in_double(snapshots[near])
    statistics[near], _ = searcher.maximise(covariances.of(peaks[near]), cuts, needed[near])
    return np.asarray(statistics > needed)
