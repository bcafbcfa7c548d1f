"""A TCP connection that carries pickled messages, between a daemon and a worker that it trusts."""

import pickle
import socket
import ssl
import struct
from contextlib import suppress
from typing import Any

import numpy as np

_LARGE_BYTES = 2**16  # an array of this size is sent from where it lies, without a copy
_SIZE_BYTES = 8
# A worker finds out in this way that the daemon's machine has gone, and frees its streams.
_KEEPALIVE = {"TCP_KEEPIDLE": 30, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 3}


class Link:
    """A message is the number of its parts, their sizes, the pickle, and its large arrays."""

    def __init__(
        self, connection: socket.socket, tls: ssl.SSLContext | None, accepted: bool
    ) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, True)
        for name in _KEEPALIVE.keys() & vars(socket).keys():
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), _KEEPALIVE[name])
        self._socket = tls.wrap_socket(connection, server_side=accepted) if tls else connection
        self._reader = self._socket.makefile("rb")

    def send(self, message: object) -> None:
        large: list[memoryview] = []

        def stays_in_the_pickle(buffer: pickle.PickleBuffer) -> bool:
            if buffer.raw().nbytes < _LARGE_BYTES:
                return True
            large.append(buffer.raw())
            return False

        pickled = pickle.dumps(message, protocol=5, buffer_callback=stays_in_the_pickle)
        header = [1 + len(large), len(pickled), *map(len, large)]
        self._socket.sendall(struct.pack(f"<{len(header)}Q", *header) + pickled)
        for part in large:
            self._socket.sendall(part)

    def receive(self) -> Any:
        (parts,) = self._read_sizes(1)
        pickled, *large = map(self._read, self._read_sizes(parts))
        return pickle.loads(pickled, buffers=large)

    def interrupt(self) -> None:
        """Make `send` and `receive` fail. Unlike the other methods, any thread may call this."""
        with suppress(OSError):
            socket.socket.shutdown(self._socket, socket.SHUT_RDWR)  # beneath any TLS

    def close(self) -> None:
        self._reader.close()
        self._socket.close()

    def _read_sizes(self, count: int) -> tuple[int, ...]:
        return struct.unpack(f"<{count}Q", self._read(count * _SIZE_BYTES))

    def _read(self, size_bytes: int) -> memoryview:
        buffer = np.empty(size_bytes, np.uint8).data
        if self._reader.readinto(buffer) != size_bytes:
            raise ConnectionError("the connection was closed")
        return buffer
