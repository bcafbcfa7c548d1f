"""Allows one front end per topic, since the frames of two would be taken for one radar's."""

import time
from collections import deque
from dataclasses import dataclass, field

from thetamle.daemon.transport.events import Connection
from thetamle.daemon.transport.topics import TopicTable

SHARED = "two front ends send under this topic, and only the first is served"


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
