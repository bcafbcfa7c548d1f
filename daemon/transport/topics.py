"""Bounded state for each topic, and the rule that a topic belongs to one front end."""

import time
from collections import OrderedDict, deque
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

from thetamle.daemon.transport.events import Connection

State = TypeVar("State")

SHARED = "two front ends send under this topic, and only the first is served"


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

    def pop(self, topic: str) -> State | None:
        self._heard_s.pop(topic, None)
        return self._states.pop(topic, None)

    @property
    def longest_silence_s(self) -> float:
        return time.monotonic() - self._heard_s[next(iter(self._states))] if self._states else 0

    def silences_s(self) -> dict[str, float]:
        """The time since each topic was last heard. Any thread may call this."""
        now_s = time.monotonic()
        return {topic: now_s - heard_s for topic, heard_s in self._heard_s.copy().items()}

    def items(self) -> list[tuple[str, State]]:
        return list(self._states.items())


@dataclass
class _Claim:
    owner: Connection | None
    heard_s: float
    contested: bool
    displaced: deque[Connection | None] = field(default_factory=lambda: deque(maxlen=16))


class TopicOwners:
    """An owner loses its topic when it disconnects, or has been silent for `silence_s`.

    A program may open a new socket and leave its old one open. So unless ownership is `firm`, a
    newcomer takes the topic over, until a front end that was displaced sends again.
    """

    def __init__(self, topics: int, silence_s: float, firm: bool = False) -> None:
        self._claims: TopicTable[_Claim] = TopicTable(topics)
        self._silence_s, self._firm = silence_s, firm

    def admits(self, topic: str, sender: Connection | None) -> bool:
        claim, now_s = self._claims.get(topic), time.monotonic()
        if claim and sender is claim.owner:
            claim.heard_s = now_s
            return True
        if not (claim and self._stands(claim, now_s)):
            self._claims.put(topic, _Claim(sender, now_s, contested=self._firm))
            return True
        if claim.contested:
            return False
        claim.contested = sender in claim.displaced
        claim.displaced.append(claim.owner)
        claim.owner, claim.heard_s = sender, now_s
        return True

    def _stands(self, claim: _Claim, now_s: float) -> bool:
        connected = claim.owner is not None and claim.owner.is_open
        return connected and now_s - claim.heard_s < self._silence_s
