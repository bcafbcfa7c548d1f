"""The statistic's maximum over azimuth and elevation, for any array, and proof of it.

Λ is the squared cosine of the angle between the whitened cell u and the nearest whitened steering
vector q. The sector is first covered with boxes that q crosses in a small angle, so a null gets
many. Only those boxes that come near u are searched, and each is cut until nothing in it can win.
Consecutive cells with the same whitener share one cover.
"""

import math

import numpy as np

from thetamle.core.arrays import Array
from thetamle.core.kernels.boxes import (
    AZIMUTH,
    ELEVATION,
    HALF_HEIGHT,
    HALF_WIDTH,
    KEPT,
    PROBE,
    ROWS,
    along,
    append,
    expand,
    largest_gain,
    match,
    padded,
    phasor,
    power,
    second_order,
)
from thetamle.core.kernels.jit import kernel, subkernel
from thetamle.core.kernels.lanes import (
    LANES,
    Lanes,
    absolute,
    any_lane,
    imag,
    load,
    maximum,
    mul_add,
    real,
    spread,
    sqrt,
    store,
    where,
)
from thetamle.core.kernels.matrices import aligned_empty, complex_lanes, entry

_LEAST_SIZE = 0.6  # the least ‖q‖ in a box of the cover, over ‖q‖ at its centre
_TOLERANCE, _ROUNDING = 3e-7, 1e-12  # on Λ; the first shrinks as Λ nears 1
_STATISTIC, _AZIMUTH, _ELEVATION, _FLOOR = range(4)  # the entries of `best`, the best so far


@subkernel
def _cover(
    whitener: Array,
    gain: float,
    elements: Array,
    tiles: Array,
    widest_rad: float,
    boxes: Array,
    centres: Array,
    vectors: Array,
    scratch: Array,
) -> tuple[int, float]:
    """Cut the tiles until q turns by less than `widest_rad` from the centre of each box.

    centres: (blocks, N + 1, 2, LANES), set to each box's q₀ and then to e^{j·radius}, which is NaN
    for a box that was cut. Returns the number of blocks, or 0 if there is no room; and the
    cover's area, or its length if the tiles are lines.
    """
    count, block, measure = 0, 0, 0.0
    for tile in range(tiles.shape[1]):
        count = append(tiles, tile, 0, KEPT, boxes, count)
    while block * LANES < count:
        if count > (len(centres) - 5) * LANES:
            return 0, np.nan
        filled, count = min(count - block * LANES, LANES), padded(boxes, block, count)
        shape = expand(whitener, gain, elements, boxes, block, vectors)
        g11, g22 = shape.g11 - power(shape.b1), shape.g22 - power(shape.b2)  # across q₀
        g12, slack = shape.g12 - along(shape.b1, shape.b2), shape.remainder / shape.least
        radius = sqrt(maximum(g11 + g22 + 2.0 * absolute(g12), 0.0)) / shape.least
        radius += slack / sqrt(1.0 - slack * slack)
        small = (radius < widest_rad) & (shape.least > _LEAST_SIZE)
        for n in range(len(whitener)):
            store(centres, (block, n), load(vectors, (0, n)) * shape.scale)
        store(centres, (block, len(whitener)), phasor(where(small, radius, np.nan)))

        flat = load(boxes, (HALF_WIDTH, block)) * load(boxes, (HALF_HEIGHT, block))
        extent = where(flat > 0.0, 16.0 * (g11 * g22 - g12 * g12), 4.0 * (g11 + g22))
        store(scratch, (0,), where(small, sqrt(maximum(extent, 0.0)), 0.0))
        store(scratch, (1,), where(small, spread(KEPT, boxes), shape.cutting))
        for lane in range(filled):
            measure += scratch[0, lane]
            if scratch[1, lane] > KEPT:
                count = append(boxes, block, lane, int(scratch[1, lane]), boxes, count)
        block += 1
    return block, measure


@subkernel
def _improve(best: Array, values: Lanes, azimuth: Lanes, elevation: Lanes, scratch: Array) -> None:
    if any_lane(values > best[_STATISTIC]):
        store(scratch, (_STATISTIC,), values)
        store(scratch, (_AZIMUTH,), azimuth)
        store(scratch, (_ELEVATION,), elevation)
        for lane in range(LANES):
            if scratch[_STATISTIC, lane] > best[_STATISTIC]:
                for row in range(_FLOOR):
                    best[row] = scratch[row, lane]


