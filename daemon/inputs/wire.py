"""Frames in our own wire format, over ZeroMQ."""

import time
from collections.abc import Iterable

from thetamle.core.messages import MessageError, decode_frame, split_message
from thetamle.daemon.config.schema import Input
from thetamle.daemon.inputs.events import Event, Lost, Received
from thetamle.daemon.transport.sockets import Inlet

_SOCKET_QUEUE_MESSAGES = 2  # ZeroMQ counts messages of any size, so the real queue is the backlog


class WireSource:
    def __init__(self, link: Input) -> None:
        self._inlet = Inlet(link.endpoint, link.bind, _SOCKET_QUEUE_MESSAGES)
        self.endpoint = self._inlet.endpoint

    def read(self, timeout_s: float) -> Iterable[Event]:
        parts = self._inlet.receive(round(1000 * timeout_s))
        return [] if parts is None else [decode_message(parts)]

    def finish(self) -> Iterable[Event]:
        return []

    def close(self) -> None:
        self._inlet.close()


def decode_message(parts: list[memoryview]) -> Received | Lost:
    started_s, topic = time.perf_counter(), None
    try:
        topic, payload = split_message(parts)
        return Received(topic, decode_frame(payload), time.perf_counter() - started_s, payload)
    except MessageError as error:
        return Lost(topic, None, "malformed", str(error))
