"""One stream's tracker. docs/tracks.md explains each step."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.optimize import linear_sum_assignment

from thetamle.core.arrays import Array, Complexes, as_cube, as_inputs
from thetamle.core.checks import require
from thetamle.core.detection.views import View
from thetamle.core.frontend.scales import DopplerAxis, Scales
from thetamle.core.geometry.cosines import Cosines, cosines_of
from thetamle.core.geometry.manifold import Manifold
from thetamle.core.geometry.projected import ProjectedManifold
from thetamle.core.kernels import (
    track_association,
    track_filters,
    track_ghosts,
    track_life,
    track_looks,
)
from thetamle.core.kernels.track_association import MISS_COST
from thetamle.core.kernels.track_filters import (
    FADE_DB,
    IMPURITY_SPREAD,
    SMOOTHING,
    TRACK,
    VALUE,
    Model,
)
from thetamle.core.messages import Frame
from thetamle.core.result import Cues
from thetamle.core.tracks.clock import FrameClock
from thetamle.core.tracks.plots import Plotter, impurities
from thetamle.core.tracks.table import tabulate_tracks

_MOST_TRACKS = track_life.MOST_CONFIRMED + 256  # with the tentative ones
_EDGE_BEAMS = 0.2  # a track's error may take it this far outside its sector
_SURE_CHANCE = 0.01  # of a false target in the whole frame
_STRAY_MEMORY_FRAMES, _MOST_STRAY_SHARE = 50, 0.07  # that is, four such frames in a row
_MANOEUVRE_S, _MANOEUVRE_FRAMES = 2.0, 20  # whichever is longer


@dataclass(frozen=True)
class TrackSettings:
    enabled: bool = False
    pfa: float = 1e-3
    object_m: float = 1.0
    max_speed_mps: float = 3.0

    def __post_init__(self) -> None:
        require(1e-12 <= self.pfa <= 0.5, "pfa", self.pfa, "must be from 1e-12 to 0.5")
        for key in ("object_m", "max_speed_mps"):
            value = getattr(self, key)
            require(1e-6 <= value <= 1e9, key, value, "must be above 0, and finite")


class Observed(NamedTuple):
    """What the tracker takes from one frame."""

    cube: Complexes  # (Doppler bins, range cells, N)
    first_cell: int
    targets: Array
    views: Sequence[View]  # of the joint method, which gives evidence
    manifolds: Mapping[str, Manifold]  # by sector
    range_limits_m: Mapping[str, tuple[float, ...]]
    scales: Scales
    doppler_axis: DopplerAxis


class Tracked(NamedTuple):
    tracks: Array
    started: int  # how many got their numbers in this frame
    dropped: int  # how many found no room


class Tracker:
    def __init__(self) -> None:
        self._tracks, self.last_id = np.zeros(0, TRACK), 0
        self._clock = FrameClock()
        self._stray_share = 0.0
        self._first_cells: set[int] = set()
        self._layout: tuple[object, ...] = ()

    def forget(self) -> None:
        """End all tracks. Their numbers are not used again."""
        self._tracks, self._clock = self._tracks[:0], FrameClock()

    def require_servable(self, frames: Sequence[Frame], period_s: float | None) -> None:
        """Raises SettingError for frames that cannot be tracked."""
        rule = "needs the frames' times, and these have no time_ns: set frontend.frame_period_s"
        require(bool(period_s) or frames[0].time_ns is not None, "tracks.enabled", None, rule)
        firsts = {frame.first_cell for frame in frames}
        before, self._first_cells = self._first_cells or firsts, firsts
        rule = "needs whole frames, and these are blocks of range cells, whose first_cell differs"
        require(len(before | firsts) == 1, "tracks.enabled", None, rule)

    def step(
        self, frame: Frame, seen: Observed, settings: TrackSettings, period_s: float | None
    ) -> Tracked:
        frames, elapsed_s = self._clock.advance(frame.seq, frame.time_ns, period_s)
        axes = cosines_of(next(iter(seen.manifolds.values())))
        model = _model(seen, axes, settings, elapsed_s / frames)
        layout = seen.cube.shape[::2], seen.scales, axes.axes.round(6).tobytes()
        if layout != self._layout or not 0 < elapsed_s < 10 * model.manoeuvre_s:
            self._layout, self._tracks = layout, self._tracks[:0]
        tracks, first_id, cells = self._tracks, self.last_id, seen.cube[..., 0].size
        plotter = Plotter(seen.cube, seen.first_cell, axes, model)

        # 1. Predict, and give each track its targets.
        track_filters.predict(tracks, elapsed_s, frames, model)
        targets = plotter.of_targets(seen.targets, [*seen.manifolds])
        unclaimed = _associate(tracks, targets, cells, model)

        # 2. Each of the other tracks looks for its echo under the threshold.
        _look(tracks, seen, axes.steering, model)

        # 3. Confirm and end tracks, mark the ghosts, and give out numbers.
        least_evidence = -math.log(settings.pfa)
        _end_outside_the_sectors(tracks, seen, least_evidence, model)
        dropped = track_life.review(tracks, elapsed_s, least_evidence, model)
        has_strays = self._has_strays(tracks, targets, cells)
        self.last_id = track_ghosts.name_tracks(tracks, elapsed_s, has_strays, first_id, model)

        # 4. Begin tentative tracks at the targets that are left, and at the cues.
        cues = plotter.of_cues(_cues(seen), seen.doppler_axis)
        living = np.flatnonzero(~tracks["has_ended"])
        living = living[np.argsort(~tracks["is_confirmed"][living], kind="stable")]
        room = min(len(living) + len(unclaimed) + len(cues), _MOST_TRACKS)
        table = np.zeros(room, TRACK)
        tracks.take(living, out=table[: len(living)], mode="clip")
        prior_odds = 0.5 if len(unclaimed) else 1.0  # each frame has 1 to share out
        count, unborn = track_life.begin(table, len(living), unclaimed, targets, prior_odds, model)
        count, _ = track_life.begin(table, count, cues, targets, prior_odds, model)
        self._tracks = table[:count]
        named = tabulate_tracks(self._tracks, seen.manifolds, seen.scales, model)
        return Tracked(named, self.last_id - first_id, dropped + unborn)

    def _has_strays(self, tracks: Array, targets: Array, cells: int) -> bool:
        """Whether this scene's objects often give more sure targets than one each."""
        sure = np.count_nonzero(targets["p_value"] * cells < _SURE_CHANCE)
        is_steady = tracks["steadiness"] > 0.75 * (1 - (1 - SMOOTHING) ** tracks["age_frames"])
        may_be_object = is_steady | (tracks["deficit_db"] < FADE_DB)
        is_object = np.where(tracks["id"], tracks["ghost_of"] == 0, may_be_object)
        held = np.count_nonzero(tracks["has_target"] & is_object)
        self._stray_share += ((sure > held) - self._stray_share) / _STRAY_MEMORY_FRAMES
        return bool(self._stray_share > _MOST_STRAY_SHARE)


