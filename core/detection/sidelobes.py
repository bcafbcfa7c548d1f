"""A large array's strong echo enters every set of beams, and is detected in many of them.

So the plane waves of each detected cell are fitted on the whole array. A detection is a sidelobe
if it goes with waves from other directions.
"""

from collections.abc import Sequence

import numpy as np

from thetamle.core.arrays import Booleans, Complexes, Indices, as_cube, in_double
from thetamle.core.constants import JOINT
from thetamle.core.detection.views import View
from thetamle.core.engines.many_waves import FAINT, Waves, fit_waves
from thetamle.core.geometry.manifold import AMBIGUITY, Manifold

_SAME_WAVE = 0.9  # a coherence; the cascade's sidelobes in elevation reach 0.85
_LEFT_OF_A_SIDELOBE = 0.25  # if a beam keeps more of its power, an echo of its own outweighs it
_CLEARLY_PLANE = 0.7  # the share of its view's power that sets an echo apart from stray lobes
_CROWDED = 2.0  # times the background, in the power that a view's plane wave leaves unexplained
_NEIGHBOURS, _OVER_NOISE, _OWN_SIDELOBES = 8, 30.0, 1e-3


def without_sidelobes(
    views: Sequence[View], channels: Complexes, secondary: Complexes | None, whole: Manifold
) -> list[View]:
    """Each view has one manifold. channels: the frame, (..., N). secondary: (..., S, N)."""
    cells = np.flatnonzero(np.logical_or.reduce([each.result.detected for each in views]))
    if not len(cells):
        return list(views)
    nearby = _with_neighbours(as_cube(channels), secondary, cells)
    waves, rest = fit_waves(whole, cells, *_without_interference(nearby))
    kept = []
    for view in views:
        is_own = np.ones(view.result.detected.shape, bool)
        if view.result.detected.any():
            rows = cells.searchsorted(np.flatnonzero(view.result.detected))
            is_own[view.result.detected] = _are_echoes(view, waves.take(rows), rest[rows], whole)
        kept.append(view._replace(result=view.result.keeping(is_own)))
    (manifold,) = views[0].manifolds.values()
    # The waves are those of the plain Doppler filter, whose clutter the taps are there to remove.
    return [kept[0]._replace(waves=waves if manifold.tap_count == 1 else None), *kept[1:]]


def _are_echoes(view: View, waves: Waves, rest: Complexes, whole: Manifold) -> Booleans:
    """Whether each detection is an echo in the view's part. `waves` and `rest` are its cell's."""
    result, (manifold,) = view.result, view.manifolds.values()
    statistics, power_db = result.statistic[result.detected], result.power_db[result.detected]
    parameters = result.steering_parameters[:, result.detected].T * (np.arange(4) != AMBIGUITY)
    beams = whole.aperture.silenced(whole.steering(parameters)) / whole.aperture.size
    gains = np.vecdot(beams[:, None], whole.steering(waves.steering_parameters))
    is_own = (np.abs(gains) ** 2 > _SAME_WAVE) & (waves.amplitudes != 0)
    is_inside = manifold.on_channels.holds(waves.steering_parameters)

    # Unmatched channels spread some of an echo over all directions, in lobes that no wave fits.
    of_the_rest, of_each_wave = np.vecdot(beams, rest), gains * waves.amplitudes
    left = of_the_rest + (of_each_wave * is_own).sum(axis=1)
    powers = np.abs(of_the_rest + of_each_wave.sum(axis=1)) ** 2
    is_crowded = (1 - statistics) * 10 ** (power_db / 10) > _CROWDED
    is_faint = powers < FAINT * np.abs(waves.amplitudes).max(axis=1) ** 2
    is_stray = (is_crowded | is_faint) & (statistics < _CLEARLY_PLANE)
    stands_alone = (np.abs(left) ** 2 > _LEFT_OF_A_SIDELOBE * powers) & ~is_stray
    return np.asarray(stands_alone | ((is_own | is_inside) & waves.are_echoes).any(axis=1))


def _with_neighbours(cube: Complexes, secondary: Complexes | None, cells: Indices) -> Complexes:
    """Each cell, and then snapshots that do not hold its echo, as (cells, 1 + neighbours, N)."""
    bins, ranges = np.divmod(cells[:, None], cube.shape[1])
    if secondary is not None and secondary.shape[-2] >= _NEIGHBOURS:
        windows = secondary.reshape(-1, *secondary.shape[-2:])[cells, -_NEIGHBOURS:]
        return np.concatenate([cube[bins, ranges], windows], axis=1, dtype=complex)
    # The cell may be one flank of an echo, so its neighbours begin beyond the other.
    steps = np.append(0, 2 * JOINT.cfar_guard_cells + 1 + np.arange(_NEIGHBOURS))
    ranges = ranges + np.where(2 * ranges < cube.shape[1], steps, -steps)  # toward the middle
    nearby = in_double(cube[bins, ranges % cube.shape[1]])
    nearby[(ranges < 0) | (ranges >= cube.shape[1])] = 0  # a short frame has fewer
    return nearby


def _without_interference(nearby: Complexes) -> tuple[Complexes, Complexes]:
    """Each cell less what its neighbours hold too, (cells, N), and those, (cells, neighbours, N).

    It overwrites `nearby`, to put each cell on a scale of its own.
    """
    parts = nearby.view(float)  # real arithmetic is far quicker
    parts[~np.isfinite(parts)] = 0
    parts /= np.abs(parts[:, :1]).max(axis=2, keepdims=True)
    own, others = nearby[:, 0], nearby[:, 1:]
    grams = others.conj() @ others.mT
    # This loading keeps the directions in which the neighbours hold only noise, or only the
    # sidelobes in range of the cell's own echo.
    powers = np.linalg.eigvalsh(grams)
    loadings = _OVER_NOISE * powers[:, 0] + _OWN_SIDELOBES * np.vecdot(own, own).real
    loadings += 1e-12 * powers[:, -1]
    grams += loadings[:, None, None] * np.eye(others.shape[1])
    weights = np.linalg.solve(grams, np.vecdot(others, own[:, None])[..., None])
    return own - (weights * others).sum(axis=1), others
