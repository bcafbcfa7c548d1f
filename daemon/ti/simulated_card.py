"""Sending samples over loopback UDP, in the packets that a DCA1000 would send."""

import socket
import time

from thetamle.core.checks import require
from thetamle.daemon.ti.dca1000 import datagram, udp_address
from thetamle.daemon.ti.packets import PAYLOAD_BYTES
from thetamle.daemon.transport.addresses import family_of, is_loopback

_CARD_BYTES_PER_S = 60e6  # about what the card's Ethernet link carries
_BURST_PACKETS = 16
_AS_LOOPBACK = {"*": "127.0.0.1", "0.0.0.0": "127.0.0.1", "localhost": "127.0.0.1", "::": "::1"}


class PacketStream:
    """Like the card, it sends full packets, so a frame's tail goes out with the next frame."""

    def __init__(self, endpoint: str) -> None:
        host, port = udp_address(endpoint)
        host = _AS_LOOPBACK.get(host, host)
        rule = "must be on loopback for replay or the mock, such as udp://127.0.0.1:4098"
        require(is_loopback(host) and port > 0, "input.endpoint", endpoint, rule)
        self._socket = socket.socket(family_of(host), socket.SOCK_DGRAM)
        self._address = host, port
        self._socket.bind((host, 0))  # otherwise, sending would bind it on every interface
        self.bytes_per_s, self._offset, self._unsent = _CARD_BYTES_PER_S, 0, b""

    def feed(self, raw: bytes) -> None:
        self._unsent += raw
        self._send(len(self._unsent) - len(self._unsent) % PAYLOAD_BYTES)

    def seek(self, offset: int) -> None:
        """Go on from this byte of the capture. If that is a jump, first send what is held."""
        if offset != self._offset + len(self._unsent):
            self.flush()
            self.restart(offset)

    def flush(self) -> None:
        self._send(len(self._unsent))

    def restart(self, offset: int = 0) -> None:
        self._offset, self._unsent = offset, b""

    def _send(self, size_bytes: int) -> None:
        sending, self._unsent = self._unsent[:size_bytes], self._unsent[size_bytes:]
        started_s = time.monotonic()
        for number, at in enumerate(range(0, size_bytes, PAYLOAD_BYTES)):
            if number % _BURST_PACKETS == 0:
                time.sleep(max(0, started_s + at / self.bytes_per_s - time.monotonic()))
            packet = datagram(self._offset + at, sending[at : at + PAYLOAD_BYTES])
            self._socket.sendto(packet, self._address)
        self._offset += size_bytes

    def close(self) -> None:
        self.flush()
        self._socket.close()
