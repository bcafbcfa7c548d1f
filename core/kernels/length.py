"""The length of a sector's steering curve after whitening, in radians of angle between vectors.

L = ∫ √(a·c − |b|²) / a dφ,    a = ‖q‖²,  b = qᴴq′,  c = ‖q′‖²,  q = W p(φ)

Beside an interferer's null the curve runs through a loop of length π in a tiny range of φ. So each
lane picks its own steps, each a fraction of ‖q‖/‖q′‖, which is the distance to the nearest null.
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
    load,
    maximum,
    minimum,
    mul_add,
    spread,
    sqrt,
    store,
)
from thetamle.core.kernels.matrices import complex_lanes, gather_lower, mean_power

_STEP_SHARE = 0.4  # of the distance to the nearest null
_LONGEST_STEP_RAD = 0.5
_MAX_STEPS = 20_000


@subkernel
def _local_shape(whitener: Array, phasor: Lanes, steering: Array) -> tuple[Lanes, Lanes, Lanes]:
    """At e^{jφ} = phasor: the speed dL/dφ, the distance ‖q‖/‖q′‖, and the gain a.

    The phase is referred to the array's middle, where it turns least, and q′ is short of a factor
    j. Neither changes the speed. steering: (2, N, 2, LANES), scratch for p and p′.
    """
    channels, zero = len(whitener), spread(0.0, steering)
    nothing, element = compose(zero, zero), compose(zero + 1.0, zero)
    a, b, c = zero, nothing, zero
    for i in range(channels):
        store(steering, (0, i), element)
        store(steering, (1, i), element * (i - (channels - 1) / 2))
        element = mul_add(nothing, element, phasor)
        q = slope = nothing
        for j in range(i + 1):
            entry = load(whitener, (i, j))
            q = mul_add(q, entry, load(steering, (0, j)))
            slope = mul_add(slope, entry, load(steering, (1, j)))
        a, b, c = add_power(a, q), mul_add(b, conj(q), slope), add_power(c, slope)
    return sqrt(maximum(a * c - add_power(zero, b), 0.0)) / a, sqrt(a / c), a


@subkernel
def _turned(phasor: Lanes, step: Lanes) -> Lanes:
    """phasor · e^{j·step}, by the Padé form that keeps the modulus."""
    along, across = 1.0 - step * step * (1 / 12), step * 0.5
    turn = compose(along * along - across * across, 2.0 * along * across)
    return mul_add(turn * 0.0, phasor, turn * (1.0 / (along * along + across * across)))


@subkernel
def _length(whitener: Array, start_rad: float, width_rad: float, steering: Array) -> Lanes:
    zero = spread(0.0, steering)
    phasor = compose(zero + np.cos(start_rad), np.sin(start_rad))
    speed, to_null, gain = _local_shape(whitener, phasor, steering)
    # q′ vanishes midway between two close nulls, so steps also grow no faster than on leaving one.
    # For the first step, the gain says how close two can be.
    longest = 2.0 * sqrt(sqrt(gain / (mean_power(whitener) * len(whitener)))) / len(whitener)
    shortest = 8.0 * np.finfo(whitener.dtype).eps
    length, remaining, steps = zero, zero + width_rad, 0
    while any_lane(remaining > 0.0) and steps < _MAX_STEPS:
        step = minimum(minimum(to_null * _STEP_SHARE, longest), _LONGEST_STEP_RAD)
        step = minimum(maximum(step, shortest), remaining)
        phasor, last_speed = _turned(phasor, step), speed
        speed, to_null, _ = _local_shape(whitener, phasor, steering)
        length += step * sqrt(last_speed * speed)  # exact on the flank of a null
        remaining, longest, steps = remaining - step, (1.0 + _STEP_SHARE) * step, steps + 1
    return length


@kernel
def measure(whiteners: Array, start_rad: float, width_rad: float, lengths: Array) -> None:
    """Set `lengths`, (cells,), to L from `start_rad` over `width_rad`; NaN for a bad cell.

    whiteners: complex128 (cells, N, N), lower triangular. The dtype of `lengths` selects the
    working precision.
    """
    total, channels = whiteners.shape[:2]
    whitener = complex_lanes(channels, channels, lengths.dtype)
    steering = complex_lanes(2, channels, lengths.dtype)
    found = np.empty((1, LANES), lengths.dtype)
    cells, starts = np.empty(LANES, np.int64), np.empty(LANES, np.int64)
    for first in range(0, total, LANES):
        for lane in range(LANES):
            cells[lane] = min(first + lane, total - 1)
        gather_lower(whiteners, cells, whitener, starts)
        store(found, (0,), _length(whitener, start_rad, width_rad, steering))
        for lane in range(min(LANES, total - first)):
            lengths[first + lane] = found[0, lane]
