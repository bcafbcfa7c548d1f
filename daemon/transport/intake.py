"""What becomes of each event of an input: counted, checked against `seq`, and passed on."""

import itertools
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from thetamle.daemon.inputs.events import Discarded, Event, Lost, Received
from thetamle.daemon.ledger import Ledger
from thetamle.daemon.topics import TopicTable
from thetamle.daemon.transport.backlog import Arrival


@dataclass
class _Position:
    seq: int
    epoch: int
    unnumbered: int = 0  # lost since `seq`; they used up numbers, and are counted already


class Intake:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._positions: TopicTable[_Position] = TopicTable()
        self._epochs = itertools.count()

    def admit(self, events: Iterable[Event]) -> Iterator[Arrival]:
        """The frames among these events that are to be processed."""
        return filter(None, map(self.admit_one, events))

    def sift(self, events: Iterable[Event]) -> Iterator[Received]:
        """The same frames as they came, for passing on unchanged."""
        return (each for each in events if self.admit_one(each) and isinstance(each, Received))

    def admit_one(self, event: Event) -> Arrival | None:
        if isinstance(event, Discarded):
            self._ledger.discard(*event)
            return None
        self._ledger.metrics.frames_received.inc()
        if isinstance(event, Lost):
            self._count_loss(event)
            return None
        return self._accept(event)

    def _count_loss(self, lost: Lost) -> None:
        self._ledger.drop(lost.reason, lost.topic, lost.cause)
        if lost.topic is None:
            return
        if lost.seq is not None:
            self._advance(lost.topic, lost.seq)
        elif position := self._positions.get(lost.topic):
            position.unnumbered += 1

    def _accept(self, received: Received) -> Arrival | None:
        topic, frame, decode_s, _ = received
        self._ledger.metrics.stage_seconds["decode"].observe(decode_s)
        position = self._positions.get(topic)
        # A repeated 0 is a front end that sends one frame each time it is run.
        if position and frame.seq == position.seq > 0:
            self._ledger.drop("stale", topic, "its seq repeats the one before")
            return None
        size_bytes = len(received.message or b"") or frame.snapshots.nbytes
        epoch = self._advance(topic, frame.seq)
        return Arrival(topic, frame, epoch, size_bytes, time.monotonic() - decode_s)

    def _advance(self, topic: str, seq: int) -> int:
        """Count any gap before `seq`, and return the epoch that it belongs to."""
        position = self._positions.get(topic)
        if position and seq > position.seq:
            epoch = position.epoch
            self._ledger.miss(topic, max(0, seq - position.seq - 1 - position.unnumbered))
        else:
            epoch = next(self._epochs)
        self._positions.put(topic, _Position(seq, epoch))
        return epoch
