"""The θ-MLE statistic of whitened cells, in float64.

Λ = max over φ of x(φ) / y(φ),   x = |uᴴW p(φ)|²,   y = ‖W p(φ)‖²,   u = W z / ‖W z‖
"""

import numpy as np

from thetamle.core.arrays import Array
from thetamle.core.kernels.jit import kernel, subkernel
from thetamle.core.kernels.lanes import (
    LANES,
    Lanes,
    add_power,
    any_lane,
    compose,
    conj,
    imag,
    load,
    minimum,
    mul_add,
    real,
    spread,
    sqrt,
    store,
    where,
)
from thetamle.core.kernels.matrices import (
    complex_lanes,
    gather_lower,
    gather_rows,
    largest_part,
    real_lanes,
    scale_row,
    whiten,
)
from thetamle.core.kernels.peak import MAX_DEPTH, raise_peak

_CUT, FILTER, _STEERING = range(3)  # the rows of the scratch array of vectors


@subkernel
def load_matched(
    whiteners: Array,
    groups: Array,
    cuts: Array,
    cells: Array,
    whitener: Array,
    vectors: Array,
    starts: Array,
) -> None:
    """Give each lane its cell and its group's whitener. Set the rows of `vectors` to u and uᴴW."""
    for lane in range(LANES):
        starts[lane] = cells[lane] * len(whitener)
    gather_rows(cuts, starts, vectors, _CUT, len(whitener))
    scale_row(vectors, _CUT, 1.0 / largest_part(vectors, _CUT))
    gather_lower(whiteners, groups, whitener, starts)
    scale = 1.0 / sqrt(whiten(whitener, vectors, _CUT))
    zero = spread(0.0, vectors)
    for j in range(len(whitener) - 1, -1, -1):
        store(vectors, (_CUT, j), load(vectors, (_CUT, j)) * scale)
        total = compose(zero, zero)
        for i in range(j, len(whitener)):
            total = mul_add(total, conj(load(vectors, (_CUT, i))), load(whitener, (i, j)))
        store(vectors, (FILTER, j), total)


@subkernel
def _series(whitener: Array, vectors: Array, series: Array) -> None:
    """The coefficients q_k of x and of y, each being q_0 + 2 Re Σ q_k e^{−jkφ}.

    series: (2, 2N, LANES), x's then y's, set to Re q_0, Im q_0, Re q_1, Im q_1, ...
    """
    channels, zero = len(whitener), spread(0.0, series)
    for lag in range(channels):
        x = y = compose(zero, zero)
        for n in range(channels - lag):
            x = mul_add(x, conj(load(vectors, (FILTER, n + lag))), load(vectors, (FILTER, n)))
            for i in range(n + lag, channels):
                y = mul_add(y, conj(load(whitener, (i, n + lag))), load(whitener, (i, n)))
        store(series, (0, 2 * lag), real(x))
        store(series, (0, 2 * lag + 1), imag(x))
        store(series, (1, 2 * lag), real(y))
        store(series, (1, 2 * lag + 1), imag(y))


@subkernel
def _to_bernstein(series: Array, basis: Array, xs: Array, ys: Array) -> None:
    """Put basis · series at the bottom of each stack. basis: (2N − 1, 2N)."""
    for i in range(len(basis)):
        x = y = spread(0.0, series)
        for term in range(basis.shape[1]):
            x += load(series, (0, term)) * basis[i, term]
            y += load(series, (1, term)) * basis[i, term]
        store(xs, (0, i), x)
        store(ys, (0, i), y)


@subkernel
def _value_at(whitener: Array, vectors: Array, phasor: Lanes) -> Lanes:
    """x / y at e^{jφ} = phasor, from W itself: the series lose twice as many digits in a null."""
    zero = spread(0.0, vectors)
    nothing, element = compose(zero, zero), compose(zero + 1.0, zero)
    for n in range(len(whitener)):
        store(vectors, (_STEERING, n), element)
        element = mul_add(nothing, element, phasor)
    gain = whiten(whitener, vectors, _STEERING)
    match = nothing
    for n in range(len(whitener)):
        match = mul_add(match, conj(load(vectors, (_CUT, n))), load(vectors, (_STEERING, n)))
    return minimum(add_power(zero, match) / gain, 1.0)


