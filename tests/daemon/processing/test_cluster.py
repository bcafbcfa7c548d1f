"""A real Dask scheduler and two worker processes, on loopback."""

import itertools
import json
import os
import signal
import sys
import threading
import time
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import pytest
from distributed import Client

from support import copy_of_the_product, oracle, scenes
from support.processes import Command, free_endpoint, get, overriding, thetamle, wait_for
from support.wire import Peer
from thetamle.core.messages import Frame, encode_report
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.config.operation import ClusterSettings
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.processing.dask_cluster import Cluster
from thetamle.daemon.processing.dask_workers import build, on_this_build
from thetamle.daemon.processing.pipeline import Pipeline

pytestmark = pytest.mark.long

DASK = Path(sys.executable).with_name("dask")
LOCAL = "--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"


class Dask(ExitStack):
    def __init__(self):
        super().__init__()
        self.address = free_endpoint()
        self.setting = f"cluster.scheduler={self.address}"

    def _start(self, *arguments, **variables):
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"} | variables
        return self.enter_context(Command(*arguments, *LOCAL, program=[DASK], env=environment))

    def start_scheduler(self):
        return self._start("scheduler", f"--port={self.address.rpartition(':')[2]}")

    def start_worker(self, **variables):
        return self._start("worker", self.address, "--nthreads=1", "--no-nanny", **variables)


@pytest.fixture(scope="module")
def dask():
    with Dask() as dask:
        dask.start_scheduler()
        dask.workers = [dask.start_worker() for _ in range(2)]
        for worker in dask.workers:
            worker.wait_for_log("Registered to")
        dask.client = dask.enter_context(Client(dask.address, set_as_default=False))
        yield dask


def tasks_done(dask):
    counts = dask.client.run(lambda dask_worker: dask_worker.state.executed_count)
    return np.array([counts[worker] for worker in sorted(counts)])


def cube(seq, bins=3, ranges=1100):
    cells = oracle.frame(seq, ranges=bins * ranges, target=512).reshape(bins, ranges, 8)
    cells[0, 700, 2] = np.nan
    return cells


def drifting(seq):
    """Some cells share estimates, and the others have their own windows."""
    rng = np.random.default_rng(seq)
    return np.vstack([scenes.background(name, rng, (24, 256, 8)) for name in ("noise", "drifting")])


def with_windows(seq):
    cuts, secondary = oracle.cells(seq, 1500)
    secondary[..., 3] = cuts[..., 3] = 0
    return cuts, secondary[:, :16]


@pytest.mark.parametrize(
    ("settings", "arrays"),
    [
        (["detector.threshold=learned"], lambda seq: [cube(seq)]),
        (["window.frames=3", "window.stride=2", "detector.pfa=0.3"], lambda seq: [cube(seq)]),
        (["sectors.a.theta_rad=1", "sectors.a.beta_rad=0.5", "detector.pfa=0.01"], with_windows),
        (["detector.method=joint", "detector.pfa=0.1"], lambda seq: [drifting(seq)]),
        (["detector.method=joint", "detector.pfa=0.1"], with_windows),
        (["detector.engine=sdp"], lambda seq: [oracle.frame(seq, ranges=70, target=9)]),
        (["detector.estimator=sample"], lambda seq: [cube(seq)]),
    ],
    ids=[
        "from the frame",
        "from three frames",
        "given, with a dead channel",
        "joint",
        "joint, given",
        "sdp",
        "sample",
    ],
)
def test_results_equal_the_single_processs_bit_for_bit(dask, cleanup, settings, arrays):
    config, before = load_config(None, [*settings, "detector.threads=1"]), tasks_done(dask)
    cluster = cleanup(closing(Cluster(ClusterSettings(dask.address, timeout_s=60))))
    alone, shared = Pipeline(config, Ledger()), Pipeline(config, Ledger(), cluster)
    for seq in range(4):
        here, there = (each.process("a", Frame(seq, *arrays(seq))) for each in (alone, shared))
        assert encode_report(here.report) == encode_report(there.report)
        assert np.array_equal(here.result.statistic, there.result.statistic, equal_nan=True)
    assert here.report.detections
    assert (tasks_done(dask) > before).all()


def test_detect_and_evaluate_take_the_setting(dask, tmp_path):
    np.save(tmp_path / "a.npy", cube(0))
    detect = "detect", tmp_path / "a.npy", "--json"
    evaluate = "evaluate", "--trials=200", "--channels=4", "--count=2000", f"--out={tmp_path}"
    for command in detect, evaluate:
        before = tasks_done(dask)
        alone, shared = thetamle(*command), thetamle(*command, f"--set={dask.setting}")
        assert (shared.returncode, shared.stdout) == (0, alone.stdout), shared.stderr
        assert (tasks_done(dask) > before).any()


def test_frames_in_flight_are_answered_in_order_and_as_without_a_cluster(
    dask, start_daemon, cleanup, tmp_path
):
    frames, learned = [cube(seq) for seq in range(12)], "detector.threshold=learned"
    peer = cleanup(Peer(start_daemon(dask.setting, learned)))
    for seq, frame in enumerate(frames):
        peer.send(frame, seq=seq)
    answers = [peer.receive()[1] for _ in frames]
    np.save(tmp_path / "a.npy", frames)
    alone, shared = (
        thetamle("detect", tmp_path / "a.npy", "--json", *overriding(learned, *more)).stdout
        for more in ([], [dask.setting])
    )
    assert alone == shared
    expected = [(each["seq"], each["detections"]) for each in map(json.loads, alone.splitlines())]
    assert [(each["seq"], each["detections"]) for each in answers] == expected


