"""Assembling frames from the DCA1000's packets, which carry a byte count but no frame markers."""

import math
import time
from collections import OrderedDict, defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple, Protocol

from thetamle.core.arrays import Complexes
from thetamle.core.messages import Frame
from thetamle.daemon.transport.events import Discarded, Event, Lost, Received

PAYLOAD_BYTES = 1456

_MIN_REORDER_BYTES = 128 * PAYLOAD_BYTES
_STRAYS_OF_A_NEW_STREAM = 16  # this many in a row; fewer are just late, repeated or damaged
_REMEMBERED_FRAMES = 4096


class Packet(NamedTuple):
    offset: int  # where the payload starts in the capture's bytes
    payload: bytes

    @property
    def end(self) -> int:
        return self.offset + len(self.payload)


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


class _Strays:
    """Packets in a row that do not fit the stream, each with the time at which it came."""

    def __init__(self) -> None:
        self.held: list[tuple[Packet, int]] = []
        self.size_bytes = 0
        self.contradict = False  # whether the stream had other bytes in the place of one

    def add(self, packet: Packet) -> None:
        self.held.append((packet, time.time_ns()))
        self.size_bytes += max(len(packet.payload), PAYLOAD_BYTES)  # tiny ones take memory too


class Assembler:
    """Yields frames in order. An incomplete frame is given up once it leaves the reorder window.

    Strays are held until the stream goes on, which shows that they were only repeated, late or
    early, or until they prove to be a new stream.
    """

    def __init__(self, layout: Framing, topic: str, live: bool) -> None:
        self._layout, self._topic, self._live = layout, topic, live
        self._frame_bytes = layout.frame_bytes
        self._reorder_bytes = max(self._frame_bytes, _MIN_REORDER_BYTES)
        self._strays = _Strays()
        self._open: dict[int, _PartialFrame] = defaultdict(_PartialFrame)
        self._next = 0  # the frames before this one are delivered or given up
        self._reached: int | None = None  # the highest byte offset seen so far
        self._openings: OrderedDict[int, int] = OrderedDict()  # a hash of each frame's first piece
        self._paused = False  # whether the stream has not gone on since a silence

    def add(self, packet: Packet) -> Iterator[Event]:
        strays = self._strays
        if self._belongs(packet):
            if strays.held:
                yield from self._discard_strays()
            yield from self._place(packet)
            return
        strays.add(packet)
        strays.contradict |= self._contradicts(packet)
        # The card counts from 0 again for each capture, whose first packets may be lost too.
        is_a_start = packet.offset == 0 or self._paused
        if strays.contradict and (is_a_start or len(strays.held) >= _STRAYS_OF_A_NEW_STREAM):
            yield from self._resynchronise()
        elif strays.size_bytes > self._reorder_bytes * (2 if self._remembers(packet) else 1):
            yield from self._settle_strays(are_many=True)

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
            if index in self._open and not self._strays.held:
                frame, first = self._open[index], index * self._frame_bytes
                expiry = (self._next + 1) * self._frame_bytes + self._reorder_bytes
                fast_until = min(first + self._frame_bytes, expiry)

    def pause(self) -> Iterator[Event]:
        """The stream is silent, so stop waiting for late packets, except the last frame's tail."""
        yield from self._settle_strays()
        self._paused = True
        yield from self._close_before((self._reached or 0) // self._frame_bytes)

    def finish(self) -> Iterator[Event]:
        yield from self._settle_strays()
        yield from self._close_before(max(self._open, default=-1) + 1)

    def _pieces(self, packet: Packet) -> Iterator[tuple[int, int, bytes]]:
        """For each frame that the packet touches: its index, a place in it, and the bytes there."""
        (index, start), rest = divmod(packet.offset, self._frame_bytes), packet.payload
        while rest:
            yield index, start, rest[: self._frame_bytes - start]
            index, start, rest = index + 1, 0, rest[self._frame_bytes - start :]

    def _held_at(self, index: int, start: int) -> bytes | None:
        return self._open[index].pieces.get(start) if index in self._open else None

    def _belongs(self, packet: Packet) -> bool:
        if self._reached is None:
            return True
        if packet.end <= self._next * self._frame_bytes:
            return False
        if packet.offset >= self._reached:
            return packet.offset <= self._reached + 2 * self._reorder_bytes
        return not any(self._held_at(index, start) for index, start, _ in self._pieces(packet))

    def _remembers(self, packet: Packet) -> bool:
        """Whether another capture's packets would soon contradict the stream, from this one on."""
        earliest = next(iter(self._openings), math.inf) * self._frame_bytes
        return earliest <= packet.offset < (self._reached or 0)

    def _contradicts(self, packet: Packet) -> bool:
        for index, start, piece in self._pieces(packet):
            if self._held_at(index, start) not in (None, piece):
                return True
            if start == 0 and self._openings.get(index) not in (None, hash(piece)):
                return True
        return False

    def _place(self, packet: Packet, arrived_ns: int | None = None) -> Iterator[Event]:
        self._paused = False
        for index, start, piece in self._pieces(packet):
            if index < self._next:
                continue
            frame = self._open[index]
            frame.add(start, piece)
            frame.drop_if_malformed(self._frame_bytes)
            if arrived_ns:
                frame.begun_ns = min(frame.begun_ns, arrived_ns)
            if start == 0:
                self._openings[index] = hash(piece)
                if len(self._openings) > _REMEMBERED_FRAMES:
                    self._openings.popitem(last=False)
        self._reached = max(self._reached or 0, packet.end)
        if (expired := (self._reached - self._reorder_bytes) // self._frame_bytes) > self._next:
            yield from self._close_before(expired)
        while self._next in self._open and self._open[self._next].size >= self._frame_bytes:
            yield self._close(self._next)

    def _settle_strays(self, are_many: bool = False) -> Iterator[Event]:
        """Follow or discard the strays, since no more are coming or no more can be held."""
        strays = self._strays
        fill_a_frame = strays.size_bytes > max(self._frame_bytes - PAYLOAD_BYTES, PAYLOAD_BYTES)
        if fill_a_frame or len(strays.held) >= _STRAYS_OF_A_NEW_STREAM:
            (first, _), (latest, _) = min(strays.held), strays.held[-1]
            # A file that is replayed has the same bytes each time, so only its course tells.
            is_whole = latest.end == self._reached
            is_replay = first.offset == 0 and (are_many or self._paused or is_whole)
            if is_replay or (are_many and self._paused) or not self._remembers(latest):
                yield from self._resynchronise()
        yield from self._discard_strays()

    def _resynchronise(self) -> Iterator[Event]:
        """End the current stream, and start a new one from the strays near the latest."""
        held, self._strays = self._strays.held, _Strays()
        yield from self.finish()
        self._next, self._reached, self._openings = 0, None, OrderedDict()
        latest, _ = held[-1]
        for packet, arrived_ns in sorted(held):
            is_near = abs(packet.offset - latest.offset) <= 3 * self._reorder_bytes
            if is_near and self._belongs(packet):
                yield from self._place(packet, arrived_ns)
            else:
                self._strays.add(packet)
        yield from self._discard_strays()

    def _discard_strays(self) -> Iterator[Event]:
        if count := len(self._strays.held):
            self._strays = _Strays()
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
