"""The decisions that θ-MLE's shortcut changes.

python benchmarks/sieve.py [MILLIONS OF CELLS [SETUP]...]
"""

import itertools
import logging
import sys
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.shortcut import BACKGROUNDS, SETUPS, compare

FRAMES, CELLS = 100, 4096
SLOW_SETUPS = {"a planar board": 16}  # and their frames, since every cell is searched in full


def trial(seed: int, setup: str, background: str) -> tuple[str, Counter]:
    logging.disable()
    return setup, compare(setup, background, SLOW_SETUPS.get(setup, FRAMES), seed, CELLS)


def main(millions: str = "5", *setups: str) -> None:
    cases, totals = list(itertools.product(setups or SETUPS, BACKGROUNDS)), defaultdict(Counter)
    seeds = itertools.count()
    with ProcessPoolExecutor() as pool:
        while totals["all"]["cells"] < 1e6 * float(millions):
            for setup, counts in pool.map(trial, seeds, *zip(*cases, strict=True)):
                totals[setup].update(counts)
                totals["all"].update(counts)
            for setup, counts in totals.items():
                print(
                    f"{setup:17}",
                    ", ".join(f"{n:,} {key}" for key, n in counts.items()),
                    flush=True,
                )


if __name__ == "__main__":
    main(*sys.argv[1:])
