"""The detect thread's work: it runs frames through the pipeline and publishes the results."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from thetamle.core.checks import SettingError
from thetamle.core.detection.workers import ClusterError
from thetamle.core.messages import encode_report
from thetamle.core.processor import Processed
from thetamle.core.windows.history import WindowLimitError
from thetamle.daemon.console import Console
from thetamle.daemon.diagnostics.sdp_audit import Auditor
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.outputs.clouds import Clouds
from thetamle.daemon.processing.pipeline import InFlight, Pipeline
from thetamle.daemon.transport.backlog import Arrival
from thetamle.daemon.transport.sockets import Outlet


class ReportPublisher:
    def __init__(
        self,
        pipeline: Pipeline,
        output: Outlet,
        ledger: Ledger,
        console: Console,
        auditor: Auditor | None,
        clouds: Clouds | None = None,
    ) -> None:
        self._pipeline, self._output, self._ledger = pipeline, output, ledger
        self._console, self._auditor, self._clouds = console, auditor, clouds

    def answer(self, arrivals: list[Arrival]) -> None:
        """Process and publish these frames. With a cluster, the latest few stay in flight."""
        for batch in in_batches(arrivals) if len(arrivals) > 1 else [arrivals]:
            first = batch[0]
            is_shown = self._console.wants(first.topic, first.frame.first_cell)
            with self._dropping_on_failure(batch):
                self._pipeline.submit(batch, every_statistic=is_shown)
            for due in self._pipeline.due():
                self.finish(due)

    def finish(self, due: InFlight) -> None:
        payloads = []
        with self._dropping_on_failure(due.batch):
            processed, processed_s = due.finish(), time.monotonic()
            payloads = list(map(encode_report, processed.reports))
        if payloads:
            self._publish(due, processed, payloads, processed_s)

    @contextmanager
    def _dropping_on_failure(self, batch: list[Arrival]) -> Iterator[None]:
        topic = batch[0].topic
        try:
            yield
        except (SettingError, WindowLimitError) as error:
            if len(batch) > 1:  # some of its frames may succeed on their own
                for arrival in batch:
                    self.answer([arrival])
            elif isinstance(error, SettingError):
                self._ledger.drop("unsupported", topic, str(error))
            else:
                self._ledger.drop("limit", topic, f"{error} of limits.window_bytes")
        except MemoryError as error:
            detail = f" ({error})" if str(error) else ""
            for _ in batch:
                self._ledger.drop("limit", topic, f"there is not enough memory for it{detail}")
            # The stream's windows may be half updated.
            self._pipeline.start_afresh(topic, "memory", "memory ran out")
        except ClusterError as error:
            for _ in batch:
                self._ledger.drop("cluster", topic, str(error))

    def _publish(
        self, due: InFlight, processed: Processed, payloads: list[bytes], processed_s: float
    ) -> None:
        batch, topic, metrics = due.batch, due.batch[0].topic, self._ledger.metrics
        # Count before sending, so that a reader who has a report finds it in the metrics.
        metrics.frames_processed.inc(len(batch))
        self._output.send_all(topic, payloads)
        if self._clouds:
            self._clouds.add(topic, processed.reports)
        sent_s = time.monotonic()
        metrics.stage_seconds["publish"].observe(sent_s - processed_s, len(batch))
        waits, latencies = metrics.stage_seconds["queue"], metrics.frame_latency_seconds
        for arrival in batch:
            waits.observe(due.began_s - arrival.received_s)
            latencies.observe(sent_s - arrival.received_s)
        self._console.offer(topic, processed, sent_s - batch[0].received_s, batch[0].epoch)
        if self._auditor:
            self._auditor.offer(topic, processed)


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
