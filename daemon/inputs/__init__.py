"""Live inputs. To add a kind, implement `events.Source` and give it a case in `open_source`."""

import threading
import time
from collections.abc import Iterator

from thetamle.daemon.config.schema import Config
from thetamle.daemon.inputs.controlled import ControlledSource
from thetamle.daemon.inputs.gnuradio import GnuRadioSource
from thetamle.daemon.inputs.wire import WireSource
from thetamle.daemon.ti.control.radar import Radar
from thetamle.daemon.ti.dca1000 import Dca1000Source
from thetamle.daemon.transport.addresses import blaming
from thetamle.daemon.transport.connections import OnEnded
from thetamle.daemon.transport.events import Event, Source
from thetamle.daemon.transport.sockets import Inlet
from thetamle.daemon.transport.topics import TopicOwners

_POLL_S = 0.1
# ZeroMQ limits its queue by count and not by bytes, so it stays short and the backlog buffers.
_FRAME_MESSAGES, _SAMPLE_MESSAGES = 2, 16
_PROMPT_FRAME_MESSAGES = 64  # a prompt reader keeps this nearly empty; it absorbs small bursts


def open_source(config: Config, on_ended: OnEnded | None = None, prompt: bool = False) -> Source:
    """`on_ended` is told of each connection that ends. A `prompt` caller never stops reading."""
    link, limits = config.input, config.limits

    def inlet(queue_messages: int) -> Inlet:
        size, keys = limits.message_bytes, config.security.for_input
        opened = Inlet(link.endpoint, link.bind, queue_messages, message_bytes=size, keys=keys)
        opened.on_ended = on_ended or opened.on_ended
        return opened

    with blaming("input.endpoint"):
        match link.kind:
            case "dca1000":
                return _open_card(config)
            case "gnuradio":
                return GnuRadioSource(inlet(_SAMPLE_MESSAGES), config)
            case _:
                queue_messages = _PROMPT_FRAME_MESSAGES if prompt else _FRAME_MESSAGES
                owners = TopicOwners(limits.streams, link.silence_s)
                return WireSource(inlet(queue_messages), limits.message_bytes, owners)


def _open_card(config: Config) -> Source:
    link, control = config.input, config.control
    owners = TopicOwners(1, link.silence_s)
    stream = Dca1000Source(link.endpoint, config.card_layout(), link.stream_name, owners)
    if not (script := config.script):
        return stream
    try:
        radar = Radar(str(control.serial), str(control.card), script, config.installation.board)
    except BaseException:
        stream.close()
        raise
    return ControlledSource(stream, radar, link.stream_name, link.silence_s)


def listen(source: Source, seconds: float, stop: threading.Event) -> Iterator[Event]:
    """Yield the source's events until the time is up or `stop` is set."""
    ends_s = time.monotonic() + seconds
    while time.monotonic() < ends_s and not stop.is_set():
        yield from source.read(_POLL_S)
    yield from source.finish()
