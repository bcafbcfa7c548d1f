"""The test T > t, put as the Λ that each cell needs at its own power."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.special import expit, logit

from thetamle.core.arrays import Booleans, Floats, Indices
from thetamle.core.covariance.power import DB_PER_NEPER
from thetamle.core.detection.joint.background import Background
from thetamle.core.detection.joint.clutter_model import (
    ALIGNED_RATE,
    COMMON,
    ESTIMATES,
    KINDS,
    OWN,
    SPIKY,
    TEXTURES,
    ClutterModel,
)
from thetamle.core.detection.joint.law import (
    JointLaw,
    estimation_loss,
    known_law,
    law_for,
    log_alarm_bias,
    log_odds_at_rate,
)
from thetamle.core.thresholds.rules import with_odds_times

_STRONG_SHARE = 0.9
_AMPLE_STRONG_CELLS = 400  # of a kind in one frame, where each is slow to search
_ECHO_RATE = 1e-3  # a strong cell whose Λ is rarer is taken for an echo, and not learned from
_GAUSSIAN_SLOPE = 1.2  # under it, direction and power are independent
_GROWTH_PER_DECADE, _MOST_GROWTH = 0.8, 4.0
_FLOOR_SHARE = 0.98  # of a threshold, which a cell's own length may yet lower
_MOST_FURTHER = 2.0  # in log odds


class Rule:
    """Where steady noise lies under the clutter, or the clutter's angle drifts, strong cells look
    more like plane waves than the law allows. So it measures that `alignment`, and takes it out."""

    def __init__(self, background: Background, model: ClutterModel, pfa: float) -> None:
        self._background, self._found, self._model, self._pfa = (
            background,
            background.found,
            model,
            pfa,
        )
        self._kinds = background.estimates * len(TEXTURES) + background.textures
        lengths = self._found.length
        shortest = np.fmin.reduce(lengths, axis=1, initial=np.inf).tolist()
        widths = [look.white.width for look in background.jobs[0][0].looks]
        self._known = [known_law(model.channels, width) for width in widths]
        some = lengths[:, :: 1 + lengths.shape[1] // 61]
        some = some[np.isfinite(some)]
        self._usual_length = float(some.sum()) / max(len(some), 1)
        self._laws: dict[int, list[JointLaw]] = {}  # by texture, and then by sector
        self._log_nus = np.zeros((len(lengths), len(TEXTURES)))
        self._alignments = np.zeros((len(lengths), KINDS))
        hopeful_over, strong_over = np.full((2, len(ESTIMATES), len(TEXTURES)), np.inf, np.float32)
        shares = np.bincount(background.textures, minlength=len(TEXTURES)) / max(
            len(self._kinds), 1
        )
        spikiness = 0.0
        for texture in np.flatnonzero(shares).tolist():
            tail = model.tail(texture)
            laws = [law_for(tail, known, pfa, self._usual_length) for known in self._known]
            self._laws[texture], log_scale = laws, model.log_scale(texture)
            self._log_nus[:, texture] = [math.log(law.nu) + log_scale for law in laws]
            lowest = logit(list(map(JointLaw.threshold, laws, shortest)))
            hopeful_over[:, texture] = (self._log_nus[:, texture] + lowest).min()
            strong_over[:, texture] = model.log_ratio_at(texture, _STRONG_SHARE)
            if tail.slope < _GAUSSIAN_SLOPE:
                strong_over[COMMON, texture] = np.inf
            spikiness = max(spikiness, tail.slope)
        self.hopeful: Booleans = background.log_ratios > hopeful_over.take(self._kinds)
        """The cells that are strong enough to be detected at some Λ, since T ≤ r / (r + ν)."""
        self.strong: Booleans = background.log_ratios > strong_over.take(self._kinds)
        """The cells to `learn` from, which must be searched first."""
        self.strong &= background.clutter
        if background.defers:
            self._thin_out_the_strong()
        self.gauges = {
            "spikiness": spikiness,
            "spiky_share": float(shares[SPIKY]),
            "own_window_share": np.count_nonzero(background.estimates >= OWN)
            / max(len(self._kinds), 1),
        }

    def _thin_out_the_strong(self) -> None:
        cells = np.flatnonzero(self.strong)
        self.strong[cells] = False
        for kind in np.unique(self._kinds[cells]):
            alike = cells[self._kinds[cells] == kind]
            self.strong[alike[:: 1 + len(alike) // _AMPLE_STRONG_CELLS]] = True

    def learn(self) -> None:
        found, model = self._found, self._model
        cells = np.flatnonzero(self.strong & found.tested)
        kinds, losses = self._kinds[cells], self._losses(cells)
        # It grows on from the top tenth of the cells to the far tail, where the alarms are.
        decades = max(math.log10((1 - _STRONG_SHARE) * ALIGNED_RATE / self._pfa), 0)
        growth = min(1 + _GROWTH_PER_DECADE * decades, _MOST_GROWTH)
        for sector, (alignments, known) in enumerate(
            zip(self._alignments, self._known, strict=True)
        ):
            usual, rare = (
                log_odds_at_rate(rate, known, self._usual_length)
                for rate in (ALIGNED_RATE, _ECHO_RATE)
            )
            log_odds = logit(found.statistic[sector, cells]) + np.log(losses)
            log_odds -= log_odds_at_rate(ALIGNED_RATE, known, found.length[sector, cells])
            model.add_alignment(sector, log_odds, kinds)
            excess = model.alignments(sector, float(rare - usual))
            alignments[:] = np.minimum(growth * excess, excess + _MOST_FURTHER)

    def floors(self) -> Floats:
        """(sectors, cells): a Λ under this is of no use, since learning only raises thresholds."""
        floors, some = np.ones(self._found.length.shape), np.flatnonzero(self.hopeful)
        for sector, row in enumerate(floors):
            row[some] = _FLOOR_SHARE * self.thresholds(sector, some)
        return floors

    def thresholds(self, sector: int, cells: Indices, share_of_power: Floats | float = 1) -> Floats:
        """1 for a cell that is too weak at any Λ."""
        needed = self._by_law(JointLaw.threshold, sector, cells, self._found.length[sector, cells])
        needed = np.minimum(needed / expit(self._log_over_nu(sector, cells, share_of_power)), 1)
        return with_odds_times(needed, 1 / self._odds_factors(sector, cells))

    def merits(self, sector: int, cells: Indices, share_of_power: Floats) -> tuple[Floats, Floats]:
        """Of detections: their p-values, and the dB by which each could be weaker at its Λ."""
        statistics, lengths = (
            self._found.statistic[sector, cells],
            self._found.length[sector, cells],
        )
        statistics = with_odds_times(statistics, self._odds_factors(sector, cells))
        log_odds = self._log_over_nu(sector, cells, share_of_power)
        weighed = statistics * expit(log_odds)
        p_values = self._by_law(JointLaw.p_values, sector, cells, weighed, lengths)
        least_weights = self._by_law(JointLaw.threshold, sector, cells, lengths) / statistics
        # Interpolation could pass `pfa` by a hair.
        return np.minimum(p_values, self._pfa), DB_PER_NEPER * (log_odds - logit(least_weights))

    def _by_law(
        self, method: Callable[..., Floats], sector: int, cells: Indices, *columns: Floats
    ) -> Floats:
        values = np.empty(len(cells))
        for texture, laws in self._laws.items():
            alike = self._background.textures[cells] == texture
            values[alike] = method(laws[sector], *(each[alike] for each in columns))
        return values

    def _log_over_nu(self, sector: int, cells: Indices, share_of_power: Floats | float) -> Floats:
        """log(r / ν), the log odds of the weight r / (r + ν)."""
        background = self._background
        log_ratios = background.log_ratios[cells] + np.log(share_of_power)
        log_ratios -= log_alarm_bias(self._model.channels, background.worth[cells])
        log_odds: Floats = log_ratios - self._log_nus[sector, background.textures[cells]]
        return log_odds

    def _losses(self, cells: Indices) -> Floats:
        worths = self._background.worth[cells].astype(int)
        losses = _loss_table(self._model.channels, int(worths.max(initial=0)).bit_length())
        return np.where(self._background.trained[cells], 1, losses[worths])

    def _odds_factors(self, sector: int, cells: Indices) -> Floats:
        factors: Floats = self._losses(cells) * np.exp(
            -self._alignments[sector, self._kinds[cells]]
        )
        return factors


@lru_cache(maxsize=64)
def _loss_table(channels: int, bits: int) -> Floats:
    return np.array([estimation_loss(channels, worth) for worth in range(2**bits)])
