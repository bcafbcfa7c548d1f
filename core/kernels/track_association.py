"""Which targets belong to which track, and what the tracks learn from them."""

import math
from typing import Any

from thetamle.core.arrays import Array
from thetamle.core.kernels.jit import kernel, subkernel
from thetamle.core.kernels.track_filters import (
    FADE_DB,
    IMPURITY_SPREAD,
    SMOOTHING,
    VALUE,
    Model,
    body_variance,
    correct_doppler,
    correct_place,
    expected_doppler,
    gap_m,
    is_hidden,
    is_in_notch,
    metres_per_unit,
    note_power,
    note_seen,
    offset_from,
    range_gates,
    reaches,
    resolve_fold,
    wrapped,
)

MISS_COST = 30.0  # more than any plot in a track's gate costs

_GOOD_FIT = 4.0  # a track's own plot nearly always costs less
_LEAST_CHANCE = 1e-6  # no law holds further into a real tail


@subkernel
def _student(offset: float, variance: float) -> float:
    """The negative log likelihood under Student's law, whose tails allow for limbs and turns."""
    return 2 * math.log1p(offset**2 / (3 * variance))


@subkernel
def _misfit(track: Any, plot: Any, model: Model) -> float:
    doppler, variance = expected_doppler(track, model)
    misfit = _student(wrapped(plot.doppler - doppler, float(model.bins)), variance) / 2
    misfit += max(plot.impurity - track.impurity, 0.0) ** 2 / (2 * IMPURITY_SPREAD**2)
    for axis in range(model.axes):
        least = plot.variances[axis] + body_variance(track, axis, model)
        variance = track.covariance[axis, VALUE, VALUE] + least
        misfit += _student(offset_from(track, axis, plot.place[axis], model), variance)
        misfit += math.log(variance / least) / 2
    return misfit


@subkernel
def _may_own(track: Any, plot: Any, model: Model) -> bool:
    """A ghost must not take over an object that passes it, and a passing ghost or limb must not
    lead away an object that the notch hides."""
    stronger_db = plot.level_db - track.level_db
    if track.ghost_of or (track.is_in_doubt and not track.id):
        return bool(stronger_db < 2 * FADE_DB)
    if not is_hidden(track, model):
        return True
    if plot.impurity - track.impurity > 1.5 * IMPURITY_SPREAD:
        return False
    is_near = gap_m(track, plot.place, plot.variances, 0.0, model) < model.object_m
    is_body = stronger_db > -2 * FADE_DB or is_in_notch(plot.doppler, model)
    return bool(stronger_db > -FADE_DB or (is_near and is_body))


@kernel
def price(tracks: Array, plots: Array, model: Model, costs: Array) -> None:
    """Lower the `costs`, (plots, tracks), from `MISS_COST` wherever a track may take a plot.

    It may not take one that clearly fits another track better. Confirmed tracks come first, and
    leave nothing in their gates to tentative ones.
    """
    ranges_m, reaches_m = range_gates(tracks, model)
    for row in range(len(plots)):
        plot, least, is_taken = plots[row], MISS_COST, False
        range_m = plot.place[0]
        for column in range(len(tracks)):
            if abs(range_m - ranges_m[column]) > reaches_m[column]:
                continue
            track = tracks[column]
            if is_taken and not track.is_confirmed:
                break
            if _may_own(track, plot, model) and reaches(track, plot.place, plot.variances, model):
                costs[row, column] = cost = min(_misfit(track, plot, model), MISS_COST / 2)
                least = min(least, cost + max(plot.level_db - track.level_db, 0.0) / FADE_DB)
                is_taken |= track.is_confirmed and track.missed_frames <= 2
        for column in range(len(tracks)):
            if costs[row, column] == MISS_COST:
                continue
            stronger = (plot.level_db - tracks[column].level_db) / FADE_DB
            lead = _GOOD_FIT if tracks[column].steadiness > 0.5 else 1.0
            if costs[row, column] + max(stronger, 0.0) > least + lead:
                costs[row, column] = MISS_COST
            else:  # a body's echo is stronger than a limb's
                costs[row, column] += min(max(-stronger, -1.0), MISS_COST / 3)


@kernel
def absorb(tracks: Array, plots: Array, parts: Array, cells: int, model: Model) -> None:
    """Update tracks by their plots. parts: (rows, 2), each a track and a plot, sorted by track.

    A track's first plot is the one that it was assigned. The others are more parts of its object.
    """
    start = 0
    for end in range(1, len(parts) + 1):
        if end < len(parts) and parts[end, 0] == parts[start, 0]:
            continue
        track, assigned = tracks[parts[start, 0]], plots[parts[start, 1]]
        misfit = _misfit(track, assigned, model)
        # This e-value holds even if all of a frame's false alarms fall in one cell.
        chance = min(max(assigned.p_value * cells, _LEAST_CHANCE), 1.0)
        track.evidence += math.log(0.5 / math.sqrt(chance)) - misfit
        track.steadiness += SMOOTHING if misfit < _GOOD_FIT else 0.0
        track.has_target, track.sector = True, assigned.sector
        _update(track, plots, parts[start:end, 1], model)
        resolve_fold(track, model)
        note_power(track, assigned.level_db, assigned.power_db, model)
        track.impurity += SMOOTHING * (assigned.impurity - track.impurity)
        note_seen(track)
        start = end


@subkernel
def _update(track: Any, plots: Array, rows: Array, model: Model) -> None:
    """Update a track by the centroid of its plots, weighted by their power and by their fit."""
    for axis in range(model.axes, -1, -1):  # Doppler comes first, as one more axis
        total = offset = squares = own = 0.0
        for row in rows:
            plot = plots[row]
            decibels = plot.level_db - plots[rows[0]].level_db
            weight = 1.0
            if len(rows) > 1:
                weight = 10 ** (decibels / 10) * math.exp(-_misfit(track, plot, model) / 2)
            if axis == model.axes:
                apart = wrapped(plot.doppler - expected_doppler(track, model)[0], float(model.bins))
            else:
                apart = offset_from(track, axis, plot.place[axis], model)
                own += weight * plot.variances[axis]
            total += weight
            offset += weight * apart
            squares += weight * apart**2
        offset, own = offset / total, own / total
        spread = squares / total - offset**2
        if axis == model.axes:
            correct_doppler(track, offset, spread, model)
            continue
        variance = own + spread + body_variance(track, axis, model)
        _learn_scatter(track, axis, offset, own, model)
        correct_place(track, axis, offset, variance, model)


@subkernel
def _learn_scatter(track: Any, axis: int, innovation: float, variance: float, model: Model) -> None:
    scale = metres_per_unit(track, axis, model)
    surprise_m = innovation * scale - track.bias_m[axis]
    expected_m2 = (track.covariance[axis, VALUE, VALUE] + variance) * scale**2
    scatter_m2 = min(surprise_m**2 - expected_m2, model.object_m**2 / 2)
    track.bias_m[axis] += 2 * SMOOTHING * surprise_m
    track.scatter_m2[axis] += SMOOTHING * (scatter_m2 - track.scatter_m2[axis])
