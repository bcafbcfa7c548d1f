"""The tables with which `kernels/lags.py` proves a cell's Λ to be under a level in a sector."""

import math

import numpy as np

from thetamle.core.arrays import Array, Booleans, Complexes, Floats, Indices, as_inputs, in_double
from thetamle.core.geometry.directions import Box
from thetamle.core.geometry.surface import tile_counts
from thetamle.core.kernels.lags import POINTS_AT_ONCE, rule_out

_SAME_LAG_DIGITS = 7
_GRIDS_RAD = 0.2, 0.08  # the coarse grid settles most cells, and the fine one most of the rest
_MOST_POINTS = 8192


class LagBound:
    """The bound for a box of directions. Λ need not be under the level in the box's `hole`.

    elements: (N, 4). A direction u in Doppler ambiguity f gives the phases elements · (u, f).
    """

    def __init__(
        self, elements: Floats, box: Box, ambiguities: int, hole: Box | None = None
    ) -> None:
        first, second = np.triu_indices(len(elements), 1)
        lags = (elements[first, :3] - elements[second, :3]).round(_SAME_LAG_DIGITS) + 0.0
        backward = np.array([lag < [0] * len(lag) for lag in lags.tolist()])
        first, second = np.where(backward, [second, first], [first, second])
        lags[backward] = 0.0 - lags[backward]
        lags, which = np.unique(np.vstack([0 * lags[:1], lags]), axis=0, return_inverse=True)
        self._pairs = np.column_stack([first, second, which[1:]])  # the lag of 0 comes first
        turns = np.outer(range(ambiguities), elements[first, 3] - elements[second, 3])
        self._rotations = np.exp(1j * turns)
        counts = (tile_counts(elements, box, each) for each in _GRIDS_RAD)
        self._coarse, self._fine = (_grid(lags, box, each, hole) for each in counts)

    def may_reach(
        self,
        whiteners: Complexes,
        groups: Indices,
        cuts: Complexes,
        levels: Floats,
        ambiguities: slice = slice(None),
    ) -> Booleans:
        """False, (cells,), where Λ is provably under its level in all of these ambiguities.

        Cell i has the whitener whiteners[groups[i]].
        """
        rotations = self._rotations[ambiguities]
        may = np.ones((len(rotations), len(cuts)), bool)
        cells = as_inputs(whiteners, groups, in_double(cuts), levels)
        rule_out(*cells, self._pairs, rotations, *self._coarse, may)
        for each in np.flatnonzero(may.any(axis=1)):  # few cells are open in more than one
            rule_out(*cells, self._pairs, rotations[each, None], *self._fine, may[each, None])
        return np.asarray(may.any(axis=0))


def _grid(lags: Floats, box: Box, counts: list[int], hole: Box | None) -> tuple[Array, Array]:
    """The `grid` and the `curvatures` of `rule_out`. A grid of too many points is left empty."""
    columns, rows = counts
    half_width, half_height = box.half_width / columns, box.half_height / rows  # of a step
    points = np.empty((0, 3))
    if (columns + 1) * (rows + 1) <= _MOST_POINTS:
        across = np.linspace(-1, 1, columns + 1 if half_width else 1)
        up = np.linspace(-1, 1, rows + 1 if half_height else 1)
        points = box.at(*np.meshgrid(across, up)).reshape(-1, 3)
    if hole:
        points = points[~hole.surrounds(points, 2 * half_width, 2 * half_height)]
    points = np.resize(points, (-(-len(points) // POINTS_AT_ONCE), POINTS_AT_ONCE, 3))
    phasors = np.exp(1j * (lags @ points.mT)).astype(np.complex64, order="C")

    # A sinusoid's curvature is at most the square of its phase's slope, plus its phase's bend.
    horizontal, length = np.linalg.norm(lags[:, :2], axis=1), np.linalg.norm(lags, axis=1)
    steepest = math.sin(min(abs(box.elevation) + box.half_height, math.pi / 2))
    rising = np.minimum(length, steepest * horizontal + np.abs(lags[:, 2]))
    curvatures = (horizontal**2 + horizontal) * half_width**2 / 2
    curvatures += (rising**2 + length) * half_height**2 / 2
    return phasors, curvatures.astype(np.float32)
