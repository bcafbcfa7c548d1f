"""The joint method, stage by stage. docs/joint.md gives the formula of each."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from thetamle.core.arrays import Complexes, as_cube
from thetamle.core.checks import require
from thetamle.core.constants import JOINT
from thetamle.core.covariance.power import in_decibels
from thetamle.core.covariance.tyler import Tyler
from thetamle.core.detection.decisions import CellResults, snr_db
from thetamle.core.detection.joint import background as backgrounds
from thetamle.core.detection.joint.censoring import echo_cells
from thetamle.core.detection.joint.clutter_model import ClutterModel, RunningMean, Texture
from thetamle.core.detection.joint.covariances import Origin, TrainingSets
from thetamle.core.detection.joint.decision import Decided, PreparedFrame, decide
from thetamle.core.detection.joint.evidence import evidence_of
from thetamle.core.detection.joint.lasting import PeakHistory, PlainPeaks
from thetamle.core.detection.joint.local_windows import sized
from thetamle.core.detection.joint.search import SectorSearch
from thetamle.core.detection.joint.sensitivity import sensitivity
from thetamle.core.detection.joint.thresholds import strong_clutter
from thetamle.core.detection.method import Cells, Method, Settings, Training
from thetamle.core.detection.passes import Passes
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.geometry.projected import ProjectedManifold
from thetamle.core.result import TESTED, Findings, Skip
from thetamle.core.thresholds.rules import RULES_BY_LENGTH
from thetamle.core.thresholds.sensitivity import Sensitivity
from thetamle.core.windows.secondary import Neighbours, Secondary

_FEWEST_CELLS, _FEWEST_RANGES = 24, 16  # to estimate a level along range


@dataclass(eq=False)
class Memory:
    """All that a stream keeps from frame to frame."""

    model: ClutterModel
    secondary: int
    correlation: RunningMean = field(default_factory=RunningMean)
    peaks: PeakHistory = field(default_factory=PeakHistory)
    gauges: dict[str, float] = field(default_factory=dict)
    contradicts_window: bool = False  # the method itself allows for correlated cells

    @property
    def correlation_cells(self) -> float:
        """The number of adjacent range cells that count as one independent sample."""
        return min(1 + self.correlation.value, JOINT.most_correlation_cells)

    @property
    def effective_secondary(self) -> float:
        return self.secondary / self.correlation_cells

    @property
    def history_bytes(self) -> int:
        return self.peaks.size_bytes


class Joint(Method[Memory]):
    sizes_its_windows = uses_power = True

    def __init__(self, settings: Settings, passes: Passes) -> None:
        super().__init__(settings, passes)
        rule = "cannot go with the joint method, which learns its own threshold from pfa"
        require(settings.threshold in RULES_BY_LENGTH, "threshold", settings.threshold, rule)
        rule = "must be 'tyler' for the joint method"
        require(isinstance(settings.estimator, Tyler), "estimator", None, rule)

    def new_state(self, aperture: Aperture, secondary: int, before: Memory | None) -> Memory:
        if before is None or before.model.channels != aperture.size:
            return Memory(ClutterModel(aperture.size, len(self.sectors)), secondary)
        before.model.reset_alignments(len(self.sectors))
        return before

    @property
    def state_bytes(self) -> int:
        return ClutterModel.size_bytes(len(self.sectors))

    def _sensitivity(self, training: Training) -> Sensitivity:
        aperture, count = training.aperture, training.effective if training.given else None
        white, pfa = self.widest(aperture), self.settings.pfa
        return sensitivity(aperture.size, white, pfa, count, training.spikiness)

    def detect(self, cells: Cells, state: Memory | None) -> Findings:
        training, aperture = cells.training, cells.aperture
        count = training.window.secondary if isinstance(training, Neighbours) else training.count
        memory = state or self.new_state(aperture, count, None)
        frame = self._prepare(cells, memory)
        snapshots, covariances = frame.snapshots, frame.background.covariances
        searches = [
            SectorSearch(self.passes, covariances, snapshots, sector, aperture)
            for sector in self.sectors
        ]
        decided = [
            decide(frame, sector_search, self.settings, memory.model, index)
            for index, sector_search in enumerate(searches)
        ]
        memory.gauges = _gauges(frame)
        found = self._findings(cells, frame, decided, memory)
        if self.settings.gives_evidence:
            evidence = evidence_of(frame, decided, searches, memory.peaks.lingering.value)
            found = replace(found, evidence=evidence)
        return found

    def _prepare(self, cells: Cells, memory: Memory) -> PreparedFrame:
        """Run the stages that all sectors have in common."""
        training, aperture = cells.training, cells.aperture
        cube = as_cube(np.atleast_2d(aperture.silenced(cells.snapshots)))
        if isinstance(training, Secondary):
            return self._of_windows(cube, training.on_channels(aperture.live), cells, memory)
        frames = training.frames.reshape(len(training.frames), *cube.shape)
        frames = frames.take(aperture.live, axis=-1) if aperture.left_out else frames
        cell_count = cube[..., 0].size
        if cube.shape[1] < _FEWEST_RANGES or cell_count < _FEWEST_CELLS:  # join the Doppler bins
            frames = frames.reshape(len(frames), 1, cell_count, aperture.size)
        if training.filling or cell_count < _FEWEST_CELLS:
            windows = Neighbours(frames, sized(training.window, frames.shape[1:], 1.0)).secondary()
            return self._of_windows(cube, windows, cells, memory)

        pfa, whole = self.settings.pfa, self.manifolds(aperture)[0].whole
        taps = whole.taps if isinstance(whole, ProjectedManifold) else None
        background, maps = backgrounds.of_frames(
            self.passes, frames, training.window, aperture, memory.correlation, taps
        )
        doppler_bins, cube = len(cube), cube.reshape(*frames.shape[1:3], -1)
        block = cells.first_cell, cells.room_bytes
        plain = memory.peaks.follow(
            cube, whole.tap_count, background.covariances, maps.scale, block
        )
        is_lasting = plain.p_values(plain.repeat_chances) < pfa
        repeating = plain.cells[is_lasting | (plain.repeat_chances < JOINT.significance)]
        clutter = ~echo_cells(cube, background, maps, repeating, whole)
        memory.peaks.learn_lingering(clutter)
        weight = 1 / memory.correlation_cells
        of_clutter = np.where(clutter, background.log_ratios, np.nan)
        laws = memory.model.learn_powers(of_clutter, background.textures, weight)
        powers = {each: law for each, law in enumerate(laws) if each in background.textures}
        strong = strong_clutter(background, powers, clutter)
        plain = plain.take(background.skipped[plain.cells] == TESTED)
        log_powers = maps.log_powers.ravel()
        return PreparedFrame(
            cube, doppler_bins, background, powers, strong, weight, plain, log_powers
        )

    def _of_windows(
        self, cube: Complexes, windows: Secondary, cells: Cells, memory: Memory
    ) -> PreparedFrame:
        aperture = cells.aperture
        cuts = cube.reshape(-1, aperture.channels).take(aperture.live, axis=1)
        job = TrainingSets(windows, cells.starts)
        background, of_training, left_out = backgrounds.of_windows(self.passes, cuts, job, aperture)
        is_renewed = cells.starts is None and not windows.overlapping
        textures = np.full(of_training.size, Texture.SMOOTH)
        weight = 1.0 if is_renewed else 1 / windows.count
        laws = memory.model.learn_powers(of_training.ravel(), textures, weight)
        powers = {Texture.SMOOTH: laws[Texture.SMOOTH]}
        partial = int(np.count_nonzero((background.skipped == TESTED) & (left_out > 0)))
        strong, plain = np.zeros(len(cuts), bool), PlainPeaks.none()
        return PreparedFrame(
            cube, len(cube), background, powers, strong, weight, plain, partial_windows=partial
        )

    def _findings(
        self, cells: Cells, frame: PreparedFrame, decided: Sequence[Decided], memory: Memory
    ) -> Findings:
        """Turn each sector's table of candidates into a result with an entry for every cell."""
        found = CellResults(self.sectors, cells.aperture, frame.background.skipped)
        found.threshold[:] = 1
        found.power_db[:] = in_decibels(frame.background.log_ratios, cells.aperture.size)
        for sector, (table, whiteners, solves, _) in enumerate(decided):
            found.statistic[sector, table.cells] = table.statistics
            found.threshold[sector, table.cells] = table.thresholds
            found.steering_parameters[sector, table.cells] = table.steering_parameters
            rows = table.detected_rows
            hits = sector, table.cells[rows]
            found.detected[hits] = True
            found.p_value[hits] = table.p_values[rows]
            found.margin_db[hits] = table.margins_db[rows]
            found.power_db[hits] += 10 * np.log10(table.power_shares[rows])
            statistics, parameters = table.statistics[rows], table.steering_parameters[rows]
            found.snr_db[hits] = snr_db(found.manifolds[sector], whiteners, statistics, parameters)
            found.solves.update(solves)
            failed = table.cells[np.isnan(table.statistics)]
            found.skipped[failed] = Skip.SDP_FAILED if solves else Skip.SINGULAR

        whiteners = np.concatenate([each.whiteners for each in decided])
        shape, effective = self.shape_of(cells), memory.effective_secondary
        return found.as_findings(
            shape, whiteners, effective, frame.partial_windows, uses_power=True
        )


def _gauges(frame: PreparedFrame) -> dict[str, float]:
    background, cells = frame.background, max(len(frame.snapshots), 1)
    has_window = background.covariances.cell_origins >= Origin.WINDOW
    return {
        "spikiness": max(each.tail.slope for each in frame.powers.values()),
        "spiky_share": np.count_nonzero(background.textures == Texture.SPIKY) / cells,
        "own_window_share": np.count_nonzero(has_window) / cells,
    }
