"""A real Dask scheduler and two worker processes, on loopback."""

import itertools
import json
import pickle
import re
import shutil
import signal
import subprocess
import threading
from contextlib import closing
from pathlib import Path
from urllib.parse import quote

import numpy as np
import pytest
from distributed import Client

from support import EXAMPLES, copy_of_the_product, haunted, oracle, scenes
from support.cluster import Dask, freeze
from support.processes import get, overriding, program, run_isolated, thetamle, wait_for
from support.wire import Peer
from thetamle.core.messages import Frame, encode_report
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.processing.answering import Answer, Question
from thetamle.daemon.processing.cluster import open_cluster
from thetamle.daemon.processing.dask_workers import build, on_this_build
from thetamle.daemon.processing.pipeline import Pipeline
from thetamle.daemon.processing.remote_streams import RemoteStreams
from thetamle.daemon.transport.backlog import Arrival
from thetamle.sim_source.speed_rivals import mmwave_frames

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def dask():
    with Dask() as dask:
        dask.start_scheduler()
        dask.workers = dask.start_workers(2)
        dask.client = dask.enter_context(Client(dask.address, set_as_default=False))
        yield dask


@pytest.fixture
def remote(dask, cleanup):
    """Opens streams on the cluster, as `detect` does."""

    def opened(config, ledger):
        cluster = cleanup(open_cluster(config))
        return cleanup(closing(RemoteStreams(cluster, config, ledger, is_live=False)))

    return opened


