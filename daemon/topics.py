"""State kept per topic, bounded however many topics a front end invents."""

from collections import OrderedDict
from typing import Generic, NamedTuple, TypeVar

MAX_STREAMS = 1024

State = TypeVar("State")


class Evicted(NamedTuple, Generic[State]):
    topic: str
    state: State


class TopicTable(Generic[State]):
    def __init__(self) -> None:
        self._states: OrderedDict[str, State] = OrderedDict()

    def __len__(self) -> int:
        return len(self._states)

    def get(self, topic: str) -> State | None:
        if topic in self._states:
            self._states.move_to_end(topic)
        return self._states.get(topic)

    def put(self, topic: str, state: State) -> Evicted[State] | None:
        """Keep `state`. If the table overflows, forget the longest-silent topic and return it."""
        self._states[topic] = state
        return Evicted(*self._states.popitem(last=False)) if len(self) > MAX_STREAMS else None

    def states(self) -> list[State]:
        return list(self._states.values())
