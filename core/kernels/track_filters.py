"""A track's record, and its Kalman filters.

A track has one filter for each axis. Axis 0 is range, and the others are the direction cosines that
the array measures. Each filter holds a value and its rate. The range filter also holds an offset,
which is the measured Doppler bin less the one that the range rate explains.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from thetamle.core.arrays import Array
from thetamle.core.kernels.jit import kernel, subkernel

AXES = 4
VALUE, RATE, OFFSET = range(3)
SMOOTHING = 0.1  # the weight of one frame in a running mean
FADE_DB = 6.0  # an echo's usual change from frame to frame
IMPURITY_SPREAD = 0.15  # from frame to frame; two equal waves in one cell give 0.5
STRONG_DB = 12.0  # an echo with this power is a target in nearly every frame

PLOT = np.dtype(
    [
        ("place", float, AXES),
        ("variances", float, AXES),
        ("doppler", float),  # in signed bins
        ("level_db", float),  # in the input's own units, so that plots can be compared
        ("power_db", float),  # over the local background
        ("impurity", float),  # the share of its power that is neither noise nor one plane wave
        ("p_value", float),
        ("sector", np.int64),
        ("is_target", bool),  # and not a cue
    ],
    align=True,
)
TRACK = np.dtype(
    [
        ("mean", float, (AXES, 3)),
        ("covariance", float, (AXES, 3, 3)),
        ("bias_m", float, AXES),  # the running mean of its innovations
        ("scatter_m2", float, AXES),  # their variance about that, beyond the plots' own errors
        ("last_place", float, AXES),  # where it was last seen
        ("level_db", float),
        ("power_db", float),
        ("impurity", float),
        ("evidence", float),  # log odds against clutter; once confirmed, since it was last seen
        ("steadiness", float),  # the running share of frames with a target that fitted well
        ("deficit_db", float),  # how much weaker it is than a track that could cause it
        ("ghost_odds", float),
        ("age_s", float),
        ("unseen_s", float),
        ("duplicate_s", float),  # how long it has lain on an older track
        ("standstill_s", float),  # how long it may stand unseen; 0 unless it is taken to stand
        *((key, np.int64) for key in ("id", "ghost_of", "sector", "age_frames", "missed_frames")),
        *((key, bool) for key in ("is_confirmed", "has_target", "has_ended")),
        ("source_id", np.int64),  # the track whose multipath fitted it best in the last frame
        ("is_independent", bool),  # there was a time when no other track could have caused it
        ("is_covered", bool),  # another track's echo may hide its own
        ("is_in_doubt", bool),  # another track's stray echoes may be all that there is of it
    ],
    align=True,
)

_BODY_SHARE = 1 / 8  # of an object's size: the least standard deviation of its echo's place
_MOST_COSINE = 1.15  # noise may take an estimate past 1
_NOTCH_BINS = 1.5  # removing the mean weakens echoes within this many bins of zero Doppler
_SWAY_SHARE = 1 / 20  # of the top speed: the standard deviation of its echo's Doppler


class Model(NamedTuple):
    """The sizes of a stream's cells and of its objects."""

    axes: int
    range_start_m: float
    range_step_m: float
    bins: int
    ambiguities: int  # how many spans of the Doppler axis the array can tell apart
    bins_per_mps: float  # 0 if the Doppler axis has no scale
    cosine_period: float  # after which a row's first direction cosine aliases
    beam_cosine: float  # the width of a beam in that cosine
    object_m: float
    top_speed_mps: float
    top_speed_bins: float
    manoeuvre_s: float  # the time in which a velocity may change by half of the top speed
    is_notched: bool


@subkernel
def wrapped(value: float, period: float) -> float:
    return value - period * math.floor(value / period + 0.5) if period < math.inf else value


@subkernel
def offset_from(track: Any, axis: int, value: float, model: Model) -> float:
    return wrapped(value - track.mean[axis, VALUE], model.cosine_period if axis == 1 else math.inf)


@subkernel
def lever_m(track: Any, model: Model) -> float:
    """The metres in one unit of a direction cosine, which is the range unless that is tiny."""
    return float(max(track.mean[0, VALUE], model.object_m))


@subkernel
def metres_per_unit(track: Any, axis: int, model: Model) -> float:
    return lever_m(track, model) if axis else 1.0


@subkernel
def cross_speed_mps(track: Any, model: Model) -> float:
    """The speed across the line of sight, less what the filter's own error would add."""
    squares = 0.0
    for axis in range(1, model.axes):
        squares += max(track.mean[axis, RATE] ** 2 - track.covariance[axis, RATE, RATE], 0.0)
    return math.sqrt(squares) * lever_m(track, model)


