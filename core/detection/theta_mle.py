"""The paper's θ-MLE: a float32 screen of every cell, and a float64 decision on a few."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from thetamle.core.arrays import Booleans, Selection
from thetamle.core.covariance.power import in_decibels, log_powers_with_windows, over_window
from thetamle.core.detection.decisions import Decisions
from thetamle.core.detection.jobs import SCREEN_MARGIN, Job, Refined
from thetamle.core.detection.method import Cells, Method, Training
from thetamle.core.detection.sieve import SectorThreshold, can_be_rough, sift
from thetamle.core.engines.search import searcher_of
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.geometry.manifold import Manifold
from thetamle.core.result import TESTED, Findings
from thetamle.core.thresholds.effective_k import EffectiveK, remaining_sample_count
from thetamle.core.thresholds.rules import RULES_BY_LENGTH, MatchedThresholds, Thresholds
from thetamle.core.thresholds.sensitivity import Sensitivity, of_statistic
from thetamle.core.windows.secondary import Neighbours

_MOST_SIFTED_PFA = 0.02  # above this rate, the sieve rules out too few cells to save time


class ThetaMle(Method[EffectiveK]):
    def new_state(
        self, aperture: Aperture, secondary: int, before: EffectiveK | None
    ) -> EffectiveK:
        white_extents = [manifold.white for manifold in self.manifolds(aperture)]
        law, guess = self.settings.estimator.law, before.effective_secondary if before else None
        return EffectiveK(
            law, aperture.size, secondary, white_extents, guess, self._learning, self._has_taps
        )

    def detect(self, cells: Cells, state: EffectiveK | None) -> Findings:
        training, aperture = cells.training, cells.aperture
        secondary = training.secondary() if isinstance(training, Neighbours) else training
        count, estimator = secondary.count, self.settings.estimator
        estimator.law(aperture.size, count)  # refuses a known M of another size
        cuts = aperture.silenced(cells.snapshots).reshape(-1, aperture.channels)
        secondary = secondary.on_channels(aperture.live)
        job = Job(cuts, secondary, cells.starts, aperture, estimator, self.sectors)
        found = Decisions(job)
        state = state or (self.new_state(aperture, count, None) if self._learning else None)
        sifts = self._sifts(job)
        sampled = state.sample(len(job.cuts)) if state and (sifts or self._learning) else None
        self._learn(found, job, sampled, state)

        effective = state.effective_secondary if state and self._learning else float(count)
        rules = [self._thresholds(manifold, count, effective) for manifold in job.manifolds]
        if sampled is not None:
            rest = self._sift(found, job, sampled, rules) if sifts else found.tested
            self._measure(found, job, rest, lengths=True)
        self._decide_close_cells(found, job, rules)
        return found.findings(self.shape_of(cells), effective)

    def _sensitivity(self, training: Training) -> Sensitivity:
        (aperture, secondary, effective, *_), settings = training, self.settings
        length, width = widest = self.widest(aperture)
        law = settings.estimator.law(aperture.size, effective if self._learning else secondary)
        rule = Thresholds(settings.threshold, settings.pfa, law.across(width), length)
        return of_statistic(float(rule.at(np.array([length]))[0]), law, widest.beams, settings.pfa)

    def _sifts(self, job: Job) -> bool:
        settings = self.settings
        needs_every_cell = settings.every_statistic or settings.solves_every_cell
        if needs_every_cell or settings.pfa > _MOST_SIFTED_PFA:
            return False
        return can_be_rough(job) or job.search_is_expensive

    def _learn(
        self, found: Decisions, job: Job, sampled: Booleans | None, state: EffectiveK | None
    ) -> None:
        """Measure the sampled cells, or else all, and learn K from them. A sample starts cold."""
        cells = found.tested
        if sampled is not None:
            cells &= sampled
            job = replace(job, starts=None, secondary=replace(job.secondary, overlapping=False))
        self._measure(found, job, cells, bool(state) or self.settings.threshold in RULES_BY_LENGTH)
        if state:
            cells &= found.tested
            some = slice(None) if cells.all() else np.flatnonzero(cells)
            left_out, whole = int(found.left_out[some].sum()), np.count_nonzero(found.tested)
            state.add(found.statistic[:, some], found.length[:, some], left_out, int(whole))

    def _measure(self, found: Decisions, job: Job, cells: Booleans, lengths: bool) -> None:
        screen = partial(Job.screen, with_lengths=lengths)
        for block, screened in self.passes.run(screen, job, cells, job.aperture.channels):
            found.take_screened(block, screened)
        for block, refined in self._refine(job, cells & found.unreliable, "direct"):
            found.take_refined(block, refined)

    def _refine(
        self, job: Job, cells: Booleans, engine: str
    ) -> Iterator[tuple[Selection, Refined]]:
        refine = partial(Job.refine, engine=engine)
        return self.passes.run(refine, job, cells, job.aperture.channels)

    def _sift(
        self, found: Decisions, job: Job, sampled: Booleans, rules: Sequence[MatchedThresholds]
    ) -> Booleans:
        """Rule out cells by a rough estimate, a full one, or both. Return those left to measure."""
        sector_thresholds = []
        sampled_lengths = found.length[:, sampled]
        for manifold, rule, lengths in zip(job.manifolds, rules, sampled_lengths, strict=True):
            # A lower bound on the sector length raises the floor, and so speeds a slow search.
            least = 0.0
            if searcher_of(manifold).is_expensive:
                least = np.fmin.reduce(lengths, initial=manifold.white.length) / 2
            sector_thresholds.append(SectorThreshold(rule.for_left_out(0), least))
        cells = found.tested
        for is_rough, is_worthwhile in (True, can_be_rough(job)), (False, job.search_is_expensive):
            if is_worthwhile:
                work = partial(sift, sector_thresholds=sector_thresholds, is_rough=is_rough)
                outcomes = self.passes.run(work, job, cells, job.aperture.channels)
                cells = found.sifted(outcomes, sampled)
        return cells

    def _decide_close_cells(
        self, found: Decisions, job: Job, rules: Sequence[MatchedThresholds]
    ) -> None:
        for rule, thresholds, lengths in zip(rules, found.threshold, found.length, strict=True):
            thresholds[:] = rule.at(lengths, found.left_out)
        close = (found.statistic > found.threshold - SCREEN_MARGIN).any(axis=0)
        deciding = found.tested & (close | self.settings.solves_every_cell)
        for block, refined in self._refine(job, deciding, self.settings.solver):
            _decide(found, job, block, refined, rules)

    @property
    def _learning(self) -> bool:
        rule = self.settings.threshold
        return rule == "learned" or (rule == "cell" and self._has_taps)

    @property
    def _has_taps(self) -> bool:
        """Taps see spiky clutter over steady noise, which raises the statistic's tail."""
        return any(isinstance(each, Manifold) and each.tap_count > 1 for each in self.sectors)

    def _thresholds(self, manifold: Manifold, count: int, effective: float) -> MatchedThresholds:
        settings, aperture, (length, width) = self.settings, manifold.aperture, manifold.white

        def for_left_out(left_out: int) -> Thresholds:
            remaining = remaining_sample_count(effective, count, left_out, aperture.size)
            law = settings.estimator.law(aperture.size, remaining)
            return Thresholds(settings.threshold, settings.pfa, law.across(width), length)

        return MatchedThresholds(for_left_out)


