"""What a tracker needs beyond the targets: the whitened frame, and its best cells that failed."""

import math
from collections.abc import Sequence

import numpy as np

from thetamle.core.arrays import Array, Indices
from thetamle.core.detection.joint.candidates import Status
from thetamle.core.detection.joint.decision import Decided, PreparedFrame
from thetamle.core.detection.joint.search import SectorSearch
from thetamle.core.engines.search import searcher_of
from thetamle.core.result import TESTED, Cues, Evidence

# These bound the time that a frame's weak evidence costs, in each sector.
_CUES, _SEARCHED_CELLS, _SEARCHED_CELLS_IF_EXPENSIVE = 12, 128, 32


def evidence_of(
    frame: PreparedFrame,
    decided: Sequence[Decided],
    searches: Sequence[SectorSearch],
    lingering: float,
) -> Evidence:
    """`lingering` is the speckle's squared correlation from one frame to the next."""
    background = frame.background
    log_ratios = background.log_ratios.astype(np.float32)
    log_ratios[(background.skipped != TESTED) | np.isnan(log_ratios)] = -np.inf
    cues = [_cues(log_ratios, decided[n], searches[n], n) for n in range(len(searches))]
    return Evidence(
        cues=Cues._make(map(np.concatenate, zip(*cues, strict=True))),
        whiteners=background.covariances.whiteners,
        odds_factors=np.minimum.reduce([each.rule.group_odds_factors() for each in decided]),
        groups=background.covariances.group,
        log_ratios=log_ratios,
        spikiness=max(1.0, *(each.tail.slope for each in frame.powers.values())),
        renewal=max(1 - math.sqrt(lingering), 0.0) / (1 + math.sqrt(lingering)),
    )


def _cues(log_ratios: Array, decided: Decided, search: SectorSearch, sector: int) -> Cues:
    """The best of the candidates that failed, and of the strongest cells that were no candidate."""
    table, powers = decided.candidates, log_ratios.copy()
    is_expensive = searcher_of(decided.rule.manifold).is_expensive
    powers[table.cells] = -np.inf
    others = _largest(powers, _SEARCHED_CELLS_IF_EXPENSIVE if is_expensive else _SEARCHED_CELLS)
    others = others[powers[others] > -np.inf]
    searched = search.search(others, np.zeros(len(others)))

    failed = np.flatnonzero(table.status == Status.BELOW_THRESHOLD)
    cells = np.concatenate([table.cells[failed], others])
    statistics = np.fmax(np.concatenate([table.statistics[failed], searched.statistics]), 0)
    parameters = np.concatenate([table.steering_parameters[failed], searched.steering_parameters])
    p_values = decided.rule.p_values(cells, statistics)
    best = _largest(-p_values, _CUES)
    best = best[statistics[best] > 0]
    return Cues(cells[best], parameters[best], p_values[best], np.full(len(best), sector))


def _largest(values: Array, count: int) -> Indices:
    if len(values) <= count:
        return np.arange(len(values))
    return np.argpartition(values, -count)[-count:]
