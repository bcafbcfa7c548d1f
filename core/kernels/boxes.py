"""A queue of boxes of azimuth and elevation, and the whitened steering vector over each box.

Over a box, with s₁ and s₂ from −1 to 1, the whitened steering vector is

    q(s) = q₀ + s₁·q₁ + s₂·q₂ + a remainder,

and the remainder has a bound. Each lane holds one box, and all lanes share one whitener.
"""

import math
from typing import NamedTuple

from thetamle.core.arrays import Array
from thetamle.core.kernels.jit import subkernel
from thetamle.core.kernels.lanes import (
    LANES,
    Lanes,
    absolute,
    add_power,
    compose,
    conj,
    imag,
    load,
    maximum,
    minimum,
    mul_add,
    real,
    spread,
    sqrt,
    store,
    where,
)
from thetamle.core.kernels.matrices import entry

AZIMUTH, ELEVATION, HALF_WIDTH, HALF_HEIGHT = range(4)  # the rows of a queue, in radians
KEPT, ACROSS, UP = 0, 1, 2  # how to cut a box; ACROSS + UP cuts it both ways

# The rows of `vectors` after q₀, q₁ and q₂: p₀, each element's two phase slopes, and a spare one.
_PLAIN, _PHASE_SLOPES, PROBE, ROWS = range(3, 7)

_ROUNDER = 1.5 * 2.0**52  # adding it leaves no fraction
_SINE = tuple((-1.0) ** k / math.factorial(2 * k + 1) for k in range(7, -1, -1))
_COSINE = tuple((-1.0) ** k / math.factorial(2 * k) for k in range(7, -1, -1))
_LOPSIDED = 3.0  # a box is not cut along an axis that matters this many times less


class Shape(NamedTuple):
    """The expansion of q over each box, on the scale that makes ‖q₀‖ = 1."""

    scale: Lanes
    b1: Lanes  # q₀ᴴq₁
    b2: Lanes
    g11: Lanes  # Re q₁ᴴq₁
    g22: Lanes
    g12: Lanes
    least: Lanes  # a lower bound on ‖q₀ + s₁·q₁ + s₂·q₂‖
    remainder: Lanes  # an upper bound on the remainder's norm
    third_order: Lanes  # the same beyond the second order, before whitening and scaling
    cutting: Lanes  # how to cut the box, if it must be cut


@subkernel
def phasor(angle: Lanes) -> Lanes:
    """e^{j·angle}, as the fourth power of a Taylor series."""
    turns = angle * (0.5 / math.pi)
    x = (turns - ((turns + _ROUNDER) - _ROUNDER)) * (math.pi / 2)
    sine = cosine = x * 0.0
    for k in range(len(_SINE)):
        sine, cosine = sine * (x * x) + _SINE[k], cosine * (x * x) + _COSINE[k]
    sine *= x
    sine, cosine = 2.0 * sine * cosine, cosine * cosine - sine * sine
    return compose(cosine * cosine - sine * sine, 2.0 * sine * cosine)


@subkernel
def largest_gain(whitener: Array) -> float:
    """A bound on ‖W v‖ / ‖v‖: the root of the largest row sum of WᴴW. NaN if W is not finite."""
    largest = 0.0
    for m in range(len(whitener)):
        row = 0.0
        for n in range(len(whitener)):
            total = 0j
            for i in range(max(m, n), len(whitener)):
                total += whitener[i, m].conjugate() * whitener[i, n]
            row += math.sqrt(total.real**2 + total.imag**2)
        largest = max(largest, row) + 0.0 * row
    return math.sqrt(largest)