@subkernel
def _to_next_ambiguity(whitener: Array, vectors: Array, rotations: Array) -> None:
    """Rotate each column of W, which is the same as rotating each element of p."""
    zero = spread(0.0, vectors)
    for j in range(len(whitener)):
        nothing, factor = compose(zero, zero), compose(zero + rotations[j].real, rotations[j].imag)
        store(vectors, (FILTER, j), mul_add(nothing, load(vectors, (FILTER, j)), factor))
        for i in range(j, len(whitener)):
            store(whitener, (i, j), mul_add(nothing, load(whitener, (i, j)), factor))


@kernel
def maximise(
    whiteners: Array,
    cuts: Array,
    floors: Array,
    rotations: Array,
    centres: Array,
    tangent: float,
    bases: Array,
    binomials: Array,
    results: Array,
) -> None:
    """Find Λ and its φ for each cell, over arcs φ = centre + 2·atan(tangent·(2s − 1)), 0 ≤ s ≤ 1.

    whiteners: complex128 (cells, N, N), lower triangular. cuts: complex128 (cells, N).
    floors: (cells,). A Λ under its floor, or under an earlier Doppler ambiguity's, comes out as 0.
    rotations: complex128 (N,), the factor by which each further Doppler ambiguity multiplies p.
    centres: (arcs,). bases: (arcs, 2N − 1, 2N), from a series to Bernstein coefficients in s.
    binomials: of degree 2N − 4. results: (3, ambiguities, cells), set to Λ, phase and slope, with
    φ = phase + 2·atan(slope). Λ is NaN for a bad cell, or one with a null too deep to search.
    """
    (total, channels), dtype = cuts.shape, results.dtype
    terms = 2 * channels - 1
    whitener, vectors = complex_lanes(channels, channels, dtype), complex_lanes(3, channels, dtype)
    series = real_lanes(2, 2 * channels, dtype)
    xs, ys = real_lanes(MAX_DEPTH, terms, dtype), real_lanes(MAX_DEPTH, terms, dtype)
    spans, found = np.empty((MAX_DEPTH, 2)), np.empty((3, LANES))
    cells, starts = np.empty(LANES, np.int64), np.empty(LANES, np.int64)
    zero, cosines, sines = spread(0.0, found), np.empty(len(centres)), np.empty(len(centres))
    for arc in range(len(centres)):
        cosines[arc], sines[arc] = np.cos(centres[arc]), np.sin(centres[arc])

    for first in range(0, total, LANES):
        for lane in range(LANES):
            cells[lane] = min(first + lane, total - 1)
            found[0, lane] = floors[cells[lane]]
        load_matched(whiteners, cells, cuts, cells, whitener, vectors, starts)

        best = where(load(found, (0,)) > 0.0, load(found, (0,)), zero - 1.0)
        for ambiguity in range(results.shape[1]):
            if ambiguity:
                _to_next_ambiguity(whitener, vectors, rotations)
            _series(whitener, vectors, series)
            floor, centre, slope, centre_phasor = best, zero, zero, compose(zero, zero)
            for arc in range(len(centres)):
                _to_bernstein(series, bases[arc], xs, ys)
                raised, s = raise_peak(xs, ys, spans, binomials, best)
                here, best = raised > best, raised
                centre = where(here, centres[arc], centre)
                slope = where(here, (2.0 * s - 1.0) * tangent, slope)
                centre_phasor = where(here, compose(zero + cosines[arc], sines[arc]), centre_phasor)

            statistic = 0.0 * (load(series, (0, 0)) + best)  # NaN if either is
            if any_lane(best > floor):
                turn = compose(1.0 - slope * slope, 2.0 * slope) * (1.0 / (1.0 + slope * slope))
                phasor = mul_add(compose(zero, zero), centre_phasor, turn)
                statistic = where(best > floor, _value_at(whitener, vectors, phasor), statistic)
            store(found, (0,), statistic)
            store(found, (1,), centre)
            store(found, (2,), slope)
            for part in range(3):
                for lane in range(min(LANES, total - first)):
                    results[part, ambiguity, first + lane] = found[part, lane]
