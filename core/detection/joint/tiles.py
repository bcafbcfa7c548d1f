"""Covariances that many cells share. A frame is cut into tiles along range, and a tile joins a
group if a candidate covariance whitens it. The candidates come from ever smaller regions."""

import math
from collections.abc import Iterator
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from thetamle.core.arrays import GOLDEN_STEP, Array, Booleans, Complexes, Indices, read_only
from thetamle.core.constants import JOINT
from thetamle.core.covariance.power import log_powers, powers_and_scatters, quantiles
from thetamle.core.covariance.tyler import estimate, estimate_pooled
from thetamle.core.detection.joint.covariances import estimate_sets
from thetamle.core.detection.joint.normalisation import outliers_of
from thetamle.core.kernels.quantiles import sliding_quartiles
from thetamle.core.kernels.tiles import confirm_white
from thetamle.core.windows.secondary import Secondary

NO_GROUP = -1

# These trade time for sharing, and change no rate.
_REGION_CELLS = 512, 256, 128, 64
_WHOLE_FRAME_ROUNDS, _WORTH_ANOTHER_ROUND = 3, 0.1  # of the tiles
_CLEAN_SHARE = 0.97  # a candidate with a smaller share of clean training cells is estimated again


class SharedGroups(NamedTuple):
    whiteners: Complexes  # (groups, N, N)
    sample_counts: Indices  # (groups,)
    sizes: Array  # (groups,): the cells in each
    group: Indices  # (cells,): NO_GROUP where no candidate fitted
    trained: Booleans  # (cells,)
    outliers: Booleans  # (cells,): censored from all training
    log_powers: Array  # (cells,): under the last candidate, for a cell with no group


class CandidateCovariance(NamedTuple):
    whiteners: Complexes  # (groups, N, N): NaN for a group that has no estimate
    training: Indices  # (groups, K): the training cells of each


