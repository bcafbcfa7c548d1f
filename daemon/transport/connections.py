"""What becomes of a ZeroMQ socket's connections, which only its monitor can tell."""

import math
import struct
import time
from collections.abc import Callable

import zmq

OnEnded = Callable[[str, str], None]  # given the reason and the cause
END_REASONS = ("closed", "handshake", "abandoned")

_REFUSALS = {
    zmq.EVENT_HANDSHAKE_FAILED_AUTH: "the client's key is not on the daemon's list",
    zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL: "only one end uses CURVE, or the daemon's key is another",
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL: "the peer hung up; check its keys, and its socket type",
}
_EVENTS = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED
_RETRY_S, _RETRY_REFUSED_S = 0.1, 1.0


class Connections:
    """Make it before the socket binds or connects."""

    def __init__(self, socket: zmq.Socket[bytes], on_ended: OnEnded, made: int = 0) -> None:
        self._socket, self._on_ended = socket, on_ended
        socket.monitor("inproc://monitor", _EVENTS | sum(_REFUSALS))
        self._monitor = socket.context.socket(zmq.PAIR)
        self._monitor.rcvhwm = 0  # a full monitor would block ZeroMQ's own thread
        self._monitor.connect("inproc://monitor")
        self._retry_at_s, self._refused = math.inf, False
        self._peers = 0
        self.made = made
        """Grows with a connection that is the only one, and so tells of one peer's return."""

    def update(self) -> None:
        while self._monitor.get(zmq.EVENTS) & zmq.POLLIN:
            (event,) = struct.unpack_from("=H", self._monitor.recv_multipart()[0])
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self.made, self._peers = self.made + (not self._peers), self._peers + 1
            elif event == zmq.EVENT_CONNECT_RETRIED:
                self._retry_at_s = math.inf
            elif event in _REFUSALS:
                self._refused = True
                self._on_ended("handshake", _REFUSALS[event])
            else:
                self._note_disconnection()

    @property
    def given_up(self) -> bool:
        """After a refusal or an oversized message, a connecting socket never tries again."""
        return time.monotonic() > self._retry_at_s

    def close(self) -> None:
        self._socket.monitor(None, 0)
        self._monitor.close(linger=0)

    def _note_disconnection(self) -> None:
        if not self._refused:
            self._peers = max(self._peers - 1, 0)
            self._on_ended("closed", "the peer left, or sent a message far over the size limit")
        wait_s, self._refused = _RETRY_REFUSED_S if self._refused else _RETRY_S, False
        self._retry_at_s = time.monotonic() + wait_s
