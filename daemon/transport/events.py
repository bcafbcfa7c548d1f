"""The interface of every input: reading it gives events that say what came and what was lost."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from thetamle.core.messages import Frame


@dataclass(eq=False)
class Connection:
    """The identity of a sender. Its messages may still be read after it has closed."""

    is_open: bool = True


class Received(NamedTuple):
    """A whole frame. `seq` grows by one for each frame that was sent, and falls on a restart."""

    topic: str
    frame: Frame
    decode_s: float = 0.0
    message: memoryview | None = None  # the frame in the wire format, if it came that way
    connection: Connection | None = None


class Lost(NamedTuple):
    """A frame that was incomplete or unreadable. Without a `seq`, it used up the next number."""

    topic: str | None
    seq: int | None
    reason: str  # one of DROP_REASONS; a "shared_topic" frame uses up no number of this stream
    cause: str


class Discarded(NamedTuple):
    """Pieces of a stream that belong to no frame."""

    packets: int
    reason: str  # "malformed", "stray", "limit" or "shared_topic"
    cause: str


class Incident(NamedTuple):
    """A fault that loses no frame by itself."""

    reason: str
    event: str
    cause: str
    topic: str


class Relief(NamedTuple):
    """The end of an incident."""

    reason: str
    event: str
    cause: str
    topic: str


Event = Received | Lost | Discarded | Incident | Relief


class Entry(NamedTuple):
    """An event that was read from a file."""

    event: Event
    share_read: float  # the fraction of the file that has been read
    arrived_ns: int | None = None  # only recordings and pcap files store it


class Source(Protocol):
    """A live input. One thread at a time uses it."""

    endpoint: str

    def read(self, timeout_s: float) -> Iterable[Event]:
        """Return the events since the last call, waiting up to `timeout_s` for the first."""

    def finish(self) -> Iterable[Event]:
        """Return the events that remain when reading stops, such as those of partial frames."""

    def close(self) -> None: ...
