"""How tracks begin, are confirmed, stand still and end."""

import math
from typing import Any

import numpy as np

from thetamle.core.arrays import Array
from thetamle.core.kernels.jit import kernel, subkernel
from thetamle.core.kernels.track_filters import (
    AXES,
    FADE_DB,
    OFFSET,
    RATE,
    STRONG_DB,
    VALUE,
    Model,
    body_variance,
    cross_speed_mps,
    gap_m,
    metres_per_unit,
    note_seen,
    range_gates,
    reaches,
    sway_variance,
    untie,
    wrapped,
)

MOST_CONFIRMED = 1024

_FEWEST_FRAMES, _MOST_FRAMES = 3, 100  # to confirm a track
_HOPELESS_EVIDENCE = -6.0
_LEAST_P_VALUE = 1e-5  # a plot with a smaller one gets no more of the prior odds
_LONGEST_STANDSTILL = 30.0  # in manoeuvre times
_EXACT = np.zeros(AXES)


@kernel
def review(tracks: Array, elapsed_s: float, least_evidence: float, model: Model) -> int:
    """Confirm and end tracks. Returns how many had to end for lack of room."""
    confirmed = dropped = 0
    ranges_m, reaches_m = range_gates(tracks, model)
    for row in range(len(tracks)):
        track, is_covered, is_duplicate = tracks[row], False, False
        for other_row in range(len(tracks)):
            if abs(ranges_m[row] - ranges_m[other_row]) > reaches_m[other_row]:
                continue
            other = tracks[other_row]
            is_present = other.is_confirmed and other.unseen_s < model.manoeuvre_s / 4
            is_present |= other.standstill_s > 0
            if is_present and other_row != row and other.level_db > track.level_db - FADE_DB:
                place = track.mean[:, VALUE]
                if reaches(other, place, _EXACT, model):
                    is_covered |= track.id > 0 or other_row < row
                    coincide = gap_m(other, place, _EXACT, 0.0, model) < model.object_m / 2
                    is_duplicate |= other_row < row and coincide
        track.duplicate_s = track.duplicate_s + elapsed_s if is_duplicate else 0.0
        track.is_covered = is_covered
        track.has_ended |= (is_covered and not track.id) or _is_lost(track, model)
        is_proven = track.evidence > least_evidence and track.age_frames >= _FEWEST_FRAMES - 1
        if is_proven and not (track.is_confirmed or track.has_ended):
            track.is_confirmed = confirmed < MOST_CONFIRMED
            track.has_ended = not track.is_confirmed
            dropped += track.has_ended
            note_seen(track)
        confirmed += track.is_confirmed
    return dropped


@subkernel
def _is_lost(track: Any, model: Model) -> bool:
    """Whether a track must end. One that may have stopped, and so fallen in the notch, stands."""
    if not track.is_confirmed:
        is_stray = track.is_in_doubt and track.missed_frames > 1
        is_hopeless = track.evidence < _HOPELESS_EVIDENCE or track.age_frames > _MOST_FRAMES
        return bool(is_stray or is_hopeless)
    if track.duplicate_s > 2 * model.manoeuvre_s:
        return True
    if track.standstill_s:
        return bool(track.unseen_s > track.standstill_s)
    unseen, is_real = track.unseen_s / model.manoeuvre_s, track.id > 0 and not track.ghost_of
    if is_real and track.is_covered:
        return bool(unseen > 3)
    proof_s = model.manoeuvre_s / 2 * max(track.deficit_db / FADE_DB, 1.0)  # that it is no ghost
    was_plain = track.power_db > STRONG_DB / 2 and track.age_s - track.unseen_s > proof_s
    pace = math.hypot(track.mean[0, RATE], cross_speed_mps(track, model)) / model.top_speed_mps
    if model.is_notched and is_real and was_plain and unseen > min(0.25 + 2 * pace, 1.0):
        # The faster it was, the likelier that it has left, and the less long it is waited for.
        track.standstill_s = model.manoeuvre_s * _LONGEST_STANDSTILL * math.exp(-6 * pace)
        _place_at_rest(track, track.last_place, _EXACT, model)
        for axis in range(1, model.axes):  # the notch also hides a step to the side
            step = model.object_m / 2 / metres_per_unit(track, axis, model)
            track.covariance[axis, VALUE, VALUE] += step**2
        return False
    return bool(unseen > 1)


