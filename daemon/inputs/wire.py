"""Frames in thetamle's wire format, over ZeroMQ."""

import math
import time
from collections.abc import Iterable

from thetamle.core.messages import MessageError, decode_frame, split_message
from thetamle.daemon.transport.events import Connection, Event, Lost, Received
from thetamle.daemon.transport.sockets import Inlet, Message
from thetamle.daemon.transport.topics import SHARED, TopicOwners


class WireSource:
    def __init__(self, inlet: Inlet, message_bytes: int, owners: TopicOwners) -> None:
        self._inlet, self._message_bytes, self._owners = inlet, message_bytes, owners
        self.endpoint = inlet.endpoint

    def read(self, timeout_s: float) -> Iterable[Event]:
        return list(map(self._event_of, self._inlet.receive_burst(round(1000 * timeout_s))))

    def finish(self) -> Iterable[Event]:
        return []

    def close(self) -> None:
        self._inlet.close()

    def _event_of(self, message: Message) -> Event:
        event = decode_message(message.parts, self._message_bytes, message.connection)
        if isinstance(event, Received) and not self._owners.admits(event.topic, event.connection):
            return Lost(event.topic, None, "shared_topic", f"{SHARED}; give each its own topic")
        return event


def decode_message(
    parts: list[memoryview], limit_bytes: float = math.inf, connection: Connection | None = None
) -> Received | Lost:
    started_s, topic = time.perf_counter(), None
    try:
        topic, payload = split_message(parts)
        if len(payload) > limit_bytes:
            cause = f"it has {len(payload)} bytes, and limits.message_bytes = {limit_bytes}"
            return Lost(topic, None, "limit", cause)
        frame = decode_frame(payload)
    except MessageError as error:
        return Lost(topic, None, "malformed", str(error))
    return Received(topic, frame, time.perf_counter() - started_s, payload, connection)