@subkernel
def sway_variance(model: Model) -> float:
    return 1 / 12 + (_SWAY_SHARE * model.top_speed_bins) ** 2


@subkernel
def body_variance(track: Any, axis: int, model: Model) -> float:
    scatter_m2 = max(track.scatter_m2[axis], (_BODY_SHARE * model.object_m) ** 2)
    return float(scatter_m2 / metres_per_unit(track, axis, model) ** 2)


@subkernel
def expected_doppler(track: Any, model: Model) -> tuple[float, float]:
    """The Doppler bin of a track's next echo, unfolded, and its variance."""
    scale, p = model.bins_per_mps, track.covariance[0]
    variance = scale**2 * p[RATE, RATE] + 2 * scale * p[RATE, OFFSET] + p[OFFSET, OFFSET]
    return scale * track.mean[0, RATE] + track.mean[0, OFFSET], variance + sway_variance(model)


@subkernel
def range_gates(tracks: Array, model: Model) -> tuple[Array, Array]:
    """Each track's range, and the farthest from it that `reaches` can hold. These lie together in
    memory, and so rule out most pairs of tracks and plots quickly."""
    ranges_m, reaches_m = np.empty(len(tracks)), np.empty(len(tracks))
    for row in range(len(tracks)):
        variance = tracks[row].covariance[0, VALUE, VALUE] + model.range_step_m**2 / 12
        ranges_m[row] = tracks[row].mean[0, VALUE]
        reaches_m[row] = model.object_m + 2 * math.sqrt(variance)
    return ranges_m, reaches_m


@subkernel
def gap_m(track: Any, place: Array, variances: Array, own_share: float, model: Model) -> float:
    """How far a place is from a track, less two standard errors on each axis.

    The errors are the place's `variances`, and `own_share` of the track's.
    """
    squares = 0.0
    for axis in range(model.axes):
        doubt = 2 * math.sqrt(own_share * track.covariance[axis, VALUE, VALUE] + variances[axis])
        beyond = max(abs(offset_from(track, axis, place[axis], model)) - doubt, 0.0)
        squares += (beyond * metres_per_unit(track, axis, model)) ** 2
        if squares > model.object_m**2:
            break
    return math.sqrt(squares)


@subkernel
def reaches(track: Any, place: Array, variances: Array, model: Model) -> bool:
    """Whether a place may lie on a track's object."""
    return gap_m(track, place, variances, 1.0, model) <= model.object_m


@subkernel
def _correct(
    mean: Array, p: Array, row: tuple[float, float, float], innovation: float, variance: float
) -> None:
    """Kalman's update of one axis, by a measurement of row · mean."""
    a, b, c = row
    gains = (
        p[0, 0] * a + p[0, 1] * b + p[0, 2] * c,
        p[1, 0] * a + p[1, 1] * b + p[1, 2] * c,
        p[2, 0] * a + p[2, 1] * b + p[2, 2] * c,
    )
    total = gains[0] * a + gains[1] * b + gains[2] * c + variance
    total = max(total, abs(innovation) * math.sqrt(total) / 2)  # Huber's rule, against outliers
    for i in range(3):
        mean[i] += gains[i] * innovation / total
        for j in range(3):
            p[i, j] -= gains[i] * gains[j] / total


@subkernel
def correct_place(track: Any, axis: int, innovation: float, variance: float, model: Model) -> None:
    _correct(track.mean[axis], track.covariance[axis], (1.0, 0.0, 0.0), innovation, variance)
    if axis:
        _keep_visible(track.mean[axis], model)


@subkernel
def correct_doppler(track: Any, innovation: float, variance: float, model: Model) -> None:
    if model.bins > 1:
        row, variance = (0.0, model.bins_per_mps, 1.0), variance + sway_variance(model)
        _correct(track.mean[0], track.covariance[0], row, innovation, variance)


@subkernel
def _keep_visible(cosine: Array, model: Model) -> None:
    """A direction that has gone well past endfire was an alias of one on the other side."""
    if abs(cosine[VALUE]) > _MOST_COSINE:
        cosine[VALUE] = wrapped(cosine[VALUE], model.cosine_period)
    if abs(cosine[VALUE]) > _MOST_COSINE:
        cosine[VALUE], cosine[RATE] = math.copysign(_MOST_COSINE, cosine[VALUE]), 0.0


