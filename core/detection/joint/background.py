"""Each cell's estimate and its power over the local level: from a frame, or from given windows."""

from dataclasses import dataclass, replace

import numpy as np

from thetamle.core.arrays import Array, Booleans, Complexes, Indices, as_cube
from thetamle.core.covariance.power import (
    log_noise_quantile,
    log_self_whitening,
    over_window,
    quantiles,
)
from thetamle.core.covariance.tyler import EXACT, Estimates, Precision, Tyler
from thetamle.core.detection.decisions import Decisions
from thetamle.core.detection.jobs import Job, Wanted
from thetamle.core.detection.joint import own_windows
from thetamle.core.detection.joint.clutter_model import (
    COMMON,
    GROUP,
    MILD,
    ONE_SIDED,
    OWN,
    PLAIN,
    SPIKY,
    ClutterModel,
)
from thetamle.core.detection.joint.levels import levels, objects_among, standing_out
from thetamle.core.detection.joint.tiles import NO_GROUP, Shared, Tiles
from thetamle.core.detection.method import Cells, Method
from thetamle.core.detection.passes import Passes
from thetamle.core.result import Skip
from thetamle.core.windows.secondary import Neighbours, Secondary

_GROUP_OVER_WINDOW = 1.5  # a shared estimate must be worth this much more than a cell's own
_FEWEST_CELLS, _FEWEST_RANGES = 24, 16  # for a level along range
_LEARNING_SNAPSHOTS = 2**16  # of given windows, in one call
_SPIKY_ROUGHNESS = 1.35
_FEWEST_SPIKY_CELLS, _FEWEST_MILD_CELLS = 224, 1024  # a smaller patch may be a crowd of echoes


@dataclass(frozen=True, eq=False)
class Background:
    """Each array has an entry for each cell."""

    found: Decisions  # with every length, and the statistics of the cells with their own windows
    jobs: list[tuple[Job, Booleans]]  # each with the cells whose estimates it gives
    estimates: Indices  # the kind of each; the shared are the first job's, and not searched yet
    textures: Indices
    log_ratios: Array
    clutter: Booleans  # whether the cell may be learned from
    worth: Array  # the independent snapshots behind the estimate
    trained: Booleans  # whether the cell is one of them
    common: Complexes | None = None  # (1, N, N): the whitener of the COMMON cells

    @property
    def defers(self) -> bool:
        """Whether the search is so slow that no cell has had it yet, nor has its own length."""
        return self.jobs[0][0].is_slow_to_search

    def with_shared_whiteners(self, cells: Indices) -> tuple[Indices, Complexes]:
        job, _ = self.jobs[0]
        estimates = job.estimator.estimate(job.secondary.take(cells), EXACT, None)
        return cells, job.aperture.embedded(estimates.whiteners)


class _Lookup:
    """Estimates that are made already. A cell's origin is the number of its own."""

    adapts = True
    law = staticmethod(Tyler.law)

    def __init__(self, whiteners: Complexes) -> None:
        self._whiteners = whiteners

    def estimate(self, secondary: Secondary, _: Precision, __: Complexes | None) -> Estimates:
        groups = secondary.origins[:, 0]
        sound, none = np.ones(len(groups), bool), np.zeros(len(groups), np.int64)
        return Estimates(self._whiteners[groups], sound, sound, none, none, none)


def background_of(cells: Cells, method: Method[ClutterModel], model: ClutterModel) -> Background:
    """`model` learns from it."""
    training, aperture = cells.training, cells.aperture
    if isinstance(training, Secondary):
        return _from_windows(cells, training.on_channels(aperture.live), method, model)
    frames = training.frames.reshape(len(training.frames), *as_cube(cells.snapshots).shape)
    frames = frames.take(aperture.live, axis=-1) if aperture.left_out else frames
    if frames.shape[2] < _FEWEST_RANGES:
        frames = own_windows.as_one_bin(frames)
    neighbours = Neighbours(frames, training.window)
    if training.filling or frames[0, ..., 0].size < _FEWEST_CELLS:
        return _from_windows(cells, own_windows.fitted(neighbours, 1.0).secondary(), method, model)
    return _from_frame(cells, neighbours, method, model)


