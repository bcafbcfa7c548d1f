"""Assembling frames from the DCA1000's packets, which carry a byte count but no frame markers."""

import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple, Protocol

from thetamle.core.arrays import Complexes
from thetamle.core.messages import Frame
from thetamle.daemon.transport.events import Discarded, Event, Lost, Received

PAYLOAD_BYTES = 1456

_MIN_REORDER_BYTES = 128 * PAYLOAD_BYTES
_STRAYS_OF_A_NEW_STREAM = 16  # this many in a row; fewer are just late, repeated or damaged


class Packet(NamedTuple):
    offset: int  # where the payload starts in the capture's bytes
    payload: bytes


class Framing(Protocol):
    @property
    def frame_bytes(self) -> int: ...

    def decode(self, raw: bytes) -> Complexes: ...


class _PartialFrame:
    """A frame being filled. It stores only the bytes that arrived, whatever the offsets claim."""

    def __init__(self) -> None:
        self.pieces: dict[int, bytes] = {}
        self.size, self.begun_ns = 0, time.time_ns()

    def add(self, start: int, piece: bytes) -> None:
        self.size += len(piece) - len(self.pieces.get(start, b""))
        self.pieces[start] = piece

    def drop_if_malformed(self, frame_bytes: int) -> None:
        """Drop pieces that overlap or are tiny, since they could otherwise fill the memory."""
        if self.size > frame_bytes or len(self.pieces) > 256 + frame_bytes // 64:
            self.pieces, self.size = {}, frame_bytes + 1

    def joined(self, frame_bytes: int) -> bytes | None:
        """Return the frame's bytes, or None if its pieces leave a gap or overlap."""
        if self.size != frame_bytes:
            return None
        starts, end = sorted(self.pieces), 0
        for start in starts:
            if start != end:
                return None
            end += len(self.pieces[start])
        return b"".join(self.pieces[start] for start in starts)


class Assembler:
    """Yields frames in order. An incomplete frame is given up once it leaves the reorder window."""

    def __init__(self, layout: Framing, topic: str, live: bool) -> None:
        self._layout, self._topic, self._live = layout, topic, live
        self._frame_bytes = layout.frame_bytes
        self._reorder_bytes = max(self._frame_bytes, _MIN_REORDER_BYTES)
        self._strays: list[Packet] = []
        self._open: dict[int, _PartialFrame] = defaultdict(_PartialFrame)
        self._next = 0  # the frames before this one are delivered or given up
        self._reached: int | None = None  # the highest byte offset seen so far
        self._first_payload: bytes | None = None
        self._paused = False

    @property
    def packets_held(self) -> int:
        return sum(len(frame.pieces) for frame in self._open.values())

    def add(self, packet: Packet) -> Iterator[Event]:
        after_pause, self._paused = self._paused, False
        if self._belongs(packet):
            if self._strays:
                yield from self._discard_strays()
            yield from self._place(packet)
            return
        self._strays.append(packet)
        # The card counts from 0 again for each capture, whose first packets may be lost too.
        restarted = packet.offset == 0 and packet.payload != self._first_payload
        restarted |= after_pause and packet.offset < _MIN_REORDER_BYTES
        if restarted or len(self._strays) >= _STRAYS_OF_A_NEW_STREAM:
            yield from self._resynchronise(packet)

    def add_all(self, packets: Iterable[Packet]) -> Iterator[Event]:
        """Like `add` on each packet, with a fast path for those that extend the newest frame."""
        frame, first, fast_until = _PartialFrame(), 0, 0
        for packet in packets:
            offset, payload = packet
            end = offset + PAYLOAD_BYTES
            if offset == self._reached and end < fast_until and len(payload) == PAYLOAD_BYTES:
                frame.pieces[offset - first], self._reached = payload, end
                frame.size += PAYLOAD_BYTES
                continue
            yield from self.add(packet)
            index, fast_until = (self._reached or 0) // self._frame_bytes, 0
            if index in self._open and not self._strays:
                frame, first = self._open[index], index * self._frame_bytes
                expiry = (self._next + 1) * self._frame_bytes + self._reorder_bytes
                fast_until = min(first + self._frame_bytes, expiry)

    def pause(self) -> Iterator[Event]:
        """The stream is silent, so stop waiting for late packets, except the last frame's tail."""
        self._paused = True
        yield from self._discard_strays()
        yield from self._close_before((self._reached or 0) // self._frame_bytes)

    def finish(self) -> Iterator[Event]:
        yield from self._discard_strays()
        yield from self._close_before(max(self._open, default=-1) + 1)

    def _belongs(self, packet: Packet) -> bool:
        if self._reached is None:
            return True
        index, start = divmod(packet.offset, self._frame_bytes)
        repeated = index in self._open and start in self._open[index].pieces
        late = packet.offset + len(packet.payload) <= self._next * self._frame_bytes
        return not (repeated or late or packet.offset > self._reached + 2 * self._reorder_bytes)

    def _place(self, packet: Packet) -> Iterator[Event]:
        offset, rest = packet
        if offset == 0:
            self._first_payload = rest
        while rest:
            index, start = divmod(offset, self._frame_bytes)
            piece, rest = rest[: self._frame_bytes - start], rest[self._frame_bytes - start :]
            offset += len(piece)
            if index >= self._next:
                self._open[index].add(start, piece)
                self._open[index].drop_if_malformed(self._frame_bytes)
        self._reached = max(self._reached or 0, offset)
        if (expired := (self._reached - self._reorder_bytes) // self._frame_bytes) > self._next:
            yield from self._close_before(expired)
        while self._next in self._open and self._open[self._next].size >= self._frame_bytes:
            yield self._close(self._next)

    def _resynchronise(self, latest: Packet) -> Iterator[Event]:
        """End the current stream, and start a new one from the stray packets near `latest`."""
        near = [s for s in self._strays if abs(s.offset - latest.offset) <= self._reorder_bytes]
        self._strays = [stray for stray in self._strays if stray not in near]
        yield from self.finish()
        self._next, self._reached, self._first_payload = 0, None, None
        for packet in sorted(near):
            if self._belongs(packet):
                yield from self._place(packet)
            else:
                self._strays.append(packet)

    def _discard_strays(self) -> Iterator[Event]:
        if count := len(self._strays):
            self._strays = []
            yield Discarded(count, "stray", "repeated, far too late, or far ahead of the stream")

    def _close_before(self, end: int) -> Iterator[Event]:
        yield from map(self._close, sorted(index for index in self._open if index < end))
        self._next = max(self._next, end)

    def _close(self, index: int) -> Event:
        started_s, frame = time.perf_counter(), self._open.pop(index)
        self._next = index + 1
        if (raw := frame.joined(self._frame_bytes)) is None:
            cause = "packets were lost, or the capture began or ended inside the frame"
            return Lost(self._topic, index, "incomplete", cause)
        # A frame's last bytes wait in the card for the next frame, so time it by its first bytes.
        time_ns = frame.begun_ns if self._live else None
        whole = Frame(index, self._layout.decode(raw), time_ns=time_ns)
        return Received(self._topic, whole, time.perf_counter() - started_s)
