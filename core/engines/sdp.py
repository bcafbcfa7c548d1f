"""The SDP engine: the paper's program for every cell, warm-started, checked, and retried.

The direct engine proposes each cell's peak. A kernel builds the program's optimal point from that
peak, and checks it. An arc that fails goes to SCS from that point, and then to Clarabel.
"""

import math
from collections import Counter
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from thetamle.core.arrays import Complexes, Floats, Indices, as_inputs, unit_scaled, whitened
from thetamle.core.engines import direct
from thetamle.core.engines.program import Point, Program, Solution
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.geometry.sector import Sector, edges, steering
from thetamle.core.kernels.sdp import CENTRE, FACTOR, GAP, HALF_WIDTH, MOST_ARCS, certify
from thetamle.core.result import SolveCounts

SOLVERS = ("kernel", "scs", "clarabel")  # in the order in which they are tried
STATUSES = ("solved", "inaccurate", "failed")

_MAX_GAP = 5e-7  # between the bound that X₁ and X₂ prove, and the statistic at the dual's angle
_FINE_GAP = 4e-10  # for a point that SCS or a user is given: well within the tolerance of SCS

program_for = lru_cache(maxsize=None)(Program)


class SdpSolution(NamedTuple):
    """The proof that a cell's statistic is at most `t` on one arc of its sector.

    With τ = tan((φ − θ)/2) and u = τ / tan(β/2) on the arc, and a and b the first N and N − 1
    Chebyshev polynomials of u:  (1 + τ²)^(N − 1)·(t·y − x) = aᵀX₁a + (1 − u²)·bᵀX₂b.
    """

    arc: Sector
    t: float
    phase: float
    """The φ at which x / y reaches `t`. It is in the sector, but may be on another arc."""
    X1: Floats
    X2: Floats


class Arc(NamedTuple):
    """Part of one cell's sector, narrow enough for its program to be well scaled."""

    matrix: Complexes  # as in `_matrices`
    span: Sector

    def phase(self, u: float) -> float:
        return self.span.theta + 2 * math.atan(math.tan(self.span.beta / 2) * u)

    def place(self, phase: float) -> float:
        """The u of this phase, or of the nearer end."""
        turn = np.clip(phase - self.span.theta, -self.span.beta, self.span.beta)
        return math.tan(turn / 2) / math.tan(self.span.beta / 2) if turn else 0.0

    def polynomials(self, u: Floats) -> tuple[Floats, Floats]:
        """x and y at each u."""
        slopes, channels = math.tan(self.span.beta / 2) * u, self.matrix.shape[1]
        waves = steering(self.span.theta + 2 * np.arctan(slopes), channels) @ self.matrix[:-1].T
        factor = (1 + slopes**2) ** (channels - 1)
        x = np.abs(waves @ self.matrix[-1].conj()) ** 2
        return x * factor, (np.abs(waves) ** 2).sum(axis=1) * factor


def solve(whitener: Complexes, cut: Complexes, sector: Sector) -> list[SdpSolution]:
    """One cell's solution on every arc, or none if any arc has none. whitener: (N, N)."""
    matrices = _matrices(whitener[None], cut[None], None)
    (peak,) = proposed_peaks(matrices, cut[None], sector)
    return _solutions(matrices[0], peak, sector, Counter())


def maximise(
    whiteners: Complexes,
    cuts: Complexes,
    sector: Sector,
    solves: SolveCounts,
    places: Indices | None = None,
) -> tuple[Floats, Floats]:
    """Each cell's statistic and phase, or NaN where a solve failed. Adds the solves to `solves`.

    whiteners: (cells, N, N). cuts: (cells, N). places: (N,), each element's index on a uniform
    grid, if the elements do not fill the grid in order.
    """
    matrices = _matrices(whiteners, cuts, places)
    is_plain = places is None and not np.triu(whiteners.any(axis=0), 1).any()
    phases = proposed_peaks(matrices, cuts if is_plain else None, sector)
    (statistics, gaps), _ = _certified(matrices, phases, sector, 0)
    is_solved = gaps <= _MAX_GAP
    counts = is_solved.sum(), (gaps > _MAX_GAP).sum(), np.isnan(gaps).sum()
    solves += {("kernel", status): int(n) for status, n in zip(STATUSES, counts, strict=True)}
    for cell in np.flatnonzero(~is_solved):
        solutions = _solutions(matrices[cell], phases[cell], sector, solves)
        peaks = [(each.t, each.phase) for each in solutions]
        statistics[cell], phases[cell] = max(peaks, default=(math.nan, math.nan))
    return statistics.clip(0, 1), phases.clip(*edges(sector))