@subkernel
def _steer(elements: Array, boxes: Array, block: int, vectors: Array) -> tuple[Lanes, ...]:
    """Set `vectors` before whitening. Returns bounds on the remainders beyond the first and the
    second order, and how much the box's width and its height each add to them."""
    around, up = phasor(load(boxes, (AZIMUTH, block))), phasor(load(boxes, (ELEVATION, block)))
    width, height = load(boxes, (HALF_WIDTH, block)), load(boxes, (HALF_HEIGHT, block))
    # Bounds on the unit vector's own terms of the second order and of the third.
    level, steep = minimum(real(up) + height, 1.0), minimum(absolute(imag(up)) + height, 1.0)
    bend = 0.5 * (level * width * width + height * height) + steep * width * height
    twist = (level * width + 3.0 * height) * width * width
    twist += (3.0 * width + height) * height * height
    twist *= 1 / 6
    second = third = by_width = by_height = spread(0.0, boxes)
    distances = 0.0
    for n in range(len(elements)):
        x, y, z, offset = elements[n, 0], elements[n, 1], elements[n, 2], elements[n, 3]
        ahead, aside = imag(around) * x + real(around) * y, real(around) * x - imag(around) * y
        across, upward = real(up) * aside * width, (real(up) * z - imag(up) * ahead) * height
        element = phasor(real(up) * ahead + imag(up) * z + offset)
        turning = compose(0.0 - imag(element), real(element))
        store(vectors, (0, n), element)
        store(vectors, (1, n), turning * across)
        store(vectors, (2, n), turning * upward)
        store(vectors, (_PLAIN, n), element)
        store(vectors, (_PHASE_SLOPES, n), compose(across, upward))
        distance = math.sqrt(x * x + y * y + z * z)
        straight, bent = absolute(across) + absolute(upward), bend * distance
        error, turn = 0.5 * straight * straight + bent, straight + bent
        second += error * error
        error = turn * (turn * turn * (1 / 6) + bent) + twist * distance
        third += error * error
        by_width, by_height = by_width + across * across, by_height + upward * upward
        distances += distance
    by_width += level * width * width * distances
    by_height += height * height * distances
    return sqrt(second), sqrt(third), by_width, by_height


@subkernel
def _whiten(whitener: Array, vectors: Array, row: int) -> None:
    zero = spread(0.0, vectors)
    for i in range(len(whitener) - 1, -1, -1):
        total = compose(zero, zero)
        for j in range(i + 1):
            total = mul_add(total, entry(whitener[i, j], vectors), load(vectors, (row, j)))
        store(vectors, (row, i), total)


@subkernel
def _product(vectors: Array, left: int, right: int) -> Lanes:
    """The inner product of two rows."""
    total = compose(spread(0.0, vectors), 0.0)
    for n in range(vectors.shape[1]):
        total = mul_add(total, conj(load(vectors, (left, n))), load(vectors, (right, n)))
    return total


@subkernel
def _dot(vectors: Array, left: int, right: int) -> Lanes:
    """The real part of the inner product of two rows."""
    total = spread(0.0, vectors)
    for n in range(vectors.shape[1]):
        total += along(load(vectors, (left, n)), load(vectors, (right, n)))
    return total


@subkernel
def match(cut: Array, vectors: Array, row: int) -> Lanes:
    """The inner product of an ordinary vector, (N,), with a row of `vectors`."""
    total = compose(spread(0.0, vectors), 0.0)
    for n in range(len(cut)):
        total = mul_add(total, entry(cut[n].conjugate(), vectors), load(vectors, (row, n)))
    return total


@subkernel
def expand(
    whitener: Array, gain: float, elements: Array, boxes: Array, block: int, vectors: Array
) -> Shape:
    """Set the first rows of `vectors`, (ROWS, N, 2, LANES), to q₀, q₁ and q₂."""
    second, third, by_width, by_height = _steer(elements, boxes, block, vectors)
    for row in range(3):
        _whiten(whitener, vectors, row)
    per_power = 1.0 / _dot(vectors, 0, 0)
    scale = sqrt(per_power)
    b1, b2 = _product(vectors, 0, 1) * per_power, _product(vectors, 0, 2) * per_power
    g11, g22 = _dot(vectors, 1, 1) * per_power, _dot(vectors, 2, 2) * per_power
    least = maximum(1.0 - absolute(real(b1)) - absolute(real(b2)), 1e-9)

    weight = scale * (gain / math.sqrt(len(whitener)))
    by_width, by_height = g11 + by_width * weight, g22 + by_height * weight
    across = where(by_width * _LOPSIDED > by_height, spread(ACROSS, boxes), KEPT)
    cutting = where(by_height * _LOPSIDED > by_width, across + UP, across)
    g12 = _dot(vectors, 1, 2) * per_power
    return Shape(scale, b1, b2, g11, g22, g12, least, second * scale * gain, third, cutting)


