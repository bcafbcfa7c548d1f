"""The two ends of a ZeroMQ PUB/SUB link. Each belongs to one thread at a time."""

import logging
import math
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple, Self

import zmq

from thetamle.daemon import posix
from thetamle.daemon.transport.addresses import EndpointError, warn_if_exposed
from thetamle.daemon.transport.connections import Connections, OnEnded
from thetamle.daemon.transport.curve import Keys
from thetamle.daemon.transport.events import Connection

_log = logging.getLogger(__name__)

_FLUSH_ON_CLOSE_MS = 2000
_LOSSLESS_FLUSH_MS = 60_000
_TEND_MS = 100
_LEAST_CUT_OFF_BYTES = 2**26
_BURST_MESSAGES, _BURST_BYTES = 1024, 2**18
_KEPT_PARTS = 3  # one more than any message should have
_MOST_PARTS = 2**21  # reading these takes seconds; the socket is reopened to discard any more
# These are plain ints, since combining pyzmq's enums takes as long as a send.
_DONTWAIT, _DONTWAIT_MORE = int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE)
_SRCFD = int(zmq.SRCFD)

# TCP keepalive finds a peer that lost power. ZeroMQ's heartbeats would abort a SUB that lags.
_KEEPALIVE: dict[int, int] = {
    zmq.TCP_KEEPALIVE: 1,
    zmq.TCP_KEEPALIVE_IDLE: 5,
    zmq.TCP_KEEPALIVE_INTVL: 2,
    zmq.TCP_KEEPALIVE_CNT: 3,
}


class Message(NamedTuple):
    parts: list[memoryview]  # views of ZeroMQ's own buffers
    connection: Connection | None


class _End:
    _risk: str

    def __init__(
        self, kind: int, endpoint: str, bind: bool, options: dict[int, int], keys: Keys | None
    ) -> None:
        self._kind, self._binds, self._keys = kind, bind, keys
        self._options: dict[int, int] = {zmq.IPV6: "[" in endpoint, **_KEEPALIVE, **options}
        self._warned = False
        self.on_ended: OnEnded = self._warn_of_first_refusal
        self.endpoint = endpoint  # the address in use; a port bound as 0 is filled in
        self._open()
        if bind and not keys:
            warn_if_exposed(self.endpoint, f"{self._risk}; see [security] for CURVE")

    def tend(self) -> None:
        """Report connections that ended, and connect again where ZeroMQ would not."""
        self._connections.update()
        if not self._binds and self._connections.given_up and not self._has_input():
            if not self._connections.refused:
                self.on_ended("oversized", "a message was far over the size limit, or damaged")
            self._reopen()

    def close(self, discard: bool = False) -> None:
        """Close the socket. Unless `discard` is set, unsent messages get some time to leave."""
        if not self._socket.closed:
            self._connections.close()
            self._socket.close(linger=0 if discard else None)
            self._unsecure()
            self._socket.context.term()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _open(self) -> None:
        self._require_free_path()
        # The socket has its own context, so that closing can wait for its last messages.
        self._socket = zmq.Context().socket(self._kind)
        # Options are set here only: changing a queue limit later can crash libzmq's own thread.
        for option, value in self._options.items():
            self._socket.set(option, value)
        self._unsecure = self._keys.secure(self._socket) if self._keys else lambda: None
        self._connections = Connections(self._socket, lambda *why: self.on_ended(*why))
        try:
            (self._socket.bind if self._binds else self._socket.connect)(self.endpoint)
        except zmq.ZMQError as error:
            self.close()
            verb, cause = "bind" if self._binds else "connect to", zmq.strerror(error.errno or 0)
            raise EndpointError(f"cannot {verb} {self.endpoint}: {cause}") from None
        if self._binds:
            self.endpoint = self._socket.get_string(zmq.LAST_ENDPOINT)

    def _require_free_path(self) -> None:
        """Refuse an ipc:// path that is taken, since ZeroMQ would delete whatever is there."""
        scheme, _, path = self.endpoint.partition("://")
        if self._binds and scheme == "ipc" and (cause := posix.why_taken(path)):
            raise EndpointError(f"cannot bind {self.endpoint}: {cause}")

    def _reopen(self) -> None:
        self.close(discard=True)
        self._open()

    def _has_input(self) -> bool:
        return bool(int(self._socket.get(zmq.EVENTS)) & zmq.POLLIN)

    def _wait_for_input(self, deadline: "Deadline") -> bool:
        while True:
            left_ms = deadline.left_ms
            ready = self._socket.poll(_TEND_MS if left_ms is None else min(left_ms, _TEND_MS))
            self.tend()
            if ready or deadline.left_ms == 0:
                return bool(ready)

    def _warn_of_first_refusal(self, reason: str, cause: str) -> None:
        if reason == "handshake" and not self._warned:
            self._warned = True
            _log.warning("a connection on %s failed: %s", self.endpoint, cause)


