"""The sending end of each kind of input, so that a file can stand in for the front end."""

import logging
import threading
from typing import Protocol

import numpy as np

from thetamle.core.arrays import Complexes
from thetamle.core.messages import encode_frame
from thetamle.daemon.config.schema import SAMPLE, Config, Input
from thetamle.daemon.inputs.gnuradio_tags import header_without_tags
from thetamle.daemon.ti.simulated_card import PacketStream
from thetamle.daemon.transport.curve import Keys
from thetamle.daemon.transport.events import Received
from thetamle.daemon.transport.sockets import Outlet

_log = logging.getLogger(__name__)

_QUEUE_FRAMES = 4
_RETRY_S = 0.002
_PATIENCE_S = 1.0


class Sender(Protocol):
    def send(self, received: Received) -> bool:
        """Return False if stopped before sending. Raise ValueError if the frame cannot be sent."""

    def close(self) -> None: ...


def open_sender(config: Config, stop: threading.Event, keys: Keys | None = None) -> Sender:
    match config.input.kind:
        case "dca1000":
            return _CardSender(config)
        case "gnuradio":
            return _GnuRadioSender(config.input, stop)
        case _:
            return _WireSender(config.input, stop, keys)


class _WireSender:
    """A sender that waits until a subscriber is there and has room, so that no frame is lost."""

    def __init__(self, link: Input, stop: threading.Event, keys: Keys | None = None) -> None:
        self._link, self._stop = link, stop
        self._outlet = Outlet(
            link.peer_endpoint, not link.bind, _QUEUE_FRAMES, lossless=True, keys=keys
        )

    def send(self, received: Received) -> bool:
        payload = self._payload(received)
        if not self._outlet.wait_for_subscriber(_PATIENCE_S):
            _log.info("waiting for a daemon at %s", self._outlet.endpoint)
        outlet = self._outlet
        while not (outlet.wait_for_subscriber(0) and outlet.send(received.topic, payload)):
            if self._stop.wait(_RETRY_S):
                return False
        return True

    def _payload(self, received: Received) -> bytes | memoryview:
        return received.message or encode_frame(received.frame)

    def close(self) -> None:
        self._outlet.close(discard=self._stop.is_set())


class _GnuRadioSender(_WireSender):
    def _payload(self, received: Received) -> bytes:
        samples, vlen = _bare_samples(received), self._link.item_samples
        if samples.shape != self._link.shape or samples.size % vlen:
            raise ValueError(f"a frame is {[*samples.shape]}: must be input.shape, in whole items")
        header = header_without_tags(received.frame.seq * samples.size // vlen)
        return header + np.ascontiguousarray(samples, SAMPLE).tobytes()


class _CardSender(PacketStream):
    def __init__(self, config: Config) -> None:
        self._layout = config.card_layout()
        super().__init__(config.input.endpoint)

    def send(self, received: Received) -> bool:
        raw = self._layout.encode(_bare_samples(received))
        self.seek(received.frame.seq * len(raw))
        self.feed(raw)
        return True


def _bare_samples(received: Received) -> Complexes:
    if received.frame.secondary is not None or received.frame.first_cell:
        raise ValueError('its frames have `secondary` or `first_cell`, and need input.kind = "zmq"')
    return received.frame.snapshots
