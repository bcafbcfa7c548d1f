"""Quick proofs that a cell is under a level everywhere in a sector.

The level t is reached where |uᴴW p|² − t·‖W p‖² is positive. That is a sum of waves, one for each
lag between two elements. It is nowhere positive if its constant outweighs all their sizes; or if,
on a grid, it is further under 0 than their curvature can make up. Beside a null neither holds.
"""

import numpy as np

from thetamle.core.arrays import Array, Booleans, Complexes, Floats, unit_scaled
from thetamle.core.geometry.directions import Box
from thetamle.core.geometry.surface import tile_counts

_SAME_LAG_DIGITS = 7
_ROUNDING = 1e-4
_GRID_RAD, _MOST_POINTS = 0.17, 8192


class LagBound:
    """elements: (N, 4). A direction u in the fold f gives each the phase elements · (u, f).

    What lies in the `hole` of the box need not be under the level.
    """

    def __init__(
        self, elements: Floats, box: Box, ambiguities: int, hole: Box | None = None
    ) -> None:
        first, second = np.triu_indices(len(elements), 1)
        lags = (elements[first] - elements[second]).round(_SAME_LAG_DIGITS) + 0.0
        backward = np.array([lag < [0] * len(lag) for lag in lags.tolist()])
        self._pairs = np.where(backward, [second, first], [first, second])
        lags[backward] = 0.0 - lags[backward]
        lags, which = np.unique(np.vstack([0 * lags[:1], lags]), axis=0, return_inverse=True)
        self._sums = np.eye(len(lags), dtype=np.float32)[:, which[1:]]  # the lag of 0 comes first
        self._grid = _grid(lags[1:], box, tile_counts(elements, box, _GRID_RAD), ambiguities, hole)

    def may_reach(self, whiteners: Complexes, cuts: Complexes, levels: Floats) -> Booleans:
        """whiteners: (cells or 1, N, N). A bad cell may."""
        with np.errstate(all="ignore"):
            room, terms = self._terms(whiteners, cuts, levels)
            sizes = np.abs(terms)
            may: Booleans = ~(sizes.sum(axis=0) < room)
            if self._grid is not None and len(some := np.flatnonzero(may & (room > 0))):
                parts = np.vstack([terms.real[:, some], terms.imag[:, some], sizes[:, some]])
                may[some] = ~((self._grid @ parts).max(axis=0, initial=0) < room[some])
        return may

    def _terms(
        self, whiteners: Complexes, cuts: Complexes, levels: Floats
    ) -> tuple[Floats, Complexes]:
        """How far the constant is under 0, and the waves, (lags, cells); both halved."""
        inverses, cuts = whiteners.conj().mT @ whiteners, unit_scaled(cuts)
        inverses /= np.trace(inverses, axis1=1, axis2=2).real[:, None, None]
        shared = len(inverses) == 1
        filters = cuts @ inverses[0].T if shared else (inverses @ cuts[..., None])[..., 0]
        filters *= (levels * np.vecdot(cuts, filters).real)[:, None] ** -0.5
        # On this scale t·‖W p‖² has a constant of 1, and single precision will do.
        (first, second), single = self._pairs, np.ascontiguousarray(filters.T, np.complex64)
        pairs = single[first] * single.conj()[second]
        pairs -= inverses[:, first, second].T.astype(np.complex64)
        terms = (self._sums @ pairs.view(np.float32)).view(np.complex64)
        return (1 - _ROUNDING - np.vecdot(filters, filters).real) / 2 - terms[0].real, terms[1:]


def _grid(
    lags: Floats, box: Box, counts: list[int], ambiguities: int, hole: Box | None
) -> Array | None:
    """For each point: what each wave's real part, imaginary part and size add at most, nearby."""
    columns, rows = counts
    if (columns + 1) * (rows + 1) * ambiguities > _MOST_POINTS:
        return None
    across, up = (
        np.linspace(-1, 1, count + 1 if half else 1)
        for count, half in ((columns, box.half_width), (rows, box.half_height))
    )
    points = box.at(*np.meshgrid(across, up)).reshape(-1, 3)
    half_width, half_height = box.half_width / columns, box.half_height / rows  # of a step
    if hole:
        points = points[~hole.surrounds(points, 2 * half_width, 2 * half_height)]
    phases = points @ lags[:, :3].T
    phases = np.vstack([phases + ambiguity * lags[:, 3] for ambiguity in range(ambiguities)])
    level, whole = np.linalg.norm(lags[:, :2], axis=1), np.linalg.norm(lags[:, :3], axis=1)
    bends = level * (level + 1) * half_width**2 / 2
    bends += whole * (whole + 1) * half_height**2 / 2
    return np.hstack([np.cos(phases), np.sin(phases), 0 * phases + bends]).astype(np.float32)
