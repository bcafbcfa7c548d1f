"""Multipath: the ghosts that move as a stronger track's image must, and its stray echoes."""

import math
from typing import Any

import numpy as np

from thetamle.core.arrays import Array
from thetamle.core.kernels.jit import kernel, subkernel
from thetamle.core.kernels.track_filters import (
    FADE_DB,
    IMPURITY_SPREAD,
    RATE,
    STRONG_DB,
    VALUE,
    Model,
    cross_speed_mps,
    lever_m,
)

_BOUNCE_DB = 4.0  # the least that a bounce loses, beyond the spreading over its longer path
_SPURIOUS_DB = 20.0  # a real radar makes some artefacts that are this much weaker than their cause
_FARTHEST_DB = 12.0  # multipath lies within four times the range of its source
_SURE_ODDS, _MOST_ODDS = 1.0, 4.0
_MOST_STEADINESS = 0.8
_CALM_SHARE = 0.2  # of a filter's variance in cross speed; the rest allows for manoeuvres
_CHANCE_COSINE = 0.7  # the spread of the directions of two unrelated objects


@kernel
def name_tracks(
    tracks: Array, elapsed_s: float, has_strays: bool, last_id: int, model: Model
) -> int:
    """Mark the ghosts, and number each confirmed track once it is clear what it is.

    Returns the last number that has been given.
    """
    motions, ranges_db = np.empty((len(tracks), 2, 3)), np.empty(len(tracks))
    source_levels_db, image = np.empty(len(tracks)), np.empty((2, 3))
    for row in range(len(tracks)):
        track = tracks[row]
        _set_motion(track, model, motions[row])
        ranges_db[row] = 20 * math.log10(lever_m(track, model))
        is_plain = (track.is_confirmed or track.has_target) and track.power_db > STRONG_DB / 2
        source_levels_db[row] = track.level_db if is_plain else -math.inf
    for row in range(len(tracks)):
        track, best, source_id, is_spurious = tracks[row], -_MOST_ODDS, 0, False
        track.deficit_db *= 1 - min(elapsed_s / model.manoeuvre_s, 1.0)
        for other in range(len(tracks)):
            weaker_db = source_levels_db[other] - track.level_db
            farther_db = ranges_db[row] - ranges_db[other]
            if farther_db > 0 and _is_mixed(track, tracks[other]):  # two paths add their powers
                weaker_db += FADE_DB
            elif track.is_covered and 0 < track.ghost_of == tracks[other].id:
                weaker_db += FADE_DB / 2  # close to the wall, they add in one beam too
            # What is nearer than a source is not its multipath, and so gets more credit.
            deficit_db = weaker_db - (farther_db if farther_db > 0 else FADE_DB)
            if weaker_db < FADE_DB or (farther_db > _FARTHEST_DB and deficit_db < _SPURIOUS_DB):
                continue
            track.deficit_db = max(track.deficit_db, deficit_db)
            is_spurious |= deficit_db > _SPURIOUS_DB
            source = tracks[other]
            is_real = source.id > 0 and not source.ghost_of
            # An object that has moved by itself may lose as much as the radar equation says.
            least_db = _BOUNCE_DB + (farther_db if track.is_independent else 0.0)
            if is_real and track.is_confirmed and farther_db > 0 and deficit_db > least_db:
                is_faint = deficit_db > 3 * _BOUNCE_DB
                fit = _fit(source, track, motions[other], motions[row], image, is_faint, model)
                fit -= 0.0 if track.source_id in (0, source.id) else _SURE_ODDS
                if fit > best:
                    best, source_id = fit, source.id
        track.source_id = source_id
        track.is_in_doubt = track.deficit_db > FADE_DB and (has_strays or is_spurious)
        if track.ghost_of and not source_id:
            track.has_ended |= not _has_id(tracks, track.ghost_of)
        if track.is_confirmed and not (track.missed_frames or track.has_ended):
            is_clear = _judge(track, best, source_id, elapsed_s, model)
            if is_clear and not track.id:
                last_id = track.id = last_id + 1
    return last_id


@subkernel
def _is_mixed(track: Any, source: Any) -> bool:
    """Out by a wall and straight back is as long as the reverse. Their sum is no plane wave."""
    return bool(track.impurity - source.impurity > IMPURITY_SPREAD)


@subkernel
def _has_id(tracks: Array, wanted: int) -> bool:
    for track in tracks:  # noqa: SIM110  numba cannot compile a generator here
        if track.id == wanted:
            return True
    return False


@subkernel
def _judge(track: Any, fit: float, source_id: int, elapsed_s: float, model: Model) -> bool:
    """Weigh one more frame's fit to a source. Returns whether it is clear what the track is."""
    independent_share = min(4 * elapsed_s / model.manoeuvre_s, 1.0)
    if track.is_in_doubt and source_id:  # where strays abound, a faint echo is likelier a ghost
        fit += min(track.deficit_db / FADE_DB - 1, 2.0)
    odds = min(max(track.ghost_odds + independent_share * fit, -_MOST_ODDS), _MOST_ODDS)
    track.ghost_odds = odds
    is_steady = track.steadiness > min(track.deficit_db / _SPURIOUS_DB, _MOST_STEADINESS)
    if odds > _SURE_ODDS and fit > 0:
        track.ghost_of = source_id
    elif odds < -_SURE_ODDS and (is_steady or not track.is_in_doubt):
        track.ghost_of = 0
    track.is_independent |= odds == -_MOST_ODDS and track.deficit_db < _BOUNCE_DB
    if track.ghost_of or track.deficit_db < _BOUNCE_DB:
        return True
    if is_steady:
        patience = 0 if odds < -_SURE_ODDS else 0.5 if odds <= 0 else 2  # in manoeuvre times
        return bool(track.age_s > patience * model.manoeuvre_s)
    return not track.is_in_doubt and track.age_s > model.manoeuvre_s


