"""A real daemon's peak memory and rate while a front end floods it, on Linux."""

import itertools
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from common import SECTOR, frame_of, seconds
from thetamle.core import Detector, Window
from thetamle.core.detector import compile_kernels
from thetamle.daemon.client import Publisher

CELLS, SECONDARY, FLOOD_S, FRAMES_PER_S = 4096, 32, 15, 120


@contextmanager
def daemon_on(endpoint: str, cold_cache: bool) -> Iterator[subprocess.Popen[str]]:
    ports = "output.endpoint=tcp://127.0.0.1:0", "http.listen=127.0.0.1:0"
    settings = [f"--set={each}" for each in (*ports, f"input.endpoint={endpoint}")]
    command = [Path(sys.executable).with_name("thetamle"), "run", *settings]
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | ({"NUMBA_CACHE_DIR": empty} if cold_cache else {})
        with subprocess.Popen(
            command, stderr=subprocess.PIPE, text=True, env=environment
        ) as daemon:
            try:
                next(line for line in daemon.stderr if "ready:" in line)
                yield daemon
            finally:
                daemon.kill()


def flood(secondary: int, dtype: type = np.complex64, cold_cache: bool = False) -> None:
    count = 4 if secondary == SECONDARY else 2 * SECONDARY  # enough that no window has a repeat
    frames = [frame_of(seq, cells=CELLS, secondary=secondary) for seq in range(count)]
    messages = [(frame.snapshots.astype(dtype), frame.secondary) for frame in frames]
    scan_s = min(seconds(Detector(SECTOR).scan, cuts, Window()) for cuts, _ in messages * 5)

    started = time.monotonic()
    with (
        Publisher("tcp://127.0.0.1:0", queue_frames=8) as front_end,
        daemon_on(front_end.endpoint, cold_cache) as daemon,
    ):
        ready = time.monotonic()
        for sent, message in zip(range(FLOOD_S * FRAMES_PER_S), itertools.cycle(messages)):
            time.sleep(max(0, ready + sent / FRAMES_PER_S - time.monotonic()))
            front_end.send(*message)
        elapsed_s, status = time.monotonic() - ready, Path(f"/proc/{daemon.pid}/status").read_text()
        daemon.terminate()
        processed, dropped = re.search(
            r"(\d+) processed, (\d+) dropped", daemon.stderr.read()
        ).groups()

    peak_mb = int(re.search(r"VmHWM:\s+(\d+)", status)[1]) * 1024 / 1e6
    rate = int(processed) / elapsed_s
    print(
        f"k = {secondary:2} {dtype.__name__:10} {'cold' if cold_cache else 'warm'} cache:",
        f"ready in {ready - started:4.1f} s, peak {peak_mb:3.0f} MB, {rate * CELLS:6.0f} cells/s",
        f"({rate * scan_s:.2f}x one thread's scan), {dropped} frames dropped",
    )


if __name__ == "__main__":
    compile_kernels()
    flood(0)
    flood(1)
    flood(SECONDARY)
    flood(SECONDARY, cold_cache=True)
    flood(SECONDARY, np.complex128)
    flood(SECONDARY, np.complex128, cold_cache=True)