def tasks_done(dask):
    return sum(dask.client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def hosts_of_streams(dask):
    names = dask.client.run(lambda: [each.name for each in threading.enumerate()])
    return sum(each.count("streams") for each in names.values())


def steady_metrics(ledger):
    """All but those of times and of the process."""
    samples = (each for family in ledger.metrics.registry.collect() for each in family.samples)
    return {
        (each.name, *each.labels.values()): each.value
        for each in samples
        if each.name.startswith("thetamle")
        and not each.name.endswith(("_bucket", "_sum", "_created"))
    }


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


def clipped_samples(seq):
    return [mmwave_frames(1)[0].view(np.float32).clip(-400 - seq, 400).view(np.complex64)]


TRACKS = *haunted.SETTINGS, "tracks.enabled=true", "frontend.frame_period_s=0.1"
MMWAVE = f"frontend.mmwave_cfg={EXAMPLES / 'xwr1843.cfg'}", "detector.method=joint"
CASES = {
    "from the frame": (["detector.threshold=learned"], lambda seq: [cube(seq)]),
    "from three frames": (["window.frames=3", "detector.pfa=0.3"], lambda seq: [cube(seq)]),
    "given, with a dead channel": (
        ["sectors.a.theta_rad=1", "sectors.a.beta_rad=0.5", "detector.pfa=0.01"],
        with_windows,
    ),
    "joint": (["detector.method=joint", "detector.pfa=0.1"], lambda seq: [drifting(seq)]),
    "joint, given": (["detector.method=joint", "detector.pfa=0.1"], with_windows),
    "sdp": (["detector.engine=sdp"], lambda seq: [oracle.frame(seq, ranges=70, target=9)]),
    "tracks": (TRACKS, lambda seq: [haunted.frames()[seq]]),
    "a TI board's clipped samples": (MMWAVE, clipped_samples),
    "space-time": ([*MMWAVE, "detector.space_time=true"], clipped_samples),
}


@pytest.mark.parametrize("case", CASES)
def test_results_and_metrics_equal_the_single_processs(dask, remote, case):
    settings, arrays = CASES[case]
    config = load_config(None, [*settings, dask.setting, "cluster.timeout_s=60"])
    arrivals = [Arrival("a", Frame(seq, *arrays(seq)), 0, 0, 0.0) for seq in range(6)]
    ledgers = Ledger(), Ledger()
    alone, shared = Pipeline(config, ledgers[0]), remote(config, ledgers[1])
    answers = shared.run(arrivals, needs_cells=True)
    for (_, here), (_, there) in zip(alone.run(arrivals), answers, strict=True):
        assert [encode_report(here.report)] == there.payloads
        statistic = there.processed.result.statistic
        assert np.array_equal(here.result.statistic, statistic, equal_nan=True)
    assert here.report.detections
    assert steady_metrics(ledgers[0]) == steady_metrics(ledgers[1])
    assert ledgers[1].metrics.total("samples_clipped") or arrays is not clipped_samples


def test_only_the_reports_come_back_unless_cells_are_needed(dask, remote):
    config, frame = load_config(None, [*TRACKS, dask.setting]), haunted.frames()[0]
    streams = remote(config, Ledger())
    streams.connect()
    question = Question([Arrival("a", Frame(0, frame), 0, 0, 0.0)])
    answer = streams.ask(streams.worker_of("a"), question)
    assert answer.processed is None
    expected = Answer([], 0, Pipeline(config, Ledger()).process("a", Frame(0, frame)))
    assert answer.reports == expected.reports, "point clouds are made from these"


def test_streams_are_spread_and_end_with_the_connection(dask, remote):
    streams = remote(load_config(None, [dask.setting]), Ledger())
    streams.connect()
    homes = [streams.worker_of(topic).address for topic in "abcdab"]
    assert homes == sorted(each.address for each in dask.workers) * 3
    assert hosts_of_streams(dask) >= 2
    streams.close()
    wait_for(lambda: hosts_of_streams(dask) == 0)


def test_workers_need_none_of_the_daemons_files(dask, remote, tmp_path):
    profile = Path(shutil.copy(EXAMPLES / "xwr1843.cfg", tmp_path))
    config = load_config(None, [*MMWAVE, f"frontend.mmwave_cfg={profile}", dask.setting])
    profile.unlink()
    arrival = Arrival("a", Frame(0, *clipped_samples(0)), 0, 0, 0.0)
    ((_, answer),) = remote(config, Ledger()).run([arrival], needs_cells=False)
    assert answer.reports[0].targets[0].range_m


def test_secret_key_stays_in_the_daemon(tmp_path):
    thetamle("keygen", tmp_path / "own", check=True)
    secret, public = sorted(tmp_path.iterdir(), key=lambda path: "secret" not in path.name)
    config = load_config(None, [f"security.secret_key={secret}", f"security.input_keys={public}"])
    unread = pickle.dumps(config)
    assert config.security.for_input
    assert pickle.dumps(config) == unread


def test_detect_evaluate_and_bench_take_the_setting(dask, tmp_path):
    np.save(tmp_path / "a.npy", [cube(seq) for seq in range(3)])
    detect = "detect", tmp_path / "a.npy", "--json", f"--plot={tmp_path / 'a.png'}"
    evaluate = "evaluate", "--trials=200", "--channels=4", "--count=2000", f"--out={tmp_path}"
    before = tasks_done(dask)
    for command in detect, evaluate:
        alone, shared = thetamle(*command), thetamle(*command, f"--set={dask.setting}")
        assert (shared.returncode, shared.stdout) == (0, alone.stdout), shared.stderr
        logs = {re.sub(r"(?m)^\S+ [\d:,]+ ", "", each.stderr) for each in (alone, shared)}
        assert command is evaluate or len(logs) == 1, "the same advice and totals"
    assert tasks_done(dask) > before
    bench = thetamle("bench", "--cells=256", "--seconds=0.1", f"--set={dask.setting}")
    assert (bench.returncode, "on one of 2 worker(s)" in bench.stdout) == (0, True), bench.stderr


def test_each_stream_is_answered_in_order_and_as_without_a_cluster(dask, start_daemon, cleanup):
    settings, answers = ("detector.threshold=learned", "input.overload=wait"), []
    for more in [], [dask.setting]:
        peer = cleanup(Peer(start_daemon(*settings, *more)))
        for seq, topic in itertools.product(range(8), "abc"):
            peer.send(cube(seq + ord(topic)), topic=topic, seq=seq)
        answers.append(sorted((peer.receive() for _ in range(24)), key=lambda each: each[0]))
    assert answers[0] == answers[1]


def test_limits_and_bad_frames_are_counted_as_without_a_cluster(dask, start_daemon, cleanup):
    limits = "limits.streams=2", "limits.window_bytes=1000000", "input.silence_s=0.2"
    daemon = start_daemon(dask.setting, *limits)
    peer, (cuts, secondary) = cleanup(Peer(daemon)), oracle.cells(0, 1000)
    peer.send(cuts, secondary[:, :1], topic="a", seq=0)
    daemon.wait_for_log(r"dropped a frame \(limit\).* of limits.window_bytes")
    peer.send(np.ones((100, 32), complex), topic="a", seq=1)
    daemon.wait_for_log(r"dropped a frame \(unsupported\): window.secondary = 32")
    for topic in "bcd":
        wait_for(lambda: not daemon.metric("streams_active"))
        assert peer.ask(cuts[:9], secondary[:9], topic=topic)["tested"] == 9
    wait_for(lambda: daemon.metric("window_resets_total", reason="evicted") == 2)
    assert (daemon.metric("streams"), daemon.metric("frames_dropped_total")) == (2, 2)
    assert daemon.metric("window_bytes") > 0


def test_console_audit_and_reload_reach_the_workers(dask, start_daemon, cleanup, tmp_path):
    (file := tmp_path / "a.toml").write_text("")
    daemon = start_daemon(dask.setting, config=file)
    peer, seqs = cleanup(Peer(daemon)), itertools.count()

    def targets_on_the_page():
        peer.ask(cube(0), seq=next(seqs))
        view = json.loads(get(f"{daemon.url}/console/state?layer=statistic")[1])["view"]
        return view and view["ticks"][-1]["targets"]

    number, run = wait_for(targets_on_the_page)[0]["number"], get(f"{daemon.url}/console/state")[1]
    query = f"stream=radar&number={number}&run={quote(json.loads(run)['run'])}"
    assert json.loads(get(f"{daemon.url}/console/why?{query}")[1])["at_target"] > 0.5
    wait_for(lambda: daemon.metric("sdp_audits_total"))

    file.write_text("[sectors.new]\ntheta_rad = 1\nbeta_rad = 0.5\n")
    daemon.process.send_signal(signal.SIGHUP)
    wait_for(lambda: daemon.metric("reloads_total", status="applied"))
    assert {each["sector"] for each in peer.ask(cube(0), seq=next(seqs))["targets"]} == {"new"}
    assert daemon.metric("window_resets_total") == daemon.metric("frames_dropped_total") == 0


def test_frames_go_over_tls_if_the_schedulers_link_does(cleanup, tmp_path, monkeypatch):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    request = f"req -x509 -newkey rsa:2048 -nodes -subj /CN=a -keyout {key} -out {certificate}"
    subprocess.run([program("openssl", "openssl"), *request.split()], check=True)
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TLS__CA_FILE", str(certificate))
    for role in "SCHEDULER", "WORKER", "CLIENT":
        monkeypatch.setenv(f"DASK_DISTRIBUTED__COMM__TLS__{role}__CERT", str(certificate))
        monkeypatch.setenv(f"DASK_DISTRIBUTED__COMM__TLS__{role}__KEY", str(key))
    dask = cleanup(Dask(scheme="tls"))
    dask.start_scheduler()
    dask.start_workers()
    np.save(tmp_path / "a.npy", cube(0))
    command = "detect", tmp_path / "a.npy", "--json"
    shared = thetamle(*command, *overriding(dask.setting))
    assert (shared.returncode, shared.stdout) == (0, thetamle(*command).stdout), shared.stderr


def test_workers_in_network_namespaces(tmp_path, monkeypatch):
    run_isolated(Path(__file__).with_name("isolated_cluster.py"), tmp_path, monkeypatch)


@pytest.mark.parametrize("method", ["theta-mle", "joint"])
def test_absent_scheduler_is_named(tmp_path, method):
    np.save(tmp_path / "a.npy", oracle.frame(ranges=1000))
    settings = f"--set={Dask().setting}", "--set=cluster.timeout_s=0.5"
    done = thetamle("detect", tmp_path / "a.npy", *settings, f"--set=detector.method={method}")
    assert done.returncode == 1
    assert done.stderr.startswith("error: the cluster at tcp://127.0.0.1:")


def test_frames_are_counted_while_the_cluster_is_gone(start_daemon, cleanup):
    dask = cleanup(Dask())
    scheduler, (worker,) = dask.start_scheduler(), dask.start_workers()
    daemon = start_daemon(dask.setting, "cluster.timeout_s=3", "input.silence_s=inf")
    peer = cleanup(Peer(daemon))
    assert peer.ask(cube(0), seq=0)["detections"]

    for seq, victim in enumerate((worker, scheduler), 1):
        victim.process.terminate()
        victim.wait()
        peer.send(cube(seq), seq=seq)
        wait_for(lambda lost=seq: daemon.metric("frames_dropped_total", reason="cluster") == lost)
    assert [get(f"{daemon.url}/{path}")[0] for path in ("healthz", "readyz")] == [200, 503]
    assert daemon.logged(f"dropped a frame (cluster): the cluster at {dask.address} failed")

    dask.start_scheduler()
    dask.start_workers()
    wait_for(lambda: get(f"{daemon.url}/readyz")[0] == 200)
    assert peer.ask(cube(3), seq=3)["output_seq"] == 1
    assert "Traceback" not in daemon.log
    assert [daemon.metric(f"frames_{what}_total") for what in ("received", "processed")] == [4, 2]


def test_worker_that_hangs_cannot_hold_up_the_connection_for_ever(dask, cleanup, monkeypatch):
    config = load_config(None, [dask.setting, "cluster.timeout_s=30"])
    assert len(cleanup(open_cluster(config)).workers()) == 2, "both have loaded"
    monkeypatch.setattr("thetamle.daemon.processing.dask_cluster._LOADING_S", 0)
    cluster = cleanup(open_cluster(config))
    freeze(dask.workers[0])
    try:
        assert cluster.workers() == [dask.workers[1].address]
    finally:
        dask.workers[0].process.send_signal(signal.SIGCONT)
    wait_for(lambda: len(cluster.workers()) == 2)


def test_worker_that_hangs_cannot_hold_up_a_stop(dask, start_daemon, cleanup):
    daemon = start_daemon(dask.setting, "cluster.timeout_s=3600")
    peer = cleanup(Peer(daemon))
    peer.ask(cube(0), seq=0)
    try:
        for worker in dask.workers:
            freeze(worker)
        peer.send(cube(1), seq=1)
        wait_for(lambda: daemon.metric("frames_received_total") == 2)
        daemon.process.terminate()
        assert daemon.wait() == 0
    finally:
        for worker in dask.workers:
            worker.process.send_signal(signal.SIGCONT)
    assert "stopped: 2 frames received, 1 processed, 1 dropped" in daemon.log


@pytest.mark.parametrize("difference", ["number", "source"])
def test_worker_of_another_version_that_joins_late_does_no_work(
    start_daemon, cleanup, tmp_path, difference
):
    if difference == "number":
        (about := tmp_path / "thetamle-9.9.dist-info").mkdir()
        (about / "METADATA").write_text("Metadata-Version: 2.1\nName: thetamle\nVersion: 9.9\n")
    else:
        copy_of_the_product(tmp_path)
        with (tmp_path / "thetamle/daemon/processing/hosting.py").open("a") as source:
            source.write("# changed\n")
    dask = cleanup(Dask())
    dask.start_scheduler()
    (good,) = dask.start_workers()
    daemon = start_daemon(dask.setting, "cluster.timeout_s=3", "input.silence_s=inf")
    (other,) = dask.start_workers(PYTHONPATH=str(tmp_path))
    peer = cleanup(Peer(daemon))
    daemon.wait_for_log("a worker is given no work")
    assert all(peer.ask(cube(0), topic=topic)["detections"] for topic in "abc")
    assert daemon.metric("incidents_total", reason="foreign_worker") == 1

    good.process.terminate()
    wait_for(lambda: f"{other.address} needs thetamle version" in get(f"{daemon.url}/readyz")[1])
    peer.send(cube(0), topic="a", seq=1)
    daemon.wait_for_log(rf"dropped a frame \(cluster\).* {other.address} needs thetamle version")


def test_task_checks_its_worker_too():
    with pytest.raises(RuntimeError, match="the worker has version"):
        on_this_build("another", abs, -1)
    assert on_this_build(build(), abs, -1) == 1
