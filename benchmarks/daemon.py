"""A real daemon over TCP against the library, in interleaved rounds. Linux only.

python benchmarks/daemon.py [throughput | latency | small_messages | console | ros | start]...

`ros` needs the extra `ros`, `make ros-peer`, iproute2, and the right to make a network namespace.
"""

import json
import os
import select
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from common import SECTOR, THETAMLE, Daemon, frame_of, on_trial, seconds, spread
from thetamle.core import Detector, Window
from thetamle.core.messages import Frame, encode_frame
from thetamle.core.warm_up import compile_kernels
from thetamle.daemon.cli.bench.trials import Trials
from thetamle.daemon.client import Subscriber
from thetamle.daemon.transport.sockets import Outlet
from thetamle.sim_source.speed_rivals import batched_numpy, mmwave_frames

CELLS, ROUNDS, ROUND_S = 4096, 15, 0.5
# An output's cost is smaller than one round's noise, so it takes many short ones.
PAIRS, PAIR_S = int(os.environ.get("PAIRS", 150)), 0.2
ROOT = Path(__file__).parents[1]
JOINT = (
    "frontend.kind=fmcw",
    "frontend.tx_slots=2",
    "sector.centre_deg=0",
    "sector.half_width_deg=60",
    "detector.method=joint",
    "detector.pfa=1e-5",
)


def scans_s(frames: list[Frame], threads: int) -> float:
    detector = Detector(SECTOR, threads=threads)
    return statistics.mean(seconds(detector.scan, each.snapshots, Window()) for each in frames)


def throughput() -> None:
    for secondary, threads in (0, 1), (0, 2), (1, 1), (32, 1):
        count = 6 if secondary == 32 else 40
        frames = [frame_of(seq, cells=CELLS, secondary=secondary) for seq in range(count)]
        with on_trial(frames, f"detector.threads={threads}") as (daemon, trials):
            rounds = [
                (trials.flat_out_hz(ROUND_S), scans_s(frames, threads)) for _ in range(ROUNDS)
            ]
            print(
                f"k = {secondary}, {threads} thread(s):",
                f"{CELLS * statistics.median(rate for rate, _ in rounds):,.0f} cells/s,",
                f"{spread([rate * scan_s for rate, scan_s in rounds])} of scan on as many,",
                f"peak {daemon.megabytes('VmHWM'):.0f} MB",
            )


def latency() -> None:
    """The compute time is that of `scan` on as many threads."""
    frames = [frame_of(seq, cells=CELLS) for seq in range(40)]
    for threads in 1, 2:
        with on_trial(frames, f"detector.threads={threads}") as (_, trials):
            half_hz, latencies_s, computes_s = trials.flat_out_hz(3) / 2, [], []
            for _ in range(ROUNDS):
                latencies_s.extend(trials.paced(half_hz, 2).latencies_s)
                computes_s.append(scans_s(frames, threads))
        median_ms, most_ms = 1e3 * np.percentile(latencies_s, [50, 99])
        compute_ms = 1e3 * statistics.mean(computes_s)
        print(
            f"{threads} thread(s), {half_hz:.0f} frames/s: compute {compute_ms:.1f} ms, median",
            f"{median_ms:.1f} ms, p99 {most_ms:.1f} ms of {len(latencies_s)}:",
            f"{most_ms / (2 * compute_ms + 2):.2f} of twice the compute time plus 2 ms",
        )


def small_messages() -> None:
    """One cell and one new snapshot in each message, sent as fast as they can be."""
    cells, sweeps, windows = 512, 16, frame_of(cells=512, secondary=32)
    frames = [frame_of(seq, cells=cells, secondary=1) for seq in range(3 * sweeps)]
    with (
        Outlet("tcp://127.0.0.1:0", bind=True, queue_messages=0) as front_end,
        Daemon(front_end.endpoint) as daemon,
        Subscriber(daemon.output) as reader,
    ):
        front_end.wait_for_subscriber()
        rounds = []
        for turn in range(3 + ROUNDS):
            payloads = [
                encode_frame(Frame(seq, frame.snapshots[[cell]], frame.secondary[[cell]], cell))
                for seq, (frame, cell) in enumerate(
                    ((each, cell) for each in frames[turn % 3 :: 3] for cell in range(cells)),
                    turn * sweeps * cells,
                )
            ]
            cpu_s, started_s = daemon.cpu_s(), time.monotonic()
            front_end.send_all("radar", payloads)
            while reader.receive(10)[1].seq < (turn + 1) * len(payloads) - 1:
                pass
            times_s = daemon.cpu_s() - cpu_s, time.monotonic() - started_s
            numpy_s = seconds(batched_numpy, windows.snapshots, windows.secondary, SECTOR) / cells
            rounds.append([*np.divide(times_s, len(payloads)), numpy_s])
        lost = daemon.metric("frames_dropped_total") + daemon.metric("frames_missing_total")
        lost += reader.lost
    cpu_s, wall_s, numpy_s = np.transpose(rounds[3:])
    print(
        f"one cell a message: {1 / np.median(wall_s):,.0f} a second, {lost:.0f} lost;",
        f"{1e6 * np.median(cpu_s):.1f} µs of processor each, {spread(cpu_s / numpy_s)} of NumPy's",
    )


