"""The direct engine: the SDP's optimum by branch and bound, with no conic solver and no grid."""

import math
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from thetamle.core.arrays import Complexes, Floats, as_inputs, in_double
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.geometry.sector import Sector, edges, steering
from thetamle.core.kernels import statistic

_ARC_HALF_WIDTH_TIMES_N_RAD = 4.5  # narrow enough that most arcs need no halving


class _Arcs(NamedTuple):
    centres: Floats
    tangent: float
    bases: Floats
    binomials: Floats


def maximise(
    whiteners: Complexes, cuts: Complexes, sector: Sector, floors: Floats, aperture: Aperture
) -> tuple[Floats, Floats]:
    """Each cell's statistic and its phase in each Doppler ambiguity, (ambiguities, cells).

    whiteners: (cells, N, N). cuts: (cells, N).
    A statistic is 0 unless it exceeds the cell's floor and those of its earlier ambiguities.
    """
    found = np.empty((3, aperture.doppler_ambiguities, len(cuts)))
    inputs = as_inputs(whiteners, in_double(cuts), floors, aperture.ambiguity_rotations)
    statistic.maximise(*inputs, *_arcs(sector, cuts.shape[-1]), found)
    phases = found[1] + 2 * np.arctan(found[2])  # several times as fast here as in a kernel
    low, high = edges(sector)
    return found[0], np.minimum(np.maximum(phases, low), high)


@lru_cache(maxsize=32)
def _arcs(sector: Sector, channels: int) -> _Arcs:
    """Cut the sector into arcs, each with its map from a trigonometric series to Bernstein form.

    With φ = centre + 2·atan(τ) and n = N − 1, the term e^{−jkφ} times (1 + τ²)ⁿ is the polynomial
    e^{−jk·centre} (1 − jτ)ⁿ⁺ᵏ (1 + jτ)ⁿ⁻ᵏ. The factor is common to x and y, and cancels.
    """
    arcs = sector.split(max(1, math.ceil(sector.beta * channels / _ARC_HALF_WIDTH_TIMES_N_RAD)))
    centres = np.array([arc.theta for arc in arcs], float)
    tangent, n = math.tan(arcs[0].beta / 2), channels - 1
    rising = np.array([1 - 1j * tangent, 1 + 1j * tangent])  # 1 + jτ at the two ends
    terms = np.column_stack(
        [reduce(np.convolve, [rising.conj()] * (n + k) + [rising] * (n - k)) for k in range(n + 1)]
    )
    terms /= _binomials(2 * n)[:, None]
    terms[:, 1:] *= 2
    # Re(q·t) = Re q · Re t + Im q · Im(conj t), so conj t, viewed as real pairs, is the basis.
    bases = (terms.conj() * steering(centres, channels)[:, None]).view(np.float64)
    return _Arcs(centres, tangent, bases, _binomials(2 * n - 2))


def _binomials(degree: int) -> Floats:
    return np.array([math.comb(degree, i) for i in range(degree + 1)], float)
