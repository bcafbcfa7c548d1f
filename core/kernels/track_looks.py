"""Evidence from far under the threshold: a track looks at the cells where it should be.

The direction of a whitened cell of clutter is uniform, and independent of all cells' powers. So the
likelihood ratio of a plane wave from the track's direction has a mean of 1 in clutter, whatever its
texture and however long its spikes last. Powers may then choose which cells to look at.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from thetamle.core.arrays import Array
from thetamle.core.kernels.jit import kernel, subkernel
from thetamle.core.kernels.track_filters import (
    STRONG_DB,
    VALUE,
    Model,
    correct_doppler,
    correct_place,
    expected_doppler,
    note_power,
    note_seen,
)
from thetamle.core.kernels.vectors import (
    add_multiple,
    inner,
    multiply_into,
    whiten_into,
    whiten_to_unit,
)

WEAKEST_SNR = 4.0  # after beamforming; a much weaker echo takes hundreds of frames to confirm

_SEEN_EVIDENCE = 4.5  # clutter gives this much in under one frame of a hundred
_REACH_SIGMAS, _MOST_REACH = 2.5, 12.0
_POWER_EXPONENT = 3.5  # in noise, the weakest echo's likelihood grows as this power of its cell's
_MISMATCH = 0.03  # the share of a real echo's power that no steering vector explains
_FADE_CHANCE, _STRONG_FADE_CHANCE = 0.1, 0.95  # that a track without a target has no echo at all
_LEAST_LOG_WEIGHT = -3.0  # relative to the likeliest cell's
_PLACE = np.dtype([("doppler", np.int64), ("cell", np.int64), ("weight", float)])
_MOST_PLACES = int(2 * _MOST_REACH + 2) ** 2
_PLANE, _WHITE, _CUT, _DIFFERENCE, _SLOPES = range(5)  # the rows of the scratch array of vectors


class WhitenedFrame(NamedTuple):
    cube: Array  # (Doppler bins, range cells, N)
    whiteners: Array  # (groups, N, N)
    odds_factors: Array  # (groups,): these turn Λ/(1 − Λ) into that of a known covariance
    groups: Array  # (Doppler bins, range cells)
    log_ratios: Array  # (Doppler bins, range cells): whitened power, about N in the background
    detected: Array  # (Doppler bins, range cells)
    first_cell: int
    live_channels: int
    spikiness: float  # 1 in Gaussian noise
    renewal: float  # the share of a frame's speckle that counts as new


class Steering(NamedTuple):
    phases: Array  # (channels, 3): each channel's phase for a unit of each direction cosine
    ambiguity_phases: Array  # (channels,)
    spreads: Array  # (3,): the variance of each column of `phases`
    mixing: Array  # (N, channels): from a wave on the channels to the frame's snapshots


@kernel
def look(tracks: Array, frame: WhitenedFrame, steering: Steering, model: Model) -> None:
    """Add this frame's evidence to each track that has no target, and move it toward its echo."""
    places = np.empty(_MOST_PLACES, _PLACE)
    vectors = np.empty((_SLOPES + 3, frame.cube.shape[2]), np.complex128)
    waves = np.empty((2, len(steering.phases)), np.complex128)
    for track in tracks:
        if track.has_target or track.is_covered or track.is_in_doubt:
            continue
        gate = places[: _fill_gate(track, frame, model, places)]
        if not len(gate):
            continue
        _steer(track, steering, model, waves, vectors)
        is_strong = track.is_confirmed and track.power_db > STRONG_DB
        fade = _STRONG_FADE_CHANCE if is_strong else _FADE_CHANCE
        present = (1 - fade) * _weigh(track, frame, steering, model, gate, vectors)
        track.evidence += frame.renewal * math.log(fade + present)
        if present > fade and not track.standstill_s:
            _follow(track, frame, model, gate, vectors, present / (present + fade))
        if track.is_confirmed:  # Page's test
            track.evidence = max(track.evidence, 0.0)
            if track.evidence > _SEEN_EVIDENCE:
                note_seen(track)


@subkernel
def _fill_gate(track: Any, frame: WhitenedFrame, model: Model, places: Array) -> int:
    """List the likely places of a track's echo, with weights that sum to 1. Returns their count."""
    cell = (track.mean[0, VALUE] - model.range_start_m) / model.range_step_m - frame.first_cell
    cell_variance = track.covariance[0, VALUE, VALUE] / model.range_step_m**2 + 1 / 12
    doppler, doppler_variance = expected_doppler(track, model)
    along = min(_REACH_SIGMAS * math.sqrt(cell_variance), _MOST_REACH)
    across = min(_REACH_SIGMAS * math.sqrt(doppler_variance), _MOST_REACH, (model.bins - 1) / 2)
    first, last = max(round(cell - along), 0), min(round(cell + along), frame.cube.shape[1] - 1)
    exponent, likeliest, count = _POWER_EXPONENT / frame.spikiness**2, -math.inf, 0
    marginal = math.log(frame.live_channels * 10 ** (STRONG_DB / 20))
    for signed in range(round(doppler - across), round(doppler + across) + 1):
        row, row_misfit = signed % model.bins, (signed - doppler) ** 2 / doppler_variance
        for column in range(first, last + 1):
            misfit = row_misfit + (column - cell) ** 2 / cell_variance
            log_weight = exponent * frame.log_ratios[row, column] - misfit / 2
            # A detection that the track was not given belongs to another object, unless both are
            # so weak that their directions are in doubt.
            is_marginal = not track.is_confirmed and frame.log_ratios[row, column] < marginal
            is_free = is_marginal or not frame.detected[row, column]
            if is_free and likeliest + _LEAST_LOG_WEIGHT < log_weight < math.inf:
                place = places[count]
                place.doppler, place.cell, place.weight = signed, column, log_weight
                likeliest, count = max(likeliest, log_weight), count + 1
    kept, total = 0, 0.0
    for place in places[:count]:
        if place.weight > likeliest + _LEAST_LOG_WEIGHT:
            place.weight = math.exp(place.weight - likeliest)
            places[kept], total, kept = place, total + place.weight, kept + 1
    for place in places[:kept]:
        place.weight /= total
    return kept


