"""The paper's semidefinite program as it is written there, in cvxpy: slow, and easy to check.

Nguyen and Song, "Robust Radar Detection of a Mismatched Steering Vector Embedded in Compound
Gaussian Clutter". The names x, y, W, W₁, d, X₁ and X₂ are the paper's.
"""

import warnings

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from thetamle.core.arrays import MAX_DIMENSIONS, MIN_CHANNELS, Complexes
from thetamle.core.checks import require, require_choice, require_count
from thetamle.core.geometry.sector import Sector, steering

SOLVERS = ("CLARABEL", "SCS")

# With their default options, both solvers are off by more than 1e-6 in the statistic.
_OPTIONS = {
    "CLARABEL": {
        "tol_feas": 1e-9,
        "tol_gap_abs": 1e-9,
        "tol_gap_rel": 1e-9,
        "static_regularization_constant": 1e-6,
        "max_threads": 1,
    },
    "SCS": {"eps_abs": 1e-8, "eps_rel": 1e-8},
}
_DEEPEST_NULL = 0.01


class Reference:
    """The program for one sector and array size, compiled once and solved for each cell.

    It raises ArithmeticError where pᴴM⁻¹p falls more than 20 dB below its mean over all phases.
    In such a null the solver's tolerance swamps the polynomial that it must keep non-negative.
    """

    def __init__(self, sector: Sector, channels: int, solver: str = "CLARABEL") -> None:
        self._solver = solver.upper()
        rule = "OSQP solves quadratic programs and has no semidefinite cone; use CLARABEL or SCS"
        require(self._solver != "OSQP", "solver", solver, rule)
        require_choice("solver", self._solver, SOLVERS)
        require_count("channels", channels, MIN_CHANNELS, MAX_DIMENSIONS)
        require(sector.beta > 0, "beta", sector.beta, "must be above 0: one angle needs no program")

        phases = 2 * np.pi * np.arange(2 * channels - 1) / (2 * channels - 1)
        W = np.exp(-1j * np.outer(phases, np.arange(channels)))
        W1 = W[:, :-1]
        d = np.cos(phases - sector.theta) - np.cos(sector.beta)

        grid = sector.theta + sector.beta * np.linspace(-1, 1, 64 * channels)
        self._on_sector = steering(-grid, channels)
        self._x = cp.Parameter(channels, complex=True)
        self._y = cp.Parameter(channels, complex=True)
        t = cp.Variable(nonneg=True)
        X1 = cp.Variable((channels, channels), hermitian=True)
        # A 1 × 1 Hermitian matrix is real.
        X2 = cp.Variable((channels - 1, channels - 1), hermitian=channels > 2)
        samples = cp.diag(W @ X1 @ W.conj().T) + cp.multiply(d, cp.diag(W1 @ X2 @ W1.conj().T))
        constraints = [t * self._y - self._x == W.conj().T @ samples, X1 >> 0, X2 >> 0]
        self._problem = cp.Problem(cp.Minimize(t), constraints)

    def statistic(self, cut: ArrayLike, covariance: ArrayLike) -> float:
        """Λ = t* / (zᴴM⁻¹z) for one cell. cut: (N,). covariance: (N, N)."""
        z, inverse = np.asarray(cut, complex), np.linalg.inv(np.asarray(covariance, complex))
        inverse /= np.trace(inverse).real
        # Dividing here, and not after the solve, keeps t between 0 and 1 at any scale of the data.
        filtered = inverse @ z / np.sqrt(np.vdot(z, inverse @ z).real)
        x = _subdiagonal_sums(np.outer(filtered, filtered.conj()))
        return self.optimum(x, _subdiagonal_sums(inverse))

    def optimum(self, x: Complexes, y: Complexes) -> float:
        """t* for these coefficients of the numerator and the denominator."""
        if (self._on_sector @ y).real.min() * 2 - y[0].real < _DEEPEST_NULL * y[0].real:
            raise ArithmeticError("the sector's clutter null is too deep for the reference SDP")
        self._x.value, self._y.value = x / y[0].real, y / y[0].real
        with warnings.catch_warnings():
            # Clarabel often stalls just short of that tolerance, and says so.
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            self._problem.solve(self._solver, **_OPTIONS[self._solver])
        stalled = self._solver == "CLARABEL" and self._problem.status == cp.OPTIMAL_INACCURATE
        if self._problem.status != cp.OPTIMAL and not stalled:
            raise ArithmeticError(f"{self._solver} ended with status {self._problem.status}")
        return float(self._problem.value)


def _subdiagonal_sums(matrix: Complexes) -> Complexes:
    return np.array([np.trace(matrix, -k) for k in range(len(matrix))])
