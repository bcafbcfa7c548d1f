"""Tyler's fixed point, M = (N/K) Σ c cᴴ / (cᴴM⁻¹c), as a whitener W with M⁻¹ = WᴴW.

Each sweep whitens the snapshots in place, rescales them, and factors their scatter matrix to
get the next step; W is the product of the steps. At the fixed point the scatter matrix is I.
So the matrix being factored is well conditioned whatever the clutter, and its distance from I
measures convergence in a way that no linear map of the data can fool.
"""

import numpy as np

from thetamle.core.arrays import LEAST_AMPLITUDE, Array
from thetamle.core.kernels.jit import kernel, subkernel
from thetamle.core.kernels.lanes import (
    LANES,
    Lanes,
    absolute,
    add_power,
    all_lanes,
    any_lane,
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
from thetamle.core.kernels.matrices import (
    cholesky,
    complex_lanes,
    fill_lane,
    invert,
    least_condition,
    mean_power,
    premultiply,
    set_identity,
)

COLD, FROM_NEIGHBOUR, FROM_GIVEN = range(3)

Limits = tuple[float, int, float]  # the tolerance, and the sweeps and condition at which to give up

# An estimate that took longer has a nearly flat direction, as when K/N snapshots hold one target.
# Starting from it would hide that direction from the stopping rule, so it starts no other cell.
MAX_SWEEPS_OF_A_START = 12

_GROUP = 4  # snapshots held in registers at once; K is padded to a multiple with zeros
_FASTEST_RATE = 0.3  # the best contraction per sweep that the stopping rule will believe
_SLOWEST_RATE = 0.9999
_SWEEPS_BEFORE_LEAPS = 24
_AMPLE_FREEDOM = 192  # N·(K − N) at N = 8 and K = 32; smaller windows get a tighter tolerance
_WORST_START = 10.0  # mean eigenvalue of the first scatter's inverse; a perfect start gives 1


@subkernel
def _has_direction(snapshot: Array) -> bool:
    largest = 0.0
    for value in snapshot:
        if not np.isfinite(value):
            return False
        largest = max(largest, abs(value.real), abs(value.imag))
    return largest > LEAST_AMPLITUDE


@subkernel
def _gather(
    pool: Array, origins: Array, offsets: Array, cells: Array, snapshots: Array, kept: Array
) -> None:
    """Put each lane's window in `snapshots`, with each snapshot's largest part scaled to 1.

    A snapshot that is zero or not finite becomes zero, which leaves it out of every sum. One that
    is only out of this precision's range becomes NaN. kept: (1, LANES), set to how many remain.
    """
    count, channels = offsets.shape[1], pool.shape[1]
    for lane in range(LANES):
        origin, row = origins[cells[lane], 0], origins[cells[lane], 1]
        for k in range(count):
            source = np.uint64(origin + offsets[row, k])
            for n in range(channels):
                snapshots[k, n, 0, lane] = pool[source, n].real
                snapshots[k, n, 1, lane] = pool[source, n].imag
    limits = np.finfo(snapshots.dtype)
    kept[:] = count
    for k in range(count):
        largest = total = spread(0.0, snapshots)
        for n in range(channels):
            parts = absolute(load(snapshots, (k, n)))
            largest = maximum(largest, maximum(real(parts), imag(parts)))
            total += real(parts) + imag(parts)
        in_range = largest > limits.tiny / limits.eps
        scale = where(in_range, 1.0 / largest, np.nan)
        for n in range(channels):
            store(snapshots, (k, n), load(snapshots, (k, n)) * scale)
        if not all_lanes(in_range & (total < np.inf)):
            for lane in range(LANES):
                origin, row = origins[cells[lane], 0], origins[cells[lane], 1]
                if not _has_direction(pool[origin + offsets[row, k]]):
                    snapshots[k, :, :, lane] = 0.0
                    kept[0, lane] -= 1
    snapshots[count:] = 0.0


@subkernel
def _whiten_group(snapshots: Array, k: int, step: Array) -> None:
    """c ← step · c, for the four snapshots from k."""
    for i in range(len(step) - 1, -1, -1):
        diagonal = real(load(step, (i, i)))
        a = load(snapshots, (k, i)) * diagonal
        b = load(snapshots, (k + 1, i)) * diagonal
        c = load(snapshots, (k + 2, i)) * diagonal
        d = load(snapshots, (k + 3, i)) * diagonal
        for j in range(i):
            entry = load(step, (i, j))
            a = mul_add(a, entry, load(snapshots, (k, j)))
            b = mul_add(b, entry, load(snapshots, (k + 1, j)))
            c = mul_add(c, entry, load(snapshots, (k + 2, j)))
            d = mul_add(d, entry, load(snapshots, (k + 3, j)))
        store(snapshots, (k, i), a)
        store(snapshots, (k + 1, i), b)
        store(snapshots, (k + 2, i), c)
        store(snapshots, (k + 3, i), d)


@subkernel
def _rescaling(power: Lanes, gain: Lanes, boost: Lanes, leap: Lanes) -> Lanes:
    """The factor for a whitened snapshot with |c|² = h, which the fixed point has at r = N/K.

        factor² = (r / h) · (1 − boost·h) / (1 − boost·r)

    Tyler's own step has boost = 0, and undershoots because each snapshot is part of the matrix
    that whitened it. boost = 1 would allow for that in full. `leap` takes the step that many
    more times. `gain` is r / (1 − boost·r).
    """
    allowance = (1.0 - boost * minimum(power, 1.0)) * gain
    square = allowance / maximum(power, 1e-30)
    return sqrt(square * maximum(1.0 + leap * (square - 1.0), 0.25))


@subkernel
def _scatter_group(
    snapshots: Array, k: int, gain: Lanes, boost: Lanes, leap: Lanes, scatter: Array
) -> None:
    """Rescale the four snapshots from k, and add their c cᴴ to `scatter`."""
    power_a = power_b = power_c = power_d = spread(0.0, snapshots)
    for i in range(len(scatter)):
        power_a = add_power(power_a, load(snapshots, (k, i)))
        power_b = add_power(power_b, load(snapshots, (k + 1, i)))
        power_c = add_power(power_c, load(snapshots, (k + 2, i)))
        power_d = add_power(power_d, load(snapshots, (k + 3, i)))
    scale_a = _rescaling(power_a, gain, boost, leap)
    scale_b = _rescaling(power_b, gain, boost, leap)
    scale_c = _rescaling(power_c, gain, boost, leap)
    scale_d = _rescaling(power_d, gain, boost, leap)
    for i in range(len(scatter)):
        a = load(snapshots, (k, i)) * scale_a
        b = load(snapshots, (k + 1, i)) * scale_b
        c = load(snapshots, (k + 2, i)) * scale_c
        d = load(snapshots, (k + 3, i)) * scale_d
        store(snapshots, (k, i), a)
        store(snapshots, (k + 1, i), b)
        store(snapshots, (k + 2, i), c)
        store(snapshots, (k + 3, i), d)
        for j in range(i):
            total = mul_add(load(scatter, (i, j)), a, conj(load(snapshots, (k, j))))
            total = mul_add(total, b, conj(load(snapshots, (k + 1, j))))
            total = mul_add(total, c, conj(load(snapshots, (k + 2, j))))
            total = mul_add(total, d, conj(load(snapshots, (k + 3, j))))
            store(scatter, (i, j), total)
        diagonal = add_power(add_power(load(scatter, (i, i, 0)), a), b)
        store(scatter, (i, i, 0), add_power(add_power(diagonal, c), d))


@subkernel
def _distance_from_identity(scatter: Array) -> Lanes:
    """‖S − m·I‖ / m in the Frobenius norm, where m is the mean of S's diagonal."""
    mean = across = along = spread(0.0, scatter)
    for i in range(len(scatter)):
        mean += real(load(scatter, (i, i))) * (1.0 / len(scatter))
    for i in range(len(scatter)):
        excess = real(load(scatter, (i, i))) - mean
        along += excess * excess
        for j in range(i):
            across = add_power(across, load(scatter, (i, j)))
    return sqrt(along + 2.0 * across) / mean


@subkernel
def _boost(sweeps: int, share: Lanes) -> Lanes:
    """How far to go beyond Tyler's own step, after this many sweeps."""
    if sweeps == 0:
        return share * 0.0  # nothing has been whitened by its own scatter yet
    if sweeps < _SWEEPS_BEFORE_LEAPS:
        return 1.0 - 0.1 * (1.0 - share)  # short of 1, where the iteration can oscillate for ever
    # The most that never overshoots, as leaps need.
    return maximum(2.0 * share - 1.0, 0.0) / (share * share)


@subkernel
def _iterate(
    snapshots: Array,
    count: Lanes,
    step: Array,
    warm: bool,
    limits: Limits,
    scatter: Array,
    whitener: Array,
    errors: Array,
) -> int:
    """Sweep until every lane has converged or turned NaN, and return the number of sweeps.

    If `warm`, `step` holds the start. A start so poor that it would cost precision returns 0.
    errors: (1, LANES), set to each lane's estimated distance from the fixed point.
    """
    tolerance, max_sweeps, max_condition = limits
    share, freedom = len(step) / count, len(step) * (count - len(step))
    # The fewer the degrees of freedom, the likelier a slow direction hidden under the fast ones.
    caution = where(freedom > 0.0, maximum(_AMPLE_FREEDOM / freedom, 1.0), np.nan)
    # Lets a nearly singular first scatter be factored. It only shortens a step: once the scatter
    # is I, so is the loaded one up to scale, and the fixed point does not move.
    loading = 16.0 * len(step) * np.finfo(step.dtype).eps
    set_identity(whitener, 1.0)
    if warm:
        premultiply(step, whitener)
    zero = spread(0.0, step)
    error, last_change, rate, fastest = zero + np.inf, zero, zero, zero + _FASTEST_RATE
    sweeps = 0
    while sweeps < max_sweeps and any_lane(error > tolerance):
        # A slow lane is creeping along one direction: leap to where its steps would add up to.
        # Leaps come at square numbers, so that the other directions get ever longer to settle.
        leap = zero
        if sweeps > _SWEEPS_BEFORE_LEAPS and int(np.sqrt(sweeps)) ** 2 == sweeps:
            leap = where(error > tolerance, minimum(rate / (1.0 - rate), 0.5 / last_change), 0.0)
            fastest = maximum(fastest, rate)
        set_identity(scatter, 0.0)
        boost = _boost(sweeps, share)
        gain = share / (1.0 - boost * share)
        for k in range(0, len(snapshots), _GROUP):
            if warm or sweeps:
                _whiten_group(snapshots, k, step)
            _scatter_group(snapshots, k, gain, boost, leap, scatter)
        change = _distance_from_identity(scatter)
        cholesky(scatter, loading)
        invert(scatter, step)
        premultiply(step, whitener)
        if warm and not sweeps and _is_poor_start(step):
            return 0
        # The changes still to come form a geometric series.
        rate = minimum(zero + _SLOWEST_RATE, change / last_change)
        believed = maximum(rate, fastest)
        error = where(error > tolerance, caution * change * believed / (1.0 - believed), error)
        error = where(least_condition(whitener) > 10.0 * max_condition, np.nan, error)
        last_change = change
        sweeps += 1
    store(errors, (0,), error)
    return sweeps


@subkernel
def _is_poor_start(first_step: Array) -> bool:
    """Whether any lane is far from white after its start. A NaN, from either side, counts."""
    return not all_lanes(mean_power(first_step) < _WORST_START)


@kernel
def estimate_whiteners(
    pool: Array,
    origins: Array,
    offsets: Array,
    start: int,
    limits: Limits,
    errors: Array,
    conditions: Array,
    sweeps_taken: Array,
    left_out: Array,
    whiteners: Array,
) -> None:
    """Estimate each cell's whitener.

    pool: complex (snapshots, N). origins: (cells, 2). offsets: (rows, K).
        Cell i's window is pool[origins[i, 0] + offsets[origins[i, 1]]].
    start: COLD, FROM_NEIGHBOUR (the cell before) or FROM_GIVEN (what `whiteners` holds).
    errors: (cells,), set to the estimated distance from the fixed point, or NaN. Its dtype
        selects the working precision.
    conditions: (cells,), set to trace(M)·trace(M⁻¹) / N². sweeps_taken: (cells,), set.
    left_out: (cells,), set to the window's snapshots that are zero or not finite.
    whiteners: complex128 (cells, N, N). The lower triangles are set so that trace(M) = N.
    """
    total, count, channels = len(origins), offsets.shape[1], pool.shape[1]
    snapshots = complex_lanes(-(-count // _GROUP) * _GROUP, channels, errors.dtype)
    step = complex_lanes(channels, channels, errors.dtype)
    scatter = complex_lanes(channels, channels, errors.dtype)
    whitener = complex_lanes(channels, channels, conditions.dtype)
    factor = complex_lanes(channels, channels, conditions.dtype)
    lane_errors, kept = np.empty((1, LANES), errors.dtype), np.empty((1, LANES), errors.dtype)
    cells, traces = np.empty(LANES, np.int64), np.empty((2, LANES))

    # Each lane works through its own run of adjacent cells, so a cell's neighbour is done first.
    run = -(-total // LANES)
    sweeps = 0
    for turn in range(run):
        warm = start == FROM_GIVEN or (
            start == FROM_NEIGHBOUR and 0 < sweeps <= MAX_SWEEPS_OF_A_START
        )
        for lane in range(LANES):
            cells[lane] = min(lane * run + turn, total - 1)
            if start == FROM_GIVEN:
                fill_lane(step, lane, whiteners[cells[lane]])
            elif warm:
                fill_lane(step, lane, whiteners[min(lane * run + turn - 1, total - 1)])
        sweeps = 0
        while not sweeps:
            _gather(pool, origins, offsets, cells, snapshots, kept)
            sweeps = _iterate(
                snapshots, load(kept, (0,)), step, warm, limits, scatter, whitener, lane_errors
            )
            warm = False

        invert(whitener, factor)
        store(traces, (0,), mean_power(factor))
        store(traces, (1,), mean_power(whitener))
        for lane in range(LANES):
            cell = lane * run + turn
            if cell < total:
                sweeps_taken[cell] = sweeps
                left_out[cell] = count - int(kept[0, lane])
                errors[cell] = lane_errors[0, lane]
                conditions[cell] = traces[0, lane] * traces[1, lane]
                scale = np.sqrt(traces[0, lane])
                for i in range(channels):
                    for j in range(i + 1):
                        whiteners[cell, i, j] = complex(
                            whitener[i, j, 0, lane] * scale, whitener[i, j, 1, lane] * scale
                        )
