"""Input from GNU Radio's ZMQ PUB Sink, whose messages of samples ignore frame boundaries."""

import math
from collections.abc import Iterable

from thetamle.core.messages import MAX_TOPIC_BYTES
from thetamle.daemon.config.schema import SAMPLE, Config
from thetamle.daemon.inputs.gnuradio_frames import Framer
from thetamle.daemon.transport.events import Discarded, Event
from thetamle.daemon.transport.sockets import Inlet
from thetamle.daemon.transport.topics import SHARED, TopicOwners, TopicTable


class GnuRadioSource:
    """Each key that a sink sends under is a separate stream."""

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
        return [event for framer in self._framers.states() for event in framer.finish()]

    def close(self) -> None:
        self._inlet.close()
