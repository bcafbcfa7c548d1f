"""Input from GNU Radio's ZMQ PUB Sink, cut into frames that stay aligned with the pulses."""

import logging
import math
import time
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from thetamle.core.messages import MAX_TOPIC_BYTES, Frame, MessageError
from thetamle.daemon.config.schema import SAMPLE, Config
from thetamle.daemon.inputs.gnuradio_tags import Tagged, has_header, split_header
from thetamle.daemon.inputs.radio_clock import RadioClock
from thetamle.daemon.transport.events import Connection, Discarded, Event, Incident, Lost, Received
from thetamle.daemon.transport.sockets import Inlet
from thetamle.daemon.transport.topics import SHARED, TopicOwners, TopicTable

_log = logging.getLogger(__name__)

_EVENT_OF = {
    "overflow": "realigned the stream after the radio's overflow",
    "unaligned": "every range may be shifted from here on",
}


class GnuRadioSource:
    """Each key that a sink sends under is a separate stream. Messages ignore frame boundaries."""

    def __init__(self, inlet: Inlet, config: Config) -> None:
        link, limits = config.input, config.limits
        self._inlet, self._link, self._message_bytes = inlet, link, limits.message_bytes
        self._sample_rate_hz = config.frontend.sample_rate_hz
        # Each key buffers a partial frame, so the keys together are held to one message's limit.
        fitting = limits.message_bytes // (math.prod(link.shape or ()) * SAMPLE.itemsize)
        self._framers: TopicTable[Framer] = TopicTable(min(limits.streams, max(fitting, 4)))
        self._owners = TopicOwners(limits.streams, link.silence_s, firm=True)
        self.endpoint = inlet.endpoint

    def read(self, timeout_s: float) -> Iterable[Event]:
        if (message := self._inlet.receive(round(1000 * timeout_s))) is None:
            return
        (parts, connection), link = message, self._link
        if len(parts) > 2 or (len(parts) == 2 and len(parts[0]) > MAX_TOPIC_BYTES):
            yield Discarded(1, "malformed", "a message must be samples, or a short key and samples")
            return
        if len(parts[-1]) > self._message_bytes:
            yield Discarded(1, "limit", f"it is over limits.message_bytes = {self._message_bytes}")
            return
        topic = str(parts[0], "utf-8", "replace") if len(parts) == 2 else link.stream_name
        if not self._owners.admits(topic, connection):
            yield Discarded(1, "shared_topic", f"{topic!r:.80}: {SHARED}; give each sink a key")
            return
        if (framer := self._framers.get(topic)) is None:
            framer = Framer(topic, link.shape or (), link.item_samples, self._sample_rate_hz)
            if evicted := self._framers.put(topic, framer):
                yield from evicted.state.finish()
        yield from framer.add(parts[-1], connection)

    def finish(self) -> Iterable[Event]:
        return [event for _, framer in self._framers.items() for event in framer.finish()]

    def close(self) -> None:
        self._inlet.close()


