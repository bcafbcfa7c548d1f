"""Detections' echoes in a frame, seen through matched filters that reject other directions.

cube: complex (Doppler bins, range cells, N). Every other array has an entry for each detection.
"""

import math

import numpy as np

from thetamle.core.arrays import Array
from thetamle.core.constants import JOINT
from thetamle.core.kernels.jit import kernel, subkernel
from thetamle.core.kernels.vectors import coherence, whiten_into, whiten_to_unit

_MOVES = (0, -1), (0, 1), (-1, 0), (1, 0)  # steps in Doppler bins and in range cells
_SAME_ECHO, _SIDELOBE_REACH = JOINT.same_echo, JOINT.sidelobe_reach_cells
_RIDGE_AMPLITUDE, _VALLEY_AMPLITUDE = JOINT.ridge_amplitude, JOINT.valley_amplitude
_MAIN_LOBE_CELLS = JOINT.cfar_guard_cells  # to each side
_VALLEY_CELLS = 2 * _MAIN_LOBE_CELLS + 1  # wider than a null between sidelobes
_FIRST_SIDELOBE = 4.0  # an unweighted transform's is 4.6 times weaker than its peak


@kernel
def match_filters(whiteners: Array, steering: Array, filters: Array, gains: Array) -> None:
    """Set `gains` to pᴴM⁻¹p, and `filters` to pᴴM⁻¹ / (pᴴM⁻¹p), which gives an echo's amplitude."""
    white = np.empty(steering.shape[1], np.complex128)
    for hit in range(len(steering)):
        gains[hit] = whiten_into(whiteners[hit], steering[hit], white)
        for j in range(len(white)):
            total = 0j
            for i in range(j, len(white)):
                total += white[i].conjugate() * whiteners[hit, i, j]
            filters[hit, j] = total * (1 / gains[hit])


@subkernel
def _beam(cube: Array, weights: Array, doppler: int, cell: int) -> float:
    """A filter's output amplitude, or NaN for a bad or absent cell. The Doppler axis wraps."""
    if not 0 <= cell < cube.shape[1]:
        return np.nan
    total, snapshot = 0j, cube[doppler % len(cube), cell]
    for n in range(len(weights)):
        total += weights[n] * snapshot[n]
    return abs(total) if np.isfinite(total) else np.nan


@subkernel
def _vertex(before: float, middle: float, after: float) -> float:
    """Where the parabola through three amplitudes peaks, from −0.5 to 0.5; 0 if one is unknown."""
    before, after = np.minimum(before / middle, 1.0), np.minimum(after / middle, 1.0)
    offset = (after - before) / (2 * (2 - before - after))
    return 0.0 if np.isnan(offset) else offset


@kernel
def place_peaks(cube: Array, filters: Array, bins: Array, cells: Array, peaks: Array) -> None:
    """Set `peaks`, (3, detections), to the amplitude and the peak's range and Doppler offsets."""
    for hit in range(len(filters)):
        weights, doppler, cell = filters[hit], bins[hit], cells[hit]
        peaks[0, hit] = middle = _beam(cube, weights, doppler, cell)
        for axis in range(2):
            across, along = axis, 1 - axis
            before = _beam(cube, weights, doppler - across, cell - along)
            after = _beam(cube, weights, doppler + across, cell + along)
            peaks[1 + axis, hit] = _vertex(before, middle, after)


@subkernel
def _beam_along(
    cube: Array, weights: Array, place: tuple[int, int], move: tuple[int, int], step: int
) -> float:
    """The output `step` cells away. Both axes wrap, as an FFT's sidelobes do."""
    cell = (place[1] + move[1] * step) % cube.shape[1]
    return _beam(cube, weights, place[0] + move[0] * step, cell)


@subkernel
def _mirrored(
    cube: Array, weights: Array, place: tuple[int, int], move: tuple[int, int], step: int
) -> float:
    """The amplitude at the mirror image of `place` about the peak whose flank is at `step`.
    It is infinite if the range axis ends first, since the axis may have been cropped."""
    before = _beam_along(cube, weights, place, move, step - 1)
    middle = _beam_along(cube, weights, place, move, step)
    after = _beam_along(cube, weights, place, move, step + 1)
    while after > middle:
        step += 1
        before, middle, after = middle, after, _beam_along(cube, weights, place, move, step + 1)
    nearer = math.floor(2 * (step + _vertex(before, middle, after)))
    if not 0 <= place[1] + move[1] * (nearer + 1) < cube.shape[1]:
        return np.inf
    inner = _beam_along(cube, weights, place, move, nearer)
    return max(inner, _beam_along(cube, weights, place, move, nearer + 1))