def _associate(tracks: Array, targets: Array, cells: int, model: Model) -> Array:
    """Update the tracks by their targets, and return the targets that no track has taken."""
    if not (len(tracks) and len(targets)):
        return targets
    costs = np.full((len(targets), len(tracks)), MISS_COST)
    track_association.price(tracks, targets, model, costs)
    rows, columns = linear_sum_assignment(costs)
    is_taken = costs[rows, columns] < MISS_COST
    rows, columns = rows[is_taken], columns[is_taken]
    if not len(rows):
        return targets
    # Each other target in the gate of such a track is a further part of its object.
    is_left = np.ones(len(targets), bool)
    is_left[rows] = False
    others = np.flatnonzero(is_left)
    offers = costs[others][:, columns]
    is_part = offers.min(axis=1) < MISS_COST
    owners = np.concatenate([columns, columns[offers[is_part].argmin(axis=1)]])
    parts = np.column_stack([owners, np.concatenate([rows, others[is_part]])])
    track_association.absorb(tracks, targets, parts[owners.argsort(kind="stable")], cells, model)
    unclaimed: Array = targets.take(others[~is_part])
    return unclaimed


def _model(seen: Observed, axes: Cosines, settings: TrackSettings, period_s: float) -> Model:
    """Without a range scale, a cell counts as a metre."""
    scales, bins = seen.scales, len(seen.cube)
    step_m = scales.range_step_m or 1.0
    bins_per_mps = 0.0
    if scales.range_step_m and scales.velocity_step_mps and bins > 1:
        bins_per_mps = 1 / scales.velocity_step_mps
    searched = next(iter(seen.views[0].manifolds.values())).doppler_ambiguities
    return Model(
        axes=1 + axes.count,
        range_start_m=float(scales.range_start_m),
        range_step_m=float(step_m),
        bins=bins,
        ambiguities=max(searched, seen.doppler_axis.ambiguities),
        bins_per_mps=bins_per_mps,
        cosine_period=axes.period,
        beam_cosine=axes.beam,
        object_m=float(max(settings.object_m, step_m)),
        top_speed_mps=float(settings.max_speed_mps),
        top_speed_bins=abs(settings.max_speed_mps * bins_per_mps) or bins / 4,
        manoeuvre_s=max(_MANOEUVRE_S, _MANOEUVRE_FRAMES * period_s),
        is_notched=seen.doppler_axis.is_notched,
    )


