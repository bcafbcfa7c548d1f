"""The watchers that observe each frame's result, and the queue that runs them off the hot path."""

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
    """The watchers that all streams share, so that a fault in the settings is named only once."""

    def __init__(self, config: Config, ledger: Ledger) -> None:
        self._config, self._ledger = config, ledger
        self._blindness = BlindnessWatch(ledger)
        self.correlation = CorrelationWatch(ledger)
        self.array_fit = FitWatch(config, ledger)
        self.missed_echoes = MissedEchoes(ledger)

    def observer_of(self, topic: str) -> Observer:
        """The observer for a new stream. It runs the shared watchers, and two of its own."""
        samples = SampleWatch(self._config, self._ledger, topic)
        lasting_echoes = LastingEchoWatch(self._ledger, topic)

        def observe(processed: Processed) -> None:
            samples.observe(processed.transformed)
            self._blindness.observe(topic, processed)
            self.correlation.observe(topic, processed)
            if processed.training.given:  # such frames have no map in which to look for echoes
                return
            self.array_fit.observe(topic, processed)
            if processed.result.uses_power:
                lasting_echoes.observe(processed)
            else:
                self.missed_echoes.observe(topic, processed)

        return observe


class WatchQueue:
    """Passes results to the watchers' thread. If it is full, the result is skipped and counted.

    The thread takes them in bursts, since waking it for each small frame slows the detect thread.
    """

    def __init__(self, ledger: Ledger) -> None:
        self._skipped = ledger.metrics.diagnostics_skipped
        self._waiting: deque[tuple[Observer, Processed]] = deque()
        self._changed = threading.Condition()
        self._done = 0

    def offer(self, observe: Observer, processed: Processed) -> None:
        """The detect thread calls this, and it never waits."""
        frame = processed.transformed.repaired
        secondary_bytes = 0 if frame.secondary is None else frame.secondary.nbytes
        size_bytes = frame.snapshots.nbytes + secondary_bytes
        capacity = min(_MOST_WAITING_FRAMES, 1 + _MOST_WAITING_BYTES // size_bytes)
        with self._changed:
            if len(self._waiting) >= capacity:
                self._skipped.inc(len(processed.tables))
                return
            self._waiting.append((observe, processed))
            if 2 * len(self._waiting) >= capacity:
                self._changed.notify_all()

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            with self._changed:
                self._changed.wait_for(lambda: len(self._waiting), _POLL_S)
            self.drain()

    def drain(self) -> None:
        """Observe the frames that are waiting. Call it from one thread at a time."""
        for _ in range(len(self._waiting)):
            observe, processed = self._waiting[0]
            try:
                observe(processed)
            except MemoryError:
                self._skipped.inc(len(processed.tables))
            with self._changed:
                self._waiting.popleft()
                self._done += 1
                self._changed.notify_all()

    def catch_up(self) -> None:
        """Wait briefly for the queued frames, so that a metrics scrape covers all answered ones."""
        with self._changed:
            due = self._done + len(self._waiting)
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._done >= due, _SCRAPE_PATIENCE_S)
