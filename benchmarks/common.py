"""What the benchmarks share."""

import math
import os
import re
import socket
import statistics
import subprocess
import sys
import threading
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

from thetamle.core import Sector
from thetamle.core.messages import Frame
from thetamle.daemon.cli.bench.trials import Trials
from thetamle.daemon.client import Publisher, Subscriber
from thetamle.sim_source.scene import Scene
from thetamle.sim_source.simulator import simulate

SECTOR = Sector(math.pi / 3, math.pi / 6)
THETAMLE = Path(sys.executable).with_name("thetamle")


def frame_of(seq: int = 0, **scene: Any) -> Frame:
    """The paper's clutter, without noise, and whatever `scene` changes."""
    return simulate(Scene(SECTOR, noise_db=-math.inf, **scene), seed=0, seq=seq)[0]


def seconds(work: Callable[..., object], *arguments: object) -> float:
    started = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - started


def free_endpoint() -> str:
    with socket.create_server(("127.0.0.1", 0)) as free:
        return f"tcp://127.0.0.1:{free.getsockname()[1]}"


def spread(ratios: list[float]) -> str:
    """The median of interleaved rounds, and their quartiles."""
    low, median, high = statistics.quantiles(ratios)
    return f"{median:.2f} ({low:.2f} to {high:.2f})"


def megabytes(pid: int, field: str = "VmRSS") -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(re.search(rf"{field}:\s+(\d+)", status)[1]) * 1024 / 1e6


class Daemon:
    """`thetamle run`, ready, with its output and its metrics on free ports. Linux only."""

    def __init__(
        self, endpoint: str, *settings: str, config: Path | None = None, **options: Any
    ) -> None:
        ports = "output.endpoint=tcp://127.0.0.1:0", "http.listen=127.0.0.1:0"
        overrides = [f"--set={each}" for each in (*ports, f"input.endpoint={endpoint}", *settings)]
        command = [THETAMLE, "run", *overrides, *(["--config", config] if config else [])]
        self.process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **options)
        ready = next(line for line in self.process.stderr if "ready:" in line)
        addresses = re.search(r"from (\S+), .* to (\S+), .* (\S+)/metrics", ready)
        self.input, self.output, self.url = addresses.groups()
        threading.Thread(target=self.process.stderr.read, daemon=True).start()

    def metric(self, name: str) -> float:
        """Summed over its labels."""
        text = self.get("/metrics")
        return sum(map(float, re.findall(rf"^thetamle_{name}(?:{{.*}})? (.+)", text, re.MULTILINE)))

    def cpu_s(self) -> float:
        """Of all its threads."""
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def get(self, path: str) -> str:
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        return direct.open(self.url + path).read().decode()

    def megabytes(self, field: str = "VmRSS") -> float:
        return megabytes(self.process.pid, field)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.wait()


@contextmanager
def on_trial(
    frames: list[Frame], *settings: str, **options: Any
) -> Iterator[tuple[Daemon, Trials]]:
    """A daemon whose windows are full of these frames."""
    with (
        Publisher("tcp://127.0.0.1:0") as front_end,
        Daemon(front_end.endpoint, *settings, **options) as daemon,
        Subscriber(daemon.output) as reader,
    ):
        trials = Trials(frames, front_end, reader)
        trials.warm_up(len(frames))
        yield daemon, trials
