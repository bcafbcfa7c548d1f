"""The paper's program, applied where it cannot be solved in one piece.

A null deeper than about 20 dB is below the solver's tolerance. But the substitution
tan((φ − centre)/2) = κ·tan(ψ/2) turns the statistic on a narrow arc of φ into a ratio of
trigonometric polynomials of the same degree on a fixed arc of ψ. So halve the sector until each
part is well scaled in ψ, and give each part to the unchanged program.
"""

import functools

import numpy as np

from support import oracle
from thetamle.core import Sector
from thetamle.core.reference import Reference

HALF_WIDTH = 0.5


@functools.cache
def _reference(channels):
    return Reference(Sector(0.0, HALF_WIDTH), channels)


def statistic(whitener, cut, sector):
    channels = len(cut)
    z = whitener @ cut.astype(complex)
    z /= np.linalg.norm(z)
    around = 2 * np.pi * np.arange(2 * channels - 1) / (2 * channels - 1)

    def polynomials(psi):
        kappa = np.tan(sector.beta / 2) / np.tan(HALF_WIDTH / 2)
        half_turn = np.cos(psi / 2) + 1j * kappa * np.sin(psi / 2)
        whitened = oracle.steer(sector.theta + 2 * np.angle(half_turn), channels) @ whitener.T
        whitened *= np.abs(half_turn)[:, None] ** (channels - 1)
        return np.abs(whitened @ z.conj()) ** 2, (np.abs(whitened) ** 2).sum(axis=1)

    x, y = np.fft.ifft(polynomials(around))[:, :channels]
    if polynomials(np.linspace(-HALF_WIDTH, HALF_WIDTH, 501))[1].min() < 0.3 * y[0].real:
        return max(statistic(whitener, cut, half) for half in sector.split(2))
    x[0], y[0] = x[0].real, y[0].real
    return _reference(channels).optimum(x, y)
