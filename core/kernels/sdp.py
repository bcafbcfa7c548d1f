"""The paper's semidefinite program (SDP): its optimal point, and the check that it is optimal.

The dual point is a mass at the peak of x / y, and gives t. On an arc with u = cos ψ, t·y − x is a
cosine series in ψ. If t is the maximum, that series is nowhere negative, and so equals |h(e^{jψ})|²
for a real polynomial h, its spectral factor. The real and imaginary parts of h then give X₁ and X₂
as outer products. So both points lie in their cones, and the check needs only the residual.
"""

import numpy as np

from thetamle.core.arrays import Array
from thetamle.core.kernels.jit import kernel, subkernel
from thetamle.core.kernels.lanes import (
    LANES,
    Lanes,
    absolute,
    add_power,
    any_lane,
    compose,
    conj,
    load,
    maximum,
    minimum,
    mul_add,
    spread,
    sqrt,
    store,
    where,
)
from thetamle.core.kernels.matrices import complex_lanes, gather_rows, real_lanes

MOST_ARCS = 256  # for one cell; a null of 120 dB takes about 50
CENTRE, HALF_WIDTH, GAP, FACTOR = range(4)  # the columns of an arc's record, with h from the last

_X, _Y, _EXCESS, _FACTOR, _RESIDUAL, _LADDER, _REFLECTIONS = range(7)  # the rows of scratch
_MOST_GAIN_RANGE = 100.0  # of y on an arc, since the residual counts relative to y's least value
_MOST_NEWTON_STEPS = 40


@subkernel
def _powers_at(matrix: Array, phasor: Lanes) -> tuple[Lanes, Lanes]:
    """x and y at e^{jφ} = phasor. matrix: the whitener's rows, and then the cell under test."""
    rows, last = len(matrix) - 1, matrix.shape[1] - 1
    y = zero = spread(0.0, matrix)
    match = compose(zero, zero)
    for i in range(rows):
        wave = load(matrix, (i, last))
        for j in range(last - 1, -1, -1):
            wave = mul_add(load(matrix, (i, j)), wave, phasor)
        y, match = add_power(y, wave), mul_add(match, conj(load(matrix, (rows, i))), wave)
    return add_power(zero, match), y


