"""Captures frames without processing them, so that slow processing cannot cause the losses."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from thetamle.daemon.inputs.intake import Intake
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.transport.backlog import Arrival
from thetamle.daemon.transport.events import Event, Lost, Received

_KEPT_BYTES = 2**27


class Capture:
    def __init__(self, events: Iterable[Event], live: bool = True) -> None:
        self.streams: dict[str, CapturedStream] = defaultdict(CapturedStream)
        self.ledger, self.live, self.anything = Ledger(), live, False
        intake, kept_bytes = Intake(self.ledger), 0
        for event in self._without_partial_ends(events) if live else events:
            if arrival := intake.admit_one(event):
                stream = self.streams[arrival.topic]
                stream.count(arrival, event.decode_s if isinstance(event, Received) else 0)
                if kept_bytes < _KEPT_BYTES or not stream.kept:
                    stream.kept.append(arrival)
                    kept_bytes += arrival.size_bytes

    def _without_partial_ends(self, events: Iterable[Event]) -> Iterator[Event]:
        """Leave out the frames that the start and the end of listening cut, which are no fault."""
        held: list[Event] = []
        first = True
        for event in events:
            self.anything = True
            if isinstance(event, Lost) and event.reason in ("incomplete", "shutdown"):
                yield from held
                held, first = [] if first else [event], False
            elif isinstance(event, Received):
                yield from (*held, event)
                held, first = [], False
            else:
                yield event


class CapturedStream:
    def __init__(self) -> None:
        self.kept: list[Arrival] = []
        self.decode_s = 0.0
        self._arrivals: list[tuple[float, int]] = []  # (time received, frames sent by then)
        self._last_seq = 0

    @property
    def frames(self) -> int:
        return len(self._arrivals)

    def count(self, arrival: Arrival, decode_s: float) -> None:
        step = max(1, arrival.frame.seq - self._last_seq)
        sent = self._arrivals[-1][1] + step if self._arrivals else 0
        self._arrivals.append((arrival.received_s, sent))
        self._last_seq = arrival.frame.seq
        self.decode_s += decode_s

    @property
    def rate_hz(self) -> float | None:
        """The rate of frames sent, lost ones too. The first are left out, as they often bunch."""
        (start_s, _), (end_s, sent) = self._arrivals[0], self._arrivals[-1]
        early = [each for each in self._arrivals[:-1] if each[0] <= start_s + (end_s - start_s) / 4]
        return (sent - early[-1][1]) / (end_s - early[-1][0]) if end_s > start_s else None
