"""Tests for clutter that comes from one direction, such as a ridge or a jammer.

Each spike of such clutter is a plane wave, and repeats the direction of the last. So neither fact
is evidence of an echo there. A cube is (Doppler bins, range cells, N).
"""

from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from thetamle.core.arrays import (
    Array,
    Booleans,
    Complexes,
    Floats,
    Indices,
    as_inputs,
    in_double,
    unit_scaled,
    whitened,
)
from thetamle.core.constants import JOINT
from thetamle.core.detection.joint.covariances import Covariances, Origin
from thetamle.core.detection.joint.normalisation import range_profile
from thetamle.core.kernels.peaks import measure_in_beams

_NEAREST_CELLS = 8
_TINY = float(np.finfo(float).tiny)


class Nearby(NamedTuple):
    """The powers of some cells and of their neighbours, (cells, 1 + neighbours), unwhitened."""

    in_beam: Floats
    in_all: Floats
    channels: int

    @classmethod
    def of(cls, cube: Complexes, cells: Indices, beams: Complexes) -> Self:
        """beams: (cells, N)."""
        nearby = _nearby_cells(cube.shape[1], cells)
        powers = np.empty((2, *nearby.shape))
        measure_in_beams(*as_inputs(cube, nearby, in_double(beams)), powers)
        return cls(powers[0], powers[1], cube.shape[2])

    @property
    def are_in_the_beam(self) -> Booleans:
        """Whether the beam's share of the neighbours' power is nearer to 1 than to noise's 1/N."""
        shares = self.in_beam[:, 1:] / np.maximum(self.in_all[:, 1:], _TINY)
        return np.asarray(shares.sum(axis=1) > _NEAREST_CELLS * (1 + 1 / self.channels) / 2)

    @property
    def stand_out(self) -> Booleans:
        """Whether each cell has twice its neighbours' median power."""
        ordered, middle = np.sort(self.in_all[:, 1:]), _NEAREST_CELLS // 2
        return np.asarray(self.in_all[:, 0] > ordered[:, middle - 1] + ordered[:, middle])

    def are_on_a_ridge(self, pfa: float) -> Booleans:
        """Whether each cell is only a spike of the clutter in its beam.

        A window that lies to one side cannot show where a drifting ridge has got to, so the ridge
        gets past the null. A fixed beam is too wide to notice that drift, and CFAR in it is sound.
        """
        threshold = (0.25 / pfa) ** (1 / JOINT.heaviest_tail_index) / _NEAREST_CELLS
        is_spike = self.in_beam[:, 0] < threshold * self.in_beam[:, 1:].sum(axis=1)
        return np.asarray(is_spike & self.are_in_the_beam)


def is_along_clutter(cube: Complexes, covariances: Covariances, cells: Indices) -> Booleans:
    """Whether each cell's own beam holds most of its neighbours' power, or whitening by a shared
    covariance weakens the cell more than it weakens the clutter as a whole."""
    if not len(cells):
        return np.zeros(0, bool)
    own = unit_scaled(cube.reshape(-1, cube.shape[2])[cells])
    after = whitened(covariances.of(cells), own)
    is_weakened = np.vecdot(own, own).real > JOINT.clutter_gain * np.vecdot(after, after).real
    # A local window may have nulled the other echoes of a crowd.
    is_weakened &= covariances.cell_origins[cells] < Origin.WINDOW
    along: Booleans = is_weakened | Nearby.of(cube, cells, own).are_in_the_beam
    return along


def have_their_neighbours_direction(cube: Complexes, cells: Indices) -> Booleans:
    return Nearby.of(cube, cells, cube.reshape(-1, cube.shape[2])[cells]).are_in_the_beam


def shares_beside_spikes(
    cube: Complexes, log_powers: Array, cells: Indices, filters: Complexes
) -> Floats:
    """The share of each cell's power that counts, given the spike that all bins see at its range.

    The level follows a spike's power over all dimensions, of which many hold only noise. A matched
    filter, (cells, N), that looks along the clutter sees more of it, and a fit over range shows how
    much.
    """
    bins, ranges, _ = cube.shape
    spikes, (rows, columns) = range_profile(log_powers.reshape(bins, -1)), np.divmod(cells, ranges)
    shares = np.ones(len(cells))
    for row in np.unique(rows):
        alike = np.flatnonzero(rows == row)
        with np.errstate(all="ignore"):  # a bad cell is left out
            in_beam = np.log(np.abs(filters[alike] @ cube[row].T) ** 2)
            is_usable = np.isfinite(in_beam + spikes).all(axis=0)
            offsets = spikes[is_usable] - spikes[is_usable].sum() / is_usable.sum()
            slopes = in_beam[:, is_usable] @ offsets / (offsets @ offsets)
        shares[alike] = np.exp(-np.fmax(slopes - 1, 0) * np.fmax(spikes[columns[alike]], 0))
    return shares


def _nearby_cells(ranges: int, cells: Indices) -> Indices:
    """(cells, 1 + neighbours): each cell, and the nearest beyond the guard toward the middle."""
    columns = cells % ranges
    return (cells - columns)[:, None] + _nearby_columns(ranges)[columns]


@lru_cache(maxsize=8)
def _nearby_columns(ranges: int) -> Indices:
    columns = np.arange(ranges)[:, None]
    steps = np.append(0, JOINT.cfar_guard_cells + 1 + np.arange(_NEAREST_CELLS))
    near: Indices = (columns + np.where(2 * columns < ranges, steps, -steps)).clip(0, ranges - 1)
    return near
