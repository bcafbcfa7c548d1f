"""What each threshold rule, and a second sector, cost against a threshold given as a number."""

import statistics

from common import SECTOR, frame_of, seconds
from thetamle.core import Detector, Sector, Window

ROUNDS, CELLS = 100, 4096
DETECTORS = {
    "a number": Detector(SECTOR, threshold=0.781),
    "fixed": Detector(SECTOR, threshold="fixed"),
    "cell": Detector(SECTOR, threshold="cell"),
    "learned": Detector(SECTOR, threshold="learned"),
    "cell, two sectors": Detector({"a": SECTOR, "b": Sector(-SECTOR.theta, SECTOR.beta)}),
}


def main() -> None:
    ratios: dict[str, list[tuple[float, float]]] = {name: [] for name in DETECTORS}
    for seq in range(ROUNDS):
        frame = frame_of(seq, cells=CELLS, secondary=32)
        names = list(DETECTORS)[:: 1 if seq % 2 else -1]  # so that none always has a cold cache
        times = {
            name: (
                seconds(DETECTORS[name].test, frame.snapshots, frame.secondary),
                seconds(DETECTORS[name].scan, frame.snapshots, Window()),
            )
            for name in names
        }
        for name, (test_s, scan_s) in times.items():
            ratios[name].append((test_s / times["a number"][0], scan_s / times["a number"][1]))
    for name, pairs in ratios.items():
        test, scan = map(statistics.median, zip(*pairs, strict=True))
        print(f"{name:20} test {test:4.2f}x   scan {scan:4.2f}x")


if __name__ == "__main__":
    main()
