"""The per-cell results that both methods fill in, and θ-MLE's record of its passes."""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from thetamle.core.arrays import Booleans, Complexes, Floats, Indices, Selection
from thetamle.core.detection.jobs import LENGTH, Job, Refined, Screened
from thetamle.core.detection.sieve import Sifted, near_estimate_jumps
from thetamle.core.detection.speeds import resolve_speeds, theta_mle_leads
from thetamle.core.engines.search import filters_and_gains
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.geometry.construction import Domain, manifold_of
from thetamle.core.geometry.manifold import PARAMETER_COUNT, Manifold, ambiguities_of
from thetamle.core.geometry.sector import Sector
from thetamle.core.result import TESTED, Findings, Skips, SolveCounts


class CellResults:
    """The results of one call. Arrays are (sectors, cells), and steering parameters add an axis."""

    def __init__(self, sectors: Sequence[Domain], aperture: Aperture, skipped: Skips) -> None:
        self.manifolds = [manifold_of(sector, aperture) for sector in sectors]
        self._is_uniform_row = isinstance(sectors[0], Sector)
        self._numbers = numbers = np.full((LENGTH + 6, len(sectors), len(skipped)), np.nan)
        self.statistic, self.steering_parameters = numbers[0], numbers[1:LENGTH].transpose(1, 2, 0)
        self.length, self.threshold, self.power_db, self.margin_db = numbers[LENGTH:-2]
        self.snr_db, self.p_value = numbers[-2:]
        self.detected = np.zeros((len(sectors), len(skipped)), bool)
        self.skipped: Skips = skipped.copy()  # (cells,)
        self.solves: SolveCounts = Counter()

    @property
    def tested(self) -> Booleans:
        tested: Booleans = self.skipped == TESTED
        return tested

    def as_findings(
        self,
        shape: Sequence[int],
        whiteners: Complexes,
        effective_secondary: float,
        partial_windows: int,
        uses_power: bool,
    ) -> Findings:
        """Blank the untested cells, and reshape the arrays. whiteners: (detections, N, N)."""
        sectors, tested = len(self.manifolds), self.tested
        if not tested.all():
            whiteners = whiteners[tested[self.detected.nonzero()[1]]]
            self._numbers[..., ~tested], self.detected[:, ~tested] = np.nan, False
        phase, azimuth_deg, elevation_deg = self._bearings()
        return Findings(
            statistic=self.statistic.reshape(shape),
            phase=phase.reshape(shape),
            threshold=self.threshold.reshape(shape),
            snr_db=self.snr_db.reshape(shape),
            p_value=self.p_value.reshape(shape),
            detected=self.detected.reshape(shape),
            valid=tested[None].repeat(sectors, axis=0).reshape(shape),
            skipped=self.skipped[None].repeat(sectors, axis=0).reshape(shape),
            effective_secondary=effective_secondary,
            power_db=self.power_db.reshape(shape),
            azimuth_deg=azimuth_deg.reshape(shape),
            elevation_deg=elevation_deg.reshape(shape),
            steering_parameters=self._numbers[1:LENGTH].reshape(PARAMETER_COUNT, *shape),
            margin_db=self.margin_db.reshape(shape),
            whiteners=whiteners,
            solves=self.solves,
            partial_windows=partial_windows,
            uses_power=uses_power,
        )

    def _bearings(self) -> Sequence[Floats]:
        """Each cell's phase, azimuth and elevation. A uniform row has only the phase."""
        parameters = self.steering_parameters
        if self._is_uniform_row:
            return [parameters[..., 0], *np.full((2, *self.statistic.shape), np.nan)]
        angles = np.full((3, *self.statistic.shape), np.nan)
        for sector, manifold in enumerate(self.manifolds):
            cells = np.flatnonzero(np.isfinite(parameters[sector, :, 0]))
            phase, _, azimuth_deg, elevation_deg = manifold.bearings(parameters[sector, cells])
            angles[:, sector, cells] = phase, azimuth_deg, elevation_deg
        return [*angles]


