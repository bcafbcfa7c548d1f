"""Quick bounds that prove a cell's Λ to be under a level everywhere in a sector.

The level t is reached where |uᴴW p|² − t·‖W p‖² is positive. That is a constant plus a sinusoid for
each lag between two elements. It is nowhere positive if the constant outweighs all the amplitudes,
or if on a grid it is further under 0 than the curvature can make up. Beside a null both tests fail.
"""

import numpy as np

from thetamle.core.arrays import Array, Booleans, Complexes, Floats, unit_scaled
from thetamle.core.geometry.directions import Box
from thetamle.core.geometry.surface import tile_counts

_SAME_LAG_DIGITS = 7
_ROUNDING = 1e-4
_GRID_RAD, _MOST_POINTS = 0.17, 8192


class LagBound:
    """The bound for a box of directions. Λ need not be under the level in the box's `hole`.

    elements: (N, 4). A direction u in Doppler ambiguity f gives the phases elements · (u, f).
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
        """False if Λ is provably under its level, never for a bad cell. See `Searcher` for axes."""
        with np.errstate(all="ignore"):
            margin, terms = self._terms(whiteners, cuts, levels)
            amplitudes = np.abs(terms)
            may: Booleans = ~(amplitudes.sum(axis=0) < margin)
            rest = np.flatnonzero(may & (margin > 0))
            if self._grid is not None and len(rest):
                parts = np.vstack([terms.real[:, rest], terms.imag[:, rest], amplitudes[:, rest]])
                may[rest] = ~((self._grid @ parts).max(axis=0, initial=0) < margin[rest])
        return may

    def _terms(
        self, whiteners: Complexes, cuts: Complexes, levels: Floats
    ) -> tuple[Floats, Complexes]:
        """How far the constant is under 0, and the sinusoids, (lags, cells). Both are halved."""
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
    """For each grid point, weights that bound the sum nearby from each term's Re, Im and size."""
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
    horizontal, length = np.linalg.norm(lags[:, :2], axis=1), np.linalg.norm(lags[:, :3], axis=1)
    curvatures = horizontal * (horizontal + 1) * half_width**2 / 2
    curvatures += length * (length + 1) * half_height**2 / 2
    return np.hstack([np.cos(phases), np.sin(phases), 0 * phases + curvatures]).astype(np.float32)
