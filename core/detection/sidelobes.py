"""A large array's strong echo enters every set of beams, and is detected in many of them.

So each cell's plane waves are taken out of the whole array's snapshot, strongest first, as in
CLEAN. A detection is a sidelobe if it goes with a wave from another direction.
"""

from collections.abc import Sequence

import numpy as np

from thetamle.core.arrays import Booleans, Complexes, Floats, Indices, as_cube, in_double
from thetamle.core.constants import JOINT
from thetamle.core.detection.joint.ridges import nearby_cells
from thetamle.core.detection.views import View
from thetamle.core.geometry.lattice import Lattice, lattice_of
from thetamle.core.geometry.manifold import AMBIGUITY, PARAMETER_COUNT, Manifold

_MOST_WAVES = 12
_SAME_WAVE = 0.9  # a coherence; the cascade's sidelobes in elevation reach 0.85
_LEFT_OF_A_SIDELOBE = 0.25  # if a beam keeps more of its power, an echo of its own outweighs it
# Under this share of a cell's power, unmatched channels leave lobes in every direction. An echo that
# is as faint must hold this much of its own view's power.
_FAINT, _CLEARLY_PLANE = 0.01, 0.7
_CROWDED = 2.0  # times the background, in the power that a view's plane wave leaves unexplained
_OVER_NOISE, _OWN_SIDELOBES = 30.0, 1e-3


def without_sidelobes(views: Sequence[View], channels: Complexes, whole: Manifold) -> list[View]:
    """Each view has one manifold. channels: the frame itself, (..., N)."""
    found = [np.flatnonzero(each.result.detected) for each in views]
    cells, owners = np.unique(np.concatenate(found), return_inverse=True)
    if not len(cells):
        return list(views)
    statistics, power_db, parameters = (
        np.concatenate([getattr(each.result, key)[..., each.result.detected] for each in views], -1)
        for key in ("statistic", "power_db", "steering_parameters")
    )
    parameters[AMBIGUITY] = 0
    beams = whole.aperture.silenced(whole.steering(parameters.T)) / np.sqrt(whole.aperture.size)
    given, snapshots = _without_interference(as_cube(channels), cells)
    # Beside a strong echo, that echo is taken for interference, but its lobes crowd the views.
    is_crowded = (1 - statistics) * 10 ** (power_db / 10) > _CROWDED
    cell_powers = np.where(is_crowded, _powers(given)[owners], _powers(snapshots)[owners])
    is_faint = _powers_along(beams, snapshots[owners]) < _FAINT * cell_powers
    are_sidelobes = is_faint & (statistics < _CLEARLY_PLANE)
    rest = np.flatnonzero(~are_sidelobes)
    are_sidelobes[rest] = _go_with_other_waves(snapshots, owners[rest], beams[rest], lattice_of(whole))
    kept = []
    ends = np.cumsum([len(each) for each in found])
    for view, dropped in zip(views, np.split(are_sidelobes, ends[:-1]), strict=True):
        is_own = np.ones(view.result.detected.shape, bool)
        is_own[view.result.detected] = ~dropped
        kept.append(view._replace(result=view.result.keeping(is_own)))
    return kept


def _go_with_other_waves(
    snapshots: Complexes, owners: Indices, beams: Complexes, lattice: Lattice
) -> Booleans:
    """snapshots: (cells, N). Each detection has its cell in `owners`, and a unit beam, (N,)."""
    rest, at_first = snapshots.copy(), _powers_along(beams, snapshots[owners])
    is_gone, waiting = np.zeros(len(beams), bool), np.arange(len(beams))
    by_chance = 1 - (JOINT.significance / lattice.beams) ** (1 / (rest.shape[1] - 1))
    for _ in range(_MOST_WAVES):
        if not len(waiting):
            break
        cells, rows = np.unique(owners[waiting], return_inverse=True)
        # The slopes take out what a near echo, or a wide band, adds to a plane wave.
        bases = np.linalg.qr(lattice.strongest(rest[cells]).mT).Q.mT
        parts = np.vecdot(bases, rest[cells, None])
        is_a_wave = np.abs(parts[:, 0]) ** 2 > by_chance * _powers(rest[cells])
        rest[cells] -= (parts[:, None] @ bases)[:, 0]
        is_own = _powers_along(beams[waiting], bases[rows, 0]) > _SAME_WAVE
        waiting = waiting[is_a_wave[rows] & ~is_own]
        left = _powers_along(beams[waiting], rest[owners[waiting]])
        is_gone[waiting] = left < _LEFT_OF_A_SIDELOBE * at_first[waiting]
        waiting = waiting[~is_gone[waiting]]
    return is_gone


def _powers(snapshots: Complexes) -> Floats:
    powers: Floats = np.vecdot(snapshots, snapshots).real
    return powers


def _powers_along(beams: Complexes, snapshots: Complexes) -> Floats:
    powers: Floats = np.abs(np.vecdot(beams, snapshots)) ** 2
    return powers


def _without_interference(cube: Complexes, cells: Indices) -> tuple[Complexes, Complexes]:
    """Each cell, (cells, N), on a scale of its own: as it is, and less what its neighbours hold."""
    nearby = in_double(cube.reshape(-1, cube.shape[2])[nearby_cells(cube.shape[1], cells)])
    parts = nearby.view(float)  # real arithmetic is far quicker
    parts[~np.isfinite(parts)] = 0
    parts /= np.abs(parts[:, :1]).max(axis=2, keepdims=True)
    own, others = nearby[:, 0], nearby[:, 1:]
    grams = others.conj() @ others.mT
    # This loading keeps the directions in which the neighbours hold only noise, or only the
    # sidelobes in range of the cell's own echo.
    powers = np.linalg.eigvalsh(grams)
    loadings = _OVER_NOISE * powers[:, 0] + _OWN_SIDELOBES * _powers(own)
    loadings += 1e-12 * powers[:, -1]
    grams += loadings[:, None, None] * np.eye(others.shape[1])
    weights = np.linalg.solve(grams, np.vecdot(others, own[:, None])[..., None])
    return own, own - (weights * others).sum(axis=1)