@subkernel
def _set_motion(track: Any, model: Model, motion: Array) -> None:
    """Set the direction and the velocity, (2, 3), in the array's own axes."""
    toward, velocity = motion[0], motion[1]
    for n in range(3):
        toward[n], velocity[n] = track.mean[n + 1, VALUE], track.mean[n + 1, RATE]
    if model.axes < 4:  # near endfire the rate of the missing cosine is mostly noise
        toward[2] = math.sqrt(max(1 - _dot(toward, toward), 0.1))
        velocity[2] = -_dot(toward, velocity) / toward[2]
    for n in range(3):
        velocity[n] = track.mean[0, VALUE] * velocity[n] + track.mean[0, RATE] * toward[n]


@subkernel
def _dot(first: Array, second: Array) -> float:
    return float(first[0] * second[0] + first[1] * second[1] + first[2] * second[2])


@subkernel
def _odds(squared_offset: float, variance: float, chance_spread: float) -> float:
    """The log odds that a value is the predicted one, against a chance value of this spread."""
    wider = variance + chance_spread**2
    return (math.log(wider / variance) - squared_offset * (1 / variance - 1 / wider)) / 2


@subkernel
def _fit(
    source: Any, track: Any, its: Array, ours: Array, image: Array, is_faint: bool, model: Model
) -> float:
    """The log odds that a track is a source's ghost, by the path that fits it best."""
    source_m, source_mps = lever_m(source, model), source.mean[0, RATE]
    range_m, rate_mps = lever_m(track, model), track.mean[0, RATE]
    speed_mps = math.sqrt(_dot(its[1], its[1]))
    radial = source.covariance[0, RATE, RATE] + track.covariance[0, RATE, RATE]
    across = _CALM_SHARE * source.covariance[1, RATE, RATE] * source_m**2
    cosine = _dot(its[0], ours[0])

    # Between the source and the radar, twice or more: a multiple of its range and of its speed.
    apart = _dot(its[0], its[0]) + _dot(ours[0], ours[0]) - 2 * cosine
    in_line = _odds(apart, (model.object_m / source_m / 4) ** 2 + 1e-3, _CHANCE_COSINE)
    trips = max(math.floor(range_m / source_m + 0.4), 2)
    best = in_line + _odds((rate_mps - trips * source_mps) ** 2, trips**2 * radial, 2 * speed_mps)
    best += _odds((range_m - trips * source_m) ** 2, (trips * model.object_m / 2) ** 2, range_m)

    # Out by a wall and straight back: from the source's direction, at about its speed. An object
    # that follows the source would look the same, so this ghost must be faint.
    if is_faint:
        follows = _odds((rate_mps - source_mps) ** 2, radial + speed_mps**2 / 9, speed_mps)
        best = max(best, in_line + follows)

    # Both such paths in one cell: the direction means nothing, but half the rate is the source's.
    if _is_mixed(track, source):
        beyond_mps = max(abs(rate_mps - source_mps / 2) - speed_mps / 2, 0.0)
        best = max(best, _SURE_ODDS + _odds(beyond_mps**2, radial + across, speed_mps))

    # By a wall both ways, on the way back alone, or both of those where the array cannot part them.
    for legs, turns in ((1.0, 1.0), (2.0, 1.0), (2.0, 2.0)):
        if turns > 1 and apart > model.beam_cosine**2:
            continue
        image_m = source_m + legs * (range_m - source_m)
        image_mps = source_mps + legs * (rate_mps - source_mps)
        for n in range(3):
            image[0, n] = its[0, n] + turns * (ours[0, n] - its[0, n])
        length = math.sqrt(_dot(image[0], image[0]))
        for n in range(3):
            its_turning = (its[1, n] - source_mps * its[0, n]) / source_m
            our_turning = (ours[1, n] - rate_mps * ours[0, n]) / range_m
            image[0, n] /= length
            image[1, n] = image_m * (its_turning + turns * (our_turning - its_turning))
        our_across = _CALM_SHARE * track.covariance[1, RATE, RATE] * (turns * image_m) ** 2
        along, sideways = _mirror_misfits(its, source_m, image, image_m, image_mps, model)
        fit = _odds(along, legs**2 * radial + across / 2, speed_mps)
        best = max(best, fit + _odds(sideways, across + our_across, speed_mps))
    # Most things are still, so that is far likelier by chance than any other velocity.
    our_speed_mps = math.hypot(rate_mps, cross_speed_mps(track, model))
    is_still = not model.is_notched and our_speed_mps < speed_mps / 10
    return best - 2 * _SURE_ODDS if is_still else best


@subkernel
def _mirror_misfits(
    its: Array, source_m: float, image: Array, image_m: float, image_mps: float, model: Model
) -> tuple[float, float]:
    """An image's velocity is its source's, mirrored in the plane between them.

    image: its direction, and its velocity across that. Returns the squared errors along and across.
    """
    squared_gap = image_m**2 + source_m**2 - 2 * image_m * source_m * _dot(its[0], image[0])
    closing = image_m * _dot(its[1], image[0]) - source_m * _dot(its[1], its[0])
    turn = 2 * closing / max(squared_gap, (model.object_m / 4) ** 2)
    along = squares = 0.0
    for n in range(3):
        mirrored = its[1, n] - turn * (image_m * image[0, n] - source_m * its[0, n])
        error = image[1, n] + image_mps * image[0, n] - mirrored
        along += error * image[0, n]
        squares += error**2
    return along**2, max(squares - along**2, 0.0)
