"""The first three stages: estimate the covariances, whiten each cell, and normalise its power."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from thetamle.core.arrays import Array, Booleans, Complexes, Floats, Indices
from thetamle.core.constants import JOINT
from thetamle.core.covariance.power import (
    log_noise_quantile,
    log_powers,
    log_powers_with_windows,
    log_self_whitening,
    over_window,
    quantiles,
)
from thetamle.core.covariance.tyler import usable
from thetamle.core.detection.joint.clutter_model import RunningMean, Texture
from thetamle.core.detection.joint.covariances import (
    Covariances,
    Origin,
    TrainingSets,
    estimate_in_blocks,
)
from thetamle.core.detection.joint.local_windows import local_windows, room, sized
from thetamle.core.detection.joint.normalisation import normalise, outliers_of
from thetamle.core.detection.joint.ridges import have_their_neighbours_direction
from thetamle.core.detection.joint.tiles import NO_GROUP, SharedGroups, Tiles, sample_of
from thetamle.core.detection.passes import Passes
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.geometry.taps import Taps
from thetamle.core.result import TESTED, Skip, Skips
from thetamle.core.windows.secondary import Secondary, Window

_LAGS = 3  # in range cells; no FFT window correlates cells that are farther apart
_SAMPLED_PAIRS = 128


@dataclass(frozen=True, eq=False)
class Background:
    """Each cell's covariance, CFAR-normalised power log r, and texture. Arrays are (cells,)."""

    covariances: Covariances
    skipped: Skips
    log_ratios: Array
    textures: Indices

    @cached_property
    def kinds(self) -> Indices:
        """Each cell's pair of an origin and a texture, as one number."""
        return self.covariances.cell_origins * Texture.COUNT + self.textures


class Maps(NamedTuple):
    """The maps of a frame that censoring needs. Each is (Doppler bins, range cells)."""

    log_powers: Array
    outliers: Booleans
    objects: Booleans
    scale: float  # brings the frame's amplitudes near 1