@subkernel
def _sample(matrix: Array, centre: float, half_width: float, nodes: Array, work: Array) -> None:
    """Set x and y at the arc's nodes, each times the factor that makes it a polynomial in u."""
    zero, tangent = spread(0.0, work), np.tan(half_width / 2)
    middle = complex(np.cos(centre), np.sin(centre))
    for i in range(len(nodes)):
        slope = tangent * nodes[i]
        phasor = middle * complex(1 - slope * slope, 2 * slope) * (1 / (1 + slope * slope))
        x, y = _powers_at(matrix, compose(zero + phasor.real, phasor.imag))
        factor = (1 + slope * slope) ** (len(nodes) // 2)
        store(work, (_X, i), x * factor)
        store(work, (_Y, i), y * factor)


@subkernel
def _coefficient(work: Array, row: int, cosines: Array, k: int) -> Lanes:
    """c_k of the series c_0 + 2·Σ c_k·cos kψ that has this row's values at the nodes."""
    total = spread(0.0, work)
    for i in range(len(cosines)):
        total += load(work, (row, i)) * cosines[k, i]
    return total * (1 / len(cosines))


@subkernel
def _gain_range(work: Array, cosines: Array) -> tuple[Lanes, Lanes]:
    """A lower bound on y over the whole arc, and y's largest value at the nodes."""
    least = largest = load(work, (_Y, 0))
    curvature = spread(0.0, work)
    for i in range(1, len(cosines)):
        least, largest = minimum(least, load(work, (_Y, i))), maximum(largest, load(work, (_Y, i)))
        curvature += absolute(_coefficient(work, _Y, cosines, i)) * (2.0 * i * i)
    return least - curvature * ((np.pi / len(cosines)) ** 2 / 8), largest


@subkernel
def _residual(work: Array) -> Lanes:
    """Set the series that |h|² still lacks, and return a bound on its size anywhere on the arc."""
    terms, bound = work.shape[1], spread(0.0, work)
    for k in range(terms):
        rest = load(work, (_EXCESS, k))
        for j in range(terms - k):
            rest -= load(work, (_FACTOR, j)) * load(work, (_FACTOR, j + k))
        store(work, (_RESIDUAL, k), rest)
        bound += absolute(rest) * (2.0 if k else 1.0)
    return bound


@subkernel
def _less_its_mirror(work: Array, row: int, degree: int, share: Lanes) -> None:
    """Subtract from a polynomial this share of the one with its coefficients reversed."""
    for j in range(degree // 2 + 1):
        low, high = load(work, (row, j)), load(work, (row, degree - j))
        store(work, (row, j), low - share * high)
        store(work, (row, degree - j), high - share * low)


@subkernel
def _newton_step(work: Array) -> None:
    """Turn the residual into the δ for which 2·Re(h·conj δ) equals it. This is Wilson's method.

    The Schur-Cohn recursion lowers the degree of h one at a time, and each step gives one
    coefficient. The reflections are then undone on those coefficients.
    """
    terms = work.shape[1]
    for j in range(terms):
        store(work, (_LADDER, j), load(work, (_FACTOR, j)))
    per_first = 1.0 / load(work, (_LADDER, 0))
    for degree in range(terms - 1, 0, -1):
        reflection = load(work, (_LADDER, degree)) * per_first
        store(work, (_REFLECTIONS, degree), reflection)
        _less_its_mirror(work, _LADDER, degree, reflection)
        per_first = 1.0 / load(work, (_LADDER, 0))
        top = load(work, (_RESIDUAL, degree)) * per_first
        store(work, (_RESIDUAL, degree), top)
        for k in range(1, degree):
            rest = load(work, (_RESIDUAL, k)) - top * load(work, (_LADDER, degree - k))
            store(work, (_RESIDUAL, k), rest)
    store(work, (_RESIDUAL, 0), load(work, (_RESIDUAL, 0)) * per_first * 0.5)
    for degree in range(1, terms):
        _less_its_mirror(work, _RESIDUAL, degree, load(work, (_REFLECTIONS, degree)))


@subkernel
def _factorise(work: Array, t: Lanes, least_y: Lanes, cosines: Array, most_gap: float) -> Lanes:
    """Find h, and return how far above t the ratio x / y can be on this arc."""
    margin = most_gap / 4  # lifts t·y − x off zero, where Newton's method would crawl
    for i in range(len(cosines)):
        store(work, (_X, i), (t + margin) * load(work, (_Y, i)) - load(work, (_X, i)))
    for k in range(len(cosines)):
        store(work, (_EXCESS, k), _coefficient(work, _X, cosines, k))
        store(work, (_FACTOR, k), spread(0.0, work))
    store(work, (_FACTOR, 0), sqrt(load(work, (_EXCESS, 0))))
    steps = 0
    while True:
        gap = where(least_y > 0.0, margin + _residual(work) / least_y, np.nan)
        if steps == _MOST_NEWTON_STEPS or not any_lane(gap > most_gap):
            return gap
        _newton_step(work)
        for k in range(len(cosines)):
            step = where(gap > most_gap, load(work, (_RESIDUAL, k)), 0.0)
            store(work, (_FACTOR, k), load(work, (_FACTOR, k)) + step)
        steps += 1


@kernel
def certify(
    matrices: Array,
    peaks: Array,
    sector: tuple[float, float],
    cosines: Array,
    most_gap: float,
    results: Array,
    records: Array,
) -> int:
    """Build each cell's optimal point from its peak, and measure the duality gap.

    matrices: complex128 (cells, N + 1, N): each cell's whitener, and then its whitened cell under
        test at unit length. peaks: (cells,), phases within the sector, which is (θ, β).
    cosines: (2N − 1, 2N − 1), cos kψ for each k, at each node.
    results: (2, cells), set to t and the gap, or NaN. The true Λ is from t to t + gap.
    records: (MOST_ARCS or 0, FACTOR + 2N − 1), set for the first cell's arcs. Returns their count.
    """
    (total, rows, channels), terms = matrices.shape, len(cosines)
    matrix = complex_lanes(rows, channels, results.dtype)
    work, found = real_lanes(_REFLECTIONS + 1, terms, results.dtype), np.empty((2, LANES))
    arcs, starts = np.empty((MOST_ARCS + 1, 2)), np.empty(LANES, np.int64)
    zero, recorded = spread(0.0, found), 0
    for first in range(0, total, LANES):
        for row in range(rows):
            for lane in range(LANES):
                starts[lane] = (min(first + lane, total - 1) * rows + row) * channels
            gather_rows(matrices, starts, matrix, row, channels)
        for lane in range(LANES):
            peak = peaks[min(first + lane, total - 1)]
            found[0, lane], found[1, lane] = np.cos(peak), np.sin(peak)
        x, y = _powers_at(matrix, compose(load(found, (0,)), load(found, (1,))))
        t, widest_gap, arc_count = x / y, zero, zero + 1.0

        # The lanes share one stack of arcs, which are halved until y varies little on each.
        arcs[0, CENTRE], arcs[0, HALF_WIDTH], top = sector[0], sector[1], 0
        while top >= 0:
            centre, half_width = arcs[top, CENTRE], arcs[top, HALF_WIDTH]
            _sample(matrix, centre, min(half_width, np.pi / 2), cosines[1], work)
            least_y, largest_y = _gain_range(work, cosines)
            allowed = least_y * (_MOST_GAIN_RANGE if half_width <= np.pi / 2 else 0.0)
            is_too_wide = (largest_y > allowed) & (arc_count < MOST_ARCS)
            if any_lane(is_too_wide) and top < MOST_ARCS:
                arc_count = where(is_too_wide, arc_count + 1.0, arc_count)
                for half in range(2):
                    arcs[top + half, CENTRE] = centre + (0.5 - half) * half_width
                    arcs[top + half, HALF_WIDTH] = half_width / 2
                top += 1
                continue
            gap = _factorise(work, t, least_y, cosines, most_gap)
            widest_gap, top = maximum(widest_gap, gap) + 0.0 * gap, top - 1  # a NaN stays
            if first == 0 and recorded < len(records):
                store(found, (0,), gap)
                records[recorded, CENTRE], records[recorded, HALF_WIDTH] = centre, half_width
                records[recorded, GAP] = found[0, 0]
                for k in range(terms):
                    records[recorded, FACTOR + k] = work[_FACTOR, k, 0]
                recorded += 1
        store(found, (0,), t)
        store(found, (1,), widest_gap)
        for lane in range(min(LANES, total - first)):
            results[0, first + lane], results[1, first + lane] = found[0, lane], found[1, lane]
    return recorded
