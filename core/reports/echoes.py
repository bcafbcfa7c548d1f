"""The joint method's targets: one for each distinct echo in the range-Doppler map.

A strong echo is detected in many cells. Its peak gives a target, and its flanks and sidelobes give
none. Cells are compared through each detection's matched filter, which rejects other directions.
"""

from collections.abc import Sequence

import numpy as np

from thetamle.core.arrays import Booleans, Complexes, Floats, Indices, as_inputs
from thetamle.core.constants import JOINT
from thetamle.core.engines.two_waves import FEWEST_CHANNELS, LEAST_POWER_RATIO, fit_two_waves
from thetamle.core.frontend.scales import DopplerAxis
from thetamle.core.geometry.manifold import PARAMETER_COUNT, Manifold, ambiguities_of
from thetamle.core.kernels.echoes import climb, mark_distinct
from thetamle.core.reports.targets import Echoes, Hits

_ON_THE_EDGE_BEAMS = 1e-3


def find_echoes(
    cube: Complexes,
    hits: Hits,
    filters: Complexes,
    amplitudes: Floats,
    manifolds: Sequence[Manifold],
    doppler_axis: DopplerAxis,
) -> Echoes:
    """cube: (Doppler bins, range cells, N). filters: (hits, N). amplitudes: (hits,)."""
    summits, order = np.empty(len(filters), np.int64), amplitudes.argsort(kind="stable")
    echo_shares = 1 - 10 ** (-hits.power_db / 10)
    columns = as_inputs(hits.bins, hits.cells, hits.whiteners, filters, echo_shares)
    axis = doppler_axis.is_tdm, doppler_axis.is_notched, manifolds[0].tap_count > 1
    climb(*as_inputs(cube), columns, order, axis, summits)

    cell_count = cube[..., 0].size
    members = summits * cell_count + hits.bins * cube.shape[1] + hits.cells
    members = np.unique(members) if len(manifolds) > 1 else members  # a cell counts once
    sizes = np.bincount(members[members >= 0] // cell_count, minlength=len(summits))
    tops = order[sizes[order] > 0][::-1]  # the strongest first
    echoes = Echoes(tops, tops, sizes[tops], hits.steering_parameters[tops], hits.power_db[tops])
    echoes = _with_pairs_split(cube, echoes, hits.take(tops), manifolds)

    beams = manifolds[0].in_beams(echoes.steering_parameters)  # all have the same elements
    places = hits.bins[echoes.hits], hits.cells[echoes.hits], beams
    return echoes.take(np.flatnonzero(are_distinct(*places, len(cube), manifolds[0])))


def are_distinct(
    bins: Indices, cells: Indices, beams: Floats, bin_count: int, manifold: Manifold
) -> Booleans:
    """False for each echo that touches an earlier one within half a beam. beams: (echoes, 3)."""
    distinct = np.ones(len(cells), bool)
    periods = bin_count, float(manifold.period_beams)
    mark_distinct(*as_inputs(bins, cells, beams), periods, distinct)
    return distinct


def _with_pairs_split(
    cube: Complexes, echoes: Echoes, peaks: Hits, manifolds: Sequence[Manifold]
) -> Echoes:
    """Replace each peak that is two plane waves by those in its sector. Second waves go last."""
    rows, parameters, shares = _pairs(cube, peaks, manifolds[0])
    if not len(rows):
        return echoes
    inside = np.zeros(shares.shape, bool)
    for sector, manifold in enumerate(manifolds):
        own = peaks.sectors[rows] == sector
        within, beyond = manifold.within(parameters[:, own].reshape(-1, PARAMETER_COUNT))
        parameters[:, own] = within.reshape(2, -1, PARAMETER_COUNT)
        inside[:, own] = beyond.reshape(2, -1) < _ON_THE_EDGE_BEAMS
    power_db = echoes.power_db[rows] + 10 * np.log10(shares)
    some, both = np.flatnonzero(inside.any(axis=0)), np.flatnonzero(inside.all(axis=0))
    first = inside.argmax(axis=0)[some], some
    echoes.steering_parameters[rows[some]] = parameters[first]
    echoes.power_db[rows[some]] = power_db[first]
    seconds = echoes.take(rows[both])._replace(
        steering_parameters=parameters[1, both], power_db=power_db[1, both]
    )
    return Echoes._make(map(np.concatenate, zip(echoes, seconds, strict=True)))


def _pairs(cube: Complexes, peaks: Hits, manifold: Manifold) -> tuple[Indices, Floats, Floats]:
    """Find the peaks that are two plane waves of similar power.

    Returns their rows, their steering parameters, (2, rows, 4), and their power shares, (2, rows).
    """
    channels, residual = manifold.aperture.size, 1 - peaks.statistics
    noise = 10 ** (-peaks.power_db / 10) / channels  # one channel's, as a share of the cell's power
    # Two unaliased echoes can look much like one aliased echo.
    aliased = ambiguities_of(peaks.steering_parameters) > 0
    least = np.maximum(np.where(aliased, 0, LEAST_POWER_RATIO / 2), JOINT.second_wave_snr * noise)
    rows = np.flatnonzero(residual > least)
    if channels < FEWEST_CHANNELS or not len(rows):
        return rows[:0], np.empty((2, 0, PARAMETER_COUNT)), np.empty((2, 0))
    candidates, noise, residual = peaks.take(rows), noise[rows], residual[rows]
    cuts = cube[candidates.bins, candidates.cells]
    fit = fit_two_waves(manifold, candidates.whiteners, cuts, candidates.steering_parameters)
    weaker, stronger = np.sort(fit.powers, axis=0)
    is_pair = fit.resolved(manifold) & (weaker > LEAST_POWER_RATIO * stronger) & (stronger < 1)
    is_pair &= residual - fit.unexplained > JOINT.second_wave_snr * noise
    is_pair &= fit.unexplained - channels * noise < JOINT.second_wave_misfit * weaker
    is_pair &= ~aliased[rows] | (JOINT.fast_lead * fit.unexplained < residual)
    return rows[is_pair], fit.steering_parameters[:, is_pair], fit.powers[:, is_pair]
