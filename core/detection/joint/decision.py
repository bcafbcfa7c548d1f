"""One sector's stages: choose the candidates, search them, threshold, and vet the detections."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from thetamle.core.arrays import (
    Array,
    Booleans,
    Complexes,
    Indices,
    as_inputs,
    in_double,
    unit_scaled,
)
from thetamle.core.constants import JOINT
from thetamle.core.covariance.power import in_decibels
from thetamle.core.detection.jobs import SCREEN_MARGIN
from thetamle.core.detection.joint.background import Background
from thetamle.core.detection.joint.cancellation import null_outsiders
from thetamle.core.detection.joint.candidates import Candidates, Status
from thetamle.core.detection.joint.clutter_model import ClutterModel, PowerLaw
from thetamle.core.detection.joint.covariances import Origin, coherence_at_chance
from thetamle.core.detection.joint.lasting import PlainPeaks
from thetamle.core.detection.joint.law import power_chances
from thetamle.core.detection.joint.ridges import are_on_a_ridge, stand_out
from thetamle.core.detection.joint.search import Searcher
from thetamle.core.detection.joint.speeds import resolve_speeds
from thetamle.core.detection.joint.thresholds import ThresholdRule
from thetamle.core.detection.method import Settings
from thetamle.core.engines.search import maximise
from thetamle.core.engines.two_waves import FEWEST_CHANNELS, fit_two_waves
from thetamle.core.geometry.look import Look
from thetamle.core.geometry.looks import look_of
from thetamle.core.kernels.peaks import peaks_above
from thetamle.core.result import TESTED, SolveCounts

_AMPLE_STRONG_CELLS = 1024  # in one frame, where each is slow to search


@dataclass(frozen=True, eq=False)
class Scene:
    """What every sector is decided from."""

    cube: Complexes  # (rows, range cells, N); short Doppler bins are joined into one row
    doppler_bins: int
    background: Background
    powers: dict[int, PowerLaw]  # for each texture in the frame
    strong: Booleans  # (cells,): the clutter to learn the alignment from
    weight: float  # the independent cells that each is worth
    plain: PlainPeaks
    log_powers: Array | None  # (cells,), unless each cell has a window of its own
    partial_windows: int

    @property
    def snapshots(self) -> Complexes:
        return self.cube.reshape(-1, self.cube.shape[2])


class Decided(NamedTuple):
    candidates: Candidates
    whiteners: Complexes  # of the detections, with a null toward any outsider
    solves: SolveCounts


def decide(
    scene: Scene, searcher: Searcher, settings: Settings, model: ClutterModel, sector: int
) -> Decided:
    look = look_of(searcher.sector, searcher.aperture)
    rule = ThresholdRule.of(scene.background, scene.powers, look, settings.pfa)
    cells, is_strong, floors = _choose(scene, rule, look, settings.every_statistic)
    searched = searcher.search(cells, floors)
    strong = cells[is_strong], searched.statistics[is_strong]
    rule = rule.aligned(model, sector, *strong, scene.weight)
    thresholds = rule.needed(cells)
    if settings.solver != "direct":
        is_close = settings.solves_every_cell | (searched.statistics > thresholds - SCREEN_MARGIN)
        rows = np.flatnonzero(is_close & (thresholds < 1))
        solved = searcher.search(cells[rows], np.zeros(len(rows)), settings.solver)
        searched.statistics[rows], searched.waves[rows] = solved.statistics, solved.waves
        searched.solves.update(solved.solves)

    table = Candidates.of(cells, searched, thresholds)
    if scene.log_powers is not None:
        table = _with_peaks_of_skirts(table, scene, scene.log_powers, searcher, rule)
        _reject_ridges(table, scene, rule, look)
        _admit_plain_peaks(table, scene, rule, look)
    whiteners = _cancel_outsiders(table, scene, rule, look, settings.solver, searched.solves)

    rows = table.detections
    cells, statistics, shares = table.cells[rows], table.statistics[rows], table.power_shares[rows]
    log_ratios = scene.background.log_ratios[cells] + np.log(shares)
    cube = scene.cube.reshape(scene.doppler_bins, -1, scene.cube.shape[2])
    table.waves[rows] = resolve_speeds(
        look, cube, cells, whiteners, statistics, table.waves[rows], log_ratios, settings.pfa
    )
    passed = rows[table.status[rows] == Status.PASSED]
    measures = table.cells[passed], table.statistics[passed], table.power_shares[passed]
    table.p_values[passed], table.margins_db[passed] = rule.merits(*measures)
    return Decided(table, whiteners, searched.solves)


def _choose(
    scene: Scene, rule: ThresholdRule, look: Look, every_cell: bool
) -> tuple[Indices, Booleans, Array]:
    """The cells to search, which of them are to be learned from, and the Λ under which each is of
    no use. The alignment that is yet to be learned can only raise a threshold."""
    tested = scene.background.skipped == TESTED
    in_full, strong = np.full(len(tested), every_cell), np.flatnonzero(scene.strong & tested)
    if look.is_slow:
        strong = strong[:: 1 + len(strong) // _AMPLE_STRONG_CELLS]
    in_full[strong] = in_full[scene.plain.cells] = True
    cells = np.flatnonzero((in_full | rule.can_pass()) & tested)
    is_strong = np.zeros(len(cells), bool)
    is_strong[cells.searchsorted(strong)] = True
    floors = np.zeros(len(cells))
    if look.is_slow:
        floors = np.where(in_full[cells], 0, rule.needed(cells) - SCREEN_MARGIN)
    return cells, is_strong, floors


def _reject_ridges(table: Candidates, scene: Scene, rule: ThresholdRule, look: Look) -> None:
    """A ridge can get past a local window's null. In a window on both sides, what gets past is no
    plane wave; in one that lies to one side, it can be."""
    covariances, rows = scene.background.covariances, table.detections
    origins = covariances.origins[covariances.group[table.cells[rows]]]
    rows, origins = rows[origins >= Origin.WINDOW], origins[origins >= Origin.WINDOW]
    if not len(rows):
        return
    cells = table.cells[rows]
    is_plane = rule.are_plane_waves(cells, table.statistics[rows])
    own = unit_scaled(scene.snapshots[cells])
    beams = np.where(is_plane[:, None], look.steering(table.waves[rows]), own)
    on_ridge = are_on_a_ridge(scene.cube, cells, beams, rule.pfa)
    on_ridge &= ~is_plane | (origins == Origin.ONE_SIDED_WINDOW)
    # Where a ridge fades, the next window has another scale, and so noise can seem strong.
    on_ridge |= ~is_plane & ~stand_out(scene.cube, cells)
    table.reject(rows[on_ridge], Status.RIDGE)


def _admit_plain_peaks(table: Candidates, scene: Scene, rule: ThresholdRule, look: Look) -> None:
    """T asks even the strongest echo to be much like one plane wave. These tests do not."""
    plain, background = scene.plain, scene.background
    if not len(plain.cells):
        return
    for texture, power in scene.powers.items():
        cells = plain.cells[background.textures[plain.cells] == texture]
        log_ratios = background.log_ratios[cells] - power.log_scale
        # The cube root allows for a tail that is much heavier than the one that was learned.
        p_values = np.cbrt(power_chances(power.tail, look.aperture.size, log_ratios))
        is_rare = p_values < rule.pfa
        table.admit(cells[is_rare], p_values[is_rare], Status.FAR_OVER_THE_TAIL)

    p_values = plain.p_values(plain.repeat_chances)
    lasts = p_values < rule.pfa
    table.admit(plain.cells[lasts], p_values[lasts], Status.LASTING)

    rows = table.cells.searchsorted(plain.cells)
    # The better of two waves explains at least half of what both do.
    at_best = rule.pair_chances(plain.cells, np.minimum(2 * table.statistics[rows], 1))
    may_be_two = (table.status[rows] < Status.PASSED) & (plain.p_values(at_best) < rule.pfa)
    may_be_two &= ~plain.along_clutter
    if look.aperture.size < FEWEST_CHANNELS or not may_be_two.any():
        return
    plain, waves = plain.take(may_be_two), table.waves[rows[may_be_two]]
    whiteners, cuts = scene.background.covariances.of(plain.cells), scene.snapshots[plain.cells]
    pairs = fit_two_waves(look, whiteners, in_double(cuts), waves)
    p_values = plain.p_values(rule.pair_chances(plain.cells, 1 - pairs.unexplained))
    is_two = p_values < rule.pfa
    table.admit(plain.cells[is_two], p_values[is_two], Status.TWO_WAVES)


def _with_peaks_of_skirts(
    table: Candidates, scene: Scene, log_powers: Array, searcher: Searcher, rule: ThresholdRule
) -> Candidates:
    """A peak can fail where its skirt passes, since noise hides the skirt's misfit."""
    covariances, detected = scene.background.covariances, np.zeros(len(log_powers), bool)
    detected[table.cells[table.detections]] = True
    frame = as_inputs(scene.cube, covariances.whiteners, covariances.group, log_powers, detected)
    same_direction = coherence_at_chance(JOINT.significance, searcher.aperture.size)
    skirts = peaks_above(*frame, same_direction)
    peaks = np.flatnonzero(skirts >= 0)
    if not len(peaks):
        return table
    rows = table.cells.searchsorted(skirts[peaks])
    p_values, _ = rule.merits(table.cells[rows], table.statistics[rows], np.ones(len(rows)))
    added = Candidates.of(peaks, searcher.search(peaks, np.zeros(len(peaks))), np.ones(len(peaks)))
    added.admit(peaks, np.fmin(p_values, table.p_values[rows]), Status.PEAK_OF_A_SKIRT)
    return table.merged(added)


