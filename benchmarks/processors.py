"""The kernels compiled for narrower vectors than this x86 processor has: speed and results."""

import multiprocessing
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack

import numpy as np

from common import SECTOR, frame_of, seconds
from thetamle.core import Detector, Result, Window
from thetamle.sim_source.scene import Interferer

ROUNDS = 100
PROCESSORS = {
    "this one": {},
    "AVX2": {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma,-avx512f"},
    "SSE2": {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": ""},
}


def scan_s(seq: int) -> float:
    return seconds(Detector(SECTOR).scan, frame_of(seq, cells=4096).snapshots, Window())


def result() -> Result:
    scenes = (), (Interferer(19, 60),)
    cube = np.stack([frame_of(cells=65_536, interferers=each).snapshots for each in scenes])
    return Detector(SECTOR).scan(cube, Window())


def main() -> None:
    with ExitStack() as stack:
        workers, results = {}, {}
        for name, settings in PROCESSORS.items():
            os.environ.update(
                settings, NUMBA_CACHE_DIR=stack.enter_context(tempfile.TemporaryDirectory())
            )
            pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
            workers[name] = stack.enter_context(pool)
            results[name] = pool.submit(result).result()
        rounds = [
            [each.submit(scan_s, seq).result() for each in workers.values()]
            for seq in range(ROUNDS)
        ]
    best_s, own = np.min(rounds, axis=0), results["this one"]
    for (name, other), time_s in zip(results.items(), best_s, strict=True):
        differences = np.abs(other.statistic - own.statistic)
        print(
            f"{name:8} {time_s / best_s[0]:.2f}x the time;",
            f"statistics differ by {differences.max():.0e},",
            f"and by {differences[own.detected].max():.0e} in the {own.detected.sum()} detections;",
            f"{np.count_nonzero(other.detected != own.detected)} decisions differ",
        )


if __name__ == "__main__":
    main()