class Tiles:
    """Groups a frame's tiles. `pool`, (bins · ranges + 1, N), holds the cells and then one blank
    snapshot that pads sets to one length. Every array over the cells has a last entry for it."""

    def __init__(self, pool: Complexes, bins: int, ranges: int, has_taps: bool = False) -> None:
        self._pool, self._bins, self._ranges, self._has_taps = pool, bins, ranges, has_taps
        self._blank, self._channels = bins * ranges, pool.shape[1]
        self._members = _tiling(bins, ranges, JOINT.tile_cells)
        self._rows = self._members[:, 0] // ranges
        self._sizes = np.diff(self._members[:, 0], append=self._blank)
        self._tile_group = np.full(len(self._members), NO_GROUP)
        self._unsettled = np.ones(len(self._members), bool)
        self._whiteners = [np.empty((0, self._channels, self._channels), complex)]
        self._sample_counts = [np.empty(0, np.int64)]
        self._group = np.full(self._blank + 1, NO_GROUP)
        self._trained, self._outliers = np.zeros((2, self._blank + 1), bool)
        self._log_powers = np.full(self._blank + 1, np.nan, np.float32)
        self._ample = JOINT.ample_samples_per_channel * max(self._channels, 8)
        self.median_log_powers = self._median_log_powers()
        self.first_candidate = self._from_quietest()

    def share(self, correlation_cells: float, fewest: int) -> SharedGroups:
        """Assign the tiles to groups, each of which must have `fewest` snapshots to train on."""
        candidate, whole = self.first_candidate, np.zeros(len(self._members), np.int64)
        few_tiles = max(_WORTH_ANOTHER_ROUND * len(whole), fewest / JOINT.tile_cells)
        for rounds_left in reversed(range(_WHOLE_FRAME_ROUNDS)):
            before = np.count_nonzero(self._unsettled)
            self._try(whole, candidate, correlation_cells, fewest)
            after = np.count_nonzero(self._unsettled)
            has_stalled = before - after < _WORTH_ANOTHER_ROUND * before
            if after < few_tiles or has_stalled or not rounds_left:
                break
            candidate = self._from_quietest()

        for regions in self._regions(fewest):
            sizes = np.bincount(regions, self._unsettled)[regions] * self._members.shape[1]
            wanted = self._unsettled & (sizes >= fewest)
            if wanted.any():
                labels = _renumbered(regions, wanted)
                least_share = JOINT.least_fitting_share
                self._try(labels, self._estimate(labels), correlation_cells, fewest, least_share)

        whiteners = np.concatenate(self._whiteners)
        return SharedGroups(
            whiteners=whiteners,
            sizes=np.bincount(self._tile_group + 1, self._sizes, 1 + len(whiteners))[1:],
            sample_counts=np.concatenate(self._sample_counts),
            group=self._group[:-1],
            trained=self._trained[:-1],
            outliers=self._outliers[:-1],
            log_powers=self._log_powers[:-1],
        )

    def _median_log_powers(self) -> Array:
        """Each tile's median log power before whitening, from a few of its cells."""
        sample = self._members[:, :: max(self._members.shape[1] // 8, 1)]
        white = np.eye(self._channels, dtype=complex)[None]
        raw = log_powers(self._sets(sample), white, np.zeros(len(sample), np.int64))
        single = raw.astype(np.float32)
        quartiles = sliding_quartiles(single, np.zeros(1, np.int64), raw.shape[1], 1)
        return quartiles[1, :, 0]

    def _regions(self, fewest: int) -> Iterator[Indices]:
        """Yield each tile's region, for ever smaller regions. Short Doppler bins are joined."""
        sizes = [size for size in _REGION_CELLS if size >= fewest] or [2 * fewest]
        if self._ranges < fewest:
            for size in sizes:
                yield self._rows // math.ceil(size / self._ranges)
            return
        tiles_per_row = len(self._members) // self._bins
        for parts in dict.fromkeys(max(round(self._ranges / size), 1) for size in sizes):
            yield np.arange(len(self._members)) * parts // tiles_per_row

    def _from_quietest(self) -> CandidateCovariance:
        """Train on the quietest quarter, since a mix of two kinds of clutter whitens neither."""
        tiles = np.flatnonzero(self._unsettled)
        count = max(len(tiles) // 4, self._ample // JOINT.tile_cells)
        powers = self.median_log_powers[tiles]
        if self._has_taps:  # each Doppler bin may have clutter of its own kind, so take few
            (of_bins,) = quantiles(self.median_log_powers.reshape(self._bins, -1), 0.5)
            count, powers = _REGION_CELLS[0] // JOINT.tile_cells, of_bins[self._rows[tiles]]
        quietest = np.argsort(powers, kind="stable")[:count]
        labels = np.full(len(self._members), NO_GROUP)
        labels[tiles[quietest]] = 0
        return self._estimate(labels)

    def _estimate(self, labels: Indices) -> CandidateCovariance:
        """Estimate a covariance per label, from an even sample of its tiles' uncensored cells."""
        tiles = np.flatnonzero(labels != NO_GROUP)
        tiles = tiles[np.argsort(labels[tiles], kind="stable")]
        cells = self._members[tiles]
        usable = (cells != self._blank) & ~self._outliers[cells]
        counts = np.bincount(labels[tiles], usable.sum(axis=1)).astype(np.int64)
        places, firsts = spread_over(counts, self._ample), counts.cumsum() - counts
        listed = np.append(cells[usable], self._blank)
        training = listed[np.where(places < 0, -1, places + firsts[:, None])]
        pooled = partial(estimate_pooled, blank=self._blank)
        estimated, _ = estimate_sets(self._sets(training), pooled if len(counts) == 1 else estimate)
        return CandidateCovariance(estimated.whiteners, training)

    def _try(
        self,
        labels: Indices,
        candidate: CandidateCovariance,
        correlation_cells: float,
        fewest: int,
        least_share: float = 0,
    ) -> None:
        """Give each labelled tile its candidate covariance, if that whitens the tile."""
        tiles = np.flatnonzero(self._unsettled & (labels != NO_GROUP))
        groups = labels[tiles]
        scatters = self._whiten(tiles, candidate.whiteners, groups)
        trained = np.zeros(self._blank + 1, bool)
        trained[candidate.training] = True
        counted = np.isfinite(self._log_powers) & ~self._outliers
        tested, both = self._count_in(tiles, counted), self._count_in(tiles, counted & trained)
        sample_counts = (candidate.training != self._blank).sum(axis=1)
        counts = np.array([tested, both, sample_counts[groups]])

        # Clutter that is too weak to show in one tile shows in its Doppler bin, or at its range.
        rows, columns = np.divmod(tiles, len(labels) // self._bins)
        fits, most = np.ones(len(tiles), bool), _most_misfit(self._channels)
        for keys in tiles, groups * len(labels) + rows, groups * len(labels) + columns:
            order = keys.argsort(kind="stable")
            confirm_white(scatters, counts, keys, order, correlation_cells, most, fits)
        fits &= np.bincount(groups, tested * fits)[groups] >= fewest
        if not fits.any() or fits.mean() < least_share:
            return

        kept, fitting = np.bincount(groups[fits]).nonzero()[0], np.zeros(len(labels), bool)
        fitting[tiles[fits]] = True
        labels = _renumbered(labels, fitting)
        if (np.bincount(groups, both * fits)[kept] >= _CLEAN_SHARE * sample_counts[kept]).all():
            candidate = CandidateCovariance._make(each[kept] for each in candidate)
        else:  # estimate again, without the new outliers and the tiles that did not fit
            candidate, cells = self._estimate(labels), self._members[fitting]
            sets = self._sets(cells)
            self._log_powers[cells] = log_powers(sets, candidate.whiteners, labels[fitting])
        self._settle(labels, candidate)

    def _whiten(self, tiles: Indices, whiteners: Complexes, groups: Indices) -> Complexes:
        """Record the tiles' powers and outliers. Return the scatter of each tile's other cells."""
        cells = self._members[tiles]
        powers, scatters = powers_and_scatters(self._sets(cells), whiteners, groups)
        self._log_powers[cells] = powers
        is_whitened = np.zeros(len(self._rows), bool)
        is_whitened[tiles] = True
        rows = np.bincount(self._rows[tiles]).nonzero()[0]
        outliers = np.zeros((self._bins, self._ranges), bool)
        of_rows = self._log_powers[:-1].reshape(self._bins, -1)[rows]
        outliers[rows] = outliers_of(of_rows, self._channels)
        np.copyto(self._outliers[:-1], outliers.ravel(), where=is_whitened.repeat(self._sizes))
        again = np.flatnonzero(self._count_in(tiles, self._outliers))
        rest = np.where(self._outliers[cells[again]], self._blank, cells[again])
        _, scatters[again] = powers_and_scatters(self._sets(rest), whiteners, groups[again])
        return scatters

    def _settle(self, labels: Indices, candidate: CandidateCovariance) -> None:
        sound = np.isfinite(candidate.whiteners[:, 0, 0])
        tiles = np.flatnonzero((labels != NO_GROUP) & sound[labels])
        self._tile_group[tiles] = labels[tiles] + sum(map(len, self._whiteners))
        self._group[:-1] = self._tile_group.repeat(self._sizes)
        self._unsettled[tiles] = False
        training = candidate.training[sound]
        self._trained[training] = self._group[training] != NO_GROUP
        self._whiteners.append(candidate.whiteners)
        self._sample_counts.append(np.isfinite(self._log_powers[candidate.training]).sum(axis=1))

    def _count_in(self, tiles: Indices, marked: Booleans) -> Indices:
        counts = np.add.reduceat(marked[:-1].view(np.uint8), self._members[:, 0], dtype=np.uint8)
        return np.asarray(counts[tiles], np.int64)

    def _sets(self, members: Indices) -> Secondary:
        return Secondary.listed(self._pool, members)


def spread_over(counts: Indices, most: int) -> Indices:
    """Up to `most` indices below each count, padded with −1. The steps are uneven, since even steps
    could land on the same range in every Doppler bin."""
    slots = np.arange(max(min(int(counts.max()), most), 1))
    edges = np.maximum(counts, len(slots))[:, None] * np.append(slots, len(slots)) // len(slots)
    places = edges[:, :-1] + (np.diff(edges) * (slots * GOLDEN_STEP % 1)).astype(np.int64)
    return np.where(places < counts[:, None], places, -1)


@lru_cache(maxsize=32)
def sample_of(count: int, most: int) -> Indices:
    """Up to `most` indices, spread from 0 to `count`."""
    return read_only(spread_over(np.array([count]), most)[0])


@lru_cache(maxsize=32)
def _most_misfit(channels: int) -> float:
    return float(chdtri(channels**2 - 1, JOINT.significance))


def _renumbered(labels: Indices, kept: Booleans) -> Indices:
    numbers = np.full(len(labels), NO_GROUP)
    numbers[kept] = (np.bincount(labels[kept]) > 0).cumsum()[labels[kept]] - 1
    return numbers


@lru_cache(maxsize=8)
def _tiling(bins: int, ranges: int, tile_cells: int) -> Indices:
    """The cells of each tile, (tiles, cells), bin by bin. The blank pads a shorter tile."""
    per_row = max(round(ranges / tile_cells), 1)
    edges = np.arange(per_row + 1) * ranges // per_row
    columns = edges[:-1, None] + np.arange(np.diff(edges).max())
    cells = np.arange(bins)[:, None, None] * ranges + columns
    return np.where(columns < edges[1:, None], cells, bins * ranges).reshape(bins * per_row, -1)
