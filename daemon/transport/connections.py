"""Follows a ZeroMQ socket's connections through its monitor, which alone reports on them."""

import math
import struct
import time
from collections.abc import Callable

import zmq

from thetamle.daemon.transport.events import Connection

OnEnded = Callable[[str, str], None]  # is called with the reason and the cause
END_REASONS = ("closed", "oversized", "handshake", "abandoned")

_REFUSALS = {
    zmq.EVENT_HANDSHAKE_FAILED_AUTH: "the client's key is not on the daemon's list",
    zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL: "only one end uses CURVE, or the daemon's key is wrong",
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL: "the peer hung up; check its keys, and its socket type",
}
_OPENINGS = zmq.EVENT_CONNECTED, zmq.EVENT_ACCEPTED
_EVENTS = zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED | sum(_OPENINGS) | sum(_REFUSALS)
_RETRY_S, _RETRY_REFUSED_S = 0.1, 1.0


class Connections:
    """Create this before the socket binds or connects."""

    def __init__(self, socket: zmq.Socket[bytes], on_ended: OnEnded) -> None:
        self._socket, self._on_ended = socket, on_ended
        socket.monitor("inproc://monitor", _EVENTS)
        self._monitor = socket.context.socket(zmq.PAIR)
        self._monitor.rcvhwm = 0  # a full monitor would block ZeroMQ's own thread
        self._monitor.connect("inproc://monitor")
        self._retry_at_s, self._refusing = math.inf, False
        self.refused = False  # whether the last connection that ended did so in its handshake
        self.by_descriptor: dict[int, Connection] = {}

    def update(self) -> None:
        while self._monitor.get(zmq.EVENTS) & zmq.POLLIN:
            event, descriptor = struct.unpack_from("=Hi", self._monitor.recv_multipart()[0])
            if event in _OPENINGS:
                self.by_descriptor[descriptor] = Connection()
            elif event == zmq.EVENT_CONNECT_RETRIED:
                self._retry_at_s = math.inf
            elif event in _REFUSALS:
                self._refusing = True
                self._on_ended("handshake", _REFUSALS[event])
            else:
                self._note_disconnection(descriptor)

    @property
    def given_up(self) -> bool:
        """After a refusal or an oversized message, a connecting socket never tries again."""
        return time.monotonic() > self._retry_at_s

    def close(self) -> None:
        for connection in self.by_descriptor.values():
            connection.is_open = False
        self._socket.monitor(None, 0)
        self._monitor.close(linger=0)

    def _note_disconnection(self, descriptor: int) -> None:
        self.by_descriptor.setdefault(descriptor, Connection()).is_open = False
        self.refused, self._refusing = self._refusing, False
        if not self.refused:
            self._on_ended("closed", "the peer is no longer connected")
        self._retry_at_s = time.monotonic() + (_RETRY_REFUSED_S if self.refused else _RETRY_S)