def _cancel_outsiders(
    table: Candidates,
    scene: Scene,
    rule: ThresholdRule,
    look: Look,
    engine: str,
    solves: SolveCounts,
) -> Complexes:
    """Test again what is left of each cell that holds one. Returns the detections' whiteners."""
    rows = table.detections
    cells = table.cells[rows]
    whiteners, cuts = scene.background.covariances.of(cells), in_double(scene.snapshots[cells])
    power_db = in_decibels(scene.background.log_ratios[cells].astype(float), look.aperture.size)
    nulled = null_outsiders(whiteners, cuts, table.statistics[rows], power_db, look)
    if nulled is None:
        return whiteners
    places = nulled.places
    statistics, waves = maximise(look, nulled.whiteners, cuts[places], None, engine, solves)
    needed = np.maximum(rule.needed(cells[places], nulled.share_of_power), nulled.least_statistic)
    passes = statistics > needed
    table.reject(rows[places[~passes]], Status.OUTSIDER)
    kept = rows[places[passes]]
    table.status[kept], table.thresholds[kept] = Status.PASSED, needed[passes]
    table.statistics[kept], table.waves[kept] = statistics[passes], waves[passes]
    table.power_shares[kept], whiteners[places] = nulled.share_of_power[passes], nulled.whiteners
    return whiteners[table.status[rows] >= Status.PASSED]
