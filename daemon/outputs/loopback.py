"""Keeps other machines from the UDP ports of a library that can only bind every interface."""

import logging
import os
import socket
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_log = logging.getLogger(__name__)

_ANY = "0.0.0.0"


@contextmanager
def kept_to_loopback(user: str) -> Iterator[None]:
    """Confine the UDP sockets that the block opens to loopback, and warn where that fails."""
    before = {each.getsockname() for each in _exposed_sockets()}
    yield
    closed = []
    for each in _exposed_sockets():
        if each.getsockname() not in before:
            # A socket cannot be bound twice. But connecting it gives it the local address that
            # reaches its peer, and on Linux port 0 stands for all of the peer's ports.
            closed.append(each.connect_ex(("127.0.0.1", 0)) == 0 and each.getsockname()[0] != _ANY)
    if not (closed and all(closed)):
        _log.warning("%s sends only on loopback, but may listen beyond it: use a firewall", user)


def _exposed_sockets() -> Iterator[socket.socket]:
    """This process's UDP sockets on 0.0.0.0, each valid until the next. It needs /dev/fd."""
    for path in list(Path("/dev/fd").glob("*")):
        number = int(path.name)
        with suppress(OSError):  # it has been closed meanwhile
            if stat.S_ISSOCK(os.fstat(number).st_mode):
                with socket.socket(fileno=os.dup(number)) as each:
                    is_udp = (each.family, each.type) == (socket.AF_INET, socket.SOCK_DGRAM)
                    if is_udp and each.getsockname()[0] == _ANY:
                        yield each
