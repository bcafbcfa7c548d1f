"""The joint method's steps: each cell's power, the Λ that it needs at that, and the decision."""

import numpy as np

from thetamle.core.arrays import Complexes, Indices, in_double
from thetamle.core.checks import require
from thetamle.core.covariance.power import in_decibels
from thetamle.core.covariance.tyler import Tyler
from thetamle.core.detection.decisions import Decisions
from thetamle.core.detection.jobs import SCREEN_MARGIN, Job
from thetamle.core.detection.joint.background import background_of
from thetamle.core.detection.joint.clutter_model import OWN, ClutterModel
from thetamle.core.detection.joint.outsiders import Nulled, null_outsiders
from thetamle.core.detection.joint.rule import Rule
from thetamle.core.detection.joint.search import search
from thetamle.core.detection.joint.sensitivity import sensitivity
from thetamle.core.detection.method import Cells, Method, Settings, Training
from thetamle.core.detection.passes import Passes
from thetamle.core.engines.search import maximise
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.geometry.look import Look
from thetamle.core.result import Findings
from thetamle.core.thresholds.rules import RULES_BY_LENGTH
from thetamle.core.thresholds.sensitivity import Sensitivity
from thetamle.core.windows.secondary import Neighbours


class Joint(Method[ClutterModel]):
    sizes_its_windows = heeds_power = True

    def __init__(self, settings: Settings, passes: Passes) -> None:
        super().__init__(settings, passes)
        rule = "cannot go with the joint method, which learns its own threshold from pfa"
        require(settings.threshold in RULES_BY_LENGTH, "threshold", settings.threshold, rule)
        rule = "must be 'tyler' for the joint method"
        require(isinstance(settings.estimator, Tyler), "estimator", None, rule)

    def new_state(
        self, aperture: Aperture, secondary: int, before: ClutterModel | None
    ) -> ClutterModel:
        if before is None or before.channels != aperture.size:
            return ClutterModel(aperture.size, secondary, len(self.sectors))
        before.aim(len(self.sectors))
        return before

    @property
    def state_bytes(self) -> int:
        return ClutterModel.size_bytes(len(self.sectors))

    def detect(self, cells: Cells, state: ClutterModel | None = None) -> Findings:
        training, settings = cells.training, self.settings
        count = training.window.secondary if isinstance(training, Neighbours) else training.count
        model = state or self.new_state(cells.aperture, count, None)
        background = background_of(cells, self, model)
        found, rule = background.found, Rule(background, model, settings.pfa)
        found.power_db[:] = in_decibels(background.log_ratios, model.channels)

        first_job, _ = background.jobs[0]  # every job has the same cells and aperture
        floors = search(self.passes, background, rule, settings.every_statistic)
        rule.learn()
        found.threshold[:], some = 1.0, np.flatnonzero(rule.hopeful)
        for sector, thresholds in enumerate(found.threshold):
            thresholds[some] = rule.thresholds(sector, some)

        # A search that failed has left NaN, and is done again so that the cell is skipped.
        close = ~(np.maximum(found.statistic, floors) <= found.threshold - SCREEN_MARGIN).all(
            axis=0
        )
        deciding = found.tested & (found.threshold < 1).any(axis=0)
        deciding &= close | settings.solves_every_cell
        if settings.every_statistic:  # even of a weak cell that float32 could not whiten
            deciding |= found.tested & np.isnan(found.statistic).any(axis=0)
        parts = []
        if settings.solver == "direct" and not background.defers:
            final = deciding & (background.estimates < OWN) & ~found.doubtful
            parts.append(background.with_shared_whiteners(np.flatnonzero(final)))
            deciding &= ~final  # their search was in float64 already
        for job, own in background.jobs:
            for block, refined in self.passes.refine(job, deciding & own, settings.solver):
                found.take_refined(block, refined)
                parts.append(refined.tested_of(block))
        if parts:  # decided together, so that no bit depends on how they were shared out
            chosen, whiteners = map(np.concatenate, zip(*parts, strict=True))
            for sector in range(len(self.sectors)):
                self._decide(found, rule, first_job, sector, chosen, whiteners)
        model.gauges = rule.gauges
        return found.findings(self.shape_of(cells), model.effective_secondary, by_power=True)

    def sensitivity(self, training: Training) -> Sensitivity:
        aperture, worth = training.aperture, training.effective if training.given else None
        return sensitivity(aperture.size, self.widest(aperture), self.settings.pfa, worth)

    def _decide(
        self,
        found: Decisions,
        rule: Rule,
        job: Job,
        index: int,
        cells: Indices,
        whiteners: Complexes,
    ) -> None:
        """Declare those of these refined cells that are detections in one sector."""
        statistics, thresholds = found.statistic[index], found.threshold[index]
        over = statistics[cells] > thresholds[cells]
        cells, whiteners, look = cells[over], whiteners[over], job.looks[index]
        shares, cuts = np.ones(len(cells)), in_double(job.cuts[cells])
        measures = statistics[cells], found.power_db[index, cells]
        if nulled := null_outsiders(whiteners, cuts, *measures, look):
            whiteners[nulled.places], shares[nulled.places] = (
                nulled.whiteners,
                nulled.share_of_power,
            )
            places = nulled.places
            self._test_again(found, rule, look, index, cells[places], cuts[places], nulled)
        over = statistics[cells] > thresholds[cells]
        if over.any():
            cells = cells[over]
            p_values, found.margin_db[index, cells] = rule.merits(index, cells, shares[over])
            found.declare(index, cells, whiteners[over], p_values)

    def _test_again(
        self,
        found: Decisions,
        rule: Rule,
        look: Look,
        index: int,
        cells: Indices,
        cuts: Complexes,
        nulled: Nulled,
    ) -> None:
        """A cell with nothing left keeps its own numbers, under a threshold of 1."""
        engine = self.settings.solver
        statistics, waves = maximise(look, nulled.whiteners, cuts, None, engine, found.solves)
        needed = rule.thresholds(index, cells, nulled.share_of_power)
        needed = np.maximum(needed, nulled.least_statistic)
        passed = statistics > needed
        found.threshold[index, cells] = np.where(passed, needed, 1)
        hits = index, cells[passed]
        found.statistic[hits], found.waves[hits] = statistics[passed], waves[passed]
        found.power_db[hits] += 10 * np.log10(nulled.share_of_power[passed])
