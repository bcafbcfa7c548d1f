"""A DCA1000's stream from a radar that this program starts, keeps running, and stops."""

import logging
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress

from thetamle.daemon.ti.control.radar import Radar
from thetamle.daemon.ti.control.steps import MOCK_CURE, CancelledError, ControlError, polls
from thetamle.daemon.ti.dca1000 import Dca1000Source
from thetamle.daemon.transport.events import Discarded, Event, Incident, Lost, Relief

_log = logging.getLogger(__name__)

_POLL_S = 0.1
_FIRST_DATA_S = 12.0  # a card takes about 10 s to say that it gets no samples
_SILENT_FRAMES = 3
_FIRST_WAIT_S, _LONGEST_WAIT_S, _STEADY_S = 1.0, 30.0, 60.0
_RELIEFS = {
    "card_fault": "the card has been reset",
    "radar_failed": "the radar accepted its profile",
    "radar_restart": "the radar runs again",
}
_NO_SAMPLES = (
    "Check the ribbon cable between them, that the profile has a software trigger, and "
    "frontend.lanes"
)
_NO_PACKETS = (
    "If the card's data LED is dark, check the ribbon cable. Otherwise input.endpoint must be "
    "where the card sends (udp://192.168.33.30:4098, unless that was changed), and pass the "
    "firewall"
)


class BackOff:
    """The wait before a restart is zero at first, and then grows until the radar runs steadily."""

    def __init__(self) -> None:
        self._next_s = 0.0

    def after(self, ran_s: float) -> float:
        wait_s = 0.0 if ran_s >= _STEADY_S else self._next_s
        self._next_s = min(max(2 * wait_s, _FIRST_WAIT_S), _LONGEST_WAIT_S)
        return wait_s


class ControlledSource:
    """A source that reads nothing until `start`. Any thread may call `start` and `stop`."""

    def __init__(self, stream: Dca1000Source, radar: Radar, topic: str, silence_s: float) -> None:
        self.endpoint = stream.endpoint
        self._stream, self._radar, self._topic = stream, radar, topic
        self._silence_s = max(silence_s, _SILENT_FRAMES * radar.script.profile.period_s)
        self._cancel, self._has_started = threading.Event(), threading.Event()
        self._talking, self._back_off = threading.Lock(), BackOff()
        self._pending: list[Event] = []
        self._open_incidents: set[str] = set()  # their reasons, since the last start
        self._started_s = self._asked_s = 0.0
        self._restart_s: float | None = None
        self._restarts = 0

    def start(self, cancel: threading.Event) -> None:
        """Start the radar, or raise ControlError. A setup that has never worked is not retried."""
        self._cancel = cancel
        for change in self._radar.script.changes:
            _log.info("%s", change)
        with suppress(CancelledError):
            self._start()
            if mismatch := self._radar.doubt:
                event = "the board is not the configured one, so angles may be wrong"
                self._pending.append(Incident("wrong_board", event, mismatch, self._topic))
            _log.info("the radar is running")
            self._has_started.set()

    def stop(self) -> None:
        self._cancel.set()
        with self._talking:
            self._radar.stop()

    def read(self, timeout_s: float) -> Iterator[Event]:
        if not self._has_started.wait(timeout_s):
            return
        if self._restart_s is None:
            yield from self._stream.read(timeout_s)
            self._supervise()
        elif time.monotonic() < self._restart_s or self._cancel.is_set():
            time.sleep(timeout_s)
        else:
            self._restart()
        while self._pending:
            yield self._pending.pop(0)

    def finish(self) -> Iterable[Event]:
        self.stop()
        events = list(self._stream.finish())
        if events and isinstance(last := events[-1], Lost):
            cause = "the radar was stopped before the card had sent the whole frame"
            events[-1] = last._replace(reason="shutdown", cause=cause)
        return [*self._pending, *events]

    def close(self) -> None:
        with self._talking:
            self._radar.close()
        self._stream.close()

    def _start(self) -> None:
        with self._talking:
            self._radar.prepare(self._cancel)
            self._clear_the_stream()
            self._radar.card.take_faults()  # discard the faults of the previous run
            self._radar.start(self._cancel)
            self._await_data()
        self._started_s, self._restart_s = time.monotonic(), None

    def _clear_the_stream(self) -> None:
        self._pending += self._stream.finish()
        stale = self._stream.start_afresh()
        if stale and self._has_started.is_set():
            self._pending.append(Discarded(stale, "stray", "they came before the radar's restart"))
        elif stale:  # they predate this run, so they do not count as a loss
            _log.info("ignored %d packet(s) from a radar that had been left running", stale)

    def _await_data(self) -> None:
        step, board = f"waiting for samples at {self.endpoint}", self._radar.board
        outcome = "the card and the board have started, but nothing came"
        for _ in polls(_FIRST_DATA_S, self._cancel):
            if self._stream.has_data(_POLL_S):
                return
            if faults := self._radar.card.take_faults():
                outcome += f", and the card says that {' and '.join(faults)}"
                raise ControlError(step, outcome + board.last_words(), _NO_SAMPLES)
        outcome += f" in {_FIRST_DATA_S:g} s{board.last_words()}"
        raise ControlError(step, outcome, MOCK_CURE if self._radar.is_mock else _NO_PACKETS)

    def _supervise(self) -> None:
        now_s = time.monotonic()
        if now_s - self._asked_s < _POLL_S or self._cancel.is_set():
            return
        self._asked_s = now_s
        for fault in self._radar.card.take_faults():
            self._report("card_fault", "the capture card reports a fault", fault)
        heard_s = self._stream.heard_s
        if now_s - heard_s > self._silence_s and not self._stream.has_data(0):
            with self._talking:
                said = self._radar.board.last_words()
            cause = f"no samples have come for {self._silence_s:g} s{said}"
            self._plan_restart("radar_restart", heard_s - self._started_s, cause)

    def _restart(self) -> None:
        try:
            self._start()
        except CancelledError:
            pass
        except ControlError as error:
            self._plan_restart("radar_failed", 0, str(error))
        else:
            cause = f"restart {self._restarts} worked"
            for reason in sorted(self._open_incidents):
                self._pending.append(Relief(reason, _RELIEFS[reason], cause, self._topic))
            self._open_incidents.clear()

    def _plan_restart(self, reason: str, ran_s: float, cause: str) -> None:
        wait_s = self._back_off.after(ran_s)
        self._restart_s, self._restarts = time.monotonic() + wait_s, self._restarts + 1
        what = "stopped" if reason == "radar_restart" else "would not start"
        when = f"in {wait_s:g} s" if wait_s else "now"
        self._report(reason, f"the radar {what}", f"{cause}. Restart {self._restarts} comes {when}")

    def _report(self, reason: str, event: str, cause: str) -> None:
        self._open_incidents.add(reason)
        self._pending.append(Incident(reason, event, cause, self._topic))
