"""Reading a DCA1000's packets from among the traffic that tcpdump or Wireshark saved."""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from thetamle.daemon.files.unpacking import reading_with_a_library
from thetamle.daemon.ti.dca1000 import DATA_PORT, HEADER_BYTES, is_from_a_card, packet_in
from thetamle.daemon.ti.packets import Assembler, Framing
from thetamle.daemon.transport.events import Discarded, Entry, Event, Received

_BIG_ENDIAN = b"\xa1\xb2\xc3\xd4", b"\xa1\xb2\x3c\x4d"  # with microseconds, and nanoseconds
MAGICS = *_BIG_ENDIAN, *(each[::-1] for each in _BIG_ENDIAN), b"\n\r\r\n"

_KIND = "a pcap or pcapng file"
_MAX_RECORD_BYTES = 2**24
_UDP_HEADER_BYTES = 8
_LATEST_NS = 2**63 - 1


class _Datagram(NamedTuple):
    time_ns: int
    flow: tuple[bytes, int]  # the sender's address, and the destination port
    payload: bytes
    sent_bytes: int


class _CutShortError(Exception):
    pass


class _BoundedFile:
    """Guards dpkt, which reads whatever length a record claims, and accepts a truncated record."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self.seek = file, file.seek

    def read(self, size_bytes: int) -> bytes:
        if not 0 <= size_bytes <= _MAX_RECORD_BYTES:
            raise ValueError(f"the record at byte {self._file.tell()} claims {size_bytes} bytes")
        data = self._file.read(size_bytes)
        if 0 < len(data) < size_bytes:
            raise _CutShortError("it ends inside a record")
        return data


def read(path: Path, framing: Framing) -> Iterator[Entry]:
    with path.open("rb") as file:
        size_bytes = os.fstat(file.fileno()).st_size
        for event, time_ns in _events(file, Assembler(framing, path.name, live=False)):
            if isinstance(event, Received):
                event = event._replace(frame=replace(event.frame, time_ns=time_ns))
            yield Entry(event, file.tell() / size_bytes, time_ns)


def _events(file: BinaryIO, assembler: Assembler) -> Iterator[tuple[Event, int]]:
    """Only the first card that appears in the capture is read."""
    card, time_ns, ports = None, 0, set()
    for datagram in _datagrams(file):
        if isinstance(datagram, Discarded):
            yield datagram, time_ns
            continue
        _, flow, payload, sent_bytes = datagram
        ports.add(flow[1])
        if flow != card and not (flow[1] == DATA_PORT or is_from_a_card(payload)):
            continue
        if len(payload) < sent_bytes and card is None:
            raise ValueError(
                f"it keeps {len(payload)} of a packet's {sent_bytes} bytes: capture them whole, "
                "as `tcpdump -s 0` does"
            )
        card, time_ns = card or flow, datagram.time_ns
        if flow != card:
            cause = "it comes from a second card; filter the capture"
            yield Discarded(1, "shared_topic", cause), time_ns
        elif not HEADER_BYTES < len(payload) == sent_bytes:
            yield Discarded(1, "malformed", "a datagram is too short, or is cut"), time_ns
        else:
            yield from ((event, time_ns) for event in assembler.add(packet_in(payload)))
    if card is None:
        seen = f"UDP to the ports {sorted(ports)[:8]}" if ports else "no UDP over IPv4"
        raise ValueError(f"holds none of a DCA1000's samples, which go to port {DATA_PORT}: {seen}")
    yield from ((event, time_ns) for event in assembler.finish())


def _datagrams(file: BinaryIO) -> Iterator[_Datagram | Discarded]:
    import dpkt  # slow to import, and the daemon does not need it

    with reading_with_a_library(_KIND):
        records = dpkt.pcap.UniversalReader(_BoundedFile(file))
    outermost = _parser_of(records.datalink())
    with reading_with_a_library(_KIND):
        try:
            for time_s, record in records:
                ip = _ip_in(record, outermost)
                if ip and isinstance(ip.data, dpkt.udp.UDP):
                    udp = ip.data
                    time_ns = max(0, min(round(time_s * 10**9), _LATEST_NS))
                    sent_bytes = udp.ulen - _UDP_HEADER_BYTES
                    yield _Datagram(time_ns, (ip.src, udp.dport), udp.data, sent_bytes)
        except _CutShortError:
            yield Discarded(1, "malformed", "the file ends inside a packet")


def _parser_of(link_type: int) -> Any:
    import dpkt

    parsers = {1: dpkt.ethernet.Ethernet, 113: dpkt.sll.SLL, 276: dpkt.sll2.SLL2}
    parsers |= dict.fromkeys((0, 108), dpkt.loopback.Loopback)
    parsers |= dict.fromkeys((12, 101, 228), dpkt.ip.IP)
    if (parser := parsers.get(link_type & 0xFFFF)) is None:
        known = "Ethernet, loopback, Linux's `any` or raw IP"
        raise ValueError(f"its link type is {link_type}, and must be {known}")
    return parser


def _ip_in(record: bytes, outermost: Any) -> Any:
    """Return the IP packet, or None. A card's packet that cannot be parsed loses its frame."""
    import dpkt

    try:
        packet = outermost(record)
    except Exception:  # each protocol's parser fails in its own way
        return None
    return next((each for each in (packet, packet.data) if isinstance(each, dpkt.ip.IP)), None)
