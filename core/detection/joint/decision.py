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
)
from thetamle.core.constants import JOINT
from thetamle.core.covariance.power import in_decibels, log_noise_quantile
from thetamle.core.detection.jobs import SCREEN_MARGIN
from thetamle.core.detection.joint.background import Background
from thetamle.core.detection.joint.cancellation import null_outside_echoes
from thetamle.core.detection.joint.candidates import Candidates, Status
from thetamle.core.detection.joint.clutter_model import ClutterModel, PowerLaw
from thetamle.core.detection.joint.covariances import Origin, coherence_at_chance
from thetamle.core.detection.joint.lasting import PlainPeaks
from thetamle.core.detection.joint.law import power_chances
from thetamle.core.detection.joint.ridges import Nearby, shares_beside_spikes
from thetamle.core.detection.joint.search import SectorSearch
from thetamle.core.detection.joint.thresholds import ThresholdRule
from thetamle.core.detection.method import Settings
from thetamle.core.detection.speeds import joint_leads, resolve_speeds
from thetamle.core.engines.search import filters_and_gains, searcher_of
from thetamle.core.engines.two_waves import FEWEST_CHANNELS, fit_two_waves
from thetamle.core.frontend.scales import signed_bin
from thetamle.core.geometry.construction import manifold_of
from thetamle.core.kernels.peaks import peaks_above
from thetamle.core.result import TESTED, SolveCounts

_AMPLE_STRONG_CELLS = 1024  # learn from at most this many a frame if the search is expensive


@dataclass(frozen=True, eq=False)
class PreparedFrame:
    """The data of one frame that all sectors share."""

    cube: Complexes  # (rows, range cells, N); short Doppler bins are joined into one row
    doppler_bins: int
    background: Background
    powers: dict[int, PowerLaw]  # for each texture in the frame
    strong: Booleans  # (cells,): the clutter to learn the alignment from
    weight: float  # the effective sample count of one cell
    plain: PlainPeaks
    log_powers: Array | None = None  # (cells,), unless each cell has a window of its own
    partial_windows: int = 0

    @property
    def snapshots(self) -> Complexes:
        return self.cube.reshape(-1, self.cube.shape[2])


class Decided(NamedTuple):
    candidates: Candidates
    whiteners: Complexes  # (detections, N, N), with a null toward any echo outside the sector
    solves: SolveCounts
    rule: ThresholdRule


