"""The queue between receiving and detecting: bounded in bytes, and losing its oldest first.

A burst that fits is served whole. But a full queue of work can be seconds long, so once it has
overflowed, or has fallen `patience_s` behind, only fresh frames are kept until it runs empty.
"""

import math
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from thetamle.core.messages import Frame

FRESH_S = 0.25

_OVERHEAD_BYTES = 4096  # charged for each frame, so that tiny ones are bounded in number too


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
        self._changed = threading.Condition()
        self._overloaded = False
        self.size_bytes = 0

    def __len__(self) -> int:
        return len(self._arrivals)

    def put(self, arrival: Arrival) -> None:
        """Add a frame, which may push out older ones."""
        with self._changed:
            self._arrivals.append(arrival)
            self.size_bytes += arrival.size_bytes + _OVERHEAD_BYTES
            behind = self._oldest_wait_s > self._patience_s
            self._overloaded |= len(self) > 1 and (behind or self.size_bytes > self._limit_bytes)
            self._shed()
            self._changed.notify_all()

    def wait_for_room(self, arrival: Arrival, timeout_s: float) -> bool:
        """Whether the frame would now fit."""
        most = self._limit_bytes - arrival.size_bytes - _OVERHEAD_BYTES
        with self._changed:
            return self._changed.wait_for(lambda: self.size_bytes <= max(most, 0), timeout_s)

    def get(self, timeout_s: float) -> Arrival | None:
        with self._changed:
            self._overloaded &= bool(self._arrivals)
            if not self._changed.wait_for(self.__len__, timeout_s):
                return None
            self._shed()
            self._changed.notify_all()
            return self._take_oldest()

    @property
    def _oldest_wait_s(self) -> float:
        return self._clock() - self._arrivals[0].received_s

    def _shed(self) -> None:
        """The newest frame always stays."""
        while (
            self._overloaded
            and len(self) > 1
            and (self.size_bytes > self._limit_bytes or self._oldest_wait_s > FRESH_S)
        ):
            self._on_dropped(self._take_oldest())

    def _take_oldest(self) -> Arrival:
        arrival = self._arrivals.popleft()
        self.size_bytes -= arrival.size_bytes + _OVERHEAD_BYTES
        return arrival