@subkernel
def _shortlist(
    cut: Array,
    cover: Array,
    centres: Array,
    values: Array,
    best: Array,
    boxes: Array,
    scratch: Array,
) -> int:
    """Queue the boxes of the cover that reach as near to u as the nearest centre."""
    for block in range(len(centres)):
        here = power(match(cut, centres, block))
        store(values, (block,), here)
        azimuth, elevation = load(cover, (AZIMUTH, block)), load(cover, (ELEVATION, block))
        _improve(best, here, azimuth, elevation, scratch)
    level, count = min(max(best[_STATISTIC], best[_FLOOR]), 1.0), 0
    for block in range(len(centres)):
        radius = load(centres, (block, len(cut)))
        cosine = real(radius) * math.sqrt(level) - imag(radius) * math.sqrt(1.0 - level)
        excess = load(values, (block,)) - cosine * absolute(cosine)
        if any_lane(excess > 0.0):
            store(scratch, (0,), excess)
            for lane in range(LANES):
                if scratch[0, lane] > 0.0:
                    count = append(cover, block, lane, KEPT, boxes, count)
    return count


@subkernel
def _highest(c1: Lanes, c2: Lanes, a11: Lanes, a12: Lanes, a22: Lanes) -> tuple[Lanes, ...]:
    """The largest 2·c·s + sᵀA s over the box, and its s.

    It is on one of the four sides, or where the slope is zero.
    """
    best = s1 = s2 = zero = c1 * 0.0
    for trial in range(5):
        if trial < 2:
            t1 = zero + (2.0 * trial - 1.0)
            t2 = _vertex(c2 + a12 * t1, a22)
        else:
            t2 = zero + (2.0 * trial - 5.0)
            if trial == 4:
                t2 = _vertex(c1 * a12 - c2 * a11, a12 * a12 - a11 * a22)
            t1 = _vertex(c1 + a12 * t2, a11)
        value = t1 * (2.0 * (c1 + a12 * t2) + a11 * t1) + t2 * (2.0 * c2 + a22 * t2)
        s1, s2 = where(value > best, t1, s1), where(value > best, t2, s2)
        best = maximum(best, value)
    return best, s1, s2


@subkernel
def _vertex(slope: Lanes, bend: Lanes) -> Lanes:
    """The s from −1 to 1 with the largest 2·slope·s + bend·s²."""
    end = where(slope < 0.0, slope * 0.0 - 1.0, 1.0)
    return where(absolute(slope) + bend < 0.0, 0.0 - slope / bend, end)


@subkernel
def _search(
    whitener: Array,
    gain: float,
    elements: Array,
    cut: Array,
    best: Array,
    boxes: Array,
    count: int,
    vectors: Array,
    scratch: Array,
) -> bool:
    """Raise `best` until no box in the queue can beat it. False if there is no room.

    A box beats the level t where |uᴴq|² − t·‖q‖² is positive. That is a quadratic in s, plus an
    error of the third order.
    """
    block = 0
    while block * LANES < count:
        if count > (boxes.shape[1] - 5) * LANES:
            return False
        filled, count = min(count - block * LANES, LANES), padded(boxes, block, count)
        shape = expand(whitener, gain, elements, boxes, block, vectors)
        scale, b1, b2, g11, g22, g12, least, remainder, third_order, cutting = shape
        m0 = match(cut, vectors, 0) * scale
        m1, m2 = match(cut, vectors, 1) * scale, match(cut, vectors, 2) * scale
        t = min(max(best[_STATISTIC], best[_FLOOR]), 1.0)
        for n in range(len(cut)):
            rest = load(vectors, (0, n)) * (scale * -t)
            store(vectors, (PROBE, n), mul_add(rest, m0, entry(cut[n], vectors)) * scale)
        a11, a12, a22, probe_size = second_order(whitener, elements, boxes, block, vectors)
        rise, s1, s2 = _highest(
            along(m0, m1) - t * real(b1),
            along(m0, m2) - t * real(b2),
            a11 + power(m1) - t * g11,
            a12 + along(m1, m2) - t * g12,
            a22 + power(m2) - t * g22,
        )
        excess, reach = power(m0) - t + rise, sqrt(g11 + g22 + 2.0 * absolute(g12))
        error = (2.0 * max(t, 1.0 - t) * reach + remainder) * remainder
        error += 2.0 * probe_size * third_order

        square = s1 * (2.0 * (real(b1) + s2 * g12) + s1 * g11) + s2 * (2.0 * real(b2) + s2 * g22)
        size, sure = sqrt(absolute(1.0 + square)) + remainder, excess - error
        azimuth = load(boxes, (AZIMUTH, block)) + s1 * load(boxes, (HALF_WIDTH, block))
        elevation = load(boxes, (ELEVATION, block)) + s2 * load(boxes, (HALF_HEIGHT, block))
        _improve(
            best, where(sure > 0.0, t + sure / (size * size), 0.0), azimuth, elevation, scratch
        )

        size, allowed = maximum(least - remainder, 0.0), _TOLERANCE * math.sqrt(1.0 - t) + _ROUNDING
        store(scratch, (0,), where(excess + error > size * size * allowed, cutting, KEPT))
        for lane in range(filled):
            if scratch[0, lane] > KEPT:
                count = append(boxes, block, lane, int(scratch[0, lane]), boxes, count)
        block += 1
    return True


