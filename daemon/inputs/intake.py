"""Counts each event of an input, checks frames against `seq`, and passes the good ones on."""

import itertools
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from thetamle.daemon.config.operation import Limits
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.transport.backlog import Arrival
from thetamle.daemon.transport.events import (
    Connection,
    Discarded,
    Event,
    Incident,
    Lost,
    Received,
    Relief,
)
from thetamle.daemon.transport.topics import TopicTable

_GAP_AT_A_NEW_CONNECTION = (
    "there is a gap in seq at a new connection; the link was down, or was cut for a message far "
    "over the size limit"
)


@dataclass
class _Position:
    seq: int
    epoch: int
    connection: Connection | None
    unnumbered: int = 0  # frames lost since `seq`, which used up numbers and are already counted

    def may_continue_on(self, connection: Connection | None) -> bool:
        """While the stream's own connection is open, any other belongs to another front end."""
        return connection is self.connection or not (self.connection and self.connection.is_open)


class Intake:
    """When the table of topics is full, a new topic replaces only one silent for `silence_s`."""

    def __init__(self, ledger: Ledger, limits: Limits | None = None, silence_s: float = 0) -> None:
        self._ledger, self._limits, self._silence_s = ledger, limits, silence_s
        self.positions: TopicTable[_Position] = TopicTable((limits or Limits()).streams)
        self._epochs = itertools.count()

    def admit(self, events: Iterable[Event]) -> list[Arrival]:
        """Count these events, and return the frames among them that are to be processed."""
        events = list(events)
        frames = sum(isinstance(event, (Received, Lost)) for event in events)
        self._ledger.metrics.frames_received.inc(frames)
        return list(filter(None, map(self._admit, events)))

    def sift(self, events: Iterable[Event]) -> Iterator[Received]:
        """Like `admit`, but yield the admitted events themselves, to be forwarded unchanged."""
        return (each for each in events if self.admit_one(each) and isinstance(each, Received))

    def admit_one(self, event: Event) -> Arrival | None:
        return next(iter(self.admit([event])), None)

    def _admit(self, event: Event) -> Arrival | None:
        match event:
            case Received():
                return self._accept(event)
            case Lost():
                self._count_loss(event)
            case Discarded():
                self._ledger.discard(*event)
            case Incident():
                self._ledger.incident(*event)
            case Relief():
                self._ledger.relief(*event)
        return None

    def _count_loss(self, lost: Lost) -> None:
        self._ledger.drop(lost.reason, lost.topic, lost.cause)
        if lost.topic is None or lost.reason == "shared_topic":
            return
        position = self.positions.get(lost.topic)
        if lost.seq is not None and (position or self._has_room()):
            self._advance(lost.topic, position, lost.seq, position.connection if position else None)
        elif position:
            position.unnumbered += 1

    def _accept(self, received: Received) -> Arrival | None:
        topic, frame, decode_s, message, connection = received
        self._ledger.metrics.stage_seconds["decode"].observe(decode_s)
        position = self.positions.get(topic)
        if not (position or self._has_room()):
            cause = f"limits.streams = {self.positions.capacity} other topics are active"
            self._ledger.drop("limit", topic, cause)
            return None
        # A repeated 0 is a front end that sends one frame each time it is run.
        if position and frame.seq == position.seq > 0 and connection is position.connection:
            self._ledger.drop("stale", topic, "its seq repeats the one before")
            return None
        epoch = self._advance(topic, position, frame.seq, connection)
        cells = frame.snapshots.size // frame.snapshots.shape[-1]
        if self._limits and cells > self._limits.cells:
            cause = f"it has {cells} cells, and limits.cells = {self._limits.cells}"
            self._ledger.drop("limit", topic, cause)
            return None
        size_bytes = len(message or b"") or frame.snapshots.nbytes
        return Arrival(topic, frame, epoch, size_bytes, time.monotonic() - decode_s)

    def _has_room(self) -> bool:
        table = self.positions
        return len(table) < table.capacity or table.longest_silence_s >= self._silence_s

    def _advance(
        self, topic: str, last: _Position | None, seq: int, connection: Connection | None
    ) -> int:
        """Count any gap before `seq`, and return the epoch that it belongs to."""
        if last and seq == last.seq + 1:
            last.seq, last.connection, last.unnumbered = seq, connection, 0
            return last.epoch
        epoch = None
        if last and seq > last.seq and last.may_continue_on(connection):
            missing = max(0, seq - last.seq - 1 - last.unnumbered)
            if not missing or connection is last.connection:
                self._ledger.miss(topic, missing)
                epoch = last.epoch
            else:  # it may be a restart whose first frames never came
                self._ledger.miss(topic, missing, _GAP_AT_A_NEW_CONNECTION)
        epoch = next(self._epochs) if epoch is None else epoch
        self.positions.put(topic, _Position(seq, epoch, connection))
        return epoch
