"""The queue between receiving and detecting: bounded in bytes, and losing its oldest first."""

import threading
from collections import deque
from typing import NamedTuple

from thetamle.core.messages import Frame

_OVERHEAD_BYTES = 4096  # charged for each frame, so that tiny ones are bounded in number too


class Arrival(NamedTuple):
    topic: str
    frame: Frame
    epoch: int  # changes when the stream's front end restarts
    size_bytes: int
    received_s: float  # on the monotonic clock


class Backlog:
    def __init__(self, limit_bytes: int) -> None:
        self._limit_bytes = limit_bytes
        self._arrivals: deque[Arrival] = deque()
        self._changed = threading.Condition()
        self.size_bytes = 0

    def __len__(self) -> int:
        return len(self._arrivals)

    def put(self, arrival: Arrival) -> list[Arrival]:
        """Add a frame, and return the older ones that it pushed out. It always stays itself."""
        with self._changed:
            self._arrivals.append(arrival)
            self.size_bytes += arrival.size_bytes + _OVERHEAD_BYTES
            pushed_out = []
            while self.size_bytes > self._limit_bytes and len(self._arrivals) > 1:
                pushed_out.append(self._take_oldest())
            self._changed.notify_all()
            return pushed_out

    def wait_for_room(self, arrival: Arrival, timeout_s: float) -> bool:
        """Whether `put` would now push nothing out."""
        most = self._limit_bytes - arrival.size_bytes - _OVERHEAD_BYTES
        with self._changed:
            return self._changed.wait_for(lambda: self.size_bytes <= max(most, 0), timeout_s)

    def get(self, timeout_s: float) -> Arrival | None:
        with self._changed:
            return self._take_oldest() if self._changed.wait_for(self.__len__, timeout_s) else None

    def _take_oldest(self) -> Arrival:
        arrival = self._arrivals.popleft()
        self.size_bytes -= arrival.size_bytes + _OVERHEAD_BYTES
        self._changed.notify_all()
        return arrival
