"""State kept per topic, bounded however many topics a front end invents."""

from collections import OrderedDict
from typing import Generic, TypeVar

MAX_STREAMS = 1024

State = TypeVar("State")


class TopicTable(Generic[State]):
    def __init__(self) -> None:
        self._states: OrderedDict[str, State] = OrderedDict()

    def __len__(self) -> int:
        return len(self._states)

    def get(self, topic: str) -> State | None:
        if topic in self._states:
            self._states.move_to_end(topic)
        return self._states.get(topic)

    def put(self, topic: str, state: State) -> str | None:
        """Keep `state`. If the table overflows, forget the longest-silent topic and return it."""
        self._states[topic] = state
        return self._states.popitem(last=False)[0] if len(self._states) > MAX_STREAMS else None