def _matrices(whiteners: Complexes, cuts: Complexes, places: Indices | None) -> Complexes:
    """Each cell's whitener for the whole grid, over its whitened cell under test at unit length."""
    units = whitened(whiteners, unit_scaled(cuts))[:, None]
    units *= np.vecdot(units, units).real[..., None] ** -0.5
    if places is None:
        return np.concatenate([whiteners, units], axis=1)
    size = max(places.max() + 1, len(places))
    matrices = np.zeros((len(cuts), size + 1, size), complex)
    matrices[:, : len(places)] = whiteners @ np.eye(size)[places]
    matrices[:, -1:, : len(places)] = units
    return matrices


def proposed_peaks(matrices: Complexes, cuts: Complexes | None, sector: Sector) -> Floats:
    """The direct engine's phases. Without `cuts`, the cells are first put in the form it needs:
    a triangular whitener with the same y, and a cell whose x differs only by a factor."""
    whiteners = matrices[:, :-1]
    if cuts is None:
        whiteners = np.nan_to_num(whiteners)
        cuts = whitened(np.linalg.pinv(whiteners), matrices[:, -1])
        whiteners = np.asarray(np.linalg.qr(whiteners[..., ::-1], mode="r"))[:, ::-1, ::-1]
    floors, aperture = np.zeros(len(cuts)), Aperture(cuts.shape[1])
    phases: Floats = direct.maximise(whiteners, cuts, sector, floors, aperture)[1][0]
    return phases


def _certified(
    matrices: Complexes, peaks: Floats, sector: Sector, most_records: int
) -> tuple[Floats, Floats]:
    """Each cell's t and gap, (2, cells), and the records of the first cell's arcs."""
    cosines, results = program_for(matrices.shape[2]).cosines, np.empty((2, len(peaks)))
    records = np.empty((most_records, FACTOR + len(cosines)))
    span = float(sector.theta), float(sector.beta)
    aim = _FINE_GAP if most_records else _MAX_GAP
    count = certify(*as_inputs(matrices, peaks), span, cosines, aim, results, records)
    return results, records[:count]


def _solutions(
    matrix: Complexes, peak: float, sector: Sector, solves: SolveCounts
) -> list[SdpSolution]:
    """As `solve`, from a proposed peak. Only an arc that fails the kernel's check is solved."""
    ((t,), _), records = _certified(matrix[None], np.array([peak]), sector, MOST_ARCS)
    program, solutions = program_for(matrix.shape[1]), []
    for record in records if math.isfinite(t) else []:
        arc = Arc(matrix, Sector(float(record[CENTRE]), float(record[HALF_WIDTH])))
        multipliers = program.multipliers_of(t, np.nan_to_num(record[FACTOR:]))
        phase = peak
        if not record[GAP] <= _MAX_GAP:
            if not (solved := _solved(arc, multipliers, peak, solves)):
                return []
            multipliers, phase = solved
        squares = program.matrices_of(multipliers)
        solutions.append(SdpSolution(arc.span, float(multipliers[0]), float(phase), *squares))
    return solutions


def _solved(
    arc: Arc, start: Floats, peak: float, solves: SolveCounts
) -> tuple[Floats, float] | None:
    """The multipliers and the peak's phase on one arc, from the first solver that passes."""
    program = program_for(arc.matrix.shape[1])
    x, y = arc.polynomials(program.nodes)
    scales = np.append(1, np.full(len(start) - 1, y.mean()))  # the solvers want y to be about 1
    x, y = x / y.mean(), y / y.mean()
    for solver in SOLVERS[1:]:
        if solver == "scs":
            point = Point(program.mass_at(arc.place(peak), y), start / scales)
            solution = program.solve_by_scs(x, y, point)
        else:
            solution = program.solve_by_clarabel(x, y)
        status, u = judge(arc, x, y, solution)
        solves[solver, status] += 1
        if status == "solved":
            return solution.point.multipliers * scales, arc.phase(u)
    return None


def judge(arc: Arc, x: Floats, y: Floats, solution: Solution) -> tuple[str, float]:
    """A solve's status and its peak's u. It is solved if the statistic there meets its bound."""
    point = solution.point
    if not (solution.solved and np.isfinite(np.concatenate(point)).all()):
        return "failed", math.nan
    program = program_for(arc.matrix.shape[1])
    places = np.append(program.peaks(point), [-1.0, 1.0])
    ratios = np.divide(*arc.polynomials(places))
    gap = max(program.upper_bound(x, y, point) - ratios.max(), ratios.max() - point.multipliers[0])
    return "solved" if gap <= _MAX_GAP else "inaccurate", float(places[ratios.argmax()])
