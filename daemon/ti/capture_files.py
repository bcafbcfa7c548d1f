"""A DCA1000 capture in .bin files, which hold either bare samples or packets with their headers."""

import itertools
import re
import struct
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from thetamle.daemon.advice import Log
from thetamle.daemon.ti.packets import PAYLOAD_BYTES, Assembler, Framing, Packet
from thetamle.daemon.transport.events import Discarded, Entry

_log = Log(__name__)

_HEADER = struct.Struct("<IIIH")  # the sequence number, the length, and the byte count in two parts
_PART = re.compile(r"(.*_)(\d+)")
_ZERO_FILL = bytes(PAYLOAD_BYTES)


def read(path: Path, layout: Framing) -> Iterator[Entry]:
    stream, assembler = _JoinedFiles(_parts(path, layout)), Assembler(layout, path.name, live=False)
    headers = has_headers(path)
    if not headers and stream.size < layout.frame_bytes:
        raise ValueError(
            f"has {stream.size} bytes, and the profile's frames have {layout.frame_bytes}"
        )
    if not headers and (frames := stream.size / layout.frame_bytes) % 1:
        text = "%s holds %.2f of the profile's frames: it was cut short, or the profile is wrong"
        _log.warning(text, path, frames)
    for piece in _packets(stream) if headers else _bare_packets(stream):
        for event in assembler.add(piece) if isinstance(piece, Packet) else [piece]:
            yield Entry(event, stream.position / stream.size)
    yield from (Entry(event, 1.0) for event in assembler.finish())


def _parts(path: Path, layout: Framing) -> list[Path]:
    """List NAME_0.bin, NAME_1.bin and so on if `path` is the first of them, or else only `path`."""
    if not (numbered := _PART.fullmatch(path.stem)):
        return [path]
    by_stem = {p.stem: p for p in sorted(path.parent.iterdir()) if p.suffix.lower() == ".bin"}
    siblings = (by_stem.get(f"{numbered[1]}{number}") for number in itertools.count())
    parts = [part for part in itertools.takewhile(bool, siblings) if part]
    if numbered[2] != "0":
        earlier = parts[: int(numbered[2])]
        if sum(part.stat().st_size for part in earlier) % layout.frame_bytes:
            raise ValueError(f"starts inside a frame: give the first part, {earlier[0].name}")
        return [path]
    if f"{numbered[1]}{len(parts) + 1}" in by_stem:
        raise ValueError(f"its part {numbered[1]}{len(parts)}{path.suffix} is missing")
    if len(parts) > 1:
        _log.info("reading %d parts as one capture, up to %r", len(parts), parts[-1].name)
    return parts


class _JoinedFiles:
    def __init__(self, paths: list[Path]) -> None:
        self.size, self.position = sum(path.stat().st_size for path in paths), 0
        self._blocks, self._block, self._used = self._read_blocks(paths), b"", 0

    @staticmethod
    def _read_blocks(paths: list[Path]) -> Iterator[bytes]:
        for path in paths:
            with path.open("rb") as file:
                yield from iter(partial(file.read, 2**20), b"")

    def read(self, count: int) -> bytes:
        """Return `count` bytes, or fewer at the end of the last file."""
        while len(self._block) - self._used < count and (more := next(self._blocks, b"")):
            self._block, self._used = self._block[self._used :] + more, 0
        taken = self._block[self._used : self._used + count]
        self._used, self.position = self._used + len(taken), self.position + len(taken)
        return taken


def has_headers(path: Path) -> bool:
    """Samples are unlikely to mimic a header, whose length, number and byte count must agree."""
    with path.open("rb") as file:
        start = file.read(_HEADER.size)
    if len(start) < _HEADER.size:
        return False
    number, length, low, high = _HEADER.unpack_from(start)
    return bool(0 < length <= PAYLOAD_BYTES and (high << 32 | low) == (number - 1) * length)


def _packets(stream: _JoinedFiles) -> Iterator[Packet | Discarded]:
    while header := stream.read(_HEADER.size):
        _, length, low, high = _HEADER.unpack(header.ljust(_HEADER.size, b"\0"))
        if len(header) == _HEADER.size and not 0 < length <= PAYLOAD_BYTES:
            offset = stream.position - len(header)
            raise ValueError(f"the packet header at byte {offset} is damaged")
        if payload := stream.read(length):
            yield Packet(high << 32 | low, payload)
        else:
            yield Discarded(1, "malformed", "the file ends inside a packet")


def _bare_packets(stream: _JoinedFiles) -> Iterator[Packet]:
    """Skip packets of all zeros, which TI's capture tool writes in place of those that it lost."""
    while payload := stream.read(PAYLOAD_BYTES):
        if payload != _ZERO_FILL:
            yield Packet(stream.position - len(payload), payload)
