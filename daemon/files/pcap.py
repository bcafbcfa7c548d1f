"""Reading a DCA1000's packets from among the traffic that tcpdump or Wireshark saved."""

import os
import struct
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from thetamle.daemon.parsing.unpacking import reading_with_a_library
from thetamle.daemon.ti.dca1000 import DATA_PORT, HEADER_BYTES, is_from_a_card, packet_in
from thetamle.daemon.ti.packets import Assembler, Framing
from thetamle.daemon.transport.events import Discarded, Entry, Event, Received

_BIG_ENDIAN = b"\xa1\xb2\xc3\xd4", b"\xa1\xb2\x3c\x4d"  # with microseconds, and nanoseconds
_SECTION = b"\n\r\r\n"  # the block that starts a pcapng file
MAGICS = *_BIG_ENDIAN, *(each[::-1] for each in _BIG_ENDIAN), _SECTION

_KIND = "a pcap or pcapng file"
_MAX_RECORD_BYTES, _MAX_PACKET_BYTES = 2**24, 2**17
_INTERFACE_BLOCK, _RESOLUTION_OPTION, _OFFSET_OPTION = 1, 9, 14
_PACKET_BLOCKS = {6: "IIII4x", 2: "H2xIII4x"}  # the interface, the time in two parts, the length
_UDP_HEADER_BYTES = 8
_LATEST_NS = 2**63 - 1


class _Datagram(NamedTuple):
    time_ns: int
    flow: tuple[bytes, int]  # the sender's address, and the destination port
    payload: bytes
    sent_bytes: int


class _Interface(NamedTuple):
    link_type: int
    ticks_per_s: int
    offset_s: int


class _CutShortError(Exception):
    pass


class _BoundedFile:
    """Guards dpkt, which reads whatever length a record claims, and accepts a truncated record."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file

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

    parsers = {1: dpkt.ethernet.Ethernet, 113: dpkt.sll.SLL, 276: dpkt.sll2.SLL2}
    parsers |= dict.fromkeys((0, 108), dpkt.loopback.Loopback)
    parsers |= dict.fromkeys((12, 101, 228), dpkt.ip.IP)
    records = _pcapng_records if file.read(len(_SECTION)) == _SECTION else _pcap_records
    file.seek(0)
    link_types = set()
    with reading_with_a_library(_KIND):
        try:
            for link_type, time_ns, record in records(_BoundedFile(file)):
                link_types.add(link_type)
                ip = link_type in parsers and _ip_in(record[:_MAX_PACKET_BYTES], parsers[link_type])
                if ip and isinstance(udp := ip.data, dpkt.udp.UDP):
                    flow, sent_bytes = (ip.src, udp.dport), udp.ulen - _UDP_HEADER_BYTES
                    yield _Datagram(max(0, min(time_ns, _LATEST_NS)), flow, udp.data, sent_bytes)
        except _CutShortError:
            yield Discarded(1, "malformed", "the file ends inside a packet")
    if link_types and link_types.isdisjoint(parsers):
        known = "Ethernet, loopback, Linux's `any` or raw IP"
        raise ValueError(f"its link type is {min(link_types)}, and must be {known}")


def _pcap_records(file: _BoundedFile) -> Iterator[tuple[int, int, bytes]]:
    """Yield each packet's link type, its time in nanoseconds, and its bytes."""
    import dpkt

    reader = dpkt.pcap.Reader(file)
    for time_s, record in reader:
        yield reader.datalink() & 0xFFFF, round(time_s * 10**9), record


def _pcapng_records(file: _BoundedFile) -> Iterator[tuple[int, int, bytes]]:
    """dpkt is not used, since it takes every packet to be from the first interface."""
    while start := file.read(12):
        if start.startswith(_SECTION):
            order, interfaces = ">" if start.endswith(b"\x1a\x2b\x3c\x4d") else "<", []
        kind, size_bytes = struct.unpack_from(f"{order}II", start)
        body = start[8:] + file.read(size_bytes - len(start))
        if kind == _INTERFACE_BLOCK:
            interfaces.append(_interface(body, order))
        elif kind in _PACKET_BLOCKS:
            header = struct.Struct(order + _PACKET_BLOCKS[kind])
            number, high, low, length = header.unpack_from(body)
            link_type, ticks_per_s, offset_s = interfaces[number]
            time_ns = (high << 32 | low) * 10**9 // ticks_per_s + offset_s * 10**9
            yield link_type, time_ns, body[header.size : header.size + length]


def _interface(body: bytes, order: str) -> _Interface:
    options, at = {_RESOLUTION_OPTION: b"\6", _OFFSET_OPTION: bytes(8)}, 8
    while at < len(body) - 4:
        code, length = struct.unpack_from(f"{order}HH", body, at)
        options[code] = body[at + 4 : at + 4 + length]
        at += 4 + length + -length % 4
    is_binary, digits = divmod(options[_RESOLUTION_OPTION][0], 128)
    link_type, offset_s = struct.unpack(f"{order}Hq", body[:2] + options[_OFFSET_OPTION])
    return _Interface(link_type, (2 if is_binary else 10) ** digits, offset_s)


def _ip_in(record: bytes, outermost: Any) -> Any:
    """Return the IP packet, or None. A card's packet that cannot be parsed loses its frame."""
    import dpkt

    try:
        packet = outermost(record)
    except Exception:  # each protocol's parser fails in its own way
        return None
    return next((each for each in (packet, packet.data) if isinstance(each, dpkt.ip.IP)), None)
