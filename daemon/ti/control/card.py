"""The DCA1000's control port."""

import errno
import select
import socket
import struct
from contextlib import suppress
from enum import IntEnum
from threading import Event

from thetamle.daemon.ti.adc_layout import Layout
from thetamle.daemon.ti.control.steps import MOCK_CURE, ControlError, polls
from thetamle.daemon.ti.dca1000 import udp_address
from thetamle.daemon.ti.packets import PAYLOAD_BYTES
from thetamle.daemon.transport.addresses import is_local


class Code(IntEnum):
    """Code 4, which writes the EEPROM, is left out: a mistake there makes the card unreachable."""

    RESET_FPGA = 1
    RESET_RADAR = 2
    SET_MODE = 3
    START = 5
    STOP = 6
    PING = 9
    STATUS = 10  # the card sends this without a request
    SET_PACKETS = 11
    VERSION = 14


HEAD, FOOT = 0xA55A, 0xEEAA
REPLY = struct.Struct("<4H")  # head, code, status, foot
PACKETS = struct.Struct("<3H")  # bytes, delay in ticks, 0
TICKS_PER_US = 125
LANES_CODES = {4: 1, 2: 2}
NO_LVDS_DATA, RECORDING_COMPLETE = 1 << 0, 1 << 8

_FAULTS = {  # bits 3 to 5 tell of the SD card, which is not used
    NO_LVDS_DATA: "no samples come from the board",
    1 << 1: "the samples have no header",
    1 << 2: "its EEPROM has failed",
    1 << 6: "its mode could not be set",
    1 << 7: "its memory is full",
    1 << 9: "its LVDS buffer is full",
}
_RAW, _CAPTURE, _ETHERNET, _TIMER_S = 1, 1, 2, 30
_PACKET_BYTES = PAYLOAD_BYTES + 14
_TIMEOUT_S, _POLL_S = 3.0, 0.1
_MAX_UNREAD = 256
_NO_REPLY = (
    "Check the card's power and cable, that its switch SW2.5 is at SW_CONFIG, that this machine "
    "has the address that the card answers to (192.168.33.30, unless it was changed), and the "
    "firewall"
)


def request(code: Code, payload: bytes = b"") -> bytes:
    return struct.pack(f"<3H{len(payload)}sH", HEAD, code, len(payload), payload, FOOT)


class Card:
    """The card's control connection. Its methods raise ControlError."""

    def __init__(self, endpoint: str) -> None:
        self._endpoint, self._status = endpoint, 0
        self._cure = MOCK_CURE if is_local(endpoint) else _NO_REPLY
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            host, port = udp_address(endpoint)
            self._address = socket.gethostbyname(host), port
            # The socket is not connected, since the card replies from another port.
            self._socket.bind(_own_address(*self._address))
        except OSError as error:
            self._socket.close()
            cure = self._cure
            if error.errno == errno.EADDRINUSE:
                cure = "Stop the other program that controls a card, such as mmWave Studio"
            step = f"opening the UDP port for the card at {endpoint}"
            raise ControlError(step, str(error.strerror), cure) from None

    def find(self, cancel: Event) -> str:
        """Ping the card, and return the version of its firmware."""
        self._ask(Code.PING, cancel=cancel)
        version = self._ask(Code.VERSION, cancel=cancel)
        return f"{version & 0x7F}.{version >> 7 & 0x7F}"

    def reset(self, cancel: Event) -> None:
        """Reset the card and the board, whatever state they were left in."""
        self._ask(Code.STOP, cancel=cancel)  # this may fail if the card is not running
        self.order(Code.RESET_RADAR, cancel=cancel)
        self.order(Code.RESET_FPGA, cancel=cancel)

    def set_up(self, layout: Layout, delay_us: int, cancel: Event) -> None:
        lanes, bits = LANES_CODES[layout.lanes], (layout.bits - 10) // 2
        mode = bytes([_RAW, lanes, _CAPTURE, _ETHERNET, bits, _TIMER_S])
        self.order(Code.SET_MODE, mode, cancel)
        self._ask(Code.PING, cancel=cancel)  # the card ignores requests just after a mode change
        packets = PACKETS.pack(_PACKET_BYTES, delay_us * TICKS_PER_US, 0)
        self.order(Code.SET_PACKETS, packets, cancel)

    def order(self, code: Code, payload: bytes = b"", cancel: Event | None = None) -> None:
        if status := self._ask(code, payload, cancel):
            outcome = f"it refused, with status {status}"
            raise ControlError(self._step(code), outcome, "Switch the card off and on again")

    def take_faults(self) -> list[str]:
        """Return the faults that the card has reported since the last call."""
        self._skip_unread()
        status, self._status = self._status, 0
        return [text for mask, text in _FAULTS.items() if status & mask]

    def close(self) -> None:
        self._socket.close()

    def _ask(self, code: Code, payload: bytes = b"", cancel: Event | None = None) -> int:
        """Send a request, and return the reply's status. Only a ping is safe to repeat."""
        self._skip_unread()
        try:
            for poll, _ in enumerate(polls(_TIMEOUT_S, cancel)):
                if poll == 0 or code is Code.PING:
                    self._socket.sendto(request(code, payload), self._address)
                for _ in polls(_POLL_S):
                    if (reply := self._receive(_POLL_S)) and reply[0] == code:
                        return reply[1]
        except OSError as error:
            raise ControlError(self._step(code), str(error.strerror), self._cure) from None
        raise ControlError(self._step(code), f"no reply in {_TIMEOUT_S:g} s", self._cure)

    def _skip_unread(self) -> None:
        for _ in range(_MAX_UNREAD):
            if not select.select([self._socket], [], [], 0)[0]:
                return
            self._receive(0)

    def _receive(self, timeout_s: float) -> tuple[int, int] | None:
        """Return the next reply's code and status, or None if no valid reply arrives."""
        # Windows raises ConnectionResetError here if an earlier datagram found no listener.
        with suppress(ConnectionResetError, struct.error):
            if select.select([self._socket], [], [], timeout_s)[0]:
                head, code, status, foot = REPLY.unpack(self._socket.recv(2**16))
                if (head, foot) == (HEAD, FOOT):
                    self._status |= status if code == Code.STATUS else 0
                    return code, status
        return None

    def _step(self, code: Code) -> str:
        return f"sending {code.name} to the card at {self._endpoint}"


def _own_address(host: str, port: int) -> tuple[str, int]:
    """A card replies to its own port number. If a mock on this host has that port, take any."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect((host, port))  # sends nothing
        own_host = probe.getsockname()[0]
    return own_host, 0 if own_host == host else port
