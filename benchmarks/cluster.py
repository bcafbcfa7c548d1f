"""A real daemon's processor time for a frame, with and without a cluster on this machine.

The argument is the number of workers, each of which has a stream. The default is 2. Given
several cores, the daemons have the first to themselves, as they would have a machine.
"""

import itertools
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import psutil

from common import THETAMLE, Daemon, frame_of, free_endpoint, spread
from thetamle.daemon.client import Publisher, Subscriber
from thetamle.sim_source.speed_rivals import mmwave_frames

WORKERS = int(sys.argv[1]) if len(sys.argv) > 1 else 2
ROUNDS, FRAMES, IDLE_S = 5, 300, 10
CORES = sorted(os.sched_getaffinity(0))
PROFILE = Path(__file__).parents[1] / "deploy/examples/xwr1843.cfg"
MMWAVE = (
    f"frontend.mmwave_cfg={PROFILE}",
    "frontend.remove_static=true",
    "sector.centre_deg=0",
    "sector.half_width_deg=90",
    "detector.pfa=1e-5",
)
JOINT, LEARNED = "detector.method=joint", "detector.threshold=learned"


def start_dask(stack: ExitStack) -> tuple[str, list[psutil.Process]]:
    """Returns the setting for the cluster, and its workers."""
    address, processes = free_endpoint(), []
    os.sched_setaffinity(0, CORES[1:] or CORES)
    worker = f"worker {address} --host=127.0.0.1 --nthreads=1 --no-nanny"
    for command in f"scheduler --host={address}", *[worker] * WORKERS:
        arguments = [*command.split(), "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
        dask = [THETAMLE.with_name("dask"), *arguments]
        process = stack.enter_context(subprocess.Popen(dask, stderr=subprocess.DEVNULL))
        stack.callback(process.kill)
        processes.append(psutil.Process(process.pid))
    time.sleep(3 + WORKERS)
    return f"cluster.scheduler={address}", processes[1:]


@contextmanager
def fed(frames: list[np.ndarray], *settings: str) -> Iterator[tuple[Daemon, Callable[[], None]]]:
    """A daemon, and a function that sends it the next stream's next frame and awaits the report."""
    with ExitStack() as stack:
        own = "input.bind=true", "input.silence_s=inf", "detector.threads=1"
        os.sched_setaffinity(0, CORES[:1])
        daemon = stack.enter_context(Daemon("tcp://127.0.0.1:0", *own, *settings))
        os.sched_setaffinity(0, CORES[1:] or CORES)
        reader = stack.enter_context(Subscriber(daemon.output))
        front_ends = [
            stack.enter_context(Publisher(daemon.input, f"radar{number}", bind=False))
            for number in range(WORKERS)
        ]
        time.sleep(1)
        turns = itertools.cycle(itertools.product(frames, front_ends))

        def ask() -> None:
            frame, front_end = next(turns)
            front_end.send(frame)
            reader.receive(60)

        for _ in range(20 * WORKERS):
            ask()
        yield daemon, ask


def ms_a_frame(ask: Callable[[], None], *clocks_s: Callable[[], float]) -> np.ndarray:
    before_s = np.array([clock() for clock in clocks_s])
    for _ in range(FRAMES):
        ask()
    return 1e3 * ([clock() for clock in clocks_s] - before_s) / FRAMES


def with_a_page_open(daemon: Daemon, ask: Callable[[], None]) -> Callable[[], None]:
    """The page shows one stream, and asks five times a second."""
    asked_s = 0.0

    def ask_and_look() -> None:
        nonlocal asked_s
        if time.monotonic() - asked_s > 0.2:
            asked_s = time.monotonic()
            daemon.get("/console/state?stream=radar0&layer=power")
        ask()

    return ask_and_look


def compare(
    frames: list[np.ndarray], settings: list[str], cluster: str, workers: list[psutil.Process]
) -> None:
    def workers_cpu_s() -> float:
        return sum(sum(each.cpu_times()[:2]) for each in workers)

    with (
        fed(frames, *settings) as (alone, ask),
        fed(frames, *settings, cluster) as (shared, ask_it),
    ):
        rounds = [
            [*ms_a_frame(ask, alone.cpu_s), *ms_a_frame(ask_it, shared.cpu_s, workers_cpu_s)]
            for _ in range(ROUNDS)
        ]
        idle_s = -shared.cpu_s()
        time.sleep(IDLE_S)
        idle_share = (idle_s + shared.cpu_s()) / IDLE_S
        (watched_ms,) = ms_a_frame(with_a_page_open(shared, ask_it), shared.cpu_s)
    alone_ms, shared_ms, worker_ms = np.median(rounds, axis=0)
    print(
        f"  alone {alone_ms:.2f} ms; with workers {shared_ms:.2f} ms, which is "
        f"{spread([shared / alone for alone, shared, _ in rounds])} of that; "
        f"the workers {worker_ms:.2f} ms\n"
        f"  with a page open {watched_ms:.2f} ms; while idle {idle_share:.1%} of a core",
        flush=True,
    )


def main() -> None:
    samples, cells = [*mmwave_frames(8)], [frame_of(seq, cells=4096).snapshots for seq in range(8)]
    cases = {
        "128 × 128 × 8 samples, joint": (samples, [*MMWAVE, JOINT]),
        "128 × 128 × 8 samples, θ-MLE": (samples, [*MMWAVE, LEARNED]),
        "4,096 × 8 cells, joint": (cells, [JOINT]),
        "4,096 × 8 cells, θ-MLE": (cells, []),
    }
    with ExitStack() as stack:
        cluster, workers = start_dask(stack)
        for name, (frames, settings) in cases.items():
            print(f"{name}, {frames[0].nbytes:,} bytes:")
            compare(frames, settings, cluster, workers)


if __name__ == "__main__":
    main()