@subkernel
def _as_unit(whitener: Array, snapshot: Array, cut: Array) -> bool:
    """cut ← W z / ‖W z‖, if there is such a vector."""
    largest = total = 0.0
    for z in snapshot:
        largest = max(largest, abs(z.real), abs(z.imag))
    for i in range(len(cut)):
        cut[i] = complex(snapshot[i].real / largest, snapshot[i].imag / largest)
    for i in range(len(cut) - 1, -1, -1):
        cut[i] *= whitener[i, i]
        for j in range(i):
            cut[i] += whitener[i, j] * cut[j]
        total += cut[i].real ** 2 + cut[i].imag ** 2
    for i in range(len(cut)):
        cut[i] *= 1.0 / math.sqrt(total)
    return 0.0 < total < np.inf


@subkernel
def _repeats(whiteners: Array, cell: int) -> bool:
    same = cell > 0
    for i in range(whiteners.shape[1]):
        for j in range(i + 1):
            same = same and whiteners[cell, i, j] == whiteners[cell - 1, i, j]
    return same


@kernel
def survey(
    whiteners: Array,
    cuts: Array,
    floors: Array,
    elements: Array,
    tiles: Array,
    widest_rad: float,
    room: int,
    found: Array,
) -> None:
    """Set `found`, (4, cells), to Λ, its azimuth and elevation, and the whitened tiles' measure.

    whiteners: complex128 (cells, N, N), lower triangular. cuts: complex128 (cells, N), or empty for
    the measure alone. floors: (cells,); a Λ under its floor may come out too low.
    elements: (N, 4); a direction u gives the channels the phases elements · (u, 1).
    tiles: (4, tiles, 1), as in a queue. room: the most blocks of boxes that a queue may hold.
    The measure is an area or a length. A bad cell, or lack of room, leaves its results unset.
    """
    channels, dtype = len(elements), found.dtype
    cover = aligned_empty(4 * room * LANES, dtype).reshape((4, room, LANES))
    boxes = aligned_empty(4 * room * LANES, dtype).reshape((4, room, LANES))
    centres = aligned_empty(room * (channels + 1) * 2 * LANES, dtype)
    centres = centres.reshape((room, channels + 1, 2, LANES))
    values, scratch = np.empty((room, LANES)), np.empty((3, LANES))
    vectors = complex_lanes(ROWS, channels, dtype)
    cut, best = np.empty(channels, np.cdouble), np.empty(4)
    blocks, gain, measure = 0, np.nan, np.nan

    for cell in range(len(whiteners)):
        whitener = whiteners[cell]
        if not _repeats(whiteners, cell):
            blocks, gain = 0, largest_gain(whitener)
            if 0.0 < gain < np.inf:
                bound = gain if len(cuts) else 0.0  # a measure needs no bound on the remainder
                blocks, measure = _cover(
                    whitener, bound, elements, tiles, widest_rad, cover, centres, vectors, scratch
                )
        if not blocks:
            continue
        found[3, cell] = measure
        if len(cuts) and _as_unit(whitener, cuts[cell], cut):
            best[_STATISTIC], best[_FLOOR] = -1.0, floors[cell]
            count = _shortlist(cut, cover, centres[:blocks], values, best, boxes, scratch)
            if _search(whitener, gain, elements, cut, best, boxes, count, vectors, scratch):
                found[0, cell] = min(best[_STATISTIC], 1.0)
                found[1, cell], found[2, cell] = best[_AZIMUTH], best[_ELEVATION]