def decide(
    frame: PreparedFrame,
    sector_search: SectorSearch,
    settings: Settings,
    model: ClutterModel,
    sector: int,
) -> Decided:
    manifold = manifold_of(sector_search.sector, sector_search.aperture)
    rule = ThresholdRule.of(frame.background, frame.powers, manifold, settings.pfa)
    cells, is_strong, floors = _choose_candidates(frame, rule, settings.every_statistic)
    searched = sector_search.search(cells, floors)
    strong = cells[is_strong], searched.statistics[is_strong]
    rule = rule.aligned(model, sector, *strong, frame.weight)
    thresholds = rule.needed(cells)
    if settings.solver != "direct":
        is_close = settings.solves_every_cell | (searched.statistics > thresholds - SCREEN_MARGIN)
        rows = np.flatnonzero(is_close & (thresholds < 1))
        solved = sector_search.search(cells[rows], np.zeros(len(rows)), settings.solver)
        searched.statistics[rows] = solved.statistics
        searched.steering_parameters[rows] = solved.steering_parameters
        searched.solves.update(solved.solves)

    table = Candidates.of(cells, searched, thresholds)
    if frame.log_powers is not None:
        table = _with_peaks_of_skirts(table, frame, frame.log_powers, sector_search, rule)
        _reject_ridges(table, frame, rule)
        if manifold.tap_count > 1:
            _reject_spikes(table, frame, frame.log_powers, rule)
        _admit_plain_peaks(table, frame, rule)
    whiteners = _cancel_sidelobes(table, frame, rule, settings.solver, searched.solves)

    rows = table.detected_rows
    cells, statistics, shares = table.cells[rows], table.statistics[rows], table.power_shares[rows]
    log_ratios = frame.background.log_ratios[cells] + np.log(shares)
    bins = signed_bin(cells // (len(frame.snapshots) // frame.doppler_bins), frame.doppler_bins)
    channels, parameters = manifold.aperture.size, table.steering_parameters[rows]
    leads = joint_leads(statistics, log_ratios, bins / frame.doppler_bins, channels, settings.pfa)
    table.steering_parameters[rows] = resolve_speeds(
        manifold, whiteners, frame.snapshots[cells], statistics, parameters, leads
    )
    passed = rows[table.status[rows] == Status.PASSED]
    measures = table.cells[passed], table.statistics[passed], table.power_shares[passed]
    table.p_values[passed], table.margins_db[passed] = rule.p_values_and_margins(*measures)
    return Decided(table, whiteners, searched.solves, rule)


def _choose_candidates(
    frame: PreparedFrame, rule: ThresholdRule, every_cell: bool
) -> tuple[Indices, Booleans, Array]:
    """Return the cells to search, which of them to learn from, and a floor for each one's Λ.

    A Λ under its floor cannot pass, since the alignment that is learned later only raises
    thresholds.
    """
    tested = frame.background.skipped == TESTED
    is_expensive = searcher_of(rule.manifold).is_expensive
    in_full, strong = np.full(len(tested), every_cell), np.flatnonzero(frame.strong & tested)
    if is_expensive:
        strong = strong[:: 1 + len(strong) * rule.manifold.tap_count // _AMPLE_STRONG_CELLS]
    in_full[strong] = in_full[frame.plain.cells] = True
    cells = np.flatnonzero((in_full | rule.can_pass()) & tested)
    is_strong = np.zeros(len(cells), bool)
    is_strong[cells.searchsorted(strong)] = True
    floors = np.zeros(len(cells))
    if is_expensive:
        floors = np.where(in_full[cells], 0, rule.needed(cells) - SCREEN_MARGIN)
    return cells, is_strong, floors


def _reject_ridges(table: Candidates, frame: PreparedFrame, rule: ThresholdRule) -> None:
    """Reject a clutter ridge that leaks past a local window's null. With a two-sided window the
    leak is not a plane wave, but with a one-sided window it can be."""
    covariances, rows = frame.background.covariances, table.detected_rows
    origins = covariances.cell_origins[table.cells[rows]]
    rows, origins = rows[origins >= Origin.WINDOW], origins[origins >= Origin.WINDOW]
    if not len(rows):
        return
    cells = table.cells[rows]
    is_plane = rule.are_plane_waves(cells, table.statistics[rows])
    waves = rule.manifold.steering(table.steering_parameters[rows])
    beams = np.where(is_plane[:, None], waves, frame.snapshots[cells])
    nearby = Nearby.of(frame.cube, cells, beams)
    on_ridge = nearby.are_on_a_ridge(rule.pfa)
    on_ridge &= ~is_plane | (origins == Origin.ONE_SIDED_WINDOW)
    # Where a ridge fades, the next window has another scale, and so noise can seem strong.
    on_ridge |= ~is_plane & ~nearby.stand_out
    table.reject(rows[on_ridge], Status.RIDGE)


def _reject_spikes(
    table: Candidates, frame: PreparedFrame, log_powers: Array, rule: ThresholdRule
) -> None:
    """Test again where a spike of the clutter is stronger in the cell's own beam than overall."""
    rows = np.flatnonzero(table.status == Status.PASSED)
    cells, whiteners = table.cells[rows], frame.background.covariances.of(table.cells[rows])
    filters, _ = filters_and_gains(rule.manifold, whiteners, table.steering_parameters[rows])
    shares = shares_beside_spikes(frame.cube, log_powers, cells, filters)
    # A strong echo's own leak looks like a spike, so no cell is made weaker than a usual one.
    usual = log_noise_quantile(rule.manifold.aperture.size, 0.5)
    shares = np.fmax(shares, np.exp(np.fmin(usual - frame.background.log_ratios[cells], 0)))
    table.reject(rows[table.statistics[rows] <= rule.needed(cells, shares)], Status.RIDGE)


def _admit_plain_peaks(table: Candidates, frame: PreparedFrame, rule: ThresholdRule) -> None:
    """Detect plain peaks by tests that, unlike T, do not need an echo to be one plane wave."""
    plain, background, manifold = frame.plain, frame.background, rule.manifold
    if not len(plain.cells):
        return
    for texture, power in frame.powers.items():
        cells = plain.cells[background.textures[plain.cells] == texture]
        log_ratios = background.log_ratios[cells] - power.log_scale
        # The cube root allows for a tail that is much heavier than the one that was learned.
        p_values = np.cbrt(power_chances(power.tail, manifold.aperture.size, log_ratios))
        is_rare = p_values < rule.pfa
        table.admit(cells[is_rare], p_values[is_rare], Status.FAR_OVER_THE_TAIL)

    p_values = plain.p_values(plain.repeat_chances)
    lasts = p_values < rule.pfa
    table.admit(plain.cells[lasts], p_values[lasts], Status.LASTING)

    rows = table.cells.searchsorted(plain.cells)
    # The better of two waves explains at least half of what both do.
    at_best = rule.two_wave_chances(plain.cells, np.minimum(2 * table.statistics[rows], 1))
    may_be_two = (table.status[rows] < Status.PASSED) & (plain.p_values(at_best) < rule.pfa)
    may_be_two &= ~plain.along_clutter
    if manifold.aperture.size < FEWEST_CHANNELS or not may_be_two.any():
        return
    plain, parameters = plain.take(may_be_two), table.steering_parameters[rows[may_be_two]]
    whiteners, cuts = frame.background.covariances.of(plain.cells), frame.snapshots[plain.cells]
    pairs = fit_two_waves(manifold, whiteners, in_double(cuts), parameters)
    p_values = plain.p_values(rule.two_wave_chances(plain.cells, 1 - pairs.unexplained))
    is_two = p_values < rule.pfa
    table.admit(plain.cells[is_two], p_values[is_two], Status.TWO_WAVES)


def _with_peaks_of_skirts(
    table: Candidates,
    frame: PreparedFrame,
    log_powers: Array,
    sector_search: SectorSearch,
    rule: ThresholdRule,
) -> Candidates:
    """Detect the peak above each detected skirt. A peak can fail where its skirt passes, since
    noise hides the skirt's misfit to a plane wave."""
    covariances, detected = frame.background.covariances, np.zeros(len(log_powers), bool)
    detected[table.cells[table.detected_rows]] = True
    maps = as_inputs(frame.cube, covariances.whiteners, covariances.group, log_powers, detected)
    same_direction = coherence_at_chance(JOINT.significance, sector_search.aperture.size)
    skirts = peaks_above(*maps, same_direction)
    peaks = np.flatnonzero(skirts >= 0)
    if not len(peaks):
        return table
    rows = table.cells.searchsorted(skirts[peaks])
    ones = np.ones(len(peaks))
    p_values, _ = rule.p_values_and_margins(table.cells[rows], table.statistics[rows], ones)
    searched = sector_search.search(peaks, np.zeros(len(peaks)))
    added = Candidates.of(peaks, searched, thresholds=np.ones(len(peaks)))
    added.admit(peaks, np.fmin(p_values, table.p_values[rows]), Status.PEAK_OF_A_SKIRT)
    return table.merged(added)


def _cancel_sidelobes(
    table: Candidates, frame: PreparedFrame, rule: ThresholdRule, engine: str, solves: SolveCounts
) -> Complexes:
    """Null echoes from outside the sector, and test again. Return the detections' whiteners."""
    rows, manifold = table.detected_rows, rule.manifold
    cells = table.cells[rows]
    whiteners, cuts = frame.background.covariances.of(cells), in_double(frame.snapshots[cells])
    power_db = in_decibels(frame.background.log_ratios[cells].astype(float), manifold.aperture.size)
    nulled = null_outside_echoes(whiteners, cuts, table.statistics[rows], power_db, manifold)
    if nulled is None:
        return whiteners
    places = nulled.places
    statistics, parameters = searcher_of(manifold).maximise(
        nulled.whiteners, cuts[places], None, engine, solves
    )
    needed = np.maximum(rule.needed(cells[places], nulled.share_of_power), nulled.least_statistic)
    passes = statistics > needed
    table.reject(rows[places[~passes]], Status.OUTSIDE_SECTOR)
    kept = rows[places[passes]]
    table.status[kept], table.thresholds[kept] = Status.PASSED, needed[passes]
    table.statistics[kept], table.steering_parameters[kept] = statistics[passes], parameters[passes]
    table.power_shares[kept], whiteners[places] = nulled.share_of_power[passes], nulled.whiteners
    return whiteners[table.status[rows] >= Status.PASSED]
