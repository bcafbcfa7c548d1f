"""The watchers that observe each frame's result, and the queue that keeps them off its path."""

import threading
from collections import deque
from collections.abc import Callable

from thetamle.core.processor import Processed
from thetamle.daemon.config.schema import Config
from thetamle.daemon.diagnostics.array_fit import FitWatch
from thetamle.daemon.diagnostics.missed_echoes import LastingEchoWatch, MissedEchoes
from thetamle.daemon.diagnostics.samples import SampleWatch
from thetamle.daemon.diagnostics.sensitivity import BlindnessWatch, CorrelationWatch
from thetamle.daemon.monitoring.losses import Ledger

Observer = Callable[[Processed], None]

_MOST_WAITING_FRAMES = 256
_MOST_WAITING_BYTES = 2**24  # of samples; a frame's cells and results are a few times as large
_POLL_S, _SCRAPE_PATIENCE_S = 0.1, 1.0


class Watchers:
    """Those that all streams share, so that a fault of the settings is named only once."""

    def __init__(self, config: Config, ledger: Ledger) -> None:
        self._config, self._ledger = config, ledger
        self._blindness = BlindnessWatch(ledger)
        self.correlation = CorrelationWatch(ledger)
        self.array_fit = FitWatch(config, ledger)
        self.missed_echoes = MissedEchoes(ledger)

    def observer_of(self, topic: str) -> Observer:
        """For a new stream, which also gets watchers of its own."""
        samples = SampleWatch(self._config, self._ledger, topic)
        lasting_echoes = LastingEchoWatch(self._ledger, topic)

        def observe(processed: Processed) -> None:
            samples.observe(processed.transformed)
            self._blindness.observe(topic, processed)
            self.correlation.observe(topic, processed)
            if processed.training.given:  # such messages hold no map to look for echoes in
                return
            self.array_fit.observe(topic, processed)
            if processed.result.uses_power:
                lasting_echoes.observe(processed)
            else:
                self.missed_echoes.observe(topic, processed)

        return observe


class WatchQueue:
    """Passes results to a thread of their own. One that finds it full is skipped and counted."""

    def __init__(self, ledger: Ledger) -> None:
        self._skipped = ledger.metrics.diagnostics_skipped
        self._waiting: deque[tuple[Observer, Processed]] = deque()
        self._changed = threading.Condition()
        self._done = 0

    def offer(self, observe: Observer, processed: Processed) -> None:
        """The detect thread calls this, and it never waits."""
        frame = processed.transformed.repaired
        size_bytes = frame.snapshots.nbytes + (
            0 if frame.secondary is None else frame.secondary.nbytes
        )
        room = min(_MOST_WAITING_FRAMES, 1 + _MOST_WAITING_BYTES // size_bytes)
        with self._changed:
            if len(self._waiting) >= room:
                self._skipped.inc(len(processed.tables))
                return
            self._waiting.append((observe, processed))
            self._changed.notify_all()

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            with self._changed:
                has_work = self._changed.wait_for(lambda: len(self._waiting), _POLL_S)
            if has_work:
                self._observe_oldest()

    def catch_up(self) -> None:
        """Wait briefly for the frames so far, so that a scrape counts each that was answered."""
        with self._changed:
            due = self._done + len(self._waiting)
            self._changed.wait_for(lambda: self._done >= due, _SCRAPE_PATIENCE_S)

    def _observe_oldest(self) -> None:
        observe, processed = self._waiting[0]
        try:
            observe(processed)
        except MemoryError:
            self._skipped.inc(len(processed.tables))
        with self._changed:
            self._waiting.popleft()
            self._done += 1
            self._changed.notify_all()
