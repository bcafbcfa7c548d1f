"""Tests for clutter that comes from one direction, such as a ridge or a jammer.

Each spike of such clutter is a plane wave, and repeats the direction of the last. So neither fact
is evidence of an echo there. A cube is (Doppler bins, range cells, N).
"""

import numpy as np

from thetamle.core.arrays import (
    Array,
    Booleans,
    Complexes,
    Floats,
    Indices,
    in_double,
    unit_scaled,
    whitened,
)
from thetamle.core.constants import JOINT
from thetamle.core.detection.joint.covariances import Covariances, Origin
from thetamle.core.detection.joint.normalisation import range_profile

_NEAREST_CELLS = 8


def is_along_clutter(cube: Complexes, covariances: Covariances, cells: Indices) -> Booleans:
    """Whether each cell's own beam holds most of its neighbours' power, or whitening by a shared
    covariance weakens the cell more than it weakens the clutter as a whole."""
    if not len(cells):
        return np.zeros(0, bool)
    snapshots = with_neighbours(cube, cells)
    own = unit_scaled(snapshots[:, 0])
    after = whitened(covariances.of(cells), own)
    is_weakened = np.vecdot(own, own).real > JOINT.clutter_gain * np.vecdot(after, after).real
    # A local window may have nulled the other echoes of a crowd.
    is_weakened &= covariances.origins[covariances.group[cells]] < Origin.WINDOW
    along: Booleans = is_weakened | _is_in_main_beam(own, snapshots[:, 1:])
    return along


def have_their_neighbours_direction(cube: Complexes, cells: Indices) -> Booleans:
    snapshots = with_neighbours(cube, cells)
    return _is_in_main_beam(snapshots[:, 0], snapshots[:, 1:])


def are_on_a_ridge(snapshots: Complexes, beams: Complexes, pfa: float) -> Booleans:
    """Whether each cell is only a spike of the clutter in its beam.

    `snapshots` are from `with_neighbours`. beams: (cells, N).
    A window that lies to one side cannot show where a drifting ridge has got to, so the ridge gets
    past the null. A fixed beam is far too wide to notice that drift, and CFAR in it is sound.
    """
    in_beam = np.abs(np.vecdot(beams[:, None], snapshots)) ** 2
    threshold = (0.25 / pfa) ** (1 / JOINT.heaviest_tail_index)
    is_spike = in_beam[:, 0] < threshold * in_beam[:, 1:].mean(axis=1)
    on_ridge: Booleans = is_spike & _is_in_main_beam(beams, snapshots[:, 1:])
    return on_ridge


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


def stand_out(snapshots: Complexes) -> Booleans:
    """Whether each cell has twice its neighbours' unwhitened power. See `with_neighbours`."""
    powers = np.vecdot(snapshots, snapshots).real
    return np.asarray(powers[:, 0] > 2 * np.median(powers[:, 1:], axis=1))


def with_neighbours(cube: Complexes, cells: Indices) -> Complexes:
    """(cells, 1 + neighbours, N): each cell, and the nearest beyond the guard toward the middle."""
    ranges = cube.shape[1]
    rows, columns = np.divmod(cells, ranges)
    steps = np.append(0, JOINT.cfar_guard_cells + 1 + np.arange(_NEAREST_CELLS))
    inward = np.where(2 * columns < ranges, 1, -1)
    near = (columns[:, None] + inward[:, None] * steps).clip(0, ranges - 1)
    snapshots = in_double(cube[rows[:, None], near])
    parts = snapshots.view(float)  # real arithmetic is far quicker
    parts[~np.isfinite(parts)] = 0
    parts /= np.abs(parts[:, :1]).max(axis=2, keepdims=True)
    return snapshots


def _is_in_main_beam(beams: Complexes, neighbours: Complexes) -> Booleans:
    """Whether each beam's share of its neighbours' power is nearer to 1 than to noise's 1/N."""
    in_beam = np.abs(np.vecdot(beams[:, None], neighbours)) ** 2
    in_all = np.vecdot(beams, beams).real[:, None] * np.vecdot(neighbours, neighbours).real
    shares = in_beam / np.maximum(in_all, np.finfo(float).tiny)
    is_most: Booleans = shares.sum(axis=1) > _NEAREST_CELLS * (1 + 1 / beams.shape[1]) / 2
    return is_most