@subkernel
def _is_sidelobe(
    cube: Array,
    whitener: Array,
    weights: Array,
    place: tuple[int, int],
    echo_share: float,
    has_taps: bool,
) -> bool:
    """Whether a ridge leads, along range or Doppler, to a stronger echo from the same direction.

    That echo must be so strong that an unweighted transform could give this cell as its sidelobe.
    At d cells from a peak, sidelobes are about 2d − 1 times weaker, and lie on both sides.
    `echo_share` is the part of the cell's power that is not background. Taps tell a Doppler
    sidelobe by themselves, and in another bin their filter would see clutter that it does not null.
    """
    (doppler, cell), (bins, ranges, channels) = place, cube.shape
    amplitude, vectors = _beam(cube, weights, doppler, cell), np.empty((2, channels), np.complex128)
    whiten_to_unit(whitener, cube[doppler, cell], vectors[0])
    for move in _MOVES:
        across, along = move
        if across and has_taps:
            continue
        size, is_ridge, low_cells = bins if across else ranges, False, 0
        for step in range(1, min(_SIDELOBE_REACH, size // 2) + 1):
            output = _beam_along(cube, weights, place, move, step)
            if _MAIN_LOBE_CELLS <= step <= _MAIN_LOBE_CELLS + 1:
                is_ridge |= output > _RIDGE_AMPLITUDE * amplitude
            low_cells = 0 if output >= _VALLEY_AMPLITUDE * amplitude else low_cells + 1
            if low_cells == _VALLEY_CELLS or (step > _MAIN_LOBE_CELLS and not is_ridge):
                break
            falloff = math.sin(math.pi * (step - 0.5) / size) / math.sin(math.pi * 0.5 / size)
            if is_ridge and output > max(_SAME_ECHO * falloff, _FIRST_SIDELOBE) * amplitude:
                source = cube[(doppler + across * step) % bins, (cell + along * step) % ranges]
                if coherence(whitener, vectors[0], source, vectors[1]) < _SAME_ECHO * echo_share:
                    continue
                if not _mirrored(cube, weights, place, move, step) < _VALLEY_AMPLITUDE * amplitude:
                    return True
    return False


@kernel
def climb(
    cube: Array,
    hits: tuple[Array, Array, Array, Array, Array],
    order: Array,
    doppler_axis: tuple[bool, bool, bool],
    summits: Array,
) -> None:
    """Climb from each detection to its peak, through stronger neighbours with the same echo.

    hits: the bins, cells, whiteners, filters, and shares of power that are not background.
    order: the detections from the weakest to the strongest.
    doppler_axis: whether the radar uses TDM, a notch has emptied bin 0, and cells hold taps.
    summits: set to the detection at each one's peak, or to −1 if that peak is a sidelobe.
    """
    bins, cells, whiteners, filters, echo_shares = hits
    (is_tdm, is_notched, has_taps), (rows, ranges, _) = doppler_axis, cube.shape
    wrap, strongest = (rows + 1) // 2, np.full((rows, ranges), -1, np.int32)
    for rank in range(len(order)):
        strongest[bins[order[rank]], cells[order[rank]]] = rank
    for rank in range(len(order) - 1, -1, -1):
        hit, highest = order[rank], rank
        weights, doppler, cell = filters[hit], bins[hit], cells[hit]
        amplitude = _beam(cube, weights, doppler, cell)
        for step in range(-1, 2):
            row = (doppler + step) % rows
            if is_notched and row == 0:  # step over the notch, which splits a slow target
                row = step % rows
            # Where the Doppler axis aliases, TDM puts one echo at two angles.
            at_wrap = is_tdm and rows > 2 and min(row, doppler) + 1 == max(row, doppler) == wrap
            for along in range(max(cell - 1, 0), cell + 2):
                column = along % ranges  # a near echo's skirt wraps round to the far end
                if strongest[row, column] > highest and (
                    at_wrap or _beam(cube, weights, row, column) > _SAME_ECHO * amplitude
                ):
                    highest = strongest[row, column]
        if highest > rank:
            summits[hit] = summits[order[highest]]
        elif _is_sidelobe(
            cube, whiteners[hit], weights, (doppler, cell), echo_shares[hit], has_taps
        ):
            summits[hit] = -1
        else:
            summits[hit] = hit


@kernel
def mark_distinct(
    bins: Array, cells: Array, beams: Array, periods: tuple[int, float], distinct: Array
) -> None:
    """Unmark echoes that touch an earlier one within half a beam, as when two sectors see one.

    beams: (echoes, 3). periods: those of the Doppler axis and of the first axis of `beams`.
    """
    doppler_bins, period_beams = periods
    for later in range(len(cells)):
        for n in range(later):
            if abs(cells[n] - cells[later]) > 1 or not distinct[n]:
                continue
            apart = beams[n] - beams[later]
            if np.isfinite(period_beams):
                apart[0] -= period_beams * round(apart[0] / period_beams)
            touches = (bins[n] - bins[later] + 1) % doppler_bins <= 2
            if touches and math.sqrt((apart**2).sum()) < 0.5:
                distinct[later] = False
