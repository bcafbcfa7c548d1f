"""The two ends of a ZeroMQ PUB/SUB link. Each belongs to one thread at a time."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

import zmq

_FLUSH_ON_CLOSE_MS = 2000
_LOSSLESS_FLUSH_MS = 60_000


class EndpointError(OSError):
    """An address cannot be bound or connected to."""


@contextmanager
def blaming(key: str) -> Iterator[None]:
    """Put the setting's name in front of an EndpointError."""
    try:
        yield
    except EndpointError as error:
        raise EndpointError(f"{key}: {error}") from None


class _End:
    def __init__(self, kind: int, endpoint: str, bind: bool, options: dict[int, int]) -> None:
        # A context of its own, so that closing can wait for this socket's last messages.
        self._context = zmq.Context()
        self._socket = self._context.socket(kind)
        # Options are set here only: changing a queue limit later can crash libzmq's own thread.
        for option, value in {zmq.IPV6: "[" in endpoint, **options}.items():
            self._socket.set(option, value)
        try:
            (self._socket.bind if bind else self._socket.connect)(endpoint)
        except zmq.ZMQError as error:
            self.close()
            verb = "bind" if bind else "connect to"
            raise EndpointError(
                f"cannot {verb} {endpoint}: {zmq.strerror(error.errno or 0)}"
            ) from None
        self.endpoint: str = self._socket.get_string(zmq.LAST_ENDPOINT) if bind else endpoint
        """The address in use, with the port filled in if it was bound as 0."""

    def close(self, discard: bool = False) -> None:
        """Unless told to `discard` them, it gives unsent messages some time to leave."""
        self._socket.close(linger=0 if discard else None)
        self._context.term()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Outlet(_End):
    """A publisher. It never blocks: a reader `queue_messages` behind loses the next ones.

    If it is `lossless`, they are refused instead, and `send` returns False.
    """

    def __init__(
        self, endpoint: str, bind: bool, queue_messages: int = 1000, lossless: bool = False
    ) -> None:
        options: dict[int, int] = {zmq.SNDHWM: queue_messages, zmq.XPUB_NODROP: lossless}
        options[zmq.LINGER] = _LOSSLESS_FLUSH_MS if lossless else _FLUSH_ON_CLOSE_MS
        super().__init__(zmq.XPUB, endpoint, bind, options)
        self._subscriptions = 0

    def send(self, topic: str, payload: bytes | memoryview) -> bool:
        self._read_subscriptions()
        try:
            self._socket.send_multipart([topic.encode(), payload], zmq.DONTWAIT, copy=False)
        except zmq.Again:
            return False
        return True

    def wait_for_subscriber(self, timeout_s: float | None = None) -> bool:
        """Whether someone is listening, waiting up to `timeout_s` for the first."""
        deadline = Deadline(timeout_s)
        self._read_subscriptions()
        while self._subscriptions <= 0 and self._socket.poll(deadline.left_ms):
            self._read_subscriptions()
        return self._subscriptions > 0

    def _read_subscriptions(self) -> None:
        while self._socket.poll(0):
            self._subscriptions += {b"\1": 1, b"\0": -1}.get(self._socket.recv()[:1], 0)


class Inlet(_End):
    """A subscriber to every topic."""

    def __init__(self, endpoint: str, bind: bool, queue_messages: int = 1000) -> None:
        super().__init__(zmq.SUB, endpoint, bind, {zmq.RCVHWM: queue_messages, zmq.LINGER: 0})
        self._socket.subscribe(b"")

    def receive(self, timeout_ms: int | None) -> list[memoryview] | None:
        """The next message's parts, not copied, or None if none comes in time."""
        if not self._socket.poll(timeout_ms):
            return None
        return [part.buffer for part in self._socket.recv_multipart(copy=False)]


class Deadline:
    """A time limit that several waits share. None is no limit."""

    def __init__(self, timeout_s: float | None) -> None:
        self._end = None if timeout_s is None else time.monotonic() + timeout_s

    @property
    def left_ms(self) -> int | None:
        if self._end is None:
            return None
        return max(0, math.ceil(1000 * (self._end - time.monotonic())))
