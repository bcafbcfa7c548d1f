"""The paper's semidefinite program on one arc, in real form and in the solvers' own layout.

The statistic is the largest x(φ) / y(φ). Put φ = centre + 2·atan(u·tan(β/2)). Then x and y, times
a common positive factor, are polynomials in u of degree 2N − 2, and the program is

    minimise t  such that  t·y − x = aᵀX₁a + (1 − u²)·bᵀX₂b  at 2N − 1 nodes u,  X₁, X₂ ⪰ 0,

where a and b hold the first N and N − 1 Chebyshev polynomials. A solver is handed its dual, which
has one weight μ for each node:

    maximise x·μ  such that  y·μ = 1,  Σ μ·aaᵀ ⪰ 0,  Σ μ·(1 − u²)·bbᵀ ⪰ 0.

The solver's multipliers are then (t, X₁, X₂), and μ acts on polynomials as a mass at the peak.
"""

import signal
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from thetamle.core.arrays import Array, Floats

_SOLVER_TOLERANCE = 1e-8
_MAX_SCS_ITERATIONS = 2000


class Point(NamedTuple):
    weights: Floats  # μ
    multipliers: Floats  # t, then the packed X₁ and X₂


class Solution(NamedTuple):
    point: Point
    solved: bool
    iterations: int


