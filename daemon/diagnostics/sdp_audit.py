"""A running check of the direct engine: some detections are solved again as the paper's SDP."""

import math
import queue
import random
import threading
import time
from collections import Counter
from typing import NamedTuple

import numpy as np

from thetamle.core import Skip
from thetamle.core.arrays import Complexes
from thetamle.core.engines.search import searcher_of
from thetamle.core.geometry.manifold import Manifold
from thetamle.core.processor import Processed
from thetamle.core.result import SolveCounts
from thetamle.daemon.monitoring.losses import Ledger

_TOLERANCE = 2e-6  # each engine is accurate to 1e-6
_POLL_S = 0.1


class Sample(NamedTuple):
    topic: str
    seq: int
    manifold: Manifold
    whitener: Complexes  # (1, N, N)
    cut: Complexes  # (1, N): the cell under test
    statistic: float


class Auditor:
    """Checks one detection whenever it is idle, then rests long enough to keep to `cpu_share`."""

    def __init__(self, cpu_share: float, ledger: Ledger) -> None:
        self._cpu_share, self._ledger = cpu_share, ledger
        self._samples: queue.SimpleQueue[Sample] = queue.SimpleQueue()
        self._idle = True

    @property
    def waiting(self) -> int:
        return self._samples.qsize()

    def offer(self, topic: str, processed: Processed) -> None:
        """Queue a random one of the frame's detections. This is the hot path: it never waits."""
        (snapshots, manifolds, result, _), reports = processed.views[0], processed.reports
        projection = processed.training.projection  # the direct engine does not search beams
        if not (self._idle and len(result.whiteners)) or (projection and projection.has_beams):
            return
        pick = random.randrange(len(result.whiteners))
        place = tuple(np.argwhere(result.detected)[pick])  # the sector, then the cell
        whitener, cut = result.whiteners[[pick]], snapshots[place[1:]][None].copy()
        manifold = list(manifolds.values())[place[0]]
        if not searcher_of(manifold).has_sdp:
            return
        self._idle = False
        statistic = float(result.statistic[place])
        seq = reports[place[-1] * len(reports) // len(processed.ranges)].seq
        self._samples.put(Sample(topic, seq, manifold, whitener, cut, statistic))

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            try:
                sample = self._samples.get(timeout=_POLL_S)
            except queue.Empty:
                continue
            started_s = time.thread_time()
            try:
                self._check(sample)
            except (MemoryError, ImportError) as error:  # the solver is loaded on first use
                self._ledger.no_verdict(sample.topic, repr(error))
            stop.wait((time.thread_time() - started_s) * (1 / self._cpu_share - 1))
            self._idle = True

    def _check(self, sample: Sample) -> None:
        solves: SolveCounts = Counter()
        (statistic,), _ = searcher_of(sample.manifold).maximise(
            sample.whitener, sample.cut, None, "sdp", solves
        )
        self._ledger.solves(solves)
        if math.isnan(statistic):
            self._ledger.no_verdict(sample.topic, Skip.SDP_FAILED.cause)
            return
        self._ledger.metrics.sdp_audits.inc()
        if abs(statistic - sample.statistic) > _TOLERANCE:
            detail = f"{statistic:.7f} against {sample.statistic:.7f} at seq {sample.seq}"
            self._ledger.disagreement(sample.topic, detail)
