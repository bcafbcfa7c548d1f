"""The usual way to track: a CFAR's detections, clustered, feed Stone Soup's GNN tracker."""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.deleter.time import UpdateTimeStepsDeleter
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.initiator.simple import MultiMeasurementInitiator
from stonesoup.measures import Mahalanobis
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition import linear
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.tracker.simple import MultiTargetTracker
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState
from stonesoup.types.update import Update
from stonesoup.updater.kalman import KalmanUpdater

from thetamle.core.arrays import Floats, as_cube
from thetamle.core.frontend.scales import signed_bin
from thetamle.core.geometry.directions import unit_vectors
from thetamle.core.geometry.manifold import Manifold
from thetamle.core.processor import Transformed
from thetamle.core.windows.secondary import Secondary, Window
from thetamle.sim_source.evaluation.cfar import RIVALS, beam_powers

_MOST_CELLS, _BEAMS = 256, 64
_CLUSTER_MPS, _CLUSTER_DEG = 1.25, 15.0  # a walker's legs, and a beam of 8 elements
_GATE_SIGMAS, _TENTATIVE_MISSES = 3.5, 3


class Motion(NamedTuple):
    """What the Kalman filter is told. Its state is range, range rate, azimuth and azimuth rate."""

    errors: tuple[float, float | None, float]  # a plot's, in m, m/s if measured, and degrees
    speeds: tuple[float, float]  # their spread, in m/s and degrees a second
    diffusions: tuple[float, float]  # the variance that those speeds gain in a second


class Tuning(NamedTuple):
    kind: str  # of CFAR
    threshold: float
    hits: int  # that confirm a track
    coast_frames: int = 20  # without a plot, that end it

    def __str__(self) -> str:
        threshold = f"{self.kind} at {10 * np.log10(self.threshold):.1f} dB"
        return f"{threshold}, {self.hits} hits, {self.coast_frames} misses"


def plots_of(
    frame: Transformed, manifold: Manifold, kinds: Sequence[str], object_m: float
) -> dict[str, Floats]:
    """Each CFAR's clusters, before any threshold: rows of statistic, m, m/s and degrees."""
    cube, sines = as_cube(frame.cells.snapshots), np.linspace(-1, 1, _BEAMS)
    parameters = manifold.parameters_toward(unit_vectors(np.arcsin(sines), 0))
    is_inside = ~manifold.outside(parameters)
    fan, angles_deg = manifold.steering(parameters[is_inside]), np.degrees(np.arcsin(sines))
    # Only the strongest cells are tested, which is every cell of a frame without Doppler.
    snapshots = cube.reshape(-1, cube.shape[-1])
    cells = np.argsort(-beam_powers(snapshots, fan).max(axis=1))[:_MOST_CELLS]
    windows = Secondary.from_frames(cube[None], Window()).take(cells).gather()
    bins, ranges = np.divmod(cells, cube.shape[1])
    bins = signed_bin(bins, len(cube))
    places = [frame.scales.range_m(ranges, bins), bins * (frame.scales.velocity_step_mps or 0)]
    plots = {}
    for kind in kinds:
        by_beam = RIVALS[kind](snapshots[cells], windows, fan)
        found = np.array([by_beam.max(axis=1), *places, angles_deg[is_inside][by_beam.argmax(1)]])
        is_outdone = found[0] > found[0, :, None]
        for values, reach in zip(
            found[1:], (object_m / 2, _CLUSTER_MPS, _CLUSTER_DEG), strict=True
        ):
            is_outdone &= np.abs(values - values[:, None]) <= reach
        plots[kind] = found.T[~is_outdone.any(axis=1)]
    return plots


def follow(
    plots: Sequence[Floats], tuning: Tuning, motion: Motion, period_s: float
) -> Iterator[Floats]:
    """Each frame's confirmed tracks, as rows of a number, the range and the azimuth."""
    numbers: dict[str, int] = {}
    for _, tracks in _tracker(plots, tuning, motion, period_s):
        rows = [(numbers.setdefault(t.id, len(numbers)), *t.state_vector[::2, 0]) for t in tracks]
        yield np.reshape(rows, (-1, 3))


def hits_reached(
    plots: Sequence[Floats], tuning: Tuning, motion: Motion, period_s: float
) -> Floats:
    """The hits of each tentative track. One run thus serves every length up to `tuning.hits`."""
    tracker, tracks = _tracker(plots, tuning, motion, period_s), set()
    for _ in tracker:
        tracks |= tracker.initiator.holding_tracks
    return np.array([sum(isinstance(state, Update) for state in each) for each in tracks])


class _NearbyHypothesiser(DistanceHypothesiser):  # type: ignore[misc]
    """Saves time by passing over the detections that their range alone puts outside the gate."""

    def hypothesise(self, track: Any, detections: Any, timestamp: datetime, **options: Any) -> Any:
        ahead = self.predictor.predict(track, timestamp=timestamp)
        variance_m2 = ahead.covar[0, 0] + self.updater.measurement_model.noise_covar[0, 0]
        range_m, reach_m = ahead.state_vector[0, 0], _GATE_SIGMAS * variance_m2**0.5
        near = {each for each in detections if abs(each.range_m - range_m) < reach_m}
        return super().hypothesise(track, near, timestamp, **options)


def _tracker(plots: Sequence[Floats], tuning: Tuning, motion: Motion, period_s: float) -> Any:
    measured = [axis for axis, error in enumerate(motion.errors) if error]
    noise = np.diag([error**2 for error in motion.errors if error])
    sensor = LinearGaussian(ndim_state=4, mapping=measured, noise_covar=noise)

    def detections() -> Iterator[tuple[datetime, set[Any]]]:
        for seq, rows in enumerate(plots):
            time, found = datetime.min + timedelta(seconds=seq * period_s), set()
            for row in rows[rows[:, 0] > tuning.threshold, 1:]:
                found.add(detection := Detection(row[measured], time, sensor))
                detection.range_m = row[0]
            yield time, found

    axes = [linear.ConstantVelocity(each) for each in motion.diffusions]
    predictor = KalmanPredictor(linear.CombinedLinearGaussianTransitionModel(axes))
    updater = KalmanUpdater(sensor)
    hypothesiser = _NearbyHypothesiser(predictor, updater, Mahalanobis(), _GATE_SIGMAS)
    associator = GNNWith2DAssignment(hypothesiser)
    prior = GaussianState(np.zeros(4), np.diag([0, motion.speeds[0], 0, motion.speeds[1]]) ** 2)
    tentative = UpdateTimeStepsDeleter(_TENTATIVE_MISSES)
    initiator = MultiMeasurementInitiator(
        prior, tentative, associator, updater, sensor, min_points=tuning.hits
    )
    deleter = UpdateTimeStepsDeleter(tuning.coast_frames)
    return MultiTargetTracker(initiator, deleter, detections(), associator, updater)
