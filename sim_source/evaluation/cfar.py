"""Conventional detectors. Each maps cells under test (cells, N) and training cells (cells, K, N)
to statistics (cells,)."""

from collections.abc import Callable

import numpy as np
import scipy.fft

from thetamle.core.arrays import Array, Complexes

_BEAMS_PER_CHANNEL = 4
_RANK_SHARE = 0.75  # the usual choice for an ordered-statistic CFAR


def summed_cfar(cuts: Complexes, secondary: Complexes) -> Array:
    """The usual mmWave chain: ordered-statistic CFAR on the channels' summed power."""
    return _over_rank(np.vecdot(cuts, cuts).real, np.vecdot(secondary, secondary).real)


def beam_cfar(cuts: Complexes, secondary: Complexes) -> Array:
    """The same CFAR in each beam of a fan. The statistic is the highest of them."""
    best: Array = _over_rank(_beams(cuts), _beams(secondary).swapaxes(1, 2)).max(axis=1)
    return best


def adaptive_matched_filter(cuts: Complexes, secondary: Complexes) -> Array:
    """|pᴴS⁻¹z|² / pᴴS⁻¹p in the best beam, where S is the sample covariance."""
    rows = secondary.astype(complex)
    whiteners = np.linalg.inv(np.linalg.cholesky(rows.swapaxes(1, 2) @ rows.conj()))
    filtered = (whiteners.conj().swapaxes(1, 2) @ (whiteners @ cuts[..., None]))[..., 0]
    best: Array = (_beams(filtered) / _beams(whiteners.conj()).sum(axis=1)).max(axis=1)
    return best


RIVALS: dict[str, Callable[[Complexes, Complexes], Array]] = {
    "summed CFAR": summed_cfar,
    "beam CFAR": beam_cfar,
    "AMF": adaptive_matched_filter,
}


def _beams(snapshots: Array) -> Array:
    powers: Array = np.abs(scipy.fft.fft(snapshots, _BEAMS_PER_CHANNEL * snapshots.shape[-1])) ** 2
    return powers


def _over_rank(powers: Array, references: Array) -> Array:
    ratios: Array = powers / np.sort(references)[..., int(_RANK_SHARE * references.shape[-1])]
    return ratios
