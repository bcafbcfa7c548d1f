"""Sends frames to a daemon, as fast as it answers or at a set rate, and times its reports."""

import itertools
import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from thetamle.core.arrays import Floats
from thetamle.core.messages import Frame
from thetamle.daemon.client import Publisher, Subscriber

_PATIENCE_S = 120.0
_IN_FLIGHT = 3  # enough that the daemon never waits, and too few to overflow its queue
_LEAST_FRAMES = 8
_STEP_DOWN = 0.93
_SLACK_S = 0.01


class Paced(NamedTuple):
    rate_hz: float
    latencies_s: Floats  # of the frames that were answered, in order
    sent: int

    @property
    def was_sustained(self) -> bool:
        """Whether all frames were answered with no growth in latency, which would show a queue."""
        if len(self.latencies_s) < self.sent:
            return False
        last = self.latencies_s[-max(self.sent // 10, 1) :]
        return bool(np.median(last) < self.latencies_s.min() + 2 / self.rate_hz + _SLACK_S)


class Trials:
    def __init__(self, frames: Sequence[Frame], front_end: Publisher, reader: Subscriber) -> None:
        self._frames, self._front_end, self._reader = itertools.cycle(frames), front_end, reader

    def warm_up(self, frames: int) -> float:
        """Fill the windows, and return the longest time that one of those frames took."""
        self._front_end.wait_for_subscriber(_PATIENCE_S)
        time.sleep(0.2)  # or the first reports might come before the reader has subscribed
        return max(self.one_at_a_time_s([next(self._frames) for _ in range(frames)]))

    def one_at_a_time_s(self, frames: Sequence[Frame]) -> list[float]:
        """Time each frame from its sending to its report."""
        times_s = []
        for frame in frames:
            sent_s = time.perf_counter()
            self._await(self._front_end.send(frame.snapshots, frame.secondary))
            times_s.append(time.perf_counter() - sent_s)
        return times_s

    def flat_out_hz(self, seconds: float) -> float:
        for _ in range(_IN_FLIGHT):
            last = self._send()
        self._reader.receive(_PATIENCE_S)
        started_s = time.monotonic()
        answered = 0
        while answered < _LEAST_FRAMES or time.monotonic() - started_s < seconds:
            last = self._send()
            latest, answered = self._reader.receive(_PATIENCE_S)[1].seq, answered + 1
        rate_hz = answered / (time.monotonic() - started_s)
        if latest != last:  # they are equal if the other frames overflowed the daemon's queue
            self._await(last)
        return rate_hz

    def paced(self, rate_hz: float, seconds: float) -> Paced:
        """Send at a set rate. Latency counts from when a frame was due, even if it is sent late."""
        count, started_s = max(math.ceil(rate_hz * seconds), _LEAST_FRAMES), time.monotonic()
        due_s: dict[int, float] = {}
        latencies_s, newest, answered = [], -1, -1
        while len(due_s) < count or answered != newest:
            next_s = started_s + len(due_s) / rate_hz if len(due_s) < count else math.inf
            if (wait_s := next_s - time.monotonic()) <= 0:
                newest = self._send()
                due_s[newest] = next_s
                continue
            try:
                # The socket's timeout is in whole milliseconds, so sleep for the last part.
                answered = self._reader.receive(max(min(wait_s - 0.002, _PATIENCE_S), 0))[1].seq
                latencies_s.append(time.monotonic() - due_s[answered])
            except TimeoutError:
                if wait_s > _PATIENCE_S and len(due_s) == count:
                    raise
                time.sleep(min(max(next_s - time.monotonic(), 0), 2e-4))
        return Paced(rate_hz, np.array(latencies_s), count)

    def sustained_hz(self, at_most_hz: float, seconds: float) -> float:
        """Lower the rate in steps until the daemon keeps up."""
        rate_hz = at_most_hz
        for failures in itertools.count(1):
            if self.paced(rate_hz, seconds).was_sustained:
                break
            rate_hz *= _STEP_DOWN ** math.ceil(failures / 3)
        return rate_hz

    def _send(self) -> int:
        frame = next(self._frames)
        return self._front_end.send(frame.snapshots, frame.secondary)

    def _await(self, seq: int) -> None:
        while self._reader.receive(_PATIENCE_S)[1].seq != seq:
            pass
