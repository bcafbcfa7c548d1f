"""Views: a frame as one projection shows it. A large array has many, and their results merge."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from thetamle.core.arrays import Array, Booleans, Complexes
from thetamle.core.engines.many_waves import Waves
from thetamle.core.geometry.manifold import Manifold
from thetamle.core.result import PER_CELL, Findings

_UNTESTED_RANK, _DETECTED_RANK = 1e3, 2e3  # above any power in dB


class View(NamedTuple):
    snapshots: Complexes  # (..., range cells, dimensions)
    manifolds: Mapping[str, Manifold]  # by sector, or by the sector of which each is a part
    result: Findings  # its first axis is `manifolds`
    waves: Waves | None = None  # in the first view of a large array: those of the detected cells

    def confined_to(self, in_range: Mapping[str, Booleans]) -> "View":
        inside = np.array([in_range[name] for name in self.manifolds])
        return self._replace(result=self.result.confined_to(inside))

    def as_one_of(self, tests: int) -> "View":
        """The view with p-values that allow for this many such tests of each cell."""
        result = replace(self.result, p_value=np.minimum(self.result.p_value * tests, 1))
        if evidence := result.evidence:
            cues = evidence.cues._replace(p_values=np.minimum(evidence.cues.p_values * tests, 1))
            result = replace(result, evidence=evidence._replace(cues=cues))
        return self._replace(result=result)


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