def _look(tracks: Array, seen: Observed, steering: track_looks.Steering, model: Model) -> None:
    """Each track looks in the view whose beams hold the most of an echo from its direction."""
    mixings = as_inputs(*(next(iter(view.manifolds.values())).mixing for view in seen.views))
    owners = np.zeros(len(tracks), int)
    if len(mixings) > 1:
        phases = steering.phases[:, : model.axes - 1] @ tracks["mean"][:, 1 : model.axes, VALUE].T
        owners = np.linalg.norm(np.array(mixings) @ np.exp(1j * phases), axis=1).argmax(axis=0)
    for index in np.unique(owners).tolist():
        own = slice(None) if len(mixings) == 1 else owners == index
        some, frame = tracks[own], _whitened(seen.views[index], seen)
        track_looks.look(some, frame, steering._replace(mixing=mixings[index]), model)
        tracks[own] = some


def _whitened(view: View, seen: Observed) -> track_looks.WhitenedFrame:
    evidence, shape = view.result.evidence, seen.cube.shape[:2]
    assert evidence
    # A peak that fits no single plane wave may hold a second object, whose track may look there.
    shared = seen.targets[impurities(seen.targets) > 2 * IMPURITY_SPREAD]
    taken = np.logical_or.reduce(view.result.detected.reshape(-1, *shape))
    taken[shared["doppler"], shared["cell"] - seen.first_cell] = False
    manifold, log_ratios = next(iter(view.manifolds.values())), evidence.log_ratios.reshape(shape)
    if isinstance(manifold, ProjectedManifold) and manifold.tap_count > 1:
        # Taps let an echo into the bins beside it, at other angles.
        width_bins = 2 * math.ceil(manifold.whole.reach_bins) + 1
        skirts = maximum_filter(taken, (width_bins, 3), mode=("wrap", "nearest")) & ~taken
        log_ratios = np.where(skirts, np.nan, log_ratios)
    maps = evidence.groups.reshape(shape), log_ratios, taken
    arrays = as_inputs(as_cube(view.snapshots), evidence.whiteners, evidence.odds_factors, *maps)
    return track_looks.WhitenedFrame(
        *arrays, seen.first_cell, manifold.aperture.size, evidence.spikiness, evidence.renewal
    )


def _cues(seen: Observed) -> Cues:
    """The best cues of all views: no more for each sector than one view gives."""
    parts, names = [], [*seen.manifolds]
    for view in seen.views:
        assert view.result.evidence
        cues, sectors = view.result.evidence.cues, np.array([*map(names.index, view.manifolds)])
        parts.append(cues._replace(sectors=sectors[cues.sectors]))
    if len(parts) == 1:
        return parts[0]
    cues = Cues._make(map(np.concatenate, zip(*parts, strict=True)))
    best = cues.p_values.argsort()[: len(names) * max(len(each.cells) for each in parts)]
    return Cues._make(each[best] for each in cues)


def _end_outside_the_sectors(
    tracks: Array, seen: Observed, least_evidence: float, model: Model
) -> None:
    matters = tracks["is_confirmed"] | (tracks["evidence"] > least_evidence)
    rows = np.flatnonzero(matters & ~tracks["has_target"])
    if not len(rows):
        return
    places, is_inside = tracks["mean"][rows, :, VALUE], np.zeros(len(rows), bool)
    cells = seen.first_cell + np.array([-0.5, seen.cube.shape[1] - 0.5])
    first_m, last_m = model.range_start_m + model.range_step_m * cells
    for name, manifold in seen.manifolds.items():
        near_m, far_m = seen.range_limits_m.get(name, (first_m, last_m))
        in_range = (places[:, 0] > max(near_m, first_m)) & (places[:, 0] < min(far_m, last_m))
        parameters = cosines_of(manifold).as_parameters(places[:, 1 : model.axes])
        is_inside |= in_range & (manifold.within(parameters)[1] < _EDGE_BEAMS)
    tracks["has_ended"][rows[~is_inside]] = True
