"""θ-MLE's cells of one call: what the passes have found so far, and which are detections."""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from thetamle.core.arrays import Booleans, Complexes, Floats, Indices, Selection
from thetamle.core.detection.jobs import LENGTH, Job, Refined, Screened
from thetamle.core.detection.sieve import Sifted, near_jolts
from thetamle.core.engines.search import filters_and_gains, maximise
from thetamle.core.geometry.look import FOLD, WAVE_SIZE, Look
from thetamle.core.geometry.sector import Sector
from thetamle.core.result import TESTED, Findings, Skips, SolveCounts

_NOISE_MARGIN, _LEAD = 1.3, 2.5


class Decisions:
    """Each array of results is (sectors, cells), with a last axis for a wave's parts."""

    def __init__(self, job: Job) -> None:
        self._aperture, self._starts, count = job.aperture, job.starts, len(job.cuts)
        self._cuts = job.cuts
        self._looks, self._of_a_row = job.looks, isinstance(job.sectors[0], Sector)
        self._numbers = numbers = np.full((LENGTH + 6, len(job.sectors), count), np.nan)
        self.statistic, self.waves = numbers[0], numbers[1:LENGTH].transpose(1, 2, 0)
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
        hopeful, jolts = np.zeros((2, len(measured)), bool)
        for block, outcome in outcomes:
            hopeful[block], self.left_out[block] = outcome.hopeful, outcome.left_out
            jolts[block] = outcome.jolts
            if self._starts is not None:
                self._starts[block] = outcome.starts
        hopeful |= near_jolts(jolts) & self.tested
        hopeless = self.tested & ~hopeful & ~measured
        self._sound |= hopeless
        for statistics, lengths, look in zip(self.statistic, self.length, self._looks, strict=True):
            statistics[hopeless], lengths[hopeless] = 0, look.white.length
        return hopeful & ~measured

    def take_refined(self, block: Selection, refined: Refined) -> None:
        self._numbers[: LENGTH + 1, :, block] = refined.measures
        self.skipped[block] = refined.skipped
        self.solves.update(refined.solves)

    def declare(self, sector: int, cells: Indices, whiteners: Complexes, p_values: Floats) -> None:
        """These cells are detections. Their numbers must be final, and so from float64."""
        hits = sector, cells
        self._p_value[hits] = p_values
        self._snr_db[hits] = snr_db(
            self._looks[sector], whiteners, self.statistic[hits], self.waves[hits]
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
            self._doubt_folds(*np.divmod(np.sort(places), len(tested)), whiteners)
        phase, azimuth_deg, elevation_deg = bearings(self._looks, self.waves, self._of_a_row)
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
            waves=self._numbers[1:LENGTH].reshape(WAVE_SIZE, *shape),
            margin_db=self.margin_db.reshape(shape),
            whiteners=whiteners,
            solves=self.solves,
            partial_windows=int(np.count_nonzero(tested & (self.left_out > 0))),
            by_power=False,
        )

    def _doubt_folds(self, sectors: Indices, cells: Indices, whiteners: Complexes) -> None:
        """Several echoes in a cell often fit a fast wave best. So the more that it leaves
        unexplained, beyond the noise, the further it must beat the slow one."""
        fast = self.waves[sectors, cells, FOLD] > 0
        for sector in np.unique(sectors[fast]).tolist():
            some = fast & (sectors == sector)
            hits, look = (sector, cells[some]), self._looks[sector].slow
            slow, waves = maximise(look, whiteners[some], self._cuts[cells[some]])
            noise = _NOISE_MARGIN * 10 ** (-self.power_db[hits] / 10)
            unsure = self.statistic[hits] - slow < _LEAD * (1 - self.statistic[hits] - noise)
            self.waves[sector, cells[some][unsure]] = waves[unsure]


def bearings(looks: Sequence[Look], waves: Floats, of_a_row: bool) -> Sequence[Floats]:
    """Each cell's phase, azimuth and elevation, from its wave, (sectors, cells, 4)."""
    angles = np.full((3 - of_a_row, *waves.shape[:2]), np.nan)
    if of_a_row:
        return [waves[..., 0], *angles]
    for sector, look in enumerate(looks):
        cells = np.flatnonzero(np.isfinite(waves[sector, :, 0]))
        phase, _, azimuth_deg, elevation_deg = look.bearings(waves[sector, cells])
        angles[:, sector, cells] = phase, azimuth_deg, elevation_deg
    return [*angles]


def snr_db(look: Look, whiteners: Complexes, statistic: Floats, waves: Floats) -> Floats:
    """|α|² over the clutter power that is left beside the target: (N−1)·Λ/(1−Λ) / (pᴴM⁻¹p)."""
    _, gain = filters_and_gains(look, whiteners, waves)
    residual = np.maximum(1 - statistic, np.finfo(float).eps)
    decibels: Floats = 10 * np.log10((look.aperture.size - 1) * statistic / residual / gain)
    return decibels
