"""The library's time per cell: against batched NumPy, the arithmetic limit, and other settings."""

import functools

import numpy as np

from common import SECTOR, frame_of, seconds
from thetamle.core import Detector, Sector, Window
from thetamle.sim_source.rivals import batched_numpy
from thetamle.sim_source.scene import Interferer

ROUNDS, NUMPY_CELLS = 25, 512
LEAST_FLOP = 8 * 9400  # a cell at N = 8, K = 32: Tyler's plain iteration, given the outer products
SIZES = (8, 32), (4, 16), (12, 48), (16, 64), (5, 21), (14, 70)
SETTINGS = {
    "the paper's setting": {},
    "two threads": {"threads": 2},
    "65,536 cells": {"cells": 65_536},
    "65,536 cells, two threads": {"cells": 65_536, "threads": 2},
    "the sector ±90°": {"sector": Sector.from_degrees(0, 90)},
    "a 60 dB interferer in the sector": {"interferers": (Interferer(19, 60),)},
    "an 80 dB interferer in the sector": {"interferers": (Interferer(19, 80),)},
}

detector_for = functools.cache(Detector)  # keeps its threads from one round to the next


def microseconds(
    seq: int, sector=SECTOR, threads=1, cells=4096, channels=8, count=32, interferers=()
) -> list[float]:
    """Per cell, of `test`, of `scan` and of NumPy."""
    detector = detector_for(sector, threads=threads)
    frame = frame_of(seq, cells=cells, channels=channels, secondary=count, interferers=interferers)
    some = frame.snapshots[:NUMPY_CELLS], frame.secondary[:NUMPY_CELLS]
    return [
        1e6 * seconds(detector.test, frame.snapshots, frame.secondary) / cells,
        1e6 * seconds(detector.scan, frame.snapshots, Window(count)) / cells,
        np.nan if interferers else 1e6 * seconds(batched_numpy, *some, sector) / NUMPY_CELLS,
    ]


def best_of(settings: list[dict]) -> np.ndarray:
    return np.min([[microseconds(seq, **each) for each in settings] for seq in range(ROUNDS)], 0)


def main() -> None:
    rows = best_of([{"channels": channels, "count": count} for channels, count in SIZES])
    for (channels, count), (test, scan, numpy) in zip(SIZES, rows, strict=True):
        print(
            f"N = {channels:2}, K = {count}: NumPy {numpy:5.1f} µs, test {test:5.2f} µs",
            f"{numpy / test:4.1f}x, scan {scan:5.2f} µs {numpy / scan:4.1f}x",
        )
    square = np.ones((1024, 1024), np.float32)
    flop_per_us = 2 * 1024**3 / min(1e6 * seconds(np.matmul, square, square) for _ in range(100))
    limit = LEAST_FLOP / flop_per_us
    print(
        f"{flop_per_us / 1e3:.0f} GFLOP/s: the limit is {limit:.2f} µs,",
        f"{limit / rows[0, 1]:.0%} of scan",
    )

    rows = best_of(list(SETTINGS.values()))
    for name, (test, scan, _) in zip(SETTINGS, rows / rows[0], strict=True):
        print(f"{name:34} test {test:4.2f}x the time, scan {scan:4.2f}x")


if __name__ == "__main__":
    main()
