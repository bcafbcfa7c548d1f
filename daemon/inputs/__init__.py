"""Live inputs. A new kind is a `Source` from events.py, and a case below."""

import threading
import time
from collections.abc import Iterator

from thetamle.daemon.config.schema import Config
from thetamle.daemon.inputs.dca1000 import Dca1000Source
from thetamle.daemon.inputs.events import Event, Source
from thetamle.daemon.inputs.gnuradio import GnuRadioSource
from thetamle.daemon.inputs.wire import WireSource
from thetamle.daemon.transport.sockets import blaming

_POLL_S = 0.1


def open_source(config: Config) -> Source:
    link = config.input
    with blaming("input.endpoint"):
        match link.kind:
            case "dca1000":
                return Dca1000Source(link.endpoint, config.card_layout(), link.stream_name)
            case "gnuradio":
                return GnuRadioSource(link)
            case _:
                return WireSource(link)


def listen(source: Source, seconds: float, stop: threading.Event) -> Iterator[Event]:
    """All that happens until the time is up or `stop` is set."""
    ends_s = time.monotonic() + seconds
    while time.monotonic() < ends_s and not stop.is_set():
        yield from source.read(_POLL_S)
    yield from source.finish()
