"""What a Dask cluster costs for each frame and each cell. Its processes are all on this machine."""

import pickle
import subprocess
import time
from collections import deque
from contextlib import ExitStack, closing

import numpy as np
import psutil

from common import THETAMLE, frame_of, free_endpoint, seconds
from thetamle.core.detection.jobs import Job
from thetamle.core.detection.workers import Threads
from thetamle.core.messages import Frame
from thetamle.daemon.config.operation import ClusterSettings
from thetamle.daemon.config.schema import Config, DetectorSettings
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.processing.dask_cluster import Cluster
from thetamle.daemon.processing.pipeline import Pipeline
from thetamle.daemon.transport.backlog import Arrival

CONFIG = Config(detector=DetectorSettings(threads=1))
ROUNDS, RUN = {4096: 12, 16_384: 8, 65_536: 5, 262_144: 3}, 12


class Weighing(Threads):
    """Notes the bytes for each cell of a screen's job, and of its outcome."""

    def map(self, work, job, cells, size):
        if work.func is Job.screen:
            part = job.take(cells)
            self.sizes = [len(pickle.dumps(each)) / len(cells) for each in (part, work(part))]
        return super().map(work, job, cells, size)


def start_dask(stack: ExitStack) -> tuple[str, psutil.Process]:
    """A scheduler and two workers of one thread. Returns the scheduler's address and process."""
    address, local = (
        free_endpoint(),
        "--host=127.0.0.1 --no-dashboard --dashboard-address=127.0.0.1:0",
    )
    worker = f"worker {address} --nthreads=1 --no-nanny"
    for command in worker, worker, f"scheduler --port={address.rpartition(':')[2]}":
        arguments = [THETAMLE.with_name("dask"), *command.split(), *local.split()]
        process = stack.enter_context(subprocess.Popen(arguments, stderr=subprocess.DEVNULL))
        stack.callback(process.kill)
    time.sleep(5)
    return address, psutil.Process(process.pid)


def in_flight(pipeline: Pipeline, frame: Frame) -> None:
    deque(pipeline.run([Arrival("a", frame, 0, 0, 0.0)] * RUN), maxlen=0)


def compare(cluster: Cluster, scheduler: psutil.Process, frame: Frame, rounds: int) -> str:
    alone, shared = Pipeline(CONFIG, Ledger()), Pipeline(CONFIG, Ledger(), cluster)
    for _ in range(3):  # after which the shortcut is taken
        alone.process("a", frame), shared.process("a", frame)
    times_s, scheduler_s = [], -sum(scheduler.cpu_times()[:2])
    for _ in range(rounds):
        alone_s, single_s = (seconds(each.process, "a", frame) for each in (alone, shared))
        own_s, shared_s = time.process_time(), seconds(in_flight, shared, frame) / RUN
        times_s.append([alone_s, single_s, shared_s, (time.process_time() - own_s) / RUN])
    scheduler_ms = 1e3 * (scheduler_s + sum(scheduler.cpu_times()[:2])) / rounds / (1 + RUN)
    alone_ms, single_ms, shared_ms, own_ms = 1e3 * np.median(times_s, axis=0)
    return (
        f"one thread {alone_ms:5.1f} ms, two workers {single_ms:5.1f} ms, "
        f"or {shared_ms:5.1f} ms with frames in flight, "
        f"{shared_ms / alone_ms:.2f}x; processor time of the daemon {own_ms:5.1f} ms, "
        f"of the scheduler {scheduler_ms:5.1f} ms"
    )


def main() -> None:
    with ExitStack() as stack:
        address, scheduler = start_dask(stack)
        cluster = stack.enter_context(closing(Cluster(ClusterSettings(address, 120))))
        for cells, rounds in ROUNDS.items():
            print(f"{cells:6} cells:", compare(cluster, scheduler, frame_of(cells=cells), rounds))
    for secondary in 0, 32:
        weighing = Weighing(1)
        Pipeline(CONFIG, Ledger(), weighing).process(
            "a", frame_of(cells=16_384, secondary=secondary)
        )
        print(f"k = {secondary}:", "{:.0f} bytes a cell out, {:.0f} back".format(*weighing.sizes))


if __name__ == "__main__":
    main()