def _decide(
    found: Decisions,
    job: Job,
    block: Selection,
    refined: Refined,
    rules: Sequence[MatchedThresholds],
) -> None:
    found.take_refined(block, refined)
    cells = np.arange(block.start, block.stop) if isinstance(block, slice) else block
    is_tested = refined.skipped == TESTED
    cells, whiteners = cells[is_tested], refined.whiteners[is_tested]
    left_out, aperture = found.left_out[cells], job.aperture
    for sector, rule in enumerate(rules):
        statistic, length = found.statistic[sector, cells], found.length[sector, cells]
        found.threshold[sector, cells] = threshold = rule.at(length, left_out)
        over = np.flatnonzero(statistic > threshold)
        if not len(over):
            continue
        p_values = rule.p_values(statistic[over], length[over], left_out[over])
        found.declare(sector, cells[over], whiteners[over], p_values)
        if job.estimator.adapts:  # a known covariance gives no background level
            hits = job.take(cells[over])
            cuts, live = hits.cuts.take(aperture.live, axis=1), aperture.on_live(whiteners[over])
            powers = log_powers_with_windows(cuts, hits.secondary, live)
            ratios = over_window(powers[:, 0], powers[:, 1:], aperture.size)
            found.power_db[sector, cells[over]] = in_decibels(ratios, aperture.size)
