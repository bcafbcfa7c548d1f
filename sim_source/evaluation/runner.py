"""Seeded trials, in batches that share the cores."""

import zlib
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

Outcome = TypeVar("Outcome")


@dataclass
class Runner:
    """A batch's random numbers depend only on the seed, the run's label and its first trial."""

    seed: int = 0
    threads: int = 1
    on_progress: Callable[[str, float], None] = lambda label, share_done: None
    runs_expected: int = 1
    elsewhere: Callable[..., Iterable[Any]] | None = None  # a `map` to use in place of threads
    _runs_done: int = 0

    def run(
        self,
        label: str,
        trials: int,
        batch: int,
        work: Callable[[np.random.Generator, int], Outcome],
    ) -> list[Outcome]:
        """Call `work(rng, count)` with counts of at most `batch` that add up to `trials`."""
        one = partial(_run_batch, work, [self.seed, zlib.crc32(label.encode())], trials, batch)
        firsts, outcomes = range(0, trials, batch), []
        pool = ThreadPoolExecutor(self.threads, "trials")
        try:
            for outcome in (self.elsewhere or pool.map)(one, firsts):
                outcomes.append(outcome)
                runs_done = self._runs_done + len(outcomes) / len(firsts)
                self.on_progress(label, runs_done / self.runs_expected)
        finally:
            pool.shutdown(cancel_futures=True)
        self._runs_done += 1
        return outcomes

    def announce(self, label: str) -> None:
        """Count a run that the caller is about to do in its own thread."""
        self.on_progress(label, self._runs_done / self.runs_expected)
        self._runs_done += 1


def _run_batch(
    work: Callable[[np.random.Generator, int], Outcome],
    seeds: list[int],
    trials: int,
    batch: int,
    first: int,
) -> Outcome:
    return work(np.random.default_rng([*seeds, first]), min(batch, trials - first))
