"""Turns a live stream's frames into encoded reports, in the daemon or on a cluster's worker."""

import time
from collections.abc import Callable
from threading import Event
from typing import NamedTuple

from thetamle.core.messages import Report, decode_report, encode_report
from thetamle.core.processor import Processed
from thetamle.daemon.config.schema import Config
from thetamle.daemon.diagnostics.sdp_audit import Auditor
from thetamle.daemon.diagnostics.watchers import WatchQueue
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.processing.pipeline import Pipeline
from thetamle.daemon.transport.backlog import Arrival


class Question(NamedTuple):
    batch: list[Arrival]  # one frame, or small ones of one stream
    every_statistic: bool = False
    needs_cells: bool = False  # whether a worker must send back more than the reports


class Answer(NamedTuple):
    payloads: list[bytes]  # each frame's encoded report
    encoding_s: float
    processed: Processed | None
    for_printing: list[Report] | None = None  # decoding would turn whole Doppler bins into floats

    @property
    def reports(self) -> list[Report]:
        if self.processed:
            return self.processed.reports
        return self.for_printing or [*map(decode_report, self.payloads)]


class Answerer:
    """A pipeline with its diagnostics. Each of the `chores` needs a thread, and runs until told."""

    def __init__(self, config: Config, ledger: Ledger, threads: int = 0) -> None:
        self.watch_queue = WatchQueue(ledger)
        self.pipeline = Pipeline(config, ledger, self.watch_queue, threads)
        self.chores: dict[str, Callable[[Event], None]] = {"watch": self.watch_queue.run}
        share = config.detector.audit_cpu_share if config.detector.engine == "direct" else 0
        self._auditor = Auditor(share, ledger) if share else None
        if self._auditor:
            self.chores["audit"] = self._auditor.run

    def answer(self, question: Question) -> Answer:
        first, frames = question.batch[0], [each.frame for each in question.batch]
        processed = self.pipeline.process(
            first.topic, *frames, epoch=first.epoch, every_statistic=question.every_statistic
        )
        processed_s = time.monotonic()
        payloads = [*map(encode_report, processed.reports)]
        encoding_s = time.monotonic() - processed_s
        if self._auditor:
            self._auditor.offer(first.topic, processed)
        return Answer(payloads, encoding_s, processed)
