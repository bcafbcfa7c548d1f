"""Takes a daemon through the events that make a frame slow, and finds the slowest frame."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from thetamle.core.messages import Frame
from thetamle.daemon.cli.bench.trials import Trials
from thetamle.daemon.client import Publisher
from thetamle.sim_source.scene import Interferer, Scene
from thetamle.sim_source.simulator import simulate

_MOST_STEADY_FRAMES = 66  # the rarest of the diagnostics runs on every 64th frame
_FEWEST_STEADY_FRAMES, _FRAMES_AFTER_A_BURST = 8, 3
_REPEATS = 3
_INTERFERER = Interferer(angle_deg=20, power_db=40)
_BURST_SHARE = 8  # in raw samples, a burst hits one chirp in this many, for this part of it


class RestartingPublisher(Publisher):
    def restart(self) -> None:
        """A `seq` that falls makes the daemon start the stream afresh."""
        self._next_seq = 0


class FrameTimes(NamedTuple):
    usual_s: float
    worst_s: float
    worst_event: str


def with_a_burst(scene: Scene, is_raw: bool) -> Frame:
    """A frame that another radar crosses. After the front end, a burst lies in every cell."""
    jammed, _ = simulate(replace(scene, interferers=(_INTERFERER,)), 0, 0)
    if not is_raw:
        return jammed
    samples = simulate(scene, 0, 0)[0].snapshots
    part = slice(samples.shape[-2] // _BURST_SHARE)
    burst = np.s_[::_BURST_SHARE, part] if samples.ndim == 3 else part
    samples[burst] = jammed.snapshots[burst]
    return replace(jammed, snapshots=samples)


def time_frames(
    trials: Trials, front_end: RestartingPublisher, frames: list[Frame], burst: Frame, steady: int
) -> FrameTimes:
    """`frames` fill the windows, and are then repeated for about `steady` more.

    Each frame keeps its median over a few runs, so that another program's moment is not counted.
    """
    steady = min(max(steady, _FEWEST_STEADY_FRAMES), _MOST_STEADY_FRAMES)
    events = ["as a stream starts"] * len(frames) + ["in steady clutter"] * steady
    stream = [*itertools.islice(itertools.cycle(frames), len(events))]
    events += ["in a burst of interference", *["just after a burst"] * _FRAMES_AFTER_A_BURST]
    stream += [burst, *frames[:_FRAMES_AFTER_A_BURST]]
    runs_s = []
    for _ in range(_REPEATS):
        front_end.restart()
        runs_s.append(trials.one_at_a_time_s(stream))
    times_s = np.median(runs_s, axis=0)
    return FrameTimes(float(np.median(times_s)), float(times_s.max()), events[times_s.argmax()])
