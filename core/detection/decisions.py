"""θ-MLE's cells of one call: what the passes have found so far, and which are detections."""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from thetamle.core.arrays import Booleans, Complexes, Floats, Indices, Selection
from thetamle.core.detection.jobs import LENGTH, Job, Refined, Screened
from thetamle.core.detection.sieve import Sifted, near_estimate_jumps
from thetamle.core.detection.speeds import resolve_speeds, theta_mle_leads
from thetamle.core.engines.search import filters_and_gains
from thetamle.core.geometry.manifold import AMBIGUITY, PARAMETER_COUNT, Manifold
from thetamle.core.geometry.sector import Sector
from thetamle.core.result import TESTED, Findings, Skips, SolveCounts


class Decisions:
    """Each array of results is (sectors, cells), with a last axis for a wave's parts."""

    def __init__(self, job: Job) -> None:
        self._aperture, self._starts, count = job.aperture, job.starts, len(job.cuts)
        self._cuts = job.cuts
        self._manifolds, self._of_a_row = job.manifolds, isinstance(job.sectors[0], Sector)
        self._numbers = numbers = np.full((LENGTH + 6, len(job.sectors), count), np.nan)
        self.statistic, self.steering_parameters = numbers[0], numbers[1:LENGTH].transpose(1, 2, 0)
        self.length, self.threshold, self.power_db, self.margin_db = numbers[LENGTH:-2]
        self._snr_db, self._p_value = numbers[-2:]
        self.skipped: Skips = job.secondary.skipped.copy()
        self.left_out = np.zeros(count, np.int64)  # of each window's snapshots
        self._sound = np.zeros(count, bool)
        self._places: list[Indices] = []  # of the detections, in a flattened array of results
        self._whiteners: list[Complexes] = []
        self.solves: SolveCounts = Counter()

    @property
    def tested(self) -> Booleans:
        tested: Booleans = self.skipped == TESTED
        return tested

    @property
    def doubtful(self) -> Booleans:
        """The cells whose numbers cannot be trusted."""
        doubtful: Booleans = self.tested & ~(self._sound & np.isfinite(self.statistic).all(axis=0))
        return doubtful

    def take_screened(self, block: Selection, screened: Screened) -> None:
        self._numbers[: len(screened.measures), :, block] = screened.measures
        self._sound[block], self.left_out[block] = screened.sound, screened.left_out
        if self._starts is not None and screened.starts is not None:
            self._starts[block] = screened.starts

    def sifted(self, outcomes: Iterable[tuple[Selection, Sifted]], measured: Booleans) -> Booleans:
        """Give the hopeless cells a statistic of 0, and return those still to be measured."""
        candidates, estimate_jumps = np.zeros((2, len(measured)), bool)
        for block, outcome in outcomes:
            candidates[block], self.left_out[block] = outcome.candidates, outcome.left_out
            estimate_jumps[block] = outcome.estimate_jumps
            if self._starts is not None:
                self._starts[block] = outcome.starts
        candidates |= near_estimate_jumps(estimate_jumps) & self.tested
        ruled_out = self.tested & ~candidates & ~measured
        self._sound |= ruled_out
        for statistics, lengths, manifold in zip(
            self.statistic, self.length, self._manifolds, strict=True
        ):
            statistics[ruled_out], lengths[ruled_out] = 0, manifold.white.length
        return candidates & ~measured

    def take_refined(self, block: Selection, refined: Refined) -> None:
        self._numbers[: LENGTH + 1, :, block] = refined.measures
        self.skipped[block] = refined.skipped
        self.solves.update(refined.solves)

    def declare(self, sector: int, cells: Indices, whiteners: Complexes, p_values: Floats) -> None:
        """These cells are detections. Their numbers must be final, and so from float64."""
        hits = sector, cells
        self._p_value[hits] = p_values
        self._snr_db[hits] = snr_db(
            self._manifolds[sector], whiteners, self.statistic[hits], self.steering_parameters[hits]
        )
        self._places.append(sector * len(self.skipped) + cells)
        self._whiteners.append(whiteners)

    def findings(self, shape: Sequence[int], effective_secondary: float) -> Findings:
        sectors, tested, channels = len(self.statistic), self.tested, self._aperture.channels
        if not tested.all():
            self._numbers[..., ~tested] = np.nan
        whiteners = np.empty((0, channels, channels), complex)
        detected = np.zeros(shape, bool)
        if self._places:
            places = np.concatenate(self._places)
            detected.flat[places] = True
            whiteners = np.concatenate(self._whiteners)[places.argsort()]
            self._resolve_speeds(*np.divmod(np.sort(places), len(tested)), whiteners)
        phase, azimuth_deg, elevation_deg = bearings(
            self._manifolds, self.steering_parameters, self._of_a_row
        )
        return Findings(
            statistic=self.statistic.reshape(shape),
            phase=phase.reshape(shape),
            threshold=self.threshold.reshape(shape),
            snr_db=self._snr_db.reshape(shape),
            p_value=self._p_value.reshape(shape),
            detected=detected,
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
            partial_windows=int(np.count_nonzero(tested & (self.left_out > 0))),
            uses_power=False,
        )

    def _resolve_speeds(self, sectors: Indices, cells: Indices, whiteners: Complexes) -> None:
        is_fast = self.steering_parameters[sectors, cells, AMBIGUITY] > 0
        for sector in np.unique(sectors[is_fast]).tolist():
            some = is_fast & (sectors == sector)
            hits, cuts = (sector, cells[some]), self._cuts[cells[some]]
            statistics, parameters = self.statistic[hits], self.steering_parameters[hits]
            leads = theta_mle_leads(statistics, self.power_db[hits])
            self.steering_parameters[hits] = resolve_speeds(
                self._manifolds[sector], whiteners[some], cuts, statistics, parameters, leads
            )


def bearings(manifolds: Sequence[Manifold], parameters: Floats, of_a_row: bool) -> Sequence[Floats]:
    """Each cell's phase, azimuth and elevation, from its wave, (sectors, cells, 4)."""
    angles = np.full((3 - of_a_row, *parameters.shape[:2]), np.nan)
    if of_a_row:
        return [parameters[..., 0], *angles]
    for sector, manifold in enumerate(manifolds):
        cells = np.flatnonzero(np.isfinite(parameters[sector, :, 0]))
        phase, _, azimuth_deg, elevation_deg = manifold.bearings(parameters[sector, cells])
        angles[:, sector, cells] = phase, azimuth_deg, elevation_deg
    return [*angles]


def snr_db(
    manifold: Manifold, whiteners: Complexes, statistic: Floats, parameters: Floats
) -> Floats:
    """|α|² over the clutter power that is left beside the target: (N−1)·Λ/(1−Λ) / (pᴴM⁻¹p)."""
    _, gain = filters_and_gains(manifold, whiteners, parameters)
    residual = np.maximum(1 - statistic, np.finfo(float).eps)
    decibels: Floats = 10 * np.log10((manifold.aperture.size - 1) * statistic / residual / gain)
    return decibels
