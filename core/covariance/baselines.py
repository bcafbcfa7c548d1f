"""Covariances to compare Tyler's estimate with: the sample covariance, and one that is known."""

import numpy as np
from numpy.typing import ArrayLike

from thetamle.core.arrays import Booleans, Complexes, Indices, as_snapshots
from thetamle.core.checks import require
from thetamle.core.covariance.tyler import EXACT, Estimates, Precision, usable
from thetamle.core.thresholds.law import Law
from thetamle.core.windows.secondary import Secondary

_SAMPLES_AT_ONCE = 2**20  # windows that overlap are copied out, so this bounds the memory


class SampleCovariance:
    """The mean of c cᴴ. It is the best estimate in Gaussian clutter, but poor in spiky clutter."""

    adapts = True
    law = staticmethod(Law.of_sample_covariance)

    def estimate(
        self, secondary: Secondary, precision: Precision, _: Complexes | None
    ) -> Estimates:
        cells, channels = len(secondary.origins), secondary.pool.shape[1]
        parts = np.array_split(
            np.arange(cells), 1 + cells * secondary.count * channels // _SAMPLES_AT_ONCE
        )
        found = [_factors(secondary.take(part).gather()) for part in parts]
        factors, left_out = map(np.concatenate, zip(*found, strict=True))
        factors[secondary.count - left_out <= channels] = 0  # the law needs K > N
        return _inverted(factors, precision)._replace(left_out=left_out)


class KnownCovariance:
    """One matrix for every cell, which makes the detector the paper's NMF."""

    adapts = False

    def __init__(self, covariance: ArrayLike) -> None:
        matrix = as_snapshots(covariance, "estimator", min_axes=2).astype(np.complex128)
        square = matrix.shape == (len(matrix), len(matrix))
        require(square, "estimator", None, f"has shape {matrix.shape}: must be (N, N)")
        rule = "must be Hermitian and positive definite, over a range of at most 120 dB"
        require(bool(usable(matrix).all()), "estimator", None, rule)
        matrix /= np.abs(matrix).max()
        require(np.abs(matrix - matrix.conj().T).max() < 1e-6, "estimator", None, rule)
        require(np.linalg.eigvalsh(matrix)[0] > 1e-14, "estimator", None, rule)
        self._factor = np.linalg.cholesky(matrix)[None]
        require(bool(_inverted(self._factor, EXACT).sound[0]), "estimator", None, rule)

    def law(self, channels: int, secondary: float) -> Law:
        size = self._factor.shape[-1]
        rule = f"is {size} by {size}, and the data have {channels} channels"
        require(size == channels, "estimator", None, rule)
        return Law.of_known_covariance(channels)

    def estimate(
        self, secondary: Secondary, precision: Precision, _: Complexes | None
    ) -> Estimates:
        one = _inverted(self._factor, precision)
        return Estimates._make(part.repeat(len(secondary.origins), axis=0) for part in one)


def _factors(windows: Complexes) -> tuple[Complexes, Indices]:
    """Lower-triangular F with F Fᴴ ∝ Σ c cᴴ, and the count of bad snapshots that each sum omits.

    windows: (cells, K, N). QR loses half as many digits as forming the sum would.
    """
    good = usable(windows)
    rows = np.where(good[..., None], windows, 0).astype(np.complex128)
    largest = np.abs(rows.view(np.float64)).max(axis=(1, 2), keepdims=True, initial=1e-300)
    factors: Complexes = np.swapaxes(np.linalg.qr(rows / largest, mode="r"), 1, 2)
    return factors, np.count_nonzero(~good, axis=1)


def _inverted(factors: Complexes, precision: Precision) -> Estimates:
    cells, channels, _ = factors.shape
    pivots = np.abs(np.diagonal(factors, axis1=1, axis2=2))
    invertible: Booleans = pivots.min(axis=1) > 1e-8 * pivots.max(axis=1)
    factors = np.where(invertible[:, None, None], factors, np.eye(channels))
    scales = np.linalg.norm(factors, axis=(1, 2), keepdims=True) / np.sqrt(channels)
    whiteners = np.tril(np.linalg.inv(factors / scales))
    conditions = (np.abs(whiteners) ** 2).sum(axis=(1, 2)) / channels
    fit = invertible & (conditions <= precision.max_condition)
    return Estimates(whiteners, np.ones(cells, bool), fit, *np.zeros((3, cells), np.int64))
