"""The largest value of a ratio of polynomials x(s) / y(s) on [0, 1], with y > 0, and proof of it.

Both are given by Bernstein coefficients, which bound the ratio between the points evaluated:

- If no coefficient of x − t·y is positive, the ratio is nowhere above t.
- x − t·y has no more roots than its coefficients have changes of sign. At a local peak t it has
  a double root, so with two changes of sign there is no other, and the peak is the highest.

An interval that neither rule settles is halved. The lanes share one stack of intervals.
"""

import numpy as np

from thetamle.core.arrays import Array
from thetamle.core.kernels.jit import subkernel
from thetamle.core.kernels.lanes import (
    Lanes,
    any_lane,
    load,
    maximum,
    minimum,
    spread,
    store,
    unless,
    where,
)

MAX_DEPTH = 44  # halvings; by then an interval is as narrow as float64 can tell

_TOLERANCE = 1e-10  # on the ratio
_NEWTON_STEPS = 6
_MAX_HALVINGS = 500  # for one lane; a null takes a few dozen, but a y lost in rounding takes 2⁴²


@subkernel
def _largest_excess(x: Array, y: Array, level: Lanes) -> tuple[Lanes, Lanes]:
    """The largest coefficient of x − level·y, and the s where it has most influence."""
    largest, position = load(x, (0,)) - level * load(y, (0,)), spread(0.0, x)
    for i in range(1, len(x)):
        excess = load(x, (i,)) - level * load(y, (i,))
        position = where(excess > largest, i / (len(x) - 1), position)
        largest = maximum(largest, excess)
    return largest, position


@subkernel
def _sign_changes(x: Array, y: Array, level: Lanes) -> Lanes:
    """How often the coefficients of x − level·y change sign."""
    changes = spread(0.0, x)
    was_positive = load(x, (0,)) > level * load(y, (0,))
    for i in range(1, len(x)):
        positive = load(x, (i,)) > level * load(y, (i,))
        changes = where(positive ^ was_positive, changes + 1.0, changes)
        was_positive = positive
    return changes


@subkernel
def _evaluate(coefficients: Array, s: Lanes, binomials: Array) -> tuple[Lanes, Lanes, Lanes]:
    """A polynomial of degree d and its first two derivatives. binomials: of degree d − 2."""
    degree, rest = len(coefficients) - 1, 1.0 - s
    left = middle = right = spread(0.0, coefficients)
    power = spread(1.0, coefficients)
    for i in range(degree - 1):
        weight = power * binomials[i]
        left = left * rest + weight * load(coefficients, (i,))
        middle = middle * rest + weight * load(coefficients, (i + 1,))
        right = right * rest + weight * load(coefficients, (i + 2,))
        power *= s
    before, after = left * rest + middle * s, middle * rest + right * s
    bend = (left - 2.0 * middle + right) * (degree * (degree - 1))
    return before * rest + after * s, (after - before) * degree, bend


@subkernel
def _climb(x: Array, y: Array, s: Lanes, wanted: Lanes, binomials: Array) -> tuple[Lanes, ...]:
    """Newton's method from s. Returns the point, the ratio there, and which lanes are at a peak."""
    steps = 0
    while True:
        x0, x1, x2 = _evaluate(x, s, binomials)
        y0, y1, y2 = _evaluate(y, s, binomials)
        per_y = 1.0 / y0
        ratio = x0 * per_y
        slope = (x1 - ratio * y1) * per_y
        bend = (x2 - ratio * y2 - 2.0 * slope * y1) * per_y
        at_peak = slope * slope < -_TOLERANCE * bend
        climbing = unless(wanted & (bend < 0.0), at_peak)
        steps += 1
        if steps == _NEWTON_STEPS or not any_lane(climbing):
            return s, ratio, at_peak
        s = where(climbing, minimum(maximum(s - slope / bend, 0.0), 1.0), s)


@subkernel
def _halve(whole: Array, left: Array) -> None:
    """De Casteljau's split: `left` gets the left half, and `whole` becomes the right half."""
    for level in range(len(whole)):
        current = load(whole, (0,))
        store(left, (level,), current)
        for i in range(len(whole) - 1 - level):
            following = load(whole, (i + 1,))
            store(whole, (i,), (current + following) * 0.5)
            current = following


@subkernel
def raise_peak(
    xs: Array, ys: Array, spans: Array, binomials: Array, best: Lanes
) -> tuple[Lanes, Lanes]:
    """The larger of `best` and the ratio's maximum, and the s of that maximum where it is larger.

    xs, ys: (MAX_DEPTH, d + 1, LANES), the stack, with the coefficients in entry 0. Overwritten.
    The result is NaN in a lane that cannot be settled.
    spans: (MAX_DEPTH, 2), scratch for each entry's start and width.
    """
    degree = xs.shape[1] - 1
    best_s = halvings = spread(0.0, xs)
    for end in range(2):
        ratio = load(xs, (0, end * degree)) / load(ys, (0, end * degree))
        best_s, best = where(ratio > best, end, best_s), maximum(best, ratio)

    spans[0, 0], spans[0, 1] = 0.0, 1.0
    top = 0
    while top >= 0:
        x, y, start, width = xs[top], ys[top], spans[top, 0], spans[top, 1]
        excess, guess = _largest_excess(x, y, best + _TOLERANCE)
        unsettled = excess > 0.0
        if any_lane(unsettled):
            s, ratio, at_peak = _climb(x, y, guess, unsettled, binomials)
            best_s, best = where(ratio > best, start + width * s, best_s), maximum(best, ratio)
            unsettled = unless(unsettled, at_peak & (_sign_changes(x, y, ratio) < 3.0))
        if not any_lane(unsettled) or width < 0.5 ** (MAX_DEPTH - 2):
            top -= 1
            continue
        halvings = where(unsettled, halvings + 1.0, halvings)
        best = where(halvings > _MAX_HALVINGS, np.nan, best)
        _halve(x, xs[top + 1])
        _halve(y, ys[top + 1])
        ratio = load(x, (0,)) / load(y, (0,))
        best_s, best = where(ratio > best, start + width / 2, best_s), maximum(best, ratio)
        spans[top, 0], spans[top, 1] = start + width / 2, width / 2
        spans[top + 1, 0], spans[top + 1, 1] = start, width / 2
        top += 1
    return best, best_s
