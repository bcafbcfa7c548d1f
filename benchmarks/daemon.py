"""A real daemon's peak memory and rate while a front end floods it, on Linux."""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import SECTOR, frame_of, seconds
from thetamle.core import Detector, Window
from thetamle.daemon.client import Publisher

CELLS, SECONDARY, FLOOD_S, FRAMES_PER_S = 4096, 32, 20, 150


def flood(secondary: int, cold_cache: bool) -> None:
    frame = frame_of(cells=CELLS, secondary=secondary)
    library_s = min(seconds(Detector(SECTOR).scan, frame.snapshots, Window()) for _ in range(20))
    with (
        Publisher("tcp://127.0.0.1:0", queue_frames=8) as front_end,
        tempfile.TemporaryDirectory() as empty,
    ):
        ports = "output.endpoint=tcp://127.0.0.1:0", "http.listen=127.0.0.1:0"
        settings = (*ports, f"input.endpoint={front_end.endpoint}", "detector.threads=1")
        command = [
            Path(sys.executable).with_name("thetamle"),
            "run",
            *(f"--set={s}" for s in settings),
        ]
        environment = os.environ | ({"NUMBA_CACHE_DIR": empty} if cold_cache else {})
        started = time.monotonic()
        with subprocess.Popen(
            command, stderr=subprocess.PIPE, text=True, env=environment
        ) as daemon:
            try:
                next(line for line in daemon.stderr if "ready:" in line)
                ready = time.monotonic()
                for sent in range(1, FLOOD_S * FRAMES_PER_S):
                    front_end.send(frame.snapshots, frame.secondary)
                    time.sleep(max(0, ready + sent / FRAMES_PER_S - time.monotonic()))
                elapsed_s = time.monotonic() - ready
                peak_kib = re.search(
                    r"VmHWM:\s+(\d+)", Path(f"/proc/{daemon.pid}/status").read_text()
                )
            finally:
                daemon.terminate()
            totals = re.search(r"(\d+) processed, (\d+) dropped", daemon.stderr.read())
    rate = int(totals[1]) / elapsed_s
    print(
        f"k = {secondary:2}, {'cold' if cold_cache else 'warm'} cache: ready in {ready - started:4.1f} s, "
        f"peak {int(peak_kib[1]) * 1024 / 1e6:3.0f} MB, {rate * CELLS:7.0f} cells/s "
        f"({rate * library_s:.0%} of scan), {totals[2]} frames dropped"
    )


if __name__ == "__main__":
    for secondary, cold_cache in ((0, False), (1, False), (SECONDARY, False), (SECONDARY, True)):
        flood(secondary, cold_cache)
