"""Finds each cell's Doppler ambiguity before the detector sees it.

For a few transmitters in turn, an ambiguity only turns the channels' phases, and the detector tries
each. Under Doppler division it decides which band is whose, and on a large array it moves an echo
out of its beams. Both have room to spare, in empty bands or in elements that overlap. Only the true
ambiguity leaves that room empty, whatever the echoes' directions. Without such room, only a strong
echo that is clearly one plane wave can show its ambiguity.
"""

import itertools
import math
from typing import Self

import numpy as np
import scipy.ndimage
import scipy.special

from thetamle.core.arrays import MAX_DIMENSIONS, Complexes, Floats, Indices
from thetamle.core.constants import JOINT
from thetamle.core.engines.search import PRIOR_ODDS_ON_UNALIASED
from thetamle.core.frontend import FrontEnd
from thetamle.core.frontend.scales import signed_bin
from thetamle.core.geometry.grid import newton_step
from thetamle.core.geometry.lattice import KEPT_BY_A_STEP, Lattice, lattice_of
from thetamle.core.geometry.manifold import Manifold
from thetamle.core.messages import Frame

_LEAST_LEAK = 0.01  # the share of an echo that a wrong ambiguity must put in the spare room
_SEARCHED_SHARE = 0.1  # of the cells of noise, by their power
_MISFIT_MARGIN = 0.5  # unmatched channels favour one ambiguity by less of their misfit than this
_LEAST_SHARED = 0.25  # of a flank's echo, with the noisy snapshot of its peak
_DEAD = 0.01  # of a usual receiver's noise power
_SAMPLED_CELLS, _VALUES_AT_ONCE = 1021, 2**17


