"""The one interface of every input: it is read, and says what came and what was lost."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from thetamle.core.messages import Frame


@dataclass(eq=False)
class Connection:
    """Who sent something. What it sent may still be read after it has closed."""

    is_open: bool = True


class Received(NamedTuple):
    """A whole frame. `seq` grows by one for each frame that was sent, and falls on a restart."""

    topic: str
    frame: Frame
    decode_s: float = 0.0
    message: memoryview | None = None  # the frame in the wire format, if it came that way
    connection: Connection | None = None


class Lost(NamedTuple):
    """A frame that came in part, or could not be read. Without a `seq`, it used up the next."""

    topic: str | None
    seq: int | None
    reason: str  # one of DROP_REASONS; a frame of a "shared_topic" has its own `seq`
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
    share_read: float  # of the file
    arrived_ns: int | None = None  # only a recording knows


class Source(Protocol):
    """A live input. One thread at a time uses it."""

    endpoint: str

    def read(self, timeout_s: float) -> Iterable[Event]:
        """What has happened since the last call, waiting up to `timeout_s` for something to."""

    def finish(self) -> Iterable[Event]:
        """What is left when reading stops: the frames that have only begun."""

    def close(self) -> None: ...