class Outlet(_End):
    """A publisher that never blocks. A reader that is `queue_messages` behind loses new messages.

    If it is `lossless`, `send` refuses them instead, and returns False. ZeroMQ can neither count
    bytes nor disconnect one reader, so all are disconnected once over `queue_bytes` are unsent.
    """

    _risk = "read it"

    def __init__(
        self,
        endpoint: str,
        bind: bool,
        queue_messages: int = 1000,
        *,
        lossless: bool = False,
        queue_bytes: int | None = None,
        keys: Keys | None = None,
    ) -> None:
        options: dict[int, int] = {zmq.SNDHWM: queue_messages, zmq.XPUB_NODROP: lossless}
        options[zmq.LINGER] = _LOSSLESS_FLUSH_MS if lossless else _FLUSH_ON_CLOSE_MS
        options[zmq.MAXMSGSIZE] = 2**16  # a reader sends only subscriptions
        self._queue_bytes = queue_bytes
        super().__init__(zmq.XPUB, endpoint, bind, options, keys)

    def send(self, topic: str, payload: bytes | memoryview) -> bool:
        return self.send_all(topic, [payload])

    def send_all(self, topic: str, payloads: Iterable[bytes | memoryview]) -> bool:
        self.tend()
        name = topic.encode()
        try:
            for payload in payloads:
                # Small messages are copied and cannot be tracked, but their count bounds them.
                small = len(payload) < zmq.COPY_THRESHOLD
                tracked = not small and self._queue_bytes is not None
                if tracked:
                    self._keep_to_the_byte_limit()
                self._socket.send(name, _DONTWAIT_MORE)
                tracker = self._socket.send(payload, _DONTWAIT, small, tracked)
                if tracker and tracked:
                    self._unsent.append((tracker, len(payload)))
        except zmq.Again:
            return False
        return True

    def wait_for_subscriber(self, timeout_s: float | None = None) -> bool:
        """Whether someone is listening, waiting up to `timeout_s` for the first."""
        deadline = Deadline(timeout_s)
        self.tend()
        while self._subscriptions <= 0 and self._wait_for_input(deadline):
            pass
        return self._subscriptions > 0

    def tend(self) -> None:
        while self._has_input():
            self._subscriptions += {b"\1": 1, b"\0": -1}.get(self._socket.recv()[:1], 0)
        super().tend()

    def _open(self) -> None:
        self._subscriptions = 0
        self._unsent: list[tuple[zmq.MessageTracker, int]] = []
        super()._open()

    def _keep_to_the_byte_limit(self) -> None:
        self._unsent = [each for each in self._unsent if not each[0].done]
        if sum(size for _, size in self._unsent) > (self._queue_bytes or 0):
            self._reopen()  # before the notice, so that whoever reconnects finds the new socket
            cause = "a reader fell output.queue_bytes behind; all must reconnect"
            self.on_ended("abandoned", cause)


class Inlet(_End):
    """A subscriber to every topic.

    A message far over `message_bytes` ends its connection, before ZeroMQ allocates for it. One that
    is only somewhat over is delivered, so that refusing it does not cost the frames behind it.
    """

    _risk = "send to it"

    def __init__(
        self,
        endpoint: str,
        bind: bool,
        queue_messages: int = 1000,
        *,
        message_bytes: int | None = None,
        keys: Keys | None = None,
    ) -> None:
        options: dict[int, int] = {zmq.RCVHWM: queue_messages, zmq.LINGER: 0}
        if message_bytes:
            options[zmq.MAXMSGSIZE] = max(4 * message_bytes, _LEAST_CUT_OFF_BYTES)
        super().__init__(zmq.SUB, endpoint, bind, options, keys)

    def receive(self, timeout_ms: int | None) -> Message | None:
        """The next message, or None if none comes in time."""
        return next(iter(self.receive_burst(timeout_ms, most=1)), None)

    def receive_burst(self, timeout_ms: int | None, most: int = _BURST_MESSAGES) -> list[Message]:
        """The next message, and the small ones that are waiting behind it."""
        if not self._wait_for_input(Deadline(None if timeout_ms is None else timeout_ms / 1000)):
            return []
        found: list[tuple[list[memoryview], int]] = []
        size_bytes = 0
        with suppress(zmq.Again):
            while size_bytes < _BURST_BYTES and len(found) < most:
                found.append(self._next_message())
                parts = found[-1][0]
                size_bytes += len(parts[-1]) if len(parts) < _KEPT_PARTS else _BURST_BYTES
        self._connections.update()  # after reading, so that every sender is already known
        return [Message(parts, self._connections.by_descriptor.get(by)) for parts, by in found]

    def _next_message(self) -> tuple[list[memoryview], int]:
        """The message's first few parts, and the descriptor of the connection that brought it."""
        part = self._socket.recv(_DONTWAIT, False)
        parts = [part.buffer]
        try:
            descriptor = int(part.get(_SRCFD))
        except zmq.ZMQError:  # not every system reports the descriptor for ipc://
            descriptor = next(iter(self._connections.by_descriptor), -1)
        for count in range(1, _MOST_PARTS):
            if not part.more:
                return parts, descriptor
            part = self._socket.recv(_DONTWAIT, False)
            if count < _KEPT_PARTS:
                parts.append(part.buffer)
        self._reopen()
        self.on_ended("oversized", f"a message had over {_MOST_PARTS} parts; all must reconnect")
        return parts, descriptor

    def _open(self) -> None:
        super()._open()
        self._socket.subscribe(b"")


class Deadline:
    """A time limit that several waits share. None is no limit."""

    def __init__(self, timeout_s: float | None) -> None:
        self._end = None if timeout_s is None else time.monotonic() + timeout_s

    @property
    def left_ms(self) -> int | None:
        if self._end is None:
            return None
        return max(0, math.ceil(1000 * (self._end - time.monotonic())))