@subkernel
def _place_at_rest(track: Any, place: Array, variances: Array, model: Model) -> None:
    """Start a track's filters afresh, ready to move off in any direction."""
    for axis in range(model.axes):
        mean, p = track.mean[axis], track.covariance[axis]
        for i in range(3):
            mean[i] = p[i, 0] = p[i, 1] = p[i, 2] = 0.0
        mean[VALUE] = place[axis]
        p[VALUE, VALUE] = variances[axis] + body_variance(track, axis, model)
        p[RATE, RATE] = (model.top_speed_mps / 2 / metres_per_unit(track, axis, model)) ** 2


@kernel
def begin(
    tracks: Array, count: int, plots: Array, targets: Array, prior_odds: float, model: Model
) -> tuple[int, int]:
    """Begin a tentative track at each plot that no other explains, and share out the prior odds.

    The tracks after the first `count` are blank.
    Returns the new count, and how many plots found no room.
    """
    first, total, dropped = count, 0.0, 0
    for plot in plots:
        if _is_explained(plot, tracks[:count], model) or _may_be_a_sidelobe(plot, targets, model):
            continue
        if count == len(tracks):
            dropped += 1
            continue
        _start(tracks[count], plot, model)
        tracks[count].evidence = -math.log(max(plot.p_value, _LEAST_P_VALUE)) / 2
        total += math.exp(tracks[count].evidence)
        count += 1
    for track in tracks[first:count]:
        track.evidence += math.log(prior_odds / total)
    return count, dropped


@subkernel
def _start(track: Any, plot: Any, model: Model) -> None:
    _place_at_rest(track, plot.place, plot.variances, model)
    mean, p = track.mean[0], track.covariance[0]
    if model.bins_per_mps:
        mean[RATE] = plot.doppler / model.bins_per_mps
        p[RATE, RATE] = sway_variance(model) / model.bins_per_mps**2
        if plot.is_target:  # a cue is too weak to show a folded speed
            untie(track, model)
    else:
        mean[OFFSET], p[OFFSET, OFFSET] = plot.doppler, sway_variance(model)
    track.sector, track.has_target = plot.sector, plot.is_target
    track.level_db, track.power_db, track.impurity = plot.level_db, plot.power_db, plot.impurity
    note_seen(track)


@subkernel
def _is_explained(plot: Any, tracks: Array, model: Model) -> bool:
    for track in tracks:
        is_present = track.has_target or (track.is_confirmed and not track.missed_frames)
        is_present &= track.level_db > plot.level_db - 2 * FADE_DB
        if is_present and reaches(track, plot.place, plot.variances, model):
            return True
    return False


@subkernel
def _may_be_a_sidelobe(plot: Any, targets: Array, model: Model) -> bool:
    """Whether a transform without a window would spread one of the targets into a cue."""
    for target in targets[: 0 if plot.is_target else len(targets)]:
        along = abs(plot.place[0] - target.place[0]) / model.range_step_m
        across = abs(wrapped(plot.doppler - target.doppler, float(model.bins)))
        is_alike = min(along, across) < 2
        for axis in range(1, model.axes):
            variance = plot.variances[axis] + target.variances[axis]
            is_alike &= (plot.place[axis] - target.place[axis]) ** 2 < 9 * variance
        falloff = max(2 * along - 1, 1.0) * max(2 * across - 1, 1.0)
        if is_alike and target.level_db - 20 * math.log10(falloff) > plot.level_db:
            return True
    return False