@kernel
def predict(tracks: Array, elapsed_s: float, frames: int, model: Model) -> None:
    """Move each track on along a straight line, which is a curve in range and direction."""
    for track in tracks:
        track.age_s += elapsed_s
        track.unseen_s += elapsed_s
        track.age_frames += frames
        track.missed_frames += frames
        track.steadiness *= 1 - SMOOTHING
        track.has_target = False
        if track.standstill_s:
            continue
        mean, before_m = track.mean, lever_m(track, model)
        along_m = max(before_m + mean[0, RATE] * elapsed_s, model.object_m)
        across_m = cross_speed_mps(track, model) * elapsed_s
        after_m = math.hypot(along_m, across_m)
        mean[0, VALUE] += mean[0, RATE] * elapsed_s + after_m - along_m
        mean[0, RATE] += across_m**2 / (after_m * elapsed_s)
        for axis in range(1, model.axes):
            mean[axis, VALUE] += mean[axis, RATE] * elapsed_s * before_m / after_m
            mean[axis, RATE] *= (before_m / after_m) ** 2  # angular momentum is kept
            _keep_visible(mean[axis], model)
        for axis in range(model.axes):
            top_rate = model.top_speed_mps / metres_per_unit(track, axis, model)
            _diffuse(track.covariance[axis], (top_rate / 2) ** 2 / model.manoeuvre_s, elapsed_s)
        # An echo wanders over its object, which no Doppler shows.
        wander_m2 = (model.object_m / 4) ** 2 * elapsed_s / model.manoeuvre_s
        track.covariance[0, VALUE, VALUE] += wander_m2
        if not model.bins_per_mps:
            diffusion = (model.top_speed_bins / 2) ** 2 / model.manoeuvre_s
            track.covariance[0, OFFSET, OFFSET] += diffusion * elapsed_s


@subkernel
def _diffuse(p: Array, diffusion: float, elapsed_s: float) -> None:
    """The covariance's prediction under white acceleration."""
    for n in range(3):
        p[VALUE, n] += elapsed_s * p[RATE, n]
    for n in range(3):
        p[n, VALUE] += elapsed_s * p[n, RATE]
    p[VALUE, VALUE] += diffusion * elapsed_s**3 / 3
    p[VALUE, RATE] += diffusion * elapsed_s**2 / 2
    p[RATE, VALUE] = p[VALUE, RATE]
    p[RATE, RATE] += diffusion * elapsed_s


@subkernel
def resolve_fold(track: Any, model: Model) -> None:
    """Tie Doppler to the range rate once that shows the fold, and untie it if they disagree."""
    mean, p = track.mean[0], track.covariance[0]
    is_loose = 1e-6 < p[OFFSET, OFFSET] < (model.bins / 6) ** 2
    if abs(track.bias_m[0]) > model.object_m / 4:
        untie(track, model)
    elif model.bins_per_mps and is_loose and track.age_frames >= 2:
        innovation = -wrapped(mean[OFFSET], float(model.bins))
        if innovation**2 < 4 * p[OFFSET, OFFSET]:
            _correct(mean, p, (0.0, 0.0, 1.0), innovation, 0.0)


@subkernel
def untie(track: Any, model: Model) -> None:
    """Let the range rate take any value, with an offset that keeps the Doppler bin as it is."""
    variance, scale, p = (model.top_speed_mps / 2) ** 2, model.bins_per_mps, track.covariance[0]
    p[RATE, RATE] += variance
    p[OFFSET, OFFSET] += variance * scale**2
    p[RATE, OFFSET] = p[OFFSET, RATE] = p[RATE, OFFSET] - variance * scale
    track.bias_m[0] = 0.0


@subkernel
def is_in_notch(doppler: float, model: Model) -> bool:
    return model.is_notched and abs(wrapped(doppler, float(model.bins))) < _NOTCH_BINS


@subkernel
def is_hidden(track: Any, model: Model) -> bool:
    """Whether the notch weakens a known object's echo."""
    return bool(track.id and is_in_notch(expected_doppler(track, model)[0], model))


@subkernel
def note_power(track: Any, level_db: float, power_db: float, model: Model) -> None:
    """An object that the notch weakens has not become smaller, so it keeps the power it had."""
    if level_db < track.level_db and is_hidden(track, model):
        return
    weight = max(2 * SMOOTHING, 1 / (1 + track.age_frames))
    track.level_db += weight * (level_db - track.level_db)
    track.power_db += weight * (power_db - track.power_db)


@subkernel
def note_seen(track: Any) -> None:
    track.unseen_s, track.standstill_s, track.missed_frames = 0.0, 0.0, 0
    for axis in range(AXES):
        track.last_place[axis] = track.mean[axis, VALUE]
    if track.is_confirmed:
        track.evidence = 0.0
