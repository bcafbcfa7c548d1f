"""Calibration of each channel's gain, from the echo of one reflector at a known angle."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter

from thetamle.core.arrays import MAX_DIMENSIONS, Complexes, Floats, Indices
from thetamle.core.engines.search import searcher_of
from thetamle.core.frontend.phase_slopes import PhaseSlopes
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
        self._power, self.echo, self._others = power, echo, _other_peaks(power, echo)
        self._manifold = manifold.without_doppler_ambiguities.whole
        self._around = slice(max(echo.cell - _AROUND_CELLS, 0), echo.cell + _AROUND_CELLS + 1)
        # These are Σ z zᴴ for the echo's cell, and for it with its neighbours.
        self._own = self._nearby = np.zeros((), complex)
        # Such a matrix for each other echo would be too large, so their snapshots are kept.
        self._of_others = np.zeros((self._others.shape[1], 0, manifold.aperture.channels), complex)

    def add(self, cube: Complexes) -> None:
        row = cube[self.echo.doppler]
        self._own = self._own + _scatter(row[self.echo.cell, None])
        self._nearby = self._nearby + _scatter(row[self._around])
        self._of_others = np.hstack([self._of_others, cube[*self._others, None]])
        if self._of_others.shape[1] > 2 * MAX_DIMENSIONS:
            self._of_others = _principal(self._of_others)[:, :MAX_DIMENSIONS]

    @property
    def pattern(self) -> Complexes:
        """The echo's dominant pattern across the channels, (N,): the principal eigenvector."""
        vectors: Complexes = np.linalg.eigh(self._own)[1]
        return vectors[:, -1]

    @property
    def unsteadiness(self) -> str | None:
        """The complaint, if the echo's pattern changes from frame to frame."""
        powers = np.linalg.eigvalsh(self._own)
        if (share := powers[-1] / powers.sum()) >= _LEAST_COHERENCE:
            return None
        return (
            f"only {share:.0%} of it keeps one pattern across the channels from frame to "
            "frame, so it moves, or the channels are not coherent"
        )

    def gains(self, parameters: Floats) -> Complexes:
        """The gains, (N,), that turn the echo into the steering vector of these parameters."""
        require_live(np.abs(self.pattern))
        return normalised(self._manifold.steering(parameters) / self.pattern)

    def doubts(self, parameters: Floats) -> Iterator[str]:
        """The reasons, if any, to doubt that the echo is from one steady point reflector."""
        doppler, cell, _ = self.echo
        if doppler:
            yield f"it moves, in Doppler bin {signed_bin(doppler, len(self._power)):+.0f}"
        near = self._power[doppler, self._around]
        peak = self._around.start + int(near.argmax())
        if peak != cell:
            yield f"it lies on the flank of a stronger echo, in cell {peak}"
        noise = len(near) * np.median(self._power) * (1 - 1 / len(self._own))
        nearby = np.linalg.eigvalsh(self._nearby)
        if self.unsteadiness:
            yield self.unsteadiness
        elif (share := nearby[-1] / max(nearby.sum() - noise, nearby[-1])) < _LEAST_COHERENCE:
            yield f"only {share:.0%} of the power within {_AROUND_CELLS} cells has one direction"
        if len(self._of_others) and (own := self.pattern).all():
            others = _principal(self._of_others)[:, 0]
            gains = self._manifold.steering(parameters) / own
            before, after = self._fits(others).mean(), self._fits(others * gains).mean()
            if after < before - _MOST_FIT_LOSS:
                loss = f"from {before:.0%} to {after:.0%}"
                yield f"its gains would cut other echoes' plane-wave fit {loss}"

    def other_wave(self, parameters: Floats) -> Floats | None:
        """The echo's steering parameters, if it is already a plane wave from outside this beam."""
        if len(self._own) <= 3 or self._fits(self.pattern[None])[0] <= _PLANE_WAVE_FIT:
            return None
        _, (seen,) = searcher_of(self._manifold).in_white_noise(self.pattern[None])
        return seen if self._manifold.beams_apart(seen, parameters) > 0.5 else None

    def _fits(self, patterns: Complexes) -> Floats:
        """The plane-wave fit of each of the patterns, (echoes, N)."""
        if patterns.shape[1] > MAX_DIMENSIONS:  # the detector's search would be slow
            return PhaseSlopes(self._manifold).search(patterns, only_real=True).fits
        return searcher_of(self._manifold).in_white_noise(patterns)[0]


def require_live(sizes: Floats) -> None:
    """sizes: the amplitude, (N,), with which each element sees an echo."""
    if sizes.min() <= 10 ** (_DEAD_DB / 20) * np.median(sizes):
        raise ValueError(
            f"element {sizes.argmin()} of the array hardly sees the echo: is it dead? Or two "
            "reflectors may share the cell, and cancel there"
        )


def normalised(gains: Complexes) -> Complexes:
    """Scale gains, (N,), so that their geometric mean is 1 and the first is real."""
    scaled: Complexes = gains / np.exp(np.log(np.abs(gains)).mean() + 1j * np.angle(gains[0]))
    return scaled


def _other_peaks(power: Floats, echo: Echo) -> Indices:
    """The bins and cells, (2, peaks), of the strongest peaks away from the echo in range."""
    peaks = power == maximum_filter(power, size=3, mode=("wrap", "nearest"))
    peaks &= power > 10 ** (_LEAST_PROMINENCE_DB / 10) * np.median(power)
    peaks[:, max(echo.cell - _AROUND_CELLS, 0) : echo.cell + _AROUND_CELLS + 1] = False
    return np.argwhere(peaks)[np.argsort(-power[peaks])[:_MOST_OTHER_ECHOES]].T


def _scatter(snapshots: Complexes) -> Complexes:
    """Σ z zᴴ over snapshots, (count, N)."""
    return snapshots.T @ snapshots.conj()


def _principal(snapshots: Complexes) -> Complexes:
    """Orthogonal snapshots, strongest first, with the same Σ z zᴴ as these, (..., count, N)."""
    _, sizes, patterns = np.linalg.svd(snapshots, full_matrices=False)
    components: Complexes = sizes[..., None] * patterns
    return components
