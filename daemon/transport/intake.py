"""What becomes of each message as it arrives: decoded, checked against `seq`, and queued."""

import itertools
import time
from dataclasses import dataclass

from thetamle.core.messages import MessageError, decode_frame, split_message
from thetamle.daemon.ledger import Ledger
from thetamle.daemon.topics import TopicTable
from thetamle.daemon.transport.backlog import Arrival, Backlog


@dataclass
class _Position:
    seq: int
    epoch: int
    malformed: int = 0  # since `seq`; they used up numbers, and are counted already


class Intake:
    def __init__(self, backlog: Backlog, ledger: Ledger) -> None:
        self._backlog, self._ledger = backlog, ledger
        self._positions: TopicTable[_Position] = TopicTable()
        self._epochs = itertools.count()

    def admit(self, parts: list[memoryview]) -> None:
        received_s = time.monotonic()
        self._ledger.metrics.frames_received.inc()
        topic = None
        try:
            with self._ledger.metrics.stage_seconds["decode"].time():
                topic, payload = split_message(parts)
                frame = decode_frame(payload)
        except MessageError as error:
            self._ledger.drop("malformed", topic, str(error))
            if topic is not None and (position := self._positions.get(topic)):
                position.malformed += 1
            return

        position = self._positions.get(topic)
        # A repeated 0 is a front end that sends one frame each time it is run.
        if position and frame.seq == position.seq > 0:
            self._ledger.drop("stale", topic, "its seq repeats the one before")
            return
        if position and frame.seq > position.seq:
            epoch = position.epoch
            self._ledger.miss(topic, max(0, frame.seq - position.seq - 1 - position.malformed))
        else:
            epoch = next(self._epochs)
        self._positions.put(topic, _Position(frame.seq, epoch))

        for lost in self._backlog.put(Arrival(topic, frame, epoch, len(payload), received_s)):
            self._ledger.drop("overload", lost.topic, "frames come faster than they are processed")
