"""Conventional detectors. Each maps cells under test (cells, N), training cells (cells, K, N) and
a fan of steering vectors (beams, N) to statistics (cells, beams). A cell's is its highest."""

from collections.abc import Callable

import numpy as np

from thetamle.core.arrays import Array, Complexes

_RANK_SHARE = 0.75  # the usual choice for an ordered-statistic CFAR

Statistic = Callable[[Complexes, Complexes, Complexes], Array]


def summed_cfar(cuts: Complexes, secondary: Complexes, fan: Complexes) -> Array:
    """The usual mmWave chain: ordered-statistic CFAR on the channels' summed power.

    The beams only give the angle.
    """
    ratios = _over_rank(np.vecdot(cuts, cuts).real, np.vecdot(secondary, secondary).real)
    beams = beam_powers(cuts, fan)
    by_beam: Array = ratios[:, None] * (beams == beams.max(axis=1, keepdims=True))
    return by_beam


def beam_cfar(cuts: Complexes, secondary: Complexes, fan: Complexes) -> Array:
    """The same CFAR in each beam."""
    return _over_rank(beam_powers(cuts, fan), beam_powers(secondary, fan).swapaxes(1, 2))


def adaptive_matched_filter(cuts: Complexes, secondary: Complexes, fan: Complexes) -> Array:
    """|pᴴS⁻¹z|² / pᴴS⁻¹p, where S is the sample covariance."""
    rows = secondary.astype(complex)
    whiteners = np.linalg.inv(np.linalg.cholesky(rows.swapaxes(1, 2) @ rows.conj()))
    filtered = (whiteners.conj().swapaxes(1, 2) @ (whiteners @ cuts[..., None]))[..., 0]
    by_beam: Array = beam_powers(filtered, fan) / beam_powers(whiteners.conj(), fan).sum(axis=1)
    return by_beam


RIVALS: dict[str, Statistic] = {
    "summed CFAR": summed_cfar,
    "beam CFAR": beam_cfar,
    "AMF": adaptive_matched_filter,
}


def beam_powers(snapshots: Array, fan: Complexes) -> Array:
    """(..., N) to (..., beams)."""
    beams = snapshots.reshape(-1, fan.shape[1]) @ fan.conj().T.astype(snapshots.dtype)
    powers: Array = np.abs(beams.reshape(*snapshots.shape[:-1], -1)) ** 2
    return powers


def _over_rank(powers: Array, references: Array) -> Array:
    ratios: Array = powers / np.sort(references)[..., int(_RANK_SHARE * references.shape[-1])]
    return ratios
