"""The SDP engine: the paper's program for every cell, warm-started, checked, and retried cold."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from thetamle.core.arrays import Complexes, Floats, Indices, unit_scaled
from thetamle.core.engines.program import Program, Solution
from thetamle.core.geometry.sector import Sector, edges, steering
from thetamle.core.result import SolveCounts

STARTS = ("warm", "cold")
STATUSES = ("solved", "inaccurate", "failed")

_MAX_GAP = 5e-7  # between the optimum t and the statistic at the dual's angle
_MAX_GAIN_RANGE = 100.0  # of y on an arc: a solver's tolerance is relative to y's largest value
_GRID_POINTS_PER_CHANNEL = 16

program_for = lru_cache(maxsize=None)(Program)


class Arc(NamedTuple):
    """Part of one cell's sector, narrow enough for its program to be well scaled."""

    whitener: Complexes
    matched: Complexes  # uᴴ, the whitened cell under test at unit length
    span: Sector

    def phase(self, u: Floats) -> Floats:
        turn: Floats = 2 * np.arctan(math.tan(self.span.beta / 2) * u)
        return self.span.theta + turn

    def polynomials(self, u: Floats) -> tuple[Floats, Floats]:
        """x and y at each u, scaled so that y averages 1."""
        channels = self.whitener.shape[1]
        whitened = steering(self.phase(u), channels) @ self.whitener.T
        factor = (1 + (math.tan(self.span.beta / 2) * u) ** 2) ** (channels - 1)
        x = np.abs(whitened @ self.matched) ** 2 * factor
        y = (np.abs(whitened) ** 2).sum(axis=1) * factor
        return x / y.mean(), y / y.mean()

    def best(self, u: Floats) -> tuple[float, float]:
        """The largest statistic among these u, and its u."""
        ratios = np.divide(*self.polynomials(u))
        return float(ratios.max()), float(u[ratios.argmax()])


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
    statistics, phases = np.full((2, len(cuts)), np.nan)
    for cell, (whitener, cut) in enumerate(zip(whiteners, cuts, strict=True)):
        peaks = [_solve(*found, solves) for found in arcs(whitener, cut, sector, places)]
        if not np.isnan(peaks).any():
            statistics[cell], phases[cell] = max(peaks)
    return statistics.clip(0, 1), phases.clip(*edges(sector))


def arcs(
    whitener: Complexes, cut: Complexes, sector: Sector, places: Indices | None = None
) -> Iterator[tuple[Arc, float]]:
    """Halve the sector until y varies little on each part. Yields each with its rough peak's u."""
    whitened = whitener @ unit_scaled(cut)
    matched = whitened.conj() / np.linalg.norm(whitened)
    if places is not None:
        whitener = whitener @ np.eye(max(places.max(), 1) + 1)[places]
    # The grid is so fine that a null between two points still exceeds the allowed range of y.
    grid = np.linspace(-1, 1, max(129, _GRID_POINTS_PER_CHANNEL * whitener.shape[1] + 1))
    spans = sector.split(2 if sector.beta > math.pi / 2 else 1)
    while spans:
        arc = Arc(whitener, matched, spans.pop())
        x, y = arc.polynomials(grid)
        if y.max() > _MAX_GAIN_RANGE * y.min():
            spans += arc.span.split(2)
        else:
            yield arc, _refine(arc, grid[(x / y).argmax()], grid[1] - grid[0])


def _refine(arc: Arc, u: float, step: float) -> float:
    """Close in on the peak that lies within `step` of u."""
    offsets = np.linspace(-1, 1, 65)
    for _ in range(3):
        _, u = arc.best((u + step * offsets).clip(-1, 1))
        step /= 32
    return u


def _solve(arc: Arc, rough_u: float, solves: SolveCounts) -> tuple[float, float]:
    """The statistic and phase on one arc, or NaN for both."""
    program = program_for(arc.whitener.shape[1])
    x, y = arc.polynomials(program.nodes)
    for start in STARTS:
        if start == "warm":
            solution = program.solve_by_scs(x, y, program.start_from_peak(x, y, rough_u))
        else:
            solution = program.solve_by_clarabel(x, y)
        status, u = judge(arc, x, y, solution)
        solves[start, status] += 1
        if status == "solved":
            return float(solution.point.multipliers[0]), float(arc.phase(np.array(u)))
    return math.nan, math.nan


def judge(arc: Arc, x: Floats, y: Floats, solution: Solution) -> tuple[str, float]:
    """A solve's status and its peak's u. It is solved if the statistic there meets its bound."""
    point = solution.point
    if not (solution.solved and np.isfinite(np.concatenate(point)).all()):
        return "failed", math.nan
    program = program_for(arc.whitener.shape[1])
    reached, u = arc.best(np.append(program.peaks(point), [-1.0, 1.0]))
    gap = max(program.upper_bound(x, y, point) - reached, reached - point.multipliers[0])
    return "solved" if gap <= _MAX_GAP else "inaccurate", u
