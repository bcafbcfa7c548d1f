"""A mock DCA1000: its control port, and the packets that it makes of a board's samples."""

import logging
import math
import socket
import struct
import time
from collections.abc import Callable
from contextlib import suppress

from thetamle.daemon.ti.adc_layout import Layout
from thetamle.daemon.ti.control.card import (
    FOOT,
    HEAD,
    LANES_CODES,
    NO_LVDS_DATA,
    PACKETS,
    RECORDING_COMPLETE,
    REPLY,
    TICKS_PER_US,
    Code,
)
from thetamle.daemon.ti.control.script import FLUSH_S
from thetamle.daemon.ti.dca1000 import bound_socket
from thetamle.daemon.ti.packets import PAYLOAD_BYTES
from thetamle.daemon.ti.simulated_card import PacketStream

_log = logging.getLogger(__name__)

_VERSION = 2 | 8 << 7  # 2.8
_WIRE_US = 11.0  # the time that a packet takes on the link, before the delay is added
_NO_DATA_S = 10.0  # how long a started card waits for its first samples
_WRITE_EEPROM = 4
_PAYLOAD_SIZES = {Code.SET_MODE: 6, Code.SET_PACKETS: PACKETS.size}


class MockCard:
    def __init__(self, endpoint: str, reset_board: Callable[[], None]) -> None:
        self.control = bound_socket(endpoint)
        self.endpoint = "udp://{}:{}".format(*self.control.getsockname())
        self._replies = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)  # on its own port
        self._replies.bind((self.control.getsockname()[0], 0))
        self._reset_board, self._host = reset_board, ("", 0)
        self._stream: PacketStream | None = None
        self._lanes_code, self._is_capturing, self._link_bytes_per_s = 0, False, math.inf
        self._idle_at_s, self._idle_status = math.inf, NO_LVDS_DATA

    def send_to(self, endpoint: str) -> None:
        self._stream = PacketStream(endpoint)

    def serve_request(self, is_silent: bool) -> None:
        datagram, sender = self.control.recvfrom(2**16)
        own_host, own_port = self.control.getsockname()
        self._host = sender if sender[0] == own_host else (sender[0], own_port)
        if is_silent:
            return
        with suppress(struct.error):
            head, code, size, payload, foot = struct.unpack(f"<3H{len(datagram) - 8}sH", datagram)
            if (head, size, foot) == (HEAD, len(payload), FOOT):
                self._reply(code, self._obey(code, payload))

    def capture(self, layout: Layout, raw: bytes, over_s: float) -> None:
        """Spread the packets over `over_s`, or longer if the delay between packets requires it."""
        if self._stream and self._is_capturing and self._lanes_code == LANES_CODES[layout.lanes]:
            self._stream.bytes_per_s = min(self._link_bytes_per_s, len(raw) / over_s)
            self._stream.feed(raw)
            self._idle_at_s, self._idle_status = time.monotonic() + FLUSH_S, RECORDING_COMPLETE

    def notice_silence(self) -> None:
        if self._stream and time.monotonic() > self._idle_at_s:
            self._idle_at_s = math.inf
            self._stream.flush()
            self._reply(Code.STATUS, self._idle_status)

    def close(self) -> None:
        for link in self.control, self._replies, self._stream:
            if link:
                link.close()

    def _obey(self, code: int, payload: bytes) -> int:
        """Carry out a request, and return the status for the reply."""
        if code == _WRITE_EEPROM:
            _log.warning("mock card: a real one would now have new addresses in its EEPROM")
        elif code not in set(Code) or len(payload) != _PAYLOAD_SIZES.get(Code(code), 0):
            return 1
        match code:
            case Code.VERSION:
                return _VERSION
            case Code.RESET_RADAR:
                self._reset_board()
            case Code.SET_MODE:
                self._lanes_code = payload[1]
            case Code.SET_PACKETS:
                packet_us = PACKETS.unpack(payload)[1] / TICKS_PER_US + _WIRE_US
                self._link_bytes_per_s = 1e6 * PAYLOAD_BYTES / packet_us
            case Code.START if self._stream:
                self._stream.restart()
                self._is_capturing = True
                self._idle_at_s, self._idle_status = time.monotonic() + _NO_DATA_S, NO_LVDS_DATA
            case Code.STOP | Code.RESET_FPGA:
                self._is_capturing, self._idle_at_s = False, math.inf
        return 0

    def _reply(self, code: int, status: int) -> None:
        self._replies.sendto(REPLY.pack(HEAD, code, status, FOOT), self._host)