def streams() -> Iterator[tuple[str, list[Frame], tuple[str, ...]]]:
    scale = "frontend.range_step_m=0.05"
    yield "the simulator's frames", [frame_of(seq) for seq in range(40)], (scale,)
    yield "joint mmWave", [Frame(*each) for each in enumerate(mmwave_frames(8))], (*JOINT, scale)


def console() -> None:
    """The daemon's side of one open page: its questions, at its pace."""

    @contextmanager
    def page_open(daemon: Daemon) -> Iterator[None]:
        def poll() -> None:
            number, pace_s = 0, 0.0
            while not closed.wait(pace_s):
                state = json.loads(daemon.get(f"/console/state?layer=power&number={number}"))
                view, pace_s = state["view"], state["pace_s"]
                number = view["ticks"][-1]["number"] if view and view["ticks"] else number

        closed, page = threading.Event(), threading.Thread(target=poll)
        page.start()
        yield
        closed.set()
        page.join()

    for name, frames, settings in streams():
        with on_trial(frames, *settings) as one, on_trial(frames, *settings) as other:
            rates_hz = []
            # Two processes differ by more than the cost, so each has its turn.
            for (watched, trials), (_, others) in (one, other), (other, one):
                with page_open(watched):
                    rates_hz.append(in_turns(trials, others))
                time.sleep(2.5)  # a daemon serves a page for a while after its last question
        report(f"with a page open, {name}", *rates_hz)


def ros() -> None:
    """With an rclpy node that takes every cloud, on the same cores, and with no node."""
    if not os.environ.get("THETAMLE_ISOLATED"):
        inside = (
            "PATH=$PATH:/usr/sbin && ip link set lo up && mount -t tmpfs tmpfs /dev/shm"
            ' && THETAMLE_ISOLATED=1 exec "$@"'
        )
        isolated = "unshare", "--map-root-user", "--net", "--mount", "sh", "-c", inside, "sh"
        subprocess.run([*isolated, sys.executable, __file__, "ros"], check=True)
        return
    for name, frames, settings in streams():
        with (
            on_trial(frames, *settings, "ros.enabled=true", "ros.topic=/one") as (_, one),
            on_trial(frames, *settings, "ros.enabled=true", "ros.topic=/other") as (_, other),
            on_trial(frames, *settings) as (_, plain),
        ):
            report(f"ROS with no reader, {name}", in_turns(one, plain), in_turns(other, plain))
            rates_hz = []
            for topic, trials, others in ("/one", one, other), ("/other", other, one):
                with ros_node(topic, trials):
                    rates_hz.append(in_turns(trials, others))
        report(f"a ROS reader against none, {name}", *rates_hz)


@contextmanager
def ros_node(topic: str, trials: Trials) -> Iterator[None]:
    node = ROOT / ".venv/ros-peer/bin/python", "-P", ROOT / "tests/support/ros_subscriber.py"
    with subprocess.Popen([*node, "RELIABLE", "--first", topic], stdout=subprocess.PIPE) as process:
        try:
            while not select.select([process.stdout], [], [], 0)[0]:
                trials.flat_out_hz(PAIR_S)
            if not process.stdout.readline():
                raise SystemExit("the ROS node has ended")
            yield
        finally:
            process.kill()


def in_turns(trials: Trials, others: Trials) -> list[tuple[float, float]]:
    return [(trials.flat_out_hz(PAIR_S), others.flat_out_hz(PAIR_S)) for _ in range(PAIRS)]


def report(what: str, *halves: list[tuple[float, float]]) -> None:
    ratios = np.array([[with_it / without for with_it, without in each] for each in halves])
    without_hz = np.median(np.array(halves)[..., 1])
    print(f"{what}: {spread([*np.sqrt(ratios.prod(axis=0))])} of {without_hz:.0f} frames a second")


def start() -> None:
    """How long each command takes, with no kernel in the cache and then with them."""
    joint = "detect frame.npy --set detector.method=joint"
    for command in "demo --frames=1", joint, "demo --mmwave --frames=1":
        with tempfile.TemporaryDirectory() as folder:
            np.save(Path(folder, "frame.npy"), frame_of(cells=CELLS).snapshots)
            options = {"cwd": folder, "env": os.environ | {"NUMBA_CACHE_DIR": folder}}
            run = partial(subprocess.run, capture_output=True, check=True, **options)
            first_s, next_s = (seconds(run, [THETAMLE, *command.split()]) for _ in range(2))
            print(f"{command}: {first_s:.1f} s at first, and then {next_s:.1f} s")


if __name__ == "__main__":
    compile_kernels()
    for part in throughput, latency, small_messages, console, ros, start:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