class Unfolder:
    """Chooses each cell's ambiguity before decoding, from its E = chirps · receivers numbers."""

    def __init__(self, front_end: FrontEnd, lattice: Lattice, mixing: Complexes, spans: Complexes):
        """mixing: (E, N), from the array's channels. spans: (E, D), whose columns span any echo."""
        self._front_end, code = front_end, front_end.code
        self.ambiguities = code.chirps
        self._lattice, self._mixing, self._spans = lattice, mixing, spans
        self._rotations = code.compensation(np.arange(self.ambiguities)).astype(np.complex64)
        self._waves = lattice.waves @ mixing.T.astype(np.complex64)
        self._has_room = self._least_leak() > _LEAST_LEAK
        self.tests = self.ambiguities if self._has_room else 1
        """How many chances the choice of an ambiguity gives a cell of noise to be detected."""

    @classmethod
    def of(cls, front_end: FrontEnd, manifold: Manifold, raw_channels: int) -> Self | None:
        """None if the detector searches the ambiguities itself, or if the chirps are uneven."""
        code, taken = front_end.code, list(front_end.taken(raw_channels))
        is_small = code.takes_turns and len(taken) <= MAX_DIMENSIONS
        if is_small or code.chirps == 1 or not code.is_evenly_spaced:
            return None
        every = np.kron(code.matrix, np.eye(raw_channels // code.chirps))
        mixing = every[:, taken] / (1 if front_end.gains is None else front_end.gains)
        lattice = lattice_of(manifold.whole)
        _, places = np.unique(lattice.phases.round(3), axis=0, return_inverse=True)
        overlapping = np.eye(places.max() + 1)[places.ravel()]
        spans = np.hstack([mixing @ overlapping, np.delete(every, taken, axis=1)])
        return cls(front_end, lattice, mixing, spans)

    def unfold(self, frame: Frame, pfa: float) -> tuple[Complexes, Indices, tuple[int, ...]]:
        """A raw frame's decoded cells, and the `folds` and `spared_cells` of its `DopplerAxis`."""
        front_end = self._front_end
        spared: tuple[int, ...] = ()
        spares_the_fast = self._has_room and front_end.is_notched
        by_chirp = front_end.with_doppler(fills_the_notch=spares_the_fast).by_chirp(frame)
        if spares_the_fast:
            # A speed of whole Doppler spans looks still, so the notch must spare its range cells.
            # Their noise would stand out, if the notch were left empty in the others.
            with_static = front_end.with_doppler(remove_static=False).by_chirp(frame)
            spared = tuple(np.flatnonzero(self._folds(with_static[:1], pfa)).tolist())
            by_chirp[:, spared] = with_static[:, spared]
        folds = self._folds(by_chirp, pfa)
        return front_end.decoded(by_chirp, folds), folds, spared

    def _folds(self, by_chirp: Complexes, pfa: float) -> Indices:
        """by_chirp: (Doppler bins, range cells, chirps, receivers). A cell of noise gets 0."""
        bin_count, range_count, *shape = by_chirp.shape
        with np.errstate(all="ignore"):
            if not np.isfinite(by_chirp.sum()):  # a large array's other channels are still tested
                by_chirp = np.where(np.isfinite(by_chirp), by_chirp, 0)
            # Bring the amplitudes near 1, so that their squares neither overflow nor vanish.
            largest = np.abs(by_chirp.real).max()
            by_chirp = by_chirp * np.ldexp(np.ones_like(largest), -np.frexp(largest)[1])
            whitener = _receivers_whitener(by_chirp.reshape(-1, *shape))
            white = (by_chirp.reshape(-1, shape[1]) @ whitener.T).reshape(-1, *shape)
            powers = _powers(white).reshape(bin_count, range_count)
            noise = _noise_along_range(powers) / math.prod(shape)
            least = scipy.special.gammainccinv(math.prod(shape), _SEARCHED_SHARE)
            cells = np.flatnonzero((powers > least * noise) & np.isfinite(powers / noise))
        snapshots = white[cells] / np.sqrt(noise[cells % range_count, None, None])
        bins = signed_bin(cells // range_count, bin_count)
        log_odds = self._log_odds(bins, bin_count, pfa)
        ambiguities, strengths = np.zeros(powers.size, np.int64), np.zeros(powers.size)
        ambiguities[cells], strengths[cells] = self._choose(snapshots, whitener, log_odds, pfa)
        own_bins = signed_bin(np.arange(bin_count), bin_count).repeat(range_count)
        dopplers = own_bins + ambiguities * bin_count
        excess = powers - math.prod(shape) * noise
        _pass_to_the_flanks(dopplers, strengths, white.reshape(len(white), -1), excess)
        span = self.ambiguities * bin_count
        return np.reshape((signed_bin(dopplers % span, span) - own_bins) // bin_count, powers.shape)

    def _choose(
        self, cells: Complexes, whitener: Complexes, log_odds: Floats, pfa: float
    ) -> tuple[Indices, Floats]:
        """The ambiguity that leaves least unexplained, and its beam's power. Both are 0 in noise.

        cells: (cells, chirps, receivers), in noise of power 1.
        One plane wave should explain a weak echo. A strong one may be several, or come through
        unmatched channels, so the more it misfits, the more the spare room alone decides.
        """
        chosen, strengths = np.zeros(len(cells), np.int64), np.zeros(len(cells))
        dimensions = self._spans.shape[1]
        least_power = math.log(
            self.ambiguities * self._lattice.beams / max(JOINT.significance, 10 * pfa)
        )
        least_power += 0 if self._has_room else -math.log(pfa)
        rough_powers, points = self._nearest_directions(cells, whitener)
        rows = np.flatnonzero(rough_powers.max(axis=1) > KEPT_BY_A_STEP * least_power)
        if not len(rows):
            return chosen, strengths
        on_chirps = np.kron(np.eye(self.ambiguities), whitener)
        unfolded = self._under_each_ambiguity(cells[rows])
        in_beam, mixing = rough_powers[rows], on_chirps @ self._mixing
        may_win = in_beam > KEPT_BY_A_STEP * in_beam.max(axis=1, keepdims=True)
        may_win[:, 0] = True
        in_beam[may_win] = self._peak_powers(unfolded[may_win], mixing, points[rows][may_win])
        in_span = _powers_in(on_chirps @ self._spans, unfolded)
        spare, misfits = _powers(unfolded[:, :, None]) - in_span, in_span - in_beam
        standard_errors = (misfits.min(axis=1, keepdims=True) - dimensions) / math.sqrt(dimensions)
        unexplained = spare + misfits / (1 + self._has_room * standard_errors.clip(0))
        best = unexplained.argmin(axis=1)
        at_best = np.arange(len(rows)), best
        if self._has_room:
            margins = _MISFIT_MARGIN * (spare[at_best] - (unfolded.shape[2] - dimensions))
        else:
            margins = JOINT.fast_lead * (unexplained[at_best] - unfolded.shape[2])
        is_clear = unexplained[:, 0] - unexplained[at_best] > log_odds[rows] + margins.clip(0)
        is_echo = in_beam[at_best] > least_power
        chosen[rows], strengths[rows] = best * (is_clear & is_echo), in_beam[at_best] * is_echo
        return chosen, strengths

    def _nearest_directions(self, cells: Complexes, whitener: Complexes) -> tuple[Floats, Indices]:
        """The strongest beam's power, and its point of the lattice, each (cells, ambiguities)."""
        waves = self._waves.reshape(-1, *cells.shape[1:]) @ whitener.T.astype(np.complex64)
        filters = (waves / np.sqrt(_powers(waves))[:, None, None]).conj().transpose(1, 2, 0).copy()
        powers = np.empty((self.ambiguities, len(cells)))
        points = np.empty(powers.shape, np.int64)
        size = 1 + _VALUES_AT_ONCE // (self.ambiguities * len(waves))
        for first in range(0, len(cells), size):
            some = slice(first, first + size)
            by_chirp = cells[some].astype(np.complex64).swapaxes(0, 1) @ filters
            sizes = np.abs(self._rotations @ by_chirp.reshape(len(by_chirp), -1))
            sizes = sizes.reshape(by_chirp.shape)
            points[:, some] = sizes.argmax(axis=2)
            powers[:, some] = np.take_along_axis(sizes, points[:, some, None], axis=2)[..., 0] ** 2
        return powers.T, points.T

    def _peak_powers(self, snapshots: Complexes, mixing: Complexes, points: Indices) -> Floats:
        """Each beam's power, after Newton's step from its point. snapshots: (cells, E)."""
        lattice, mixing = self._lattice, mixing.T.astype(np.complex64)
        powers, cosines = np.zeros(len(points)), lattice.cosines[points]
        for _ in range(2):
            waves = lattice.waves_and_slopes(cosines).astype(np.complex64)
            found, moves = newton_step(snapshots, np.tensordot(waves, mixing, axes=1))
            powers, cosines = np.fmax(powers, found), cosines + moves.clip(-1, 1) * lattice.steps
        return powers

    def _under_each_ambiguity(self, cells: Complexes) -> Complexes:
        """From (cells, chirps, receivers) to (cells, ambiguities, E)."""
        unfolded = cells[:, None].astype(complex) * self._rotations[:, :, None]
        return np.reshape(unfolded, (len(cells), self.ambiguities, -1))

    def _least_leak(self) -> float:
        """The least share of the echoes' span that a wrong ambiguity puts in the spare room."""
        basis = np.linalg.qr(self._spans).Q.T
        unfolded = self._under_each_ambiguity(basis.reshape(len(basis), self.ambiguities, -1))
        return float(1 - _powers_in(self._spans, unfolded).mean(axis=0)[1:].max())

    def _log_odds(self, signed_bins: Indices, bin_count: int, pfa: float) -> Floats:
        """The log odds on the slowest speed. A still echo that is called fast is a false target."""
        extra_spans = 1 - 2 * np.abs(signed_bins) / bin_count
        if not self._has_room:  # odds that noise never overcomes
            return np.asarray(-math.log(pfa) * (1 + extra_spans))
        may_be_still = np.abs(signed_bins) <= 1
        odds = np.where(may_be_still, 1 / pfa, PRIOR_ODDS_ON_UNALIASED)
        return np.asarray(extra_spans * np.log(odds))


def _pass_to_the_flanks(
    dopplers: Indices, strengths: Floats, cells: Complexes, excess: Floats
) -> None:
    """Give an echo's flanks the Doppler of its peak, where the choice is most reliable.

    dopplers, in bins, and strengths: (cells,). cells: (cells, E).
    excess: (Doppler bins, range cells), each cell's power over the noise.
    """
    (bin_count, range_count), echoes = excess.shape, np.flatnonzero(strengths)
    bins, ranges = np.divmod(echoes, range_count)
    links = []
    for across, along in itertools.product((-1, 0, 1) if bin_count > 2 else (0,), (-1, 0, 1)):
        bins_beside = (bins + across) % bin_count
        beside = bins_beside * range_count + (ranges + along).clip(0, range_count - 1)
        is_weaker = strengths[beside] < strengths[echoes]
        peaks, flanks = echoes[is_weaker], beside[is_weaker]
        units = cells[peaks] / np.linalg.norm(cells[peaks], axis=1, keepdims=True)
        shared = np.abs(np.vecdot(units, cells[flanks]), dtype=float) ** 2
        is_same = shared > _LEAST_SHARED * excess.flat[flanks]
        links.append(np.stack([peaks, flanks, np.full(len(peaks), across)])[:, is_same])
    found = np.hstack(links)
    peaks, flanks, steps = found[:, strengths[found[0]].argsort()]  # the strongest is written last
    for _ in range(JOINT.cfar_guard_cells):  # the reach of a main lobe
        dopplers[flanks] = dopplers[peaks] + steps


def _receivers_whitener(cells: Complexes) -> Complexes:
    """Weakens an interferer, which is in every cell, to the noise. cells: (cells, chirps, R).

    It also silences a dead or copied receiver, so that no echo is expected of it.
    """
    sample = cells[:: 1 + len(cells) // _SAMPLED_CELLS | 1].astype(complex)
    powers = _powers(sample)
    quiet = sample[np.argsort(powers)[: (np.count_nonzero(np.isfinite(powers)) + 1) // 2]]
    snapshots = quiet.reshape(-1, cells.shape[2])
    variances, vectors = np.linalg.eigh(snapshots.T @ snapshots.conj())
    usual = variances[(len(variances) - 1) // 2]
    weights = np.sqrt(usual / np.maximum(variances, usual)) if usual > 0 else np.ones(len(vectors))
    weights[variances < _DEAD * usual] = _DEAD  # not 0, so that the echoes' span keeps its rank
    return np.asarray((vectors * weights) @ vectors.conj().T, cells.dtype)


def _noise_along_range(powers: Floats) -> Floats:
    """A usual cell's power at each range. powers: (Doppler bins, range cells)."""
    usual = np.median(np.nan_to_num(powers), axis=0)
    return np.asarray(scipy.ndimage.median_filter(usual, JOINT.cfar_cells + 1, mode="reflect"))


def _powers(cells: Complexes) -> Floats:
    """The power over the last two axes."""
    rows = cells.reshape(*cells.shape[:-2], math.prod(cells.shape[-2:]))
    powers: Floats = np.vecdot(rows, rows).real
    return powers


def _powers_in(spans: Complexes, vectors: Complexes) -> Floats:
    """The power of vectors, (..., E), in the span of the columns of `spans`."""
    basis, _ = np.linalg.qr(spans)
    return _powers(np.tensordot(vectors, basis.conj(), axes=1)[..., None])
