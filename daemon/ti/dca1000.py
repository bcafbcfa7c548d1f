"""The UDP stream of TI's DCA1000 capture card."""

import functools
import itertools
import logging
import operator
import select
import socket
import struct
import sys
import time
from collections.abc import Iterable

from thetamle.daemon.ti.adc_layout import Layout
from thetamle.daemon.ti.packets import PAYLOAD_BYTES, Assembler, Packet
from thetamle.daemon.transport.addresses import (
    EndpointError,
    family_of,
    split_address,
    warn_if_exposed,
)
from thetamle.daemon.transport.datagrams import receiver_of
from thetamle.daemon.transport.events import Connection, Discarded, Event
from thetamle.daemon.transport.topics import TopicOwners

_log = logging.getLogger(__name__)

_HEADER = struct.Struct("<IIH")  # the sequence number, and the byte count's low 32 and high 16 bits
HEADER_BYTES, DATA_PORT = _HEADER.size, 4098
_MIN_FULL_PACKET_BYTES = 256
_BATCH_PACKETS, _BATCH_WAIT_S = 32, 3e-4  # a gigabit link brings about that many in that time
_PAUSE_S = 0.25
_MIN_BUFFER_BYTES, _MAX_BUFFER_BYTES = 8 * 2**20, 2**30
_BUFFER_LIMITS = {"linux": "net.core.rmem_max", "darwin": "kern.ipc.maxsockbuf"}
_KNOWN_SENDERS = 16
_MAX_STALE_BATCHES = 4096  # enough to drain the largest buffer; a sender may never pause
_TWO_CARDS = "two front ends send to this port, and only the first is served; give each its own"


class Dca1000Source:
    def __init__(self, endpoint: str, layout: Layout, topic: str, owners: TopicOwners) -> None:
        self._new_assembler = functools.partial(Assembler, layout, topic, live=True)
        self._assembler, self.heard_s = self._new_assembler(), time.monotonic()
        self._owners = owners
        self._connection_of = functools.lru_cache(_KNOWN_SENDERS)(lambda sender: Connection())
        self._socket = bound_socket(endpoint)
        self._socket.setblocking(False)
        self._receive, self._was_drained = receiver_of(self._socket), False
        self._enlarge_buffer(2 * layout.frame_bytes)
        host, port = self._socket.getsockname()[:2]
        self.endpoint = f"{endpoint.rpartition(':')[0]}:{port}"
        warn_if_exposed(f"udp://{host}:{port}", "send to it; keep the card on a link of its own")

    def _enlarge_buffer(self, needed_bytes: int) -> None:
        asked = wanted = min(max(2 * needed_bytes, _MIN_BUFFER_BYTES), _MAX_BUFFER_BYTES)
        option = socket.SOL_SOCKET, socket.SO_RCVBUF
        while asked > self._socket.getsockopt(*option):
            try:
                self._socket.setsockopt(*option, asked)
                break
            except OSError:  # macOS refuses a size over its limit, whereas Linux clamps it
                asked = 3 * asked // 4
        # Linux reports twice what it gave, and spends about half on bookkeeping.
        got = self._socket.getsockopt(*option) // (2 if sys.platform == "linux" else 1)
        if got < needed_bytes:
            limit = _BUFFER_LIMITS.get(sys.platform)
            advice = f": run `sudo sysctl -w {limit}={wanted}`" if limit else ""
            text = "the UDP buffer has %d bytes, under two frames, so packets may be lost%s"
            _log.warning(text, got, advice)

    def read(self, timeout_s: float) -> Iterable[Event]:
        if self._was_drained:
            time.sleep(_BATCH_WAIT_S)
        if not self.has_data(timeout_s):
            if time.monotonic() - self.heard_s > _PAUSE_S:
                yield from self._assembler.pause()
            return
        self.heard_s, datagrams = time.monotonic(), self._receive()
        for sender, run in itertools.groupby(datagrams, operator.itemgetter(1)):
            sent = [each for each, _ in run]
            packets = [packet_in(each) for each in sent if len(each) > HEADER_BYTES]
            if short := len(sent) - len(packets):
                yield Discarded(short, "malformed", "a datagram is too short to hold samples")
            if packets and self._owners.admits("", self._connection_of(sender)):
                yield from self._assembler.add_all(packets)
            elif packets:
                yield Discarded(len(packets), "shared_topic", _TWO_CARDS)
        self._was_drained = len(datagrams) < _BATCH_PACKETS

    def has_data(self, timeout_s: float) -> bool:
        return bool(select.select([self._socket], [], [], timeout_s)[0])

    def start_afresh(self) -> int:
        """Expect a new capture, from byte 0. Returns how many stale packets were dropped."""
        self._assembler, self.heard_s = self._new_assembler(), time.monotonic()
        return sum(map(len, itertools.islice(iter(self._receive, []), _MAX_STALE_BATCHES)))

    def finish(self) -> Iterable[Event]:
        return self._assembler.finish()

    def close(self) -> None:
        self._socket.close()


def udp_address(endpoint: str) -> tuple[str, int]:
    address = split_address(endpoint.removeprefix("udp://"))
    assert address, "the settings have checked it"
    return address


def bound_socket(endpoint: str) -> socket.socket:
    host, port = udp_address(endpoint)
    link = socket.socket(family_of(host), socket.SOCK_DGRAM)
    try:
        link.bind((host.strip("*"), port))
    except OSError as error:
        link.close()
        raise EndpointError(f"cannot bind {endpoint}: {error.strerror}") from None
    return link


def packet_in(datagram: bytes) -> Packet:
    _, low, high = _HEADER.unpack_from(datagram)
    return Packet(high << 32 | low, datagram[_HEADER.size :])


def is_from_a_card(datagram: bytes) -> bool:
    """Other traffic is unlikely to have a byte count that agrees with its sequence number."""
    if len(datagram) <= _HEADER.size:
        return False
    number, low, high = _HEADER.unpack_from(datagram)
    size_bytes, offset = len(datagram) - _HEADER.size, high << 32 | low
    return bool(size_bytes >= _MIN_FULL_PACKET_BYTES and offset == (number - 1) * size_bytes)


def datagram(offset: int, payload: bytes) -> bytes:
    """Build the datagram that the card would send for the bytes at `offset` in a capture."""
    number = (offset // PAYLOAD_BYTES + 1) % 2**32
    return _HEADER.pack(number, offset % 2**32, offset >> 32) + payload