class Program:
    """All of the program that depends on N alone. x and y are given by their values at `nodes`."""

    def __init__(self, channels: int) -> None:
        self._sizes = (channels, channels - 1)
        self._triangles = {size: np.triu_indices(size) for size in self._sizes}
        degree = 2 * channels - 2
        self.nodes: Floats = chebyshev.chebpts1(degree + 1)
        self.cosines: Floats = chebyshev.chebvander(self.nodes, degree).T.copy()
        """Each Chebyshev polynomial at each node. With u = cos ψ, row k is cos kψ."""

        a = chebyshev.chebvander(self.nodes, channels - 1)
        b = a[:, :-1] * np.sqrt(1 - self.nodes**2)[:, None]
        self._a, self._fit_a, self._fit_b = a, np.linalg.pinv(a), np.linalg.pinv(b)
        self._squares = np.hstack([self._pack(a), self._pack(b)])
        # Row 0 is y, the only part that changes from cell to cell.
        self._constraints = np.vstack([np.ones(degree + 1), -self._squares.T])
        self._right_side = np.eye(1, len(self._constraints))[0]
        rows, columns = self._constraints.shape
        self._pattern = (np.tile(np.arange(rows), columns), np.arange(columns + 1) * rows)

        # SCS packs a symmetric matrix by the rows of its upper triangle, Clarabel by the columns.
        order = [np.zeros(1, np.int64)]
        for size in self._sizes:
            order.append(np.lexsort(self._triangles[size]) + sum(map(len, order)))
        self._clarabel_order = np.concatenate(order)

    def _sparse(self, constraints: Floats, y: Floats) -> sparse.csc_matrix:
        values = constraints.T.copy()
        values[:, 0] = y
        return sparse.csc_matrix((values.ravel(), *self._pattern), shape=constraints.shape)

    def solve_by_scs(self, x: Floats, y: Floats, start: Point | None) -> Solution:
        """Solve by a first-order method. Only this solver accepts a warm start."""
        import scs  # most runs never solve the program

        matrix = self._sparse(self._constraints, y)
        solver = scs.SCS(
            {"A": matrix, "b": self._right_side, "c": -x},
            {"z": 1, "s": list(self._sizes)},
            eps_abs=_SOLVER_TOLERANCE,
            eps_rel=_SOLVER_TOLERANCE,
            max_iters=_MAX_SCS_ITERATIONS,
            linear_solver=scs.LinearSolver.QDLDL,
            verbose=False,
        )
        if start is None:
            found = solver.solve(warm_start=False)
        else:
            slack = self._right_side - matrix @ start.weights
            found = solver.solve(warm_start=True, x=start.weights, y=start.multipliers, s=slack)
        if found["info"]["status_val"] == scs.SIGINT:
            signal.raise_signal(signal.SIGINT)  # SCS took a Ctrl-C that was meant for the caller
        solved = found["info"]["status_val"] == scs.SOLVED
        # SCS reports the index of its last iteration.
        return Solution(Point(found["x"], found["y"]), solved, found["info"]["iter"] + 1)

    def solve_by_clarabel(self, x: Floats, y: Floats) -> Solution:
        """Solve by an interior-point method, which always starts cold but is robust."""
        import clarabel

        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = _SOLVER_TOLERANCE / 10
        settings.static_regularization_constant = 1e-6  # the default breaks down at large N
        cones = [clarabel.ZeroConeT(1), *map(clarabel.PSDTriangleConeT, self._sizes)]
        matrix = self._sparse(self._constraints[self._clarabel_order], y)
        no_quadratic = sparse.csc_matrix((len(x), len(x)))
        found = clarabel.DefaultSolver(
            no_quadratic, -x, matrix, self._right_side, cones, settings
        ).solve()
        multipliers = np.empty(len(self._right_side))
        multipliers[self._clarabel_order] = found.z
        solved = found.status in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)
        return Solution(Point(np.array(found.x), multipliers), solved, found.iterations)

    def multipliers_of(self, t: float, factor: Floats) -> Floats:
        """t, X₁ and X₂ for which the right side is |h(e^{jψ})|², where u = cos ψ.

        `factor` holds the coefficients of h, whose real and imaginary parts are the two squares.
        """
        orders = np.arange(len(factor)) - len(factor) // 2
        h = np.exp(1j * np.outer(np.arccos(self.nodes), orders)) @ factor
        squares = [self._pack(self._fit_a @ h.real), self._pack(self._fit_b @ h.imag)]
        return np.concatenate([[t], *squares])

    def matrices_of(self, multipliers: Floats) -> list[Floats]:
        """X₁ and X₂, unpacked."""
        matrices, packed = [], multipliers[1:]
        for size in self._sizes:
            upper, (rows, columns) = np.zeros((size, size)), self._triangles[size]
            upper[rows, columns] = packed[: len(rows)] * np.where(rows == columns, 0.5, 0.5**0.5)
            matrices.append(upper + upper.T)
            packed = packed[len(rows) :]
        return matrices

    def mass_at(self, u: float, y: Floats) -> Floats:
        """The μ that evaluates a polynomial at u, scaled so that y·μ = 1."""
        weights = np.linalg.solve(self.cosines, chebyshev.chebvander(u, len(y) - 1)[0])
        scaled: Floats = weights / (weights @ y)
        return scaled

    def _pack(self, vectors: Array) -> Floats:
        """vvᵀ for each v on the last axis, as the upper triangle with √2 off the diagonal."""
        rows, columns = self._triangles[vectors.shape[-1]]
        packed: Floats = vectors[..., rows] * vectors[..., columns]
        return packed * np.where(rows == columns, 1, np.sqrt(2))

    def upper_bound(self, x: Floats, y: Floats, point: Point) -> float:
        """An upper bound on the statistic: t plus the point's largest residual, relative to y."""
        t = point.multipliers[0]
        residual = t * y - x - self._squares @ point.multipliers[1:]
        return float(t + np.abs(residual / y).max())

    def peaks(self, point: Point) -> Floats:
        """Where μ has its mass: one u for a single peak, and several where peaks tie."""
        basis = self._a[:, :-1]
        values, vectors = np.linalg.eigh(basis.T @ (point.weights[:, None] * basis))
        kept = values > 1e-6 * values[-1]
        orthonormal = basis @ (vectors[:, kept] / np.sqrt(values[kept]))
        moments = orthonormal.T @ ((point.weights * self.nodes)[:, None] * orthonormal)
        return np.clip(np.linalg.eigvalsh(moments), -1, 1)
