"""The simulated array as a live front end: frames at a steady rate, each carrying its truth."""

import itertools
import threading
import time
from collections.abc import Iterator, Mapping
from typing import Protocol

import msgspec
from numpy.typing import ArrayLike

from thetamle.core.messages import Frame
from thetamle.sim_source.scene import Scene
from thetamle.sim_source.simulator import Truth, simulate


class Sink(Protocol):
    """Where frames go; `thetamle.daemon.client.Publisher` is one."""

    def send(
        self,
        snapshots: ArrayLike,
        secondary: ArrayLike | None = None,
        *,
        extra: Mapping[str, object] | None = None,
    ) -> int: ...


def publish(
    scene: Scene,
    seed: int,
    sink: Sink,
    rate_hz: float,
    frames: int | None,
    stop: threading.Event,
) -> Iterator[tuple[Frame, list[Truth]]]:
    """Send `frames` frames, or go on until `stop`, and yield each one once it is sent.

    A rate of 0 is flat out. Time that is lost is not made up with a burst.
    """
    due = time.monotonic()
    for seq in itertools.islice(itertools.count(), frames):
        frame, truths = simulate(scene, seed, seq)
        due = max(due, time.monotonic())
        if stop.wait(due - time.monotonic()):
            return
        sink.send(frame.snapshots, frame.secondary, extra={"truth": msgspec.to_builtins(truths)})
        yield frame, truths
        due += 1 / rate_hz if rate_hz else 0
