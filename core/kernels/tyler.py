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
    add_power,
    all_lanes,
    any_lane,
    conj,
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
    aligned_empty,
    cholesky,
    complex_lanes,
    copy_scaled,
    gather_lower,
    gather_rows,
    invert,
    largest_part,
    least_condition,
    mean_power,
    premultiply,
    scale_row,
    scatter_lower,
    set_identity,
)

COLD, FROM_NEIGHBOUR, FROM_GIVEN, POOLED = range(4)

# Cells are processed in independent units of this size, so that splitting a call at a multiple of
# it changes no bit of the results.
UNIT_CELLS = 512

# The tolerance, the most sweeps, the worst condition, and whether a rough estimate will do.
Limits = tuple[float, int, float, bool]
Pace = tuple[Lanes, Lanes, Lanes, Lanes]  # r / (1 − boost·r), boost, leap and momentum

# An estimate that took longer has a nearly flat direction, as when K/N snapshots hold one target.
# Starting from it would hide that direction from the stopping rule, so it starts no other cell.
MAX_SWEEPS_OF_A_START = 12

_GROUP = 4  # snapshots held in registers at once; K is padded to a multiple with zeros
_FASTEST_RATE = 0.3  # the stopping rule assumes no faster contraction per sweep than this
_SLOWEST_RATE = 0.9999
_SWEEPS_BEFORE_LEAPS = 24
_FEWEST_FOR_MOMENTUM = 11.5  # snapshots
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
    pool: Array,
    origins: Array,
    offsets: Array,
    cells: Array,
    snapshots: Array,
    kept: Array,
    starts: Array,
) -> None:
    """Put each lane's window in `snapshots`, with each snapshot's largest part scaled to 1.

    A snapshot that is zero or not finite becomes zero, which leaves it out of every sum. One that
    is only out of this precision's range becomes NaN. kept: (1, LANES), set to how many remain.
    starts: (3·LANES,), scratch.
    """
    count, channels, limits = offsets.shape[1], pool.shape[1], np.finfo(snapshots.dtype)
    kept[:] = count
    firsts, patterns = starts[LANES : 2 * LANES], starts[2 * LANES :]
    for lane in range(LANES):
        firsts[lane], patterns[lane] = origins[cells[lane], 0], origins[cells[lane], 1]
    for k in range(count):
        for lane in range(LANES):  # unsigned, so that numba does not test for wrapping
            starts[lane] = (firsts[lane] + offsets[np.uint64(patterns[lane]), k]) * channels
        gather_rows(pool, starts, snapshots, k, channels)
        largest = largest_part(snapshots, k)
        in_range = largest > limits.tiny / limits.eps
        scale_row(snapshots, k, where(in_range, 1.0 / largest, np.nan))
        if not all_lanes(in_range):
            for lane in range(LANES):
                if not _has_direction(pool[starts[lane] // channels]):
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
def _rescaling(power: Lanes, pace: Pace, moves: Array, k: int) -> Lanes:
    """The factor for whitened snapshot k, with |c|² = h, which the fixed point has at r = N/K.

        factor² = (r / h) · (1 − boost·h) / (1 − boost·r)

    Tyler's own step has boost = 0, and undershoots because each snapshot is part of the matrix
    that whitened it. boost = 1 would allow for that in full. `leap` takes the step that many
    more times, and `momentum` adds that share of the last one. moves: (K, LANES), factor² − 1.
    """
    gain, boost, leap, momentum = pace
    square = (1.0 - boost * minimum(power, 1.0)) * gain / maximum(power, 1e-30)
    further = leap * minimum(square - 1.0, 1.0) + momentum * load(moves, (k,))
    square *= maximum(1.0 + further, 0.25)
    store(moves, (k,), minimum(square - 1.0, 1.0))
    return sqrt(square)


@subkernel
def _scatter_group(snapshots: Array, k: int, pace: Pace, moves: Array, scatter: Array) -> None:
    """Rescale the four snapshots from k, and add their c cᴴ to `scatter`."""
    power_a = power_b = power_c = power_d = spread(0.0, snapshots)
    for i in range(len(scatter)):
        power_a = add_power(power_a, load(snapshots, (k, i)))
        power_b = add_power(power_b, load(snapshots, (k + 1, i)))
        power_c = add_power(power_c, load(snapshots, (k + 2, i)))
        power_d = add_power(power_d, load(snapshots, (k + 3, i)))
    scale_a = _rescaling(power_a, pace, moves, k)
    scale_b = _rescaling(power_b, pace, moves, k + 1)
    scale_c = _rescaling(power_c, pace, moves, k + 2)
    scale_d = _rescaling(power_d, pace, moves, k + 3)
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
def _sum_over_lanes(lanes: Array) -> None:
    """Put the sum of each vector's lanes in all of them. lanes: (vectors, LANES)."""
    for row in range(len(lanes)):
        total = 0.0
        for lane in range(LANES):
            total += lanes[row, lane]
        store(lanes, (row,), spread(total, lanes))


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
def _pace(sweeps: int, count: Lanes, channels: int, leap: Lanes) -> Pace:
    """How far to go beyond Tyler's own step, after this many sweeps."""
    share, momentum = channels / count, count * 0.0
    if sweeps == 0:
        boost = momentum  # nothing has been whitened by its own scatter yet
    elif sweeps < _SWEEPS_BEFORE_LEAPS:
        boost = 1.0 - 0.1 * (1.0 - share)  # short of 1, where the iteration can oscillate for ever
        # Coupling between the snapshots leaves contraction rates within ±2/√K. These are the
        # heavy-ball constants for that range, and they halve it.
        best = where(count > _FEWEST_FOR_MOMENTUM, 1.1 / count, 0.0)
        leap, momentum = 2.0 * best, best * min(sweeps - 1, 1)
    else:
        boost = maximum(2.0 * share - 1.0, 0.0) / (share * share)  # never overshoots, as leaps need
    return share / (1.0 - boost * share), boost, leap, momentum


@subkernel
def _iterate(
    snapshots: Array,
    count: Lanes,
    step: Array,
    warm: bool,
    is_pooled: bool,
    limits: Limits,
    scatter: Array,
    moves: Array,
    whitener: Array,
    errors: Array,
) -> int:
    """Sweep until every lane has converged or turned NaN, and return the number of sweeps.

    If `warm`, `step` holds the start. A start so poor that it would cost precision returns 0.
    errors: (1, LANES), set to each lane's estimated distance from the fixed point. For a rough
    estimate it is based on the last change alone.
    """
    tolerance, max_sweeps, max_condition, is_rough = limits
    freedom = len(step) * (count - len(step))
    # The fewer the degrees of freedom, the likelier a slow direction hidden under the fast ones.
    caution = where(freedom > 0.0, maximum(_AMPLE_FREEDOM / freedom, 1.0), np.nan)
    # Diagonal loading lets a nearly singular first scatter be factored. It only shortens a step:
    # once the scatter is I, so is the loaded one up to scale, and the fixed point does not move.
    loading = 16.0 * len(step) * np.finfo(step.dtype).eps
    moves[:] = 0.0
    zero = spread(0.0, step)
    if warm:
        copy_scaled(step, zero + 1.0, whitener)
    else:
        set_identity(whitener, 1.0)
    error, last_change, rate, fastest = zero + np.inf, zero, zero, zero + _FASTEST_RATE
    sweeps = 0
    is_settled = False
    while sweeps < max_sweeps and not is_settled:
        # A slow lane creeps along one direction, so leap to the sum of its remaining steps.
        # Leaps come at square sweep counts, so that other directions get ever longer to settle.
        leap = zero
        if sweeps > _SWEEPS_BEFORE_LEAPS and int(np.sqrt(sweeps)) ** 2 == sweeps:
            leap = where(error > tolerance, minimum(rate / (1.0 - rate), 0.5 / last_change), 0.0)
            fastest = maximum(fastest, rate)
        set_identity(scatter, 0.0)
        pace = _pace(sweeps, count, len(step), leap)
        for k in range(0, len(snapshots), _GROUP):
            if warm or sweeps:
                _whiten_group(snapshots, k, step)
            _scatter_group(snapshots, k, pace, moves, scatter)
        for i in range(len(scatter) if is_pooled else 0):
            _sum_over_lanes(scatter[i, : i + 1].reshape((-1, LANES)))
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
        if is_rough:
            error = change * sqrt(caution)
        error = where(least_condition(whitener) > 10.0 * max_condition, np.nan, error)
        last_change = change
        sweeps += 1
        store(errors, (0,), error)
        if is_rough:
            is_settled = sweeps > 1 and 2 * _count_over(errors, tolerance) < LANES
        else:
            is_settled = not any_lane(error > tolerance)
    return sweeps


@subkernel
def _count_over(errors: Array, tolerance: float) -> int:
    count = 0
    for lane in range(LANES):
        count += errors[0, lane] > tolerance
    return count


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
    start: COLD, FROM_NEIGHBOUR (the cell before) or FROM_GIVEN (what `whiteners` holds). Or
        POOLED, for a cold start on one large window, which is given as LANES cells.
    errors: (cells,), set to the estimated distance from the fixed point, or NaN. Its dtype
        selects the working precision.
    conditions: (cells,), set to trace(M)·trace(M⁻¹) / N². sweeps_taken: (cells,), set.
    left_out: (cells,), set to the number of the window's snapshots that are zero or not finite.
    whiteners: complex128 (cells, N, N). The lower triangles are set so that trace(M) = N.
    Each array that is set has one spare entry at its end, for the lanes that have no cell.
    """
    total, count, channels = len(origins), offsets.shape[1], pool.shape[1]
    snapshots = complex_lanes(-(-count // _GROUP) * _GROUP, channels, errors.dtype)
    step = complex_lanes(channels, channels, errors.dtype)
    scatter = complex_lanes(channels, channels, errors.dtype)
    whitener = complex_lanes(channels, channels, conditions.dtype)
    factor = complex_lanes(channels, channels, conditions.dtype)
    moves = aligned_empty(len(snapshots) * LANES, errors.dtype).reshape((-1, LANES))
    lane_errors, kept = np.empty((1, LANES), errors.dtype), np.empty((1, LANES), errors.dtype)
    cells, places = np.empty(LANES, np.int64), np.empty(LANES, np.int64)
    starts, lane_conditions = np.empty(3 * LANES, np.int64), np.empty((1, LANES))

    # Each lane works through its own run of adjacent cells, so a cell's neighbour is done first.
    sweeps = 0
    for done in range(0, total, LANES):
        first, turn = done - done % UNIT_CELLS, done % UNIT_CELLS // LANES
        run = -(-min(total - first, UNIT_CELLS) // LANES)
        warm = start == FROM_GIVEN or (
            start == FROM_NEIGHBOUR and turn > 0 and sweeps <= MAX_SWEEPS_OF_A_START
        )
        for lane in range(LANES):
            places[lane] = min(first + lane * run + turn, total)
            cells[lane] = min(places[lane], total - 1)
        if start == FROM_GIVEN:
            gather_lower(whiteners, cells, step, starts)
        elif warm:
            copy_scaled(whitener, spread(1.0, whitener), step)
        sweeps = 0
        while not sweeps:
            _gather(pool, origins, offsets, cells, snapshots, kept, starts)
            if start == POOLED:
                _sum_over_lanes(kept)
            sweeps = _iterate(
                snapshots,
                load(kept, (0,)),
                step,
                warm,
                start == POOLED,
                limits,
                scatter,
                moves,
                whitener,
                lane_errors,
            )
            warm = False

        invert(whitener, factor)
        trace = mean_power(factor)
        store(lane_conditions, (0,), trace * mean_power(whitener))
        copy_scaled(whitener, sqrt(trace), whitener)
        scatter_lower(whitener, whiteners, places, starts)
        for lane in range(LANES):
            sweeps_taken[places[lane]] = sweeps
            left_out[places[lane]] = count - int(kept[0, lane])
            errors[places[lane]] = lane_errors[0, lane]
            conditions[places[lane]] = lane_conditions[0, lane]
