"""What came while listening. Nothing is processed yet, lest slowness cause the losses reported."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from thetamle.daemon.inputs.intake import Intake
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.transport.backlog import Arrival
from thetamle.daemon.transport.events import Event, Lost, Received

_KEPT_BYTES = 2**27


class CapturedStream:
    def __init__(self) -> None:
        self.kept: list[Arrival] = []
        self.decode_s = 0.0
        self._marks: list[tuple[float, int]] = []  # each frame's time, and the frames sent by then
        self._last_seq = 0

    @property
    def frames(self) -> int:
        return len(self._marks)

    def count(self, arrival: Arrival, decode_s: float) -> None:
        sent = self._marks[-1][1] + max(1, arrival.frame.seq - self._last_seq) if self._marks else 0
        self._marks.append((arrival.received_s, sent))
        self._last_seq = arrival.frame.seq
        self.decode_s += decode_s

    @property
    def rate_hz(self) -> float | None:
        """Of frames sent, lost ones too. It leaves out the first, which often come in a burst."""
        (start_s, _), (end_s, sent) = self._marks[0], self._marks[-1]
        early = [mark for mark in self._marks[:-1] if mark[0] <= start_s + (end_s - start_s) / 4]
        return (sent - early[-1][1]) / (end_s - early[-1][0]) if end_s > start_s else None


class Capture:
    def __init__(self, events: Iterable[Event], live: bool = True) -> None:
        self.streams: dict[str, CapturedStream] = defaultdict(CapturedStream)
        self.ledger, self.live, self.anything = Ledger(), live, False
        intake, kept_bytes = Intake(self.ledger), 0
        for event in self._without_cut_ends(events) if live else events:
            if arrival := intake.admit_one(event):
                stream = self.streams[arrival.topic]
                stream.count(arrival, event.decode_s if isinstance(event, Received) else 0)
                if kept_bytes < _KEPT_BYTES or not stream.kept:
                    stream.kept.append(arrival)
                    kept_bytes += arrival.size_bytes

    def _without_cut_ends(self, events: Iterable[Event]) -> Iterator[Event]:
        """Listening starts and stops inside a frame, which is no fault of the input's."""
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
