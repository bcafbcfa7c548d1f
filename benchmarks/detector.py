"""The library's time per cell in several settings, each against the first."""

import functools

from common import SECTOR, frame_of, seconds
from thetamle.core import Detector, Sector, Window
from thetamle.sim_source.scene import Interferer

ROUNDS = 15
SETTINGS = {
    "N = 8, K = 32": {},
    "two threads": {"threads": 2},
    "65,536 cells": {"cells": 65_536},
    "65,536 cells, two threads": {"cells": 65_536, "threads": 2},
    "the sector ±90°": {"sector": Sector.from_degrees(0, 90)},
    "a 60 dB interferer in the sector": {"interferers": (Interferer(19, 60),)},
    "an 80 dB interferer in the sector": {"interferers": (Interferer(19, 80),)},
    "N = 4, K = 16": {"channels": 4},
    "N = 16, K = 64": {"channels": 16},
}


detector_for = functools.cache(Detector)  # keeps its threads from one round to the next


def microseconds(
    seq: int,
    sector: Sector = SECTOR,
    threads: int = 1,
    cells: int = 4096,
    channels: int = 8,
    interferers: tuple[Interferer, ...] = (),
) -> tuple[float, float]:
    """Per cell, of `test` and of `scan`."""
    count, detector = 4 * channels, detector_for(sector, threads=threads)
    frame = frame_of(seq, cells=cells, channels=channels, secondary=count, interferers=interferers)
    test_s = seconds(detector.test, frame.snapshots, frame.secondary)
    scan_s = seconds(detector.scan, frame.snapshots, Window(count))
    return 1e6 * test_s / cells, 1e6 * scan_s / cells


def main() -> None:
    rounds = [[microseconds(seq, **each) for each in SETTINGS.values()] for seq in range(ROUNDS)]
    best = [
        [min(times) for times in zip(*setting, strict=True)]
        for setting in zip(*rounds, strict=True)
    ]
    for name, (test, scan) in zip(SETTINGS, best, strict=True):
        print(f"{name:34} test {test:5.2f} µs {test / best[0][0]:4.1f}x", end="   ")
        print(f"scan {scan:5.2f} µs {scan / best[0][1]:4.1f}x")


if __name__ == "__main__":
    main()
