"""The queue between receiving and detecting. It is bounded in bytes, and drops its oldest first.

A burst that fits is served whole. But a full queue of work can be seconds long, so once it has
overflowed, or has fallen `patience_s` behind, only fresh frames are kept until it runs empty.
"""

import itertools
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from thetamle.core.messages import Frame

FRESH_S = 0.25
BATCH_FRAMES = 512

_OVERHEAD_BYTES = 4096  # charged for each frame, so that tiny ones are bounded in number too
_BATCH_CELLS = 1024

Wants = Callable[[str], bool]  # whether a thread takes the frames of this topic


class Arrival(NamedTuple):
    topic: str
    frame: Frame
    epoch: int  # changes when the stream's front end restarts
    size_bytes: int
    received_s: float  # on the monotonic clock


class Backlog:
    def __init__(
        self,
        limit_bytes: int,
        on_dropped: Callable[[Arrival], None],
        patience_s: float = math.inf,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._limit_bytes, self._patience_s = limit_bytes, patience_s
        self._on_dropped, self._clock = on_dropped, clock
        self._arrivals: deque[Arrival] = deque()
        self._lock = threading.Lock()
        self._taken = threading.Condition(self._lock)
        self._takers: dict[threading.Condition, Wants] = {}  # each is woken only for its own topics
        self._overloaded = False
        self.size_bytes = 0

    def __len__(self) -> int:
        return len(self._arrivals)

    def put(self, arrivals: Sequence[Arrival]) -> None:
        """Add one frame or more, which may push out older ones."""
        with self._lock:
            self._arrivals.extend(arrivals)
            self.size_bytes += _charge(arrivals)
            behind = self._oldest_wait_s > self._patience_s
            self._overloaded |= len(self) > 1 and (behind or self.size_bytes > self._limit_bytes)
            self._shed()
            topics = dict.fromkeys(each.topic for each in arrivals)
            for arrived, wants in self._takers.items():
                if any(map(wants, topics)):
                    arrived.notify()

    def wait_for_room(self, arrival: Arrival, timeout_s: float) -> bool:
        """Wait up to `timeout_s` until the frame would fit, and return whether it does."""
        most = self._limit_bytes - _charge([arrival])
        with self._lock:
            return self._taken.wait_for(lambda: self.size_bytes <= max(most, 0), timeout_s)

    def get(self, timeout_s: float, wants: Wants = lambda _: True) -> list[Arrival]:
        """Take the oldest frame of the topics that the caller `wants`.

        Small frames with their own secondary data come as a batch.
        """

        def wanted() -> Iterator[Arrival]:
            refused = set()  # asked once, so that no frame overtakes another of its topic
            for arrival in self._arrivals:
                if arrival.topic not in refused and wants(arrival.topic):
                    yield arrival
                else:
                    refused.add(arrival.topic)

        with self._lock:
            self._overloaded &= bool(self._arrivals)
            arrived = threading.Condition(self._lock)
            self._takers[arrived] = wants
            arrived.wait_for(lambda: any(wanted()), timeout_s)
            del self._takers[arrived]
            self._shed()
            self._taken.notify_all()
            cells = itertools.accumulate(_cells_in_a_batch(each.frame) for each in wanted())
            count = sum(1 for _ in itertools.takewhile(_BATCH_CELLS.__ge__, cells))
            taken = [*itertools.islice(wanted(), min(max(count, 1), BATCH_FRAMES))]
            for arrival in taken:
                self._arrivals.remove(arrival)
            self.size_bytes -= _charge(taken)
            return taken

    @property
    def _oldest_wait_s(self) -> float:
        return self._clock() - self._arrivals[0].received_s

    def _shed(self) -> None:
        """Under overload, drop the oldest frames. The newest always stays."""
        while (
            self._overloaded
            and len(self) > 1
            and (self.size_bytes > self._limit_bytes or self._oldest_wait_s > FRESH_S)
        ):
            oldest = self._arrivals.popleft()
            self.size_bytes -= _charge([oldest])
            self._on_dropped(oldest)


def _charge(arrivals: Sequence[Arrival]) -> int:
    return sum(each.size_bytes for each in arrivals) + len(arrivals) * _OVERHEAD_BYTES


def _cells_in_a_batch(frame: Frame) -> int:
    if frame.secondary is None:
        return _BATCH_CELLS
    return math.prod(frame.snapshots.shape[:-1])