class Framer:
    """Frame k starts k frame lengths into the radio's samples. Tag headers give the position."""

    def __init__(
        self,
        topic: str,
        shape: tuple[int, ...],
        item_samples: int,
        sample_rate_hz: float | None = None,
    ) -> None:
        self._topic, self._shape, self._item_bytes = topic, shape, item_samples * SAMPLE.itemsize
        self._frame_bytes = math.prod(shape) * SAMPLE.itemsize
        self._snapshot_bytes = shape[-1] * SAMPLE.itemsize
        self._new_clock = partial(RadioClock, shape, item_samples / shape[-1], sample_rate_hz)
        self._clock = self._new_clock()
        self._position, self._kept = 0, bytearray()  # the next byte's offset; the partial frame
        self._tagged: bool | None = None
        self._last_message = 0, 0  # the index of its first item, and its size in bytes
        self._warned = self._short_of_memory = False
        self._connection: Connection | None = None

    def add(self, message: memoryview, connection: Connection | None = None) -> Iterator[Event]:
        # Without tags, a new connection is the only sign that the flowgraph has restarted.
        if connection is not self._connection and not self._tagged:
            yield from self.finish()
            self._position = 0
        self._connection = connection
        try:
            tagged = self._split(message)
        except MessageError as error:
            yield Discarded(1, "malformed", str(error))
            return
        if tagged:
            yield from self._add_tagged(tagged)
        else:
            self._warn_if_unaligned(len(message))
            yield from self._place(0 if self._tagged else self._position, message)
        self._tagged = tagged is not None

    def finish(self) -> Iterator[Event]:
        if self._room < self._frame_bytes:
            yield self._close(self._position // self._frame_bytes)

    @property
    def _room(self) -> int:
        return self._frame_bytes - self._position % self._frame_bytes

    def _split(self, message: memoryview) -> Tagged | None:
        tagged = None
        if has_header(message):
            try:
                tagged = split_header(message, self._item_bytes)
            except MessageError:
                if self._tagged is not False:  # an untagged sample can mimic the magic number
                    raise
        if len(tagged.samples if tagged else message) % self._item_bytes:
            raise MessageError(
                f"a message is not whole items of {self._item_bytes} bytes: "
                "the sink's type must be complex, and its vector length input.vlen"
            )
        if tagged and tagged.first_item * self._item_bytes >= 2**62:
            raise MessageError("the tag header's offset is impossibly large")
        return tagged

    def _add_tagged(self, tagged: Tagged) -> Iterator[Event]:
        first_item, stamps, samples = tagged
        if not first_item or first_item < self._last_message[0]:
            self._clock = self._new_clock()
        self._warn_if_vlen_is_wrong(first_item, len(samples))
        delivered, done = first_item * self._item_bytes, 0
        for item in sorted(stamps):
            cut = item * self._item_bytes - delivered
            if not 0 <= cut < len(samples):
                continue
            yield from self._place(delivered + done + self._lost_bytes, samples[done:cut])
            done = cut
            if step := self._clock.read(stamps[item], (delivered + cut) // self._snapshot_bytes):
                yield Incident(step.reason, _EVENT_OF[step.reason], step.cause, self._topic)
        yield from self._place(delivered + done + self._lost_bytes, samples[done:])

    @property
    def _lost_bytes(self) -> int:
        return self._clock.lost * self._snapshot_bytes

    def _place(self, start: int, samples: memoryview) -> Iterator[Event]:
        if start != self._position:
            if not self._position < start < self._position + self._room:
                yield from self.finish()
            self._position, self._kept = start, bytearray()
        while samples:
            piece, samples = samples[: self._room], samples[self._room :]
            try:
                self._kept += piece
            except MemoryError:  # the frame is lost, but the place in the stream is not
                self._kept, self._short_of_memory = bytearray(), True
            self._position += len(piece)
            if self._room == self._frame_bytes:
                yield self._close(self._position // self._frame_bytes - 1)

    def _close(self, seq: int) -> Event:
        raw, self._kept = self._kept, bytearray()
        if self._short_of_memory:
            self._short_of_memory = False
            return Lost(self._topic, seq, "limit", "there is not enough memory for it")
        if len(raw) < self._frame_bytes:
            cause = "samples were lost, or the stream began or ended inside the frame"
            return Lost(self._topic, seq, "incomplete", cause)
        snapshots = np.frombuffer(raw, SAMPLE).reshape(self._shape)
        frame = Frame(seq, snapshots, time_ns=time.time_ns())
        return Received(self._topic, frame, connection=self._connection)

    def _warn_if_unaligned(self, size_bytes: int) -> None:
        if size_bytes % self._frame_bytes:
            self._warn(
                "the messages have no tag header and are not whole frames, so a late start, a "
                "restart or a loss would silently shift every range: turn on the sink's Pass Tags"
            )

    def _warn_if_vlen_is_wrong(self, first_item: int, size_bytes: int) -> None:
        """A loss also makes items seem shorter, but rarely exactly one sample or one snapshot."""
        (last_item, last_bytes), self._last_message = self._last_message, (first_item, size_bytes)
        if self._tagged and first_item > last_item:
            seen = last_bytes / (first_item - last_item) / SAMPLE.itemsize
            given = self._item_bytes // SAMPLE.itemsize
            is_shorter = seen < given and seen in (1, self._shape[-1])
            if seen.is_integer() and (seen > given or is_shorter):
                advice = f"the sink's items seem to have {seen:.0f} samples: set input.vlen to it"
                self._warn(advice)

    def _warn(self, advice: str) -> None:
        if not self._warned:
            self._warned = True
            _log.warning("%r: %s", self._topic[:80], advice)