def _from_windows(
    cells: Cells, secondary: Secondary, method: Method[ClutterModel], model: ClutterModel
) -> Background:
    """The windows hold no target, so it is they that are learned from, and not the cells."""
    job, channels, count = method.job(cells, secondary), cells.aperture.size, secondary.count
    found = Decisions(job)
    tested = found.tested
    powers = _screen(method.passes, job, tested, found, of_windows=True)
    sample = powers[found.tested][:: 1 + powers.size // _LEARNING_SNAPSHOTS, 1:]
    # As for a cell, the median must be that of the other snapshots.
    (others,) = quantiles(sample, 0.5 - 0.5 / (count - 1))
    renewed = cells.starts is None and not secondary.overlapping
    ratios = sample - others[:, None] + log_noise_quantile(channels, 0.5)
    model.add_powers(ratios, PLAIN, 1.0 if renewed else 1 / count)
    none = np.zeros(len(tested), bool)
    log_ratios = over_window(powers[:, 0], powers[:, 1:], channels)
    kinds = np.full(len(tested), OWN), np.full(len(tested), PLAIN)
    worth = count - found.left_out.astype(float)
    return Background(found, [(job, tested)], *kinds, log_ratios, none, worth, none)


def _from_frame(
    cells: Cells, neighbours: Neighbours, method: Method[ClutterModel], model: ClutterModel
) -> Background:
    tiles = Tiles(neighbours.frames[0])
    model.add_correlation(*tiles.correlation(model.pairs_wanted))
    in_window = max(model.correlation / neighbours.window.stride, 1.0)
    windows = own_windows.fitted(neighbours, in_window)
    shared = tiles.share(model.correlation, round(_GROUP_OVER_WINDOW * windows.window.secondary))

    own, powers = shared.group == NO_GROUP, shared.log_powers
    job, found = _job_of_groups(cells, shared, method)
    jobs, estimates = [(job, ~own)], np.where(shared.group == shared.largest, COMMON, GROUP)
    worth = np.append(shared.snapshots / model.correlation, 0).astype(np.float32)[shared.group]
    if own.any():
        own_job = replace(job, estimator=method.settings.estimator)
        jobs += _screen_own(method.passes, own_job, windows, shared, found)
        worth[own] = (windows.window.secondary - found.left_out[own]) / in_window
        estimates[own] = np.where(own_windows.one_sided(windows)[own], ONE_SIDED, OWN)
        found.left_out[:] = 0  # an echo is no fault, and a bad snapshot is counted as its own cell
    powers += ~shared.trained * log_self_whitening(model.channels, worth)

    shape = neighbours.frames.shape[1:3]
    grids = powers.reshape(shape), shared.echoes.reshape(shape), estimates.reshape(shape)
    log_ratios, roughness, clutter = _over_levels(*grids, model)
    textures = _textures(roughness, estimates)
    model.add_powers(np.where(clutter, log_ratios, np.nan), textures, 1 / model.correlation)
    common = cells.aperture.embedded(shared.whiteners[shared.largest :][:1])
    maps = estimates, textures, log_ratios, clutter, worth, shared.trained
    return Background(found, jobs, *maps, common if len(common) else None)


def _job_of_groups(
    cells: Cells, shared: Shared, method: Method[ClutterModel]
) -> tuple[Job, Decisions]:
    """Its cells' lengths, and which of them cannot be tested, are known already."""
    lookup = Secondary.none(len(shared.group), cells.aperture.size)
    lookup.origins[:, 0] = shared.group
    job = method.job(cells, lookup, _Lookup(shared.whiteners))
    found = Decisions(job)
    found.skipped[(shared.group != NO_GROUP) & np.isnan(shared.log_powers)] = Skip.BAD_CUT
    for lengths, look in zip(found.length, job.looks, strict=True):
        of_groups = look.lengths(cells.aperture.embedded(shared.whiteners))
        lengths[:] = np.append(of_groups, np.nan)[shared.group]
    return job, found


def _screen_own(
    passes: Passes, job: Job, windows: Neighbours, shared: Shared, found: Decisions
) -> list[tuple[Job, Booleans]]:
    """Search the cells with no group, and set their powers. Their windows leave the echoes out,
    unless too little would remain."""

    def screen(neighbours: Neighbours, cells: Booleans) -> Job:
        own_job = replace(job, secondary=neighbours.secondary())
        found.skipped[cells] = own_job.secondary.skipped[cells]
        powers = _screen(passes, own_job, cells & found.tested, found, of_windows=False)
        shared.log_powers[cells] = powers[cells, 0]
        return own_job

    own, count = shared.group == NO_GROUP, windows.window.secondary
    without_echoes = screen(own_windows.silenced(windows, shared.echoes, own), own)
    fewest = min(own_windows.FEWEST_PER_CHANNEL * job.aperture.size, count)
    starved = own & (count - found.left_out < fewest)
    with_echoes = [(screen(windows, starved), starved)] if starved.any() else []
    return [(without_echoes, own & ~starved), *with_echoes]


def _over_levels(
    log_powers: Array, echoes: Booleans, estimates: Indices, model: ClutterModel
) -> tuple[Array, Array, Booleans]:
    """From maps, each cell's log r, the roughness around it, and whether it is no object."""
    kinds = np.minimum(estimates, OWN)
    redone = (kinds == OWN).any(axis=1)  # under an offer that did not fit, clutter stood out too
    echoes[redone] = standing_out(log_powers[redone], model.channels)
    objects, usual = objects_among(echoes), kinds == np.bincount(kinds.ravel()).argmax()
    local = levels(log_powers, objects, usual, model.channels, model.correlation)
    return local.log_ratios.ravel(), local.roughness.ravel(), ~objects.ravel()


def _textures(roughness: Array, estimates: Indices) -> Indices:
    """Clutter too mild to show in the roughness still shows by needing an estimate of its own."""
    textures, spiky = np.full(len(roughness), PLAIN), roughness > _SPIKY_ROUGHNESS
    mild = ~spiky & (estimates == GROUP)
    if np.count_nonzero(mild) >= _FEWEST_MILD_CELLS:
        textures[mild] = MILD
    if np.count_nonzero(spiky) >= min(_FEWEST_SPIKY_CELLS, len(spiky) / 4):
        textures[spiky] = SPIKY
    return textures


def _screen(passes: Passes, job: Job, cells: Booleans, found: Decisions, of_windows: bool) -> Array:
    """Search these cells, and return their `Job.log_powers`, with NaN for all others."""
    powers = np.full((len(cells), 1 + of_windows * job.secondary.count), np.nan, np.float32)
    wanted = Wanted(True, True, of_windows, search=not job.is_slow_to_search)
    for block, screened in passes.screen(job, cells, wanted):
        found.take_screened(block, screened)
        powers[block] = screened.log_powers
    for block, refined in passes.refine(job, cells & found.doubtful, search=wanted.search):
        found.take_refined(block, refined)
        powers[block] = job.take(block).log_powers(refined.whiteners, of_windows)
    return powers
