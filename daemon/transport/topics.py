"""State kept per topic, bounded however many topics a front end invents."""

import time
from collections import OrderedDict
from typing import Generic, NamedTuple, TypeVar

State = TypeVar("State")


class Evicted(NamedTuple, Generic[State]):
    topic: str
    state: State


class TopicTable(Generic[State]):
    """A least-recently-used table. A topic counts as heard at each `get` or `put` of its state."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._states: OrderedDict[str, State] = OrderedDict()  # the longest-silent topic is first
        self._heard_s: dict[str, float] = {}

    def __len__(self) -> int:
        return len(self._states)

    def get(self, topic: str) -> State | None:
        if (state := self._states.get(topic)) is not None:
            self._states.move_to_end(topic)
            self._heard_s[topic] = time.monotonic()
        return state

    def put(self, topic: str, state: State) -> Evicted[State] | None:
        """Keep `state`. If the table overflows, forget the longest-silent topic and return it."""
        self._states[topic], self._heard_s[topic] = state, time.monotonic()
        return self.evict() if len(self) > self.capacity else None

    def evict(self) -> Evicted[State]:
        topic, state = self._states.popitem(last=False)
        del self._heard_s[topic]
        return Evicted(topic, state)

    @property
    def longest_silence_s(self) -> float:
        return time.monotonic() - self._heard_s[next(iter(self._states))] if self._states else 0

    def silences_s(self) -> dict[str, float]:
        """The time since each topic was last heard. Any thread may call this."""
        now_s = time.monotonic()
        return {topic: now_s - heard_s for topic, heard_s in self._heard_s.copy().items()}

    def states(self) -> list[State]:
        return list(self._states.values())
