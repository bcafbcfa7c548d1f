"""Views: a frame as one projection shows it. A large array has many, and their results merge."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from thetamle.core.arrays import Array, Booleans, Complexes, Indices, as_cube, in_double
from thetamle.core.detection.joint.covariances import coherences_under
from thetamle.core.detection.joint.ridges import nearby_cells
from thetamle.core.engines.search import searcher_of
from thetamle.core.geometry.manifold import AMBIGUITY, PARAMETER_COUNT, Manifold
from thetamle.core.result import PER_CELL, Findings

_UNTESTED_RANK, _DETECTED_RANK = 1e3, 2e3  # above any power in dB
_OVER_NOISE = 30.0


class View(NamedTuple):
    snapshots: Complexes  # (..., range cells, dimensions)
    manifolds: Mapping[str, Manifold]  # by sector, or by the sector of which each is a part
    result: Findings  # its first axis is `manifolds`

    def confined_to(self, in_range: Mapping[str, Booleans]) -> "View":
        inside = np.array([in_range[name] for name in self.manifolds])
        return self._replace(result=self.result.confined_to(inside))

    def as_one_of(self, tests: int) -> "View":
        """The view with p-values that allow for this many such tests of each cell."""
        result = replace(self.result, p_value=self.result.p_value * tests)
        if evidence := result.evidence:
            cues = evidence.cues._replace(p_values=np.minimum(evidence.cues.p_values * tests, 1))
            result = replace(result, evidence=evidence._replace(cues=cues))
        return self._replace(result=result)


def of_one_part(view: View, parts: int, channels: Complexes, whole: Manifold) -> View:
    """The view of one of a sector's `parts`, with p-values that hold for the whole sector, and
    without the sidelobes of echoes from elsewhere. channels: the frame itself, (..., N)."""
    result = view.as_one_of(parts).result
    is_own = np.ones(result.detected.shape, bool)
    if len(result.whiteners):
        is_own[result.detected] = ~_are_sidelobes(view, channels, whole)
    return view._replace(result=result.keeping(is_own))


def _are_sidelobes(view: View, channels: Complexes, whole: Manifold) -> Booleans:
    """Whether each detection is explained by its cell's strongest echo, from outside the part."""
    result, (manifold,) = view.result, view.manifolds.values()
    cells = np.flatnonzero(result.detected)
    snapshots = _without_interference(as_cube(channels), cells)
    in_beams = np.linalg.norm(snapshots @ manifold.mixing.T, axis=1)
    rows = np.flatnonzero(in_beams < np.linalg.norm(snapshots, axis=1) / np.sqrt(2))
    is_sidelobe, cells = np.zeros(len(cells), bool), cells[rows]
    if not len(rows):
        return is_sidelobe
    _, strongest = searcher_of(whole).in_white_noise(snapshots[rows])
    strongest[:, AMBIGUITY] = result.steering_parameters.reshape(PARAMETER_COUNT, -1)[-1, cells]
    cuts = view.snapshots.reshape(-1, view.snapshots.shape[-1])[cells]
    waves = manifold.steering(strongest)[:, None].astype(cuts.dtype)
    fits = coherences_under(result.whiteners, rows, cuts, waves)[:, 0]
    # A threshold of 0 marks an echo that was taken for its power, and showed no direction.
    is_explained = (fits > result.statistic.take(cells)) | (result.threshold.take(cells) == 0)
    is_sidelobe[rows] = is_explained & manifold.outside(strongest)
    return is_sidelobe


def _without_interference(cube: Complexes, cells: Indices) -> Complexes:
    """Each cell, (cells, N), on a scale of its own, less what its neighbours hold too."""
    nearby = in_double(cube.reshape(-1, cube.shape[2])[nearby_cells(cube.shape[1], cells)])
    parts = nearby.view(float)  # real arithmetic is far quicker
    parts[~np.isfinite(parts)] = 0
    parts /= np.abs(parts[:, :1]).max(axis=2, keepdims=True)
    own, others = nearby[:, 0], nearby[:, 1:]
    grams = others.conj() @ others.mT
    # This loading keeps the directions in which the neighbours hold only noise.
    powers = np.linalg.eigvalsh(grams)
    loadings = _OVER_NOISE * powers[:, 0] + 1e-12 * (1 + powers[:, -1])
    grams += loadings[:, None, None] * np.eye(others.shape[1])
    weights = np.linalg.solve(grams, np.vecdot(others, own[:, None])[..., None])
    rest: Complexes = own - (weights * others).sum(axis=1)
    return rest


def merged(views: Sequence[View], names: Sequence[str]) -> Findings:
    """One result for each sector and cell: that of the view with the strongest detection there."""
    results = [each.result for each in views]
    if len(views) == 1:
        return results[0]
    sectors = [_best([each.result for each in views if name in each.manifolds]) for name in names]
    axis = -results[0].valid.ndim
    arrays: dict[str, Any] = {
        key: np.concatenate([s[key] for s in sectors], axis) for key in PER_CELL
    }
    return replace(
        results[0],
        **arrays,
        effective_secondary=min(each.effective_secondary for each in results),
        whiteners=np.empty((np.count_nonzero(arrays["detected"]), 0, 0), complex),
        solves=sum((each.solves for each in results), Counter()),
        partial_windows=max(each.partial_windows for each in results),
        evidence=None,
    )


def _best(results: Sequence[Findings]) -> dict[str, Array]:
    ranks = [
        np.fmax(each.power_db, each.statistic - _UNTESTED_RANK * each.uses_power)
        + _DETECTED_RANK * each.detected
        for each in results
    ]
    winners = np.nan_to_num(ranks, nan=_UNTESTED_RANK).argmax(axis=0).ravel()
    arrays = {key: getattr(results[0], key).copy() for key in PER_CELL}
    for index, result in enumerate(results[1:], 1):
        cells = np.flatnonzero(winners == index)
        for key, values in arrays.items():
            won = getattr(result, key).reshape(-1, len(winners))[:, cells]
            values.reshape(-1, len(winners))[:, cells] = won
    return arrays