class Decisions(CellResults):
    """What θ-MLE's passes have found so far, and which cells are detections."""

    def __init__(self, job: Job) -> None:
        super().__init__(job.sectors, job.aperture, job.secondary.skipped)
        self._cuts, self._starts = job.cuts, job.starts
        self.left_out = np.zeros(len(job), np.int64)  # the bad snapshots in each cell's window
        self._sound = np.zeros(len(job), bool)
        self._places: list[Indices] = []  # each detection's index in a flattened array of results
        self._whiteners: list[Complexes] = []

    @property
    def unreliable(self) -> Booleans:
        is_finite = np.isfinite(self.statistic).all(axis=0)
        unreliable: Booleans = self.tested & ~(self._sound & is_finite)
        return unreliable

    def take_screened(self, block: Selection, screened: Screened) -> None:
        self._numbers[: len(screened.measures), :, block] = screened.measures
        self._sound[block], self.left_out[block] = screened.sound, screened.left_out
        if self._starts is not None and screened.starts is not None:
            self._starts[block] = screened.starts

    def sifted(self, outcomes: Iterable[tuple[Selection, Sifted]], measured: Booleans) -> Booleans:
        """Set Λ to 0 in the cells that the sieve ruled out, and return those left to measure."""
        candidates, estimate_jumps = np.zeros((2, len(measured)), bool)
        for block, outcome in outcomes:
            candidates[block], self.left_out[block] = outcome.candidates, outcome.left_out
            estimate_jumps[block] = outcome.estimate_jumps
            if self._starts is not None:
                self._starts[block] = outcome.starts
        candidates |= near_estimate_jumps(estimate_jumps) & self.tested
        ruled_out = self.tested & ~candidates & ~measured
        self._sound |= ruled_out
        self.statistic[:, ruled_out] = 0
        for lengths, manifold in zip(self.length, self.manifolds, strict=True):
            lengths[ruled_out] = manifold.white.length
        return candidates & ~measured

    def take_refined(self, block: Selection, refined: Refined) -> None:
        self._numbers[: LENGTH + 1, :, block] = refined.measures
        self.skipped[block] = refined.skipped
        self.solves.update(refined.solves)

    def declare(self, sector: int, cells: Indices, whiteners: Complexes, p_values: Floats) -> None:
        """Record these cells as detections. Their numbers must be final, and so from float64."""
        hits = sector, cells
        self.detected[hits], self.p_value[hits] = True, p_values
        self.snr_db[hits] = snr_db(
            self.manifolds[sector], whiteners, self.statistic[hits], self.steering_parameters[hits]
        )
        self._places.append(sector * len(self.skipped) + cells)
        self._whiteners.append(whiteners)

    def findings(self, shape: Sequence[int], effective_secondary: float) -> Findings:
        channels = self._cuts.shape[1]
        whiteners = np.empty((0, channels, channels), complex)
        if self._places:
            places = np.concatenate(self._places)
            whiteners = np.concatenate(self._whiteners)[places.argsort()]
            self._resolve_speeds(*np.divmod(np.sort(places), len(self.skipped)), whiteners)
        partial = int(np.count_nonzero(self.tested & (self.left_out > 0)))
        return self.as_findings(shape, whiteners, effective_secondary, partial, uses_power=False)

    def _resolve_speeds(self, sectors: Indices, cells: Indices, whiteners: Complexes) -> None:
        is_aliased = ambiguities_of(self.steering_parameters[sectors, cells]) > 0
        for sector in np.unique(sectors[is_aliased]).tolist():
            some = is_aliased & (sectors == sector)
            hits, cuts = (sector, cells[some]), self._cuts[cells[some]]
            statistics, parameters = self.statistic[hits], self.steering_parameters[hits]
            leads = theta_mle_leads(statistics, self.power_db[hits])
            self.steering_parameters[hits] = resolve_speeds(
                self.manifolds[sector], whiteners[some], cuts, statistics, parameters, leads
            )


def snr_db(
    manifold: Manifold, whiteners: Complexes, statistic: Floats, parameters: Floats
) -> Floats:
    """|α|² over the clutter power that is left beside the target: (N−1)·Λ/(1−Λ) / (pᴴM⁻¹p)."""
    _, gain = filters_and_gains(manifold, whiteners, parameters)
    residual = np.maximum(1 - statistic, np.finfo(float).eps)
    return 10 * np.log10((manifold.aperture.size - 1) * statistic / residual / gain)
