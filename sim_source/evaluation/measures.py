"""False-alarm rates and detection probabilities, measured through the public interface."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from thetamle.core import Detector, Result, Stream, Window
from thetamle.core.arrays import Booleans, Complexes, Floats, Indices
from thetamle.sim_source.evaluation.background import Background
from thetamle.sim_source.evaluation.importance import AlarmSampler
from thetamle.sim_source.evaluation.intervals import Estimate, proportion, weighted_rate
from thetamle.sim_source.evaluation.runner import Runner
from thetamle.sim_source.scene import Scene
from thetamle.sim_source.simulator import gaussian, simulate

_BATCH_SAMPLES = 2**18  # complex numbers in one batch's snapshots
_MAX_BATCH_TRIALS = 1024
_FRAME_CELLS = 16_384

Tester = Callable[[Complexes], tuple[Floats, Booleans]]
"""Maps (trials, 1 + K, N), each CUT before its training cells, to statistics and decisions."""


def given_window(detector: Detector) -> Tester:
    def tester(snapshots: Complexes) -> tuple[Floats, Booleans]:
        result = detector.test(snapshots[:, 0], snapshots[:, 1:])
        return result.statistic, result.detected

    return tester


def at_frame_end(detector: Detector, last: bool) -> Tester:
    """Each trial is a row of a frame, and its CUT is the row's first or last cell."""

    def tester(snapshots: Complexes) -> tuple[Floats, Booleans]:
        window = Window(secondary=snapshots.shape[1] - 1)
        guards = np.roll(snapshots[:, 1 : 1 + window.guard], 1, axis=0)
        rows = np.concatenate([snapshots[:, :1], guards, snapshots[:, 1:]], axis=1)
        result, end = detector.scan(rows[:, ::-1] if last else rows, window), -1 if last else 0
        return result.statistic[:, end], result.detected[:, end]

    return tester


class Weighted(NamedTuple):
    """One tester's outcomes in importance-sampled trials."""

    statistics: Floats
    detected: Booleans
    weights: Floats

    def alarm_rate(self) -> Estimate:
        return weighted_rate(self.weights[self.detected], len(self.weights))

    def rate_over(self, threshold: float) -> Estimate:
        return weighted_rate(self.weights[self.statistics > threshold], len(self.weights))


@dataclass(frozen=True)
class Experiment:
    """A scene without targets, and the size of each cell's window."""

    label: str
    scene: Scene
    secondary: int

    def false_alarms(
        self, runner: Runner, testers: Sequence[Tester], rarest: float, trials: int
    ) -> list[Weighted]:
        """Give every tester the same trials, drawn to show rates down to `rarest`."""
        background = Background(self.scene)
        sampler = AlarmSampler(self.scene, self.secondary, rarest)

        def batch(rng: np.random.Generator, count: int) -> list[Weighted]:
            white, weights = sampler.draw(rng, count)
            snapshots = background.colour(white, rng)
            return [Weighted(*tester(snapshots), weights) for tester in testers]

        batches = runner.run(self.label, trials, self._batch_trials, batch)
        return [
            Weighted._make(np.concatenate(parts) for parts in zip(*outcomes, strict=True))
            for outcomes in zip(*batches, strict=True)
        ]

    def detection(
        self, runner: Runner, detector: Detector, vector: Complexes, snrs_db: Floats, trials: int
    ) -> list[list[Estimate]]:
        """Pd of a steady target with the steering vector `vector`, (N,), by sector and then by SNR.

        Every SNR has the same clutter, so that a curve is smooth.
        """
        background, channels = Background(self.scene), self.scene.channels

        def batch(rng: np.random.Generator, count: int) -> Indices:
            snapshots = background.colour(gaussian(rng, (count, 1 + self.secondary, channels)), rng)
            cuts, secondary = snapshots[:, 0], snapshots[:, 1:].copy()
            # The clutter's phase is uniform already, so the target's need not be.
            echoes = np.outer(10 ** (snrs_db / 20), vector)
            found = [detector.test(cuts + echo, secondary).detected for echo in echoes]
            hits: Indices = np.reshape(found, (len(snrs_db), -1, count)).sum(axis=2).T
            return hits

        hits = np.sum(runner.run(self.label, trials, self._batch_trials, batch), axis=0)
        return [[proportion(int(count), trials) for count in sector] for sector in hits]

    def counted_alarms(
        self, runner: Runner, detector: Detector, window: Window, cells: int
    ) -> Estimate:
        """The false-alarm rate by plain counting, with the simulator's frames fed to a stream."""
        reach = 2 * (window.guard + 1) + window.stride * (window.secondary + 1)
        frame_cells = max(_FRAME_CELLS, reach)

        def batch(rng: np.random.Generator, count: int) -> tuple[int, int]:
            scene, seed = replace(self.scene, cells=max(count, reach)), int(rng.integers(2**63))
            stream = Stream(detector, window)
            for seq in range(window.frames):
                result: Result = stream.feed(simulate(scene, seed, seq)[0].snapshots)
            return int(result.detected.sum()), int(result.valid.sum())

        alarms, tested = np.sum(runner.run(self.label, cells, frame_cells, batch), axis=0)
        return proportion(int(alarms), int(tested)) if tested else Estimate(0.0, 0.0, 1.0)

    @property
    def _batch_trials(self) -> int:
        fitting = _BATCH_SAMPLES // ((1 + self.secondary) * self.scene.channels)
        return max(16, min(fitting, _MAX_BATCH_TRIALS))