@subkernel
def second_order(
    whitener: Array, elements: Array, boxes: Array, block: int, vectors: Array
) -> tuple[Lanes, ...]:
    """The terms of 2·Re rᴴq(s) in s₁², 2·s₁·s₂ and s₂², and ‖Wᴴr‖, where r is the row PROBE."""
    a11 = a12 = a22 = x = y = z = size = zero = spread(0.0, vectors)
    for n in range(len(whitener)):
        total = compose(zero, zero)
        for i in range(n, len(whitener)):
            total = mul_add(total, entry(whitener[i, n], vectors), conj(load(vectors, (PROBE, i))))
        share = mul_add(compose(zero, zero), total, load(vectors, (_PLAIN, n)))
        slopes = load(vectors, (_PHASE_SLOPES, n))
        a11 -= real(share) * real(slopes) * real(slopes)
        a12 -= real(share) * real(slopes) * imag(slopes)
        a22 -= real(share) * imag(slopes) * imag(slopes)
        x, y = x + imag(share) * elements[n, 0], y + imag(share) * elements[n, 1]
        z, size = z + imag(share) * elements[n, 2], add_power(size, total)
    around, up = phasor(load(boxes, (AZIMUTH, block))), phasor(load(boxes, (ELEVATION, block)))
    width, height = load(boxes, (HALF_WIDTH, block)), load(boxes, (HALF_HEIGHT, block))
    ahead, aside = imag(around) * x + real(around) * y, real(around) * x - imag(around) * y
    a11 += real(up) * ahead * width * width
    a12 += imag(up) * aside * width * height
    a22 += (real(up) * ahead + imag(up) * z) * height * height
    return a11, a12, a22, sqrt(size)


@subkernel
def along(a: Lanes, b: Lanes) -> Lanes:
    """Re a*·b."""
    return real(a) * real(b) + imag(a) * imag(b)


@subkernel
def power(z: Lanes) -> Lanes:
    return along(z, z)


@subkernel
def padded(boxes: Array, block: int, count: int) -> int:
    """Fill this block with copies of the queue's last box. Returns the queue's new length."""
    for lane in range(count - block * LANES, LANES):
        for row in range(len(boxes)):
            boxes[row, block, lane] = boxes[row, block, lane - 1]
    return max(count, (block + 1) * LANES)


@subkernel
def append(source: Array, block: int, lane: int, cutting: int, boxes: Array, count: int) -> int:
    """Put the parts of one box of `source` at the end of a queue. Returns its new length."""
    columns, rows = 1 + cutting % 2, 1 + cutting // 2
    width, height = source[HALF_WIDTH, block, lane], source[HALF_HEIGHT, block, lane]
    for part in range(columns * rows):
        across, up = 2 * (part % columns) + 1 - columns, 2 * (part // columns) + 1 - rows
        place = divmod(count + part, LANES)
        boxes[AZIMUTH, place[0], place[1]] = source[AZIMUTH, block, lane] + across * width / 2
        boxes[ELEVATION, place[0], place[1]] = source[ELEVATION, block, lane] + up * height / 2
        boxes[HALF_WIDTH, place[0], place[1]] = width / columns
        boxes[HALF_HEIGHT, place[0], place[1]] = height / rows
    return count + columns * rows
