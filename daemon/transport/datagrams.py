"""Receives UDP datagrams in batches, so that the GIL does not change hands for each one."""

import ctypes
import errno
import mmap
import os
import socket
import sys
from collections.abc import Callable
from contextlib import suppress

import numpy as np

BATCH_DATAGRAMS = 256

Datagram = tuple[bytes, object]  # the payload, and a value that identifies its sender

_MOST_BYTES, _ADDRESS_BYTES = 65_536, 32
_SLOT_BYTES = _MOST_BYTES + 1536  # staggered, so that the slots fall in different cache sets
_VECTOR = np.dtype([("base", np.uintp), ("bytes", np.uintp)])
_MESSAGE = np.dtype(  # Linux's struct mmsghdr
    [
        ("name", np.uintp),
        ("name_bytes", np.uint32),
        ("vectors", np.uintp),
        ("vector_count", np.uintp),
        ("control", np.uintp, 3),
        ("bytes", np.uint32),
    ],
    align=True,
)


def receiver_of(link: socket.socket) -> Callable[[], list[Datagram]]:
    """Return a function that reads the datagrams waiting at a non-blocking socket."""
    return _Batches(link) if sys.platform == "linux" else lambda: one_by_one(link)


def one_by_one(link: socket.socket) -> list[Datagram]:
    datagrams: list[Datagram] = []
    with suppress(BlockingIOError):
        while len(datagrams) < BATCH_DATAGRAMS:
            datagrams.append(link.recvfrom(_MOST_BYTES))
    return datagrams


class _Batches:
    """Calls recvmmsg, which Python lacks. Only the pages that datagrams fill take up memory."""

    def __init__(self, link: socket.socket) -> None:
        self._link, self._call = link, ctypes.CDLL(None, use_errno=True).recvmmsg
        self._slots = mmap.mmap(-1, BATCH_DATAGRAMS * _SLOT_BYTES, mmap.MAP_PRIVATE)
        self._names = np.zeros(BATCH_DATAGRAMS, f"V{_ADDRESS_BYTES}")
        self._vectors = vectors = np.zeros(BATCH_DATAGRAMS, _VECTOR)
        self._messages = messages = np.zeros(BATCH_DATAGRAMS, _MESSAGE)
        places = np.arange(BATCH_DATAGRAMS)
        vectors["base"] = np.frombuffer(self._slots, np.uint8).ctypes.data + places * _SLOT_BYTES
        vectors["bytes"], messages["vector_count"] = _MOST_BYTES, 1
        messages["vectors"] = vectors.ctypes.data + places * vectors.itemsize
        messages["name"] = self._names.ctypes.data + places * _ADDRESS_BYTES
        messages["name_bytes"] = _ADDRESS_BYTES
        self._address = ctypes.c_void_p(messages.ctypes.data)

    def __call__(self) -> list[Datagram]:
        count = self._call(self._link.fileno(), self._address, BATCH_DATAGRAMS, 0, None)
        if count < 0:
            if (code := ctypes.get_errno()) in (errno.EAGAIN, errno.EINTR):
                return []
            raise OSError(code, os.strerror(code))
        starts, slots = range(0, count * _SLOT_BYTES, _SLOT_BYTES), self._slots
        sizes, names = self._messages["bytes"][:count].tolist(), self._names[:count].tolist()
        return [
            (slots[at : at + size], name)
            for at, size, name in zip(starts, sizes, names, strict=True)
        ]
