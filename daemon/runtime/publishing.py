"""Has frames answered, publishes the reports, and counts the frames that have no answer."""

import threading
import time
from collections.abc import Callable, Iterable

from thetamle.core.checks import SettingError
from thetamle.core.windows.history import WindowLimitError
from thetamle.daemon.console import Console
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.outputs.clouds import Clouds
from thetamle.daemon.processing.answering import Answer, Question
from thetamle.daemon.processing.cluster import ClusterError
from thetamle.daemon.transport.backlog import Arrival
from thetamle.daemon.transport.sockets import Outlet

Ask = Callable[[Question], Answer]


class ReportPublisher:
    """Several threads may use it, if each has streams of its own."""

    def __init__(
        self, output: Outlet, ledger: Ledger, console: Console, clouds: Clouds | None
    ) -> None:
        self._output, self._ledger, self._console, self._clouds = output, ledger, console, clouds
        self._publishing = threading.Lock()

    def answer(self, arrivals: list[Arrival], ask: Ask) -> None:
        for batch in in_batches(arrivals) if len(arrivals) > 1 else [arrivals]:
            began_s = time.monotonic()
            if answer := self._answer_or_drop(batch, ask):
                with self._publishing:
                    self._publish(batch, answer, began_s)

    def tend(self) -> None:
        with self._publishing:
            self._output.tend()

    def _answer_or_drop(self, batch: list[Arrival], ask: Ask) -> Answer | None:
        topic = batch[0].topic
        is_shown = self._console.wants(topic, batch[0].frame.first_cell)
        try:
            return ask(Question(batch, is_shown, self._console.needs_cells(topic)))
        except (SettingError, WindowLimitError) as error:
            if len(batch) > 1:  # some of its frames may succeed on their own
                for arrival in batch:
                    self.answer([arrival], ask)
            elif isinstance(error, SettingError):
                self._ledger.drop("unsupported", topic, str(error))
            else:
                self._ledger.drop("limit", topic, f"{error} of limits.window_bytes")
        except MemoryError as error:
            detail = f" ({error})" if str(error) else ""
            for _ in batch:
                self._ledger.drop("limit", topic, f"there is not enough memory for it{detail}")
        except ClusterError as error:
            for _ in batch:
                self._ledger.drop("cluster", topic, str(error))
        return None

    def _publish(self, batch: list[Arrival], answer: Answer, began_s: float) -> None:
        topic, metrics, answered_s = batch[0].topic, self._ledger.metrics, time.monotonic()
        # Count before sending, so that a reader who has a report finds it in the metrics.
        metrics.frames_processed.inc(len(batch))
        self._output.send_all(topic, answer.payloads)
        if self._clouds:
            self._clouds.add(topic, answer.reports)
        sent_s = time.monotonic()
        metrics.stage_seconds["publish"].observe(
            answer.encoding_s + sent_s - answered_s, len(batch)
        )
        waits, latencies = metrics.stage_seconds["queue"], metrics.frame_latency_seconds
        for arrival in batch:
            waits.observe(began_s - arrival.received_s)
            latencies.observe(sent_s - arrival.received_s)
        if answer.processed:
            latency_s = sent_s - batch[0].received_s
            self._console.offer(topic, answer.processed, latency_s, batch[0].epoch)


def in_batches(arrivals: Iterable[Arrival]) -> list[list[Arrival]]:
    """Group the messages that can be tested together, so that they share a frame's fixed cost.

    Each topic keeps its order. A batch ends where a cell repeats, since its window must move first.
    """
    batches: list[list[Arrival]] = []
    filling: dict[str, tuple[object, set[int], list[Arrival]]] = {}
    for arrival in arrivals:
        frame = arrival.frame
        if frame.secondary is None:
            filling.pop(arrival.topic, None)
            batches.append([arrival])
            continue
        shape = frame.secondary.shape
        kind = arrival.epoch, shape, frame.secondary.itemsize
        cells = range(frame.first_cell, frame.first_cell + shape[-3])
        current = filling.get(arrival.topic)
        if current is None or current[0] != kind or not current[1].isdisjoint(cells):
            current = filling[arrival.topic] = kind, set(), []
            batches.append(current[2])
        current[1].update(cells)
        current[2].append(arrival)
    return batches
