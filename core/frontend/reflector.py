"""Calibration of each channel's gain, from the echo of one reflector at a known angle."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter

from thetamle.core.arrays import Complexes, Floats, Indices
from thetamle.core.engines.search import searcher_of
from thetamle.core.frontend.scales import signed_bin
from thetamle.core.geometry.manifold import Manifold

_LEAST_PROMINENCE_DB = 20.0  # under this, noise alone shifts a phase by several degrees
_LEAST_COHERENCE = 0.95
_DEAD_DB = -30.0
_AROUND_CELLS = 3
_MOST_OTHER_ECHOES, _MOST_FIT_LOSS = 64, 0.1
_PLANE_WAVE_FIT = 0.9


class Echo(NamedTuple):
    doppler: int
    cell: int
    prominence_db: float  # over the median cell


def strongest_echo(power: Floats, cells: range) -> Echo:
    """power: (Doppler bins, range cells). Raises ValueError if nothing in `cells` stands out."""
    gated = power[:, cells.start : cells.stop]
    doppler, cell = map(int, np.unravel_index(gated.argmax(), gated.shape))
    floor = max(float(np.median(power)), 1e-20 * gated.max(), np.finfo(float).tiny)
    prominence_db = 10 * np.log10(max(gated.max() / floor, 1))
    if prominence_db < _LEAST_PROMINENCE_DB:
        raise ValueError(
            f"the strongest echo, in cell {cells[cell]}, is {prominence_db:.0f} dB over the median "
            f"cell, and calibration needs {_LEAST_PROMINENCE_DB:.0f}"
        )
    return Echo(doppler, cells[cell], float(prominence_db))


class Reflector:
    """Accumulates, over frames, an echo, the cells around it and the scene's other echoes."""

    def __init__(self, power: Floats, echo: Echo, manifold: Manifold) -> None:
        """power: (Doppler bins, range cells), summed over the channels and the frames."""
        self._power, self._echo, self._others = power, echo, _other_peaks(power, echo)
        self._manifold = manifold.without_doppler_ambiguities.whole
        self._around = slice(max(echo.cell - _AROUND_CELLS, 0), echo.cell + _AROUND_CELLS + 1)
        # These are Σ z zᴴ for the echo's cell, for it with its neighbours, and for each other echo.
        self._own = self._nearby = self._of_others = np.zeros((), complex)
        self.frames = 0

    def add(self, cube: Complexes) -> None:
        row = cube[self._echo.doppler]
        self._own = self._own + _scatters(row[self._echo.cell])
        self._nearby = self._nearby + _scatters(row[self._around]).sum(axis=0)
        self._of_others = self._of_others + _scatters(cube[*self._others])
        self.frames += 1

    def gains(self, parameters: Floats) -> Complexes:
        """The gains, (N,), that turn the echo into the steering vector of these parameters, (4,).

        Their geometric mean is 1, and the first is real.
        """
        pattern = _pattern(self._own)
        sizes = np.abs(pattern)
        if sizes.min() <= 10 ** (_DEAD_DB / 20) * np.median(sizes):
            weakest = sizes.argmin()
            raise ValueError(f"element {weakest} of the array hardly sees the echo: is it dead?")
        gains: Complexes = self._manifold.steering(parameters) / pattern
        gains *= np.exp(np.log(sizes).mean() - 1j * np.angle(gains[0]))
        return gains

    def doubts(self, parameters: Floats) -> Iterator[str]:
        """The reasons, if any, to doubt that the echo is from one steady point reflector."""
        (doppler, cell, _), powers = self._echo, np.linalg.eigvalsh(self._own)
        if doppler:
            yield f"it moves, in Doppler bin {signed_bin(doppler, len(self._power)):+.0f}"
        near = self._power[doppler, self._around]
        peak = self._around.start + int(near.argmax())
        if peak != cell:
            yield f"it lies on the flank of a stronger echo, in cell {peak}"
        noise = len(near) * np.median(self._power) * (1 - 1 / len(powers))
        nearby = np.linalg.eigvalsh(self._nearby)
        if (share := powers[-1] / powers.sum()) < _LEAST_COHERENCE:
            yield (
                f"only {share:.0%} of it keeps one pattern across the channels from frame to "
                "frame, so it moves, or the channels are not coherent"
            )
        elif (share := nearby[-1] / max(nearby.sum() - noise, nearby[-1])) < _LEAST_COHERENCE:
            yield f"only {share:.0%} of the power within {_AROUND_CELLS} cells has one direction"
        if len(self._of_others) and (own := _pattern(self._own)).all():
            others = _pattern(self._of_others)
            gains = self._manifold.steering(parameters) / own
            search = searcher_of(self._manifold).in_white_noise
            before, after = search(others)[0].mean(), search(others * gains)[0].mean()
            if after < before - _MOST_FIT_LOSS:
                loss = f"from {before:.0%} to {after:.0%}"
                yield f"its gains would cut other echoes' plane-wave fit {loss}"

    def other_wave(self, parameters: Floats) -> Floats | None:
        """The echo's steering parameters, if it is already a plane wave from outside this beam."""
        (fit,), (seen,) = searcher_of(self._manifold).in_white_noise(_pattern(self._own)[None])
        elsewhere = self._manifold.beams_apart(seen, parameters) > 0.5
        return seen if len(self._own) > 3 and fit > _PLANE_WAVE_FIT and elsewhere else None


def _other_peaks(power: Floats, echo: Echo) -> Indices:
    """The bins and cells, (2, peaks), of the strongest peaks away from the echo in range."""
    peaks = power == maximum_filter(power, size=3, mode=("wrap", "nearest"))
    peaks &= power > 10 ** (_LEAST_PROMINENCE_DB / 10) * np.median(power)
    peaks[:, max(echo.cell - _AROUND_CELLS, 0) : echo.cell + _AROUND_CELLS + 1] = False
    return np.argwhere(peaks)[np.argsort(-power[peaks])[:_MOST_OTHER_ECHOES]].T


def _scatters(snapshots: Complexes) -> Complexes:
    return snapshots[..., :, None] * snapshots[..., None, :].conj()


def _pattern(scatters: Complexes) -> Complexes:
    """The dominant pattern across the channels, which is the principal eigenvector."""
    vectors: Complexes = np.linalg.eigh(scatters)[1]
    return vectors[..., -1]
