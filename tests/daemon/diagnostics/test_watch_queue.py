"""The diagnostics never hold a frame up, and the frames that they miss are counted."""

import threading

from support import oracle
from support.processes import wait_for
from thetamle.core.messages import Frame
from thetamle.daemon.config.schema import Config
from thetamle.daemon.diagnostics.samples import SampleWatch
from thetamle.daemon.diagnostics.watchers import WatchQueue
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.processing.pipeline import Pipeline


def test_stalled_watcher_costs_no_frame_and_what_it_misses_is_counted(monkeypatch):
    going, stop, seen = threading.Event(), threading.Event(), []

    def observe(_, transformed):
        going.wait()
        seen.append(transformed.cells.seq)
        if len(seen) == 2:
            raise MemoryError

    monkeypatch.setattr(SampleWatch, "observe", observe)
    monkeypatch.setattr("thetamle.daemon.diagnostics.watchers._MOST_WAITING_FRAMES", 3)
    queue = WatchQueue(ledger := Ledger())
    pipeline = Pipeline(Config(), ledger, watch_queue=queue)
    threading.Thread(target=queue.run, args=[stop], daemon=True).start()
    try:
        assert all(pipeline.process("a", Frame(n, oracle.frame(n))).report.tested for n in range(5))
        assert (seen, ledger.metrics.total("diagnostics_skipped")) == ([], 2)
        going.set()
        wait_for(lambda: len(seen) == 3)
        queue.catch_up()
        assert (seen, ledger.metrics.total("diagnostics_skipped")) == ([0, 1, 2], 3)
    finally:
        stop.set()
