"""The test T > t, put as the Λ that each cell needs at its own power."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import expit, logit

from thetamle.core.arrays import Booleans, Floats, Indices
from thetamle.core.constants import JOINT
from thetamle.core.covariance.power import DB_PER_NEPER
from thetamle.core.detection.joint.background import Background
from thetamle.core.detection.joint.clutter_model import KINDS, ClutterModel, PowerLaw, Texture
from thetamle.core.detection.joint.covariances import Origin
from thetamle.core.detection.joint.law import (
    JointLaw,
    estimation_losses,
    known_law,
    law_for,
    log_alarm_bias,
    log_odds_at_rate,
)
from thetamle.core.geometry.manifold import Manifold
from thetamle.core.thresholds.law import Law
from thetamle.core.thresholds.rules import with_odds_times


@dataclass(frozen=True, eq=False)
class ThresholdRule:
    """The thresholds of one sector in one frame. `cells` are always flat indices."""

    background: Background
    manifold: Manifold
    pfa: float
    known: Law  # the law of Λ under a known covariance
    lengths: Floats  # (groups,): the whitened sector length under each covariance
    laws: dict[int, JointLaw]  # for each texture in the frame
    log_nus: Floats  # (textures,)
    alignments: Floats  # (kinds,): by how much strong clutter's log odds of Λ exceed the law's

    @classmethod
    def of(
        cls, background: Background, powers: dict[int, PowerLaw], manifold: Manifold, pfa: float
    ) -> Self:
        known = known_law(manifold.aperture.size, manifold.white.width)
        lengths = manifold.lengths(background.covariances.whiteners, np.float32)
        lengths[np.isnan(lengths)] = manifold.white.length  # no tested cell has such a covariance
        usual_length = _mean_length(lengths, background)
        laws, log_nus = {}, np.full(Texture.COUNT, np.inf)
        for texture, power in powers.items():
            laws[texture] = law_for(power.tail, known, pfa, usual_length)
            log_nus[texture] = math.log(laws[texture].nu) + power.log_scale
        return cls(background, manifold, pfa, known, lengths, laws, log_nus, np.zeros(KINDS))

    def can_pass(self) -> Booleans:
        """The cells that are strong enough to be detected at some Λ, since T ≤ r / (r + ν)."""
        least = self.log_nus.astype(np.float32)
        for texture, law in self.laws.items():
            least[texture] += logit(law.threshold(self.lengths.min(initial=np.inf)))
        return self.background.log_ratios > least.take(self.background.textures)

    def aligned(
        self, model: ClutterModel, sector: int, cells: Indices, statistics: Floats, weight: float
    ) -> Self:
        """Return the rule with the alignment that the model learns from these strong cells.

        Where steady noise lies under the clutter, or the clutter's angle drifts, strong cells look
        more like plane waves than the law allows. That excess is the alignment.
        """
        usual_length = _mean_length(self.lengths, self.background)
        rare = log_odds_at_rate(JOINT.significance, self.known, usual_length)
        reach = float(rare - log_odds_at_rate(JOINT.aligned_rate, self.known, usual_length))
        log_odds = logit(statistics) + np.log(self._losses(cells))
        log_odds -= log_odds_at_rate(JOINT.aligned_rate, self.known, self._lengths(cells))
        excesses = model.learn_alignments(sector, log_odds, self._kinds(cells), weight, reach)
        # Extrapolate the alignment from the strong cells to the far tail, where the alarms are.
        decades = max(math.log10(JOINT.strong_share * JOINT.aligned_rate / self.pfa), 0)
        is_shared = np.arange(KINDS) < Origin.WINDOW * Texture.COUNT
        growths = np.where(is_shared, JOINT.shared_growth, JOINT.window_growth)
        growing = np.minimum(excesses, np.where(is_shared, 1, JOINT.window_saturation))
        return replace(self, alignments=excesses + growths * decades * growing)

    def needed(self, cells: Indices, power_shares: Floats | float = 1) -> Floats:
        """The Λ that each cell needs, if it keeps this share of its power. 1 if none will do."""
        thresholds = self._by_texture(JointLaw.threshold, cells, self._lengths(cells))
        weights = expit(self._log_over_nu(cells, power_shares))
        return with_odds_times(np.minimum(thresholds / weights, 1), 1 / self._odds_factors(cells))

    def p_values_and_margins(
        self, cells: Indices, statistics: Floats, power_shares: Floats
    ) -> tuple[Floats, Floats]:
        """Each detection's p-value, and the dB by which it could be weaker and pass at its Λ."""
        statistics = with_odds_times(statistics, self._odds_factors(cells))
        lengths, log_odds = self._lengths(cells), self._log_over_nu(cells, power_shares)
        p_values = self._by_texture(JointLaw.p_values, cells, statistics * expit(log_odds), lengths)
        least_weights = self._by_texture(JointLaw.threshold, cells, lengths) / statistics
        margins_db = DB_PER_NEPER * (log_odds - logit(least_weights))
        return np.minimum(p_values, self.pfa), margins_db  # interpolation could pass it by a hair

    def p_values(self, cells: Indices, statistics: Floats) -> Floats:
        """The p-values of any cells, detected or not."""
        weighted = with_odds_times(statistics, self._odds_factors(cells))
        weighted *= expit(self._log_over_nu(cells, 1))
        return self._by_texture(JointLaw.p_values, cells, weighted, self._lengths(cells))

    def group_odds_factors(self) -> Floats:
        """For each covariance, the factor that converts odds to the law's in its worst texture."""
        covariances = self.background.covariances
        losses = estimation_losses(self.known.channels, covariances.effective_sample_counts)
        alignments = self.alignments.reshape(-1, Texture.COUNT)[:, [*self.laws]].max(axis=1)
        factors: Floats = losses * np.exp(-alignments[covariances.origins])
        return factors

    def are_plane_waves(self, cells: Indices, statistics: Floats) -> Booleans:
        """Whether each cell's Λ is rare in clutter, whatever its power."""
        log_odds = logit(statistics) + np.log(self._losses(cells))
        rate = min(max(JOINT.significance, 10 * self.pfa), 0.5)  # never a stricter test than T
        rare = log_odds_at_rate(rate, self.known, self._lengths(cells))
        return np.asarray(log_odds > rare)

    def two_wave_chances(self, cells: Indices, explained: Floats) -> Floats:
        """The probability that two plane waves explain this share of a cell of clutter.

        For two fixed directions it is about (N − 1)·(1 − t)^(N−2). The search for each direction
        multiplies that by the same factor as for a single plane wave.
        """
        others = self.known.channels - 1
        explained = with_odds_times(explained, self._losses(cells)).clip(0, 1 - 1e-6)
        fixed = (1 - explained) ** others
        searches = self.known.white_rate(explained, self.manifold.whole.white.length) / fixed
        return np.fmin(others * fixed / (1 - explained) * searches**2 / 2, 1)

    def _by_texture(
        self, method: Callable[..., Floats], cells: Indices, *columns: Floats
    ) -> Floats:
        if len(self.laws) == 1:
            return method(*self.laws.values(), *columns)
        values, textures = np.empty(len(cells)), self.background.textures[cells]
        for texture, law in self.laws.items():
            alike = textures == texture
            values[alike] = method(law, *(each[alike] for each in columns))
        return values

    def _log_over_nu(self, cells: Indices, power_shares: Floats | float) -> Floats:
        """log(r / ν), the log odds of the weight r / (r + ν)."""
        log_ratios = self.background.log_ratios[cells] + np.log(power_shares)
        log_ratios -= log_alarm_bias(self.known.channels, self._sample_counts(cells))
        log_odds: Floats = log_ratios - self.log_nus[self.background.textures[cells]]
        return log_odds

    def _odds_factors(self, cells: Indices) -> Floats:
        """The factors that convert each cell's odds Λ/(1 − Λ) to those of the law."""
        return self._losses(cells) * np.exp(-self.alignments[self._kinds(cells)])

    def _losses(self, cells: Indices) -> Floats:
        losses = estimation_losses(self.known.channels, self._sample_counts(cells))
        return np.where(self.background.covariances.trained[cells], 1, losses)

    def _lengths(self, cells: Indices) -> Floats:
        return self.lengths[self.background.covariances.group[cells]]

    def _sample_counts(self, cells: Indices) -> Floats:
        covariances = self.background.covariances
        return covariances.effective_sample_counts[covariances.group[cells]]

    def _kinds(self, cells: Indices) -> Indices:
        return self.background.kinds[cells]


def strong_clutter(
    background: Background, powers: dict[int, PowerLaw], clutter: Booleans
) -> Booleans:
    """The cells to learn the alignment from. Under the common covariance, noise has none."""
    least = np.full((Origin.COUNT, Texture.COUNT), np.inf, np.float32)
    for texture, power in powers.items():
        least[:, texture] = power.log_strong
        if power.tail.slope < JOINT.textured_slope:
            least[Origin.COMMON, texture] = np.inf
    strong: Booleans = background.log_ratios > least.take(background.kinds)
    return strong & clutter


def _mean_length(lengths: Floats, background: Background) -> float:
    """The mean sector length over a sample of the cells."""
    group = background.covariances.group
    some = np.take(lengths, group[:: 1 + len(group) // 61])
    return float(some.sum()) / max(len(some), 1)