@subkernel
def _steer(track: Any, steering: Steering, model: Model, waves: Array, vectors: Array) -> None:
    """Set the track's steering vector, and its slope along each direction cosine."""
    plane, slope = waves[0], waves[1]
    ambiguity = math.floor((expected_doppler(track, model)[0] + 0.5) / model.bins + 0.5)
    for n in range(len(plane)):
        phase = ambiguity * steering.ambiguity_phases[n]
        for axis in range(1, model.axes):
            phase += steering.phases[n, axis - 1] * track.mean[axis, VALUE]
        plane[n] = complex(math.cos(phase), math.sin(phase))
    multiply_into(steering.mixing, plane, vectors[_PLANE])
    for axis in range(model.axes - 1):
        for n in range(len(plane)):
            slope[n] = 1j * steering.phases[n, axis] * plane[n]
        multiply_into(steering.mixing, slope, vectors[_SLOPES + axis])


@subkernel
def _weigh(
    track: Any, frame: WhitenedFrame, steering: Steering, model: Model, gate: Array, vectors: Array
) -> float:
    """Multiply each place's weight by its likelihood ratio, and return their sum.

    For a fluctuating echo of SNR s in clutter of unknown power, the ratio is
    (1 − Λ·s / (1 + s))^(−N) / (1 + s).
    """
    plane, white, cut = vectors[_PLANE], vectors[_WHITE], vectors[_CUT]
    loss, group, gain, total = _MISMATCH, -1, 1.0, 0.0
    for axis in range(1, model.axes):
        loss += steering.spreads[axis - 1] * track.covariance[axis, VALUE, VALUE]
    for place in gate:
        at = place.doppler % model.bins, place.cell
        if frame.groups[at] != group:
            group = frame.groups[at]
            gain = whiten_into(frame.whiteners[group], plane, white)
        whiten_to_unit(frame.whiteners[group], frame.cube[at], cut)
        product = inner(white, cut)
        statistic = (product.real**2 + product.imag**2) / gain
        scaled = statistic * frame.odds_factors[group]
        statistic = scaled / (scaled + 1 - statistic)
        excess = (math.exp(frame.log_ratios[at]) - frame.live_channels) / frame.spikiness**2
        snr = 1 / (1 / max(excess, WEAKEST_SNR) + loss)
        ratio = (1 - statistic * snr / (1 + snr)) ** -frame.live_channels / (1 + snr)
        place.weight *= ratio if ratio < math.inf else 0.0
        total += place.weight
    return total


@subkernel
def _follow(
    track: Any, frame: WhitenedFrame, model: Model, gate: Array, vectors: Array, trust: float
) -> None:
    """Update a track by its gate's posterior. `trust` is the chance that its echo is there."""
    best, total = gate[0], 0.0
    doppler = cell = doppler_squares = cell_squares = 0.0
    for place in gate:
        best = place if place.weight > best.weight else best
        total += place.weight
    for place in gate:
        weight = place.weight / total
        doppler += weight * place.doppler
        cell += weight * place.cell
        doppler_squares += weight * place.doppler**2
        cell_squares += weight * place.cell**2
    innovation = doppler - expected_doppler(track, model)[0]
    correct_doppler(track, innovation, (doppler_squares - doppler**2) / trust, model)
    range_m = model.range_start_m + (cell + frame.first_cell) * model.range_step_m
    variance = (cell_squares - cell**2 + 1 / 12) * model.range_step_m**2
    correct_place(track, 0, range_m - track.mean[0, VALUE], variance / trust, model)

    at = best.doppler % model.bins, best.cell
    snapshot, whitener, power = frame.cube[at], frame.whiteners[frame.groups[at]], 0.0
    _monopulse(track, snapshot, whitener, vectors, trust * best.weight / total, model)
    for value in snapshot:
        power += np.float64(value.real) ** 2 + np.float64(value.imag) ** 2
    over_background = math.exp(frame.log_ratios[at]) / frame.live_channels
    note_power(track, 10 * math.log10(power), 10 * math.log10(over_background), model)


@subkernel
def _monopulse(
    track: Any, snapshot: Array, whitener: Array, vectors: Array, trust: float, model: Model
) -> None:
    """Correct the direction by the ratio of an adaptive difference beam to the sum beam."""
    plane, white, cut = vectors[_PLANE], vectors[_WHITE], vectors[_CUT]
    difference = vectors[_DIFFERENCE]
    gain = whiten_into(whitener, plane, white)
    whiten_to_unit(whitener, snapshot, cut)
    amplitude = inner(white, cut) / gain
    power = amplitude.real**2 + amplitude.imag**2
    noise = max(1 - power * gain, _MISMATCH) / (len(plane) - 1)
    for axis in range(1, model.axes):
        whiten_into(whitener, vectors[_SLOPES + axis - 1], difference)
        add_multiple(difference, -inner(white, difference) / gain, white)
        curvature = power * inner(difference, difference).real
        if curvature > 0:
            offset = (amplitude.conjugate() * inner(difference, cut)).real / curvature
            correct_place(track, axis, offset, noise / (2 * curvature * trust), model)