def of_frames(
    passes: Passes,
    frames: Complexes,
    window: Window,
    aperture: Aperture,
    correlation: RunningMean,
    taps: Taps | None = None,
) -> tuple[Background, Maps]:
    """The background of cells that train on their neighbours. It also updates `correlation`.

    frames: (ages, Doppler bins, range cells, live channels), the newest first. 1 + `correlation`
    adjacent range cells count as one independent sample. `taps` are a projection's.
    """
    _, bins, ranges, channels = frames.shape
    snapshots, cells = frames.reshape(-1, channels), bins * ranges
    pool = np.concatenate([snapshots[:cells], np.zeros_like(snapshots[:1]), snapshots[cells:]])
    has_taps = taps is not None and taps.count > 1
    tiles = Tiles(pool, bins, ranges, has_taps)
    quietest = float(np.fmin.reduce(tiles.median_log_powers))
    scale = 1.0 if math.isnan(quietest) else math.exp(-quietest / 2)
    correlation.add(_excess_correlation(frames[0], scale * tiles.first_candidate.whiteners[0]))
    correlation_cells = min(1 + correlation.value, JOINT.most_correlation_cells)
    in_window = max(correlation_cells / window.stride, 1.0)
    window = sized(window, frames.shape[1:], in_window)
    shared = tiles.share(correlation_cells, window.secondary * 3 // 2)  # clearly more than a window

    covariances, skipped = _with_local_windows(
        passes, pool, shared, window, aperture, ranges, correlation_cells
    )
    if has_taps:  # each bin has a covariance of its own, so none is common
        covariances.origins[covariances.origins == Origin.COMMON] = Origin.TILES
    counts = covariances.effective_sample_counts
    powers, outliers = shared.log_powers, shared.outliers.reshape(bins, ranges)
    losses = log_self_whitening(channels, counts).astype(np.float32)
    powers += losses.take(covariances.group) * ~shared.trained
    powers = powers.reshape(bins, ranges)
    # Censor again in the bins where the shared covariance was rejected.
    origins = np.minimum(covariances.cell_origins, Origin.WINDOW).reshape(bins, ranges)
    of_origins = [origins == each for each in (Origin.COMMON, Origin.TILES, Origin.WINDOW)]
    rejected = of_origins[Origin.WINDOW].any(axis=1)
    outliers[rejected] = outliers_of(powers[rejected], channels)

    usual = max(of_origins, key=np.count_nonzero)
    log_ratios, roughness, objects = normalise(
        powers, outliers, usual, channels, correlation_cells, taps
    )
    textures = np.where(of_origins[Origin.TILES], Texture.MILD, Texture.SMOOTH)
    is_rough = roughness > JOINT.spiky_roughness
    # A small rough region has too few cells to show a tail, and is likelier a group of echoes.
    if np.count_nonzero(is_rough) >= min(JOINT.fewest_spiky_cells, cells / 4):
        textures[is_rough] = Texture.SPIKY
    background = Background(covariances, skipped, log_ratios.ravel(), textures.ravel())
    return background, Maps(powers, outliers, objects, scale)


def of_windows(
    passes: Passes, cuts: Complexes, job: TrainingSets, aperture: Aperture
) -> tuple[Background, Floats, Indices]:
    """The background of cells, (cells, live channels), that each have their own window.

    It also returns log r of the training cells, (sampled windows, K), which hold no target and so
    train the clutter model; and the number of snapshots that each window lacks.
    """
    whiteners, skipped, left_out = estimate_in_blocks(passes, job)
    cells, count = np.flatnonzero(skipped == TESTED), job.sets.count
    powers = log_powers_with_windows(cuts[cells], job.sets.take(cells), whiteners[cells])
    log_ratios = np.full(len(cuts), np.nan)
    log_ratios[cells] = over_window(powers[:, 0], powers[:, 1:], aperture.size)
    skipped[cells[np.isnan(powers[:, 0])]] = Skip.BAD_CUT

    sample = powers[:: 1 + powers.size // JOINT.memory_cells, 1:]
    (others,) = quantiles(sample, 0.5 - 0.5 / (count - 1))  # the median of the other snapshots
    of_training = sample - others[:, None] + log_noise_quantile(aperture.size, 0.5)
    covariances = Covariances(
        aperture.embedded(whiteners),
        effective_sample_counts=count - left_out.astype(float),
        origins=np.full(len(cuts), Origin.WINDOW),
        group=np.arange(len(cuts)),
        trained=np.zeros(len(cuts), bool),
    )
    textures = np.full(len(cuts), Texture.SMOOTH)
    return Background(covariances, skipped, log_ratios, textures), of_training, left_out


def _excess_correlation(cube: Complexes, whitener: Complexes) -> Floats:
    """Samples of 2·Σ|ρₖ|² over the lags k along range, where ρₖ is the cells' correlation.

    Unit vectors show it whatever the power. Clutter from one direction makes them alike too, but
    at a random phase. So each sample is the product of the correlations at two distant places.
    """
    bins, ranges, channels = cube.shape
    reach = ranges - _LAGS
    places = sample_of(bins * reach, 2 * _SAMPLED_PAIRS)
    firsts = places[: len(places) // 2 * 2]
    cells = (firsts + firsts // reach * _LAGS)[:, None] + np.arange(_LAGS + 1)
    with np.errstate(all="ignore"):
        vectors = cube.reshape(-1, channels).take(cells.ravel(), axis=0) @ whitener.T
        vectors *= 1 / np.sqrt(np.vecdot(vectors, vectors).real)[:, None]
        vectors = vectors.reshape(2, -1, _LAGS + 1, channels)
        here, there = np.vecdot(vectors[:, :, :1], vectors[:, :, 1:])
        excess: Floats = 2 * np.vecdot(here, there).real
    return excess[np.isfinite(excess)]


def _with_local_windows(
    passes: Passes,
    pool: Complexes,
    shared: SharedGroups,
    window: Window,
    aperture: Aperture,
    ranges: int,
    correlation_cells: float,
) -> tuple[Covariances, Skips]:
    """Give a local window to each cell that has no shared covariance, and set its power."""
    whiteners, group = shared.whiteners, shared.group
    counts = shared.sample_counts / correlation_cells
    origins, skipped = np.full(len(counts), Origin.TILES), np.zeros(len(group), np.uint8)
    if len(origins):
        origins[shared.sizes.argmax()] = Origin.COMMON
    cells = np.flatnonzero(group == NO_GROUP)
    if len(cells):
        in_window = max(correlation_cells / window.stride, 1.0)
        fewest = JOINT.fewest_samples_per_channel * aperture.size * in_window
        # A ridge's strongest cells show its direction best, so they stay in the windows.
        cube = pool[: len(group)].reshape(-1, ranges, aperture.size)
        censored = shared.outliers.copy()
        outliers = cells[censored[cells]]
        censored[outliers] = ~have_their_neighbours_direction(cube, outliers)
        maps = shared.log_powers.reshape(-1, ranges), censored.reshape(-1, ranges)
        local = local_windows(cells, *maps, window, fewest)
        sets = replace(Secondary.listed(pool, local.members), overlapping=True)
        sets = sets.skip(room(window, len(group)) < window.secondary, Skip.SHORT_FRAME)
        estimated = estimate_in_blocks(passes, TrainingSets(sets))
        own = Secondary.listed(pool, cells[:, None])
        shared.log_powers[cells] = log_powers(own, estimated.whiteners, local.group)[:, 0]
        group[cells], skipped[cells] = len(counts) + local.group, estimated.skipped[local.group]
        whiteners = np.concatenate([whiteners, estimated.whiteners])
        counts = np.append(counts, (window.secondary - estimated.left_out) / in_window)
        local_origins = np.where(local.one_sided, Origin.ONE_SIDED_WINDOW, Origin.WINDOW)
        origins = np.append(origins, local_origins)
    if len(unknown := np.flatnonzero(np.isnan(shared.log_powers))):
        is_bad = ~usable(pool[unknown]) & (skipped[unknown] != Skip.SHORT_FRAME)
        skipped[unknown[is_bad]] = Skip.BAD_CUT
    covariances = Covariances(aperture.embedded(whiteners), counts, origins, group, shared.trained)
    return covariances, skipped