@pytest.mark.parametrize("method", ["theta-mle", "joint"])
def test_absent_scheduler_is_named(tmp_path, method):
    np.save(tmp_path / "a.npy", oracle.frame(ranges=1000))
    settings = f"--set={Dask().setting}", "--set=cluster.timeout_s=0.5"
    done = thetamle("detect", tmp_path / "a.npy", *settings, f"--set=detector.method={method}")
    assert done.returncode == 1
    assert done.stderr.startswith("error: the cluster at tcp://127.0.0.1:")


def test_work_moves_from_a_killed_worker_and_lost_frames_are_counted(start_daemon, cleanup):
    dask = cleanup(Dask())
    scheduler, workers = dask.start_scheduler(), [dask.start_worker() for _ in range(2)]
    for worker in workers:
        worker.wait_for_log("Registered to")
    daemon = start_daemon(dask.setting, "cluster.timeout_s=6", "input.silence_s=inf")
    peer, alone = cleanup(Peer(daemon)), cleanup(Peer(start_daemon()))

    def is_right(seq):
        answers = [each.ask(cube(seq), seq=seq) | {"output_seq": 0} for each in (peer, alone)]
        return answers[0] == answers[1] and answers[0]["detections"]

    assert is_right(0)
    # Stopped first, so that it is sure to hold a task when it dies.
    workers[0].process.send_signal(signal.SIGSTOP)
    threading.Timer(1, workers[0].process.kill).start()
    assert all(map(is_right, range(1, 4)))
    assert daemon.metric("frames_dropped_total") == 0

    for seq, victim in enumerate((workers[1], scheduler), 4):
        victim.process.terminate()
        victim.wait()
        peer.send(cube(seq), seq=seq)
        wait_for(
            lambda lost=seq - 3: daemon.metric("frames_dropped_total", reason="cluster") == lost
        )
    assert [get(f"{daemon.url}/{path}")[0] for path in ("healthz", "readyz")] == [200, 503]
    assert daemon.logged(f"dropped a frame (cluster): the cluster at {dask.address} failed")

    dask.start_scheduler()
    dask.start_worker().wait_for_log("Registered to")
    assert is_right(6)
    assert get(f"{daemon.url}/readyz")[0] == 200
    assert "Traceback" not in daemon.log
    assert (daemon.metric("frames_received_total"), daemon.metric("frames_processed_total")) == (
        7,
        5,
    )


def test_worker_that_hangs_cannot_hold_up_the_connection_for_ever(dask, cleanup, monkeypatch):
    assert cleanup(closing(Cluster(ClusterSettings(dask.address)))).count == 2, "both have loaded"
    monkeypatch.setattr("thetamle.daemon.processing.dask_cluster._LOADING_S", 0)
    cluster = cleanup(closing(Cluster(ClusterSettings(dask.address, timeout_s=30))))
    dask.workers[0].process.send_signal(signal.SIGSTOP)
    try:
        assert cluster.count == 1
    finally:
        dask.workers[0].process.send_signal(signal.SIGCONT)
    wait_for(lambda: cluster.count == 2)


@pytest.mark.parametrize("difference", ["number", "source"])
def test_worker_of_another_version_that_joins_late_does_no_work(
    start_daemon, cleanup, tmp_path, difference
):
    if difference == "number":
        (about := tmp_path / "thetamle-9.9.dist-info").mkdir()
        (about / "METADATA").write_text("Metadata-Version: 2.1\nName: thetamle\nVersion: 9.9\n")
    else:
        copy_of_the_product(tmp_path)
        with (tmp_path / "thetamle/core/detection/jobs.py").open("a") as source:
            source.write("# changed\n")
    dask = cleanup(Dask())
    dask.start_scheduler()
    (good := dask.start_worker()).wait_for_log("Registered to")
    daemon = start_daemon(dask.setting, "cluster.timeout_s=8", "input.silence_s=inf")
    other = dask.start_worker(PYTHONPATH=str(tmp_path))
    address = other.wait_for_log(r"(?s)Start worker at: +(\S+).*Registered to")[1]
    peer, seqs = cleanup(Peer(daemon)), itertools.count()

    def serve():
        assert peer.ask(cube(0), seq=next(seqs))["detections"]
        return "a worker is given no work" in daemon.log

    wait_for(serve)
    assert all(serve() for _ in range(5))
    client = cleanup(Client(dask.address, set_as_default=False))
    assert client.run(lambda dask_worker: dask_worker.state.executed_count)[address] == 0
    assert daemon.metric("incidents_total", reason="foreign_worker") == 1

    good.process.terminate()
    wait_for(lambda: list(client.nthreads()) == [address])
    time.sleep(1.1)  # until the workers are counted again
    peer.send(cube(0), seq=next(seqs))
    daemon.wait_for_log(rf"dropped a frame \(cluster\).* {address} needs thetamle version")


def test_task_checks_its_worker_too():
    with pytest.raises(RuntimeError, match="the worker has version"):
        on_this_build("another", abs, -1)
    assert on_this_build(build(), abs, -1) == 1
