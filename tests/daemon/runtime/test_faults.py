"""Each fault of docs/operations.md, against a real daemon: its behaviour, its counter, its line."""

import json
import os
import re
import signal
import socket
import sys
from pathlib import Path

import numpy as np
import pytest

from support import copy_of_the_product, oracle
from support.processes import (
    PATIENCE_S,
    THETAMLE,
    Command,
    Daemon,
    free_endpoint,
    get,
    overriding,
    program,
    wait_for,
)
from support.wire import Peer
from thetamle.daemon.client import Subscriber


def sabotaged(code):
    """The `thetamle` command, after `code` has broken something inside it."""
    script = (
        "from thetamle.daemon.cli import entry, signals\n"
        "signals.take_over(); signals.take_over = lambda: None\n"
        f"{code}\nentry.main()"
    )
    return {"program": (sys.executable, "-c", script)}


def off_the_main_thread(victim, action):
    """Code that replaces a method by `action`, but not for the warm-up on the main thread."""
    return (
        f"import threading; real = {victim}; main = threading.main_thread\n"
        f"{victim} = lambda *given, **named: "
        f"real(*given, **named) if threading.current_thread() is main() else {action}"
    )


def cells_in(report):
    return [each["cell"] for each in report["detections"]]


def test_front_end_starts_late_is_killed_and_restarts(start_daemon, start, cleanup):
    link = f"input.endpoint={free_endpoint()}"
    daemon = start_daemon(link, "input.bind=false", "input.silence_s=1")
    reader = cleanup(Subscriber(daemon.output_endpoint))

    def readiness():
        return get(f"{daemon.url}/readyz")

    for run in (1, 2):
        wait_for(lambda run=run: daemon.metric("incidents_total", reason="silence") == run)
        status, text = readiness()
        assert (status, text[:12], get(f"{daemon.url}/healthz")[0]) == (503, "no frame for", 200)
        assert daemon.metric("data_age_seconds") > 1
        assert daemon.metric("streams_active") == 0

        front_end = start("simulate", *overriding(link), "--cells=64", "--secondary=8", "--rate=50")
        while (report := reader.receive(PATIENCE_S)[1]).seq:
            pass  # the last run's
        tested = [report.tested] + [reader.receive(PATIENCE_S)[1].tested for _ in range(3)]
        assert tested == [0, 0, 0, 64], "the windows fill afresh"
        wait_for(lambda: readiness()[0] == 200 and daemon.metric("streams_active") == 1)
        daemon.wait_for_log("the input is back")
        front_end.process.kill()

    assert daemon.metric("window_resets_total", reason="restart") == 1
    assert daemon.metric("connections_ended_total", link="input", reason="closed") >= 1
    assert re.search(r"the input is silent: no frame from tcp://\S+ for 1 s", daemon.log)
    assert daemon.logged("emptied the windows: the front end has restarted")


def test_kernel_probes_a_silent_connection(start_daemon, cleanup):
    """A front end that loses power closes nothing, and a SUB never sends."""
    daemon = start_daemon()
    cleanup(Peer(daemon))
    local = f"0100007F:{int(daemon.input_endpoint.rpartition(':')[2]):04X}"

    def timers():
        rows = (line.split() for line in Path("/proc/net/tcp").read_text().splitlines())
        return [row[5][:2] for row in rows if row[1] == local and row[3] == "01"]

    assert wait_for(lambda: timers() == ["02"])  # 02 is the keep-alive timer


def test_shape_and_channel_count_change_in_mid_stream(start_daemon, cleanup):
    daemon = start_daemon()
    peer = cleanup(Peer(daemon))
    for seq, (ranges, channels) in enumerate([(64, 8), (64, 8), (100, 8), (100, 6), (64, 8)]):
        report = peer.ask(oracle.frame(0, ranges, channels, target=9), seq=seq)
        assert (report["tested"], 9 in cells_in(report)) == (ranges, True)
    peer.ask(oracle.frame(ranges=50), seq=5, first_cell=64)  # another block, not another shape
    assert daemon.metric("incidents_total", reason="shape") == 3
    assert daemon.logged("the shape has changed: from [100, 8] to [100, 6]") == 1


@pytest.mark.parametrize("count", [0, 8])
def test_bad_snapshots_blind_no_neighbour_and_leave_no_trace(start_daemon, cleanup, count):
    daemon = start_daemon()
    peer, reports = cleanup(Peer(daemon)), {}
    for seq in range(10):
        for topic in ("clean", "spoiled"):
            cuts = oracle.frame(seq, target=20)
            secondary = oracle.cells(seq, 64, secondary=count)[1].astype(np.complex64)
            if topic == "spoiled" and seq in (4, 5):
                bad = secondary[:, :3].swapaxes(0, 1) if count else cuts[14:17]
                bad[0], bad[1], bad[2] = np.nan, np.inf, 0
            report = peer.ask(cuts, secondary if count else None, seq=seq, topic=topic)
            targets = (each for each in report["detections"] if each["cell"] == 20)
            reports[topic, seq] = report["tested"], next(targets, None)

    (_, clean), (tested, spoiled) = reports["clean", 5], reports["spoiled", 5]
    assert tested == (64 if count else 61)
    assert spoiled["threshold"] > clean["threshold"] + 0.005
    assert reports["spoiled", 9][1] == pytest.approx(reports["clean", 9][1])
    assert daemon.metric("partial_windows_total") >= 64
    assert daemon.logged("higher threshold: snapshots are all zero, NaN or infinite") == 1


@pytest.mark.parametrize(
    ("reason", "named", "line"),
    [("dead", [5], "channel 5 is dead"), ("duplicate", [2, 5], "5 is a duplicate of channel 2")],
)
def test_faulty_channel_is_named_left_out_and_taken_back(
    start_daemon, cleanup, reason, named, line
):
    # Reversed and conjugated is the same array, and the input's own numbers must be reported.
    backwards = "frontend.channels=7,6,5,4,3,2,1,0", "frontend.conjugate=true"
    daemon = start_daemon("detector.pfa=1e-2", *backwards)
    peer = cleanup(Peer(daemon))

    def excluded():
        return [n for n in range(8) if daemon.metric("channel_excluded", channel=str(n))]

    alarms = 0
    for seq in range(10):
        frame = oracle.frame(seq, ranges=4000, target=9)
        frame[:, 5] = np.nan if reason == "dead" else frame[:, 2]
        report = peer.ask(frame, seq=seq)
        (target,) = (each for each in report["targets"] if each["cell"] == 9)
        assert (report["tested"], target["angle_deg"]) == (4000, pytest.approx(22.5, abs=1))
        assert target["fine_cell"] != 9, "its neighbours could be read"
        alarms += len(report["detections"]) - 1
    assert 0.8 < alarms / 400 < 1.25
    assert excluded() == named
    wait_for(lambda: daemon.metric("sdp_audits_total"))
    assert daemon.metric("sdp_audit_disagreements_total") == 0

    assert peer.ask(oracle.frame(), seq=10)["tested"] == 64
    assert excluded() == []
    assert daemon.metric("channel_faults_total", reason=reason) == len(named)
    assert daemon.logged(line) == daemon.logged("channel 5 has recovered") == 1


def test_cell_whose_estimate_does_not_converge_is_skipped_alone(start_daemon, cleanup):
    daemon = start_daemon()
    peer, (cuts, secondary) = cleanup(Peer(daemon)), oracle.cells(6, 64)
    secondary[:8, :4] = secondary[:8, :1]  # exactly K/N alike: the iteration creeps for ever
    cuts[20] += 30 * oracle.steer(1.2, 8)
    for seq in range(3):
        report = peer.ask(cuts, secondary, seq=seq)
        assert (report["tested"], 20 in cells_in(report)) == (56, True)
    assert daemon.metric("cells_skipped_total") == 24
    assert daemon.metric("cells_skipped_total", reason="unconverged") > 0
    assert daemon.logged("Tyler's iteration did not converge") == 1


@pytest.mark.parametrize("engine", ["sdp", "direct"])
def test_sdp_that_does_not_converge_declares_nothing(start_daemon, cleanup, engine):
    out_of_reach = "from thetamle.core.engines import sdp; sdp._MAX_GAP = -1"
    daemon = start_daemon(f"detector.engine={engine}", prelude=out_of_reach)
    report = cleanup(Peer(daemon)).ask(oracle.frame(target=9))
    skipped = 64 if engine == "sdp" else 0  # a failed audit takes nothing from the direct engine
    assert (report["tested"], cells_in(report)) == (64 - skipped, [] if skipped else [9])
    daemon.wait_for_log("the SDP was not solved accurately, warm or cold")
    assert daemon.metric("cells_skipped_total", reason="sdp_failed") == skipped
    assert daemon.metric("sdp_solves_total", start="cold", status="inaccurate") >= 1
    for solver in "kernel", "scs", "clarabel":
        assert daemon.metric("sdp_attempts_total", solver=solver) >= max(skipped, 1)
    assert daemon.metric("sdp_audits_total") == 0


@pytest.mark.parametrize(
    ("thread", "module", "victim"),
    [
        ("receive", "daemon.inputs.intake", "Intake._accept"),
        ("detect", "core.detection.jobs", "Job.screen"),  # in a thread of the pool
        ("audit", "daemon.diagnostics.sdp_audit", "Auditor._check"),
    ],
)
def test_dead_thread_ends_the_process(start_daemon, cleanup, thread, module, victim):
    code = f"from thetamle.{module} import *; {off_the_main_thread(victim, '1 / 0')}"
    daemon = start_daemon("detector.threads=2", prelude=code)
    cleanup(Peer(daemon)).send(oracle.frame(ranges=2000, target=9))
    assert daemon.wait() == 1
    assert f"the {thread} thread failed, so the daemon stops: ZeroDivisionError" in daemon.log


@pytest.mark.long
def test_hung_thread_starves_the_watchdog_and_ends_the_process(start_daemon, cleanup, tmp_path):
    manager = cleanup(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    manager.bind(str(tmp_path / "notify"))
    manager.settimeout(PATIENCE_S)
    hang = sabotaged(
        "from thetamle.core.detection.jobs import Job\n"
        "from thetamle.daemon.runtime import supervisor; supervisor.STALL_TICKS = 12\n"
        + off_the_main_thread("Job.screen", "threading.Event().wait()")
    )
    environment = os.environ | {"NOTIFY_SOCKET": str(tmp_path / "notify")}
    daemon = start_daemon("detector.threads=2", env=environment, **hang)
    assert {manager.recv(99) for _ in range(3)} == {b"READY=1", b"WATCHDOG=1"}

    cleanup(Peer(daemon)).send(oracle.frame(ranges=2000))
    wait_for(lambda: daemon.metric("frames_received_total"))
    manager.setblocking(False)
    with pytest.raises(BlockingIOError):
        list(iter(lambda: manager.recv(99), None))
    manager.settimeout(PATIENCE_S)
    assert len(list(iter(lambda: manager.recv(99), b"STOPPING=1"))) <= 2, "of 12 ticks"
    assert get(f"{daemon.url}/healthz") == (503, "failed\n")
    assert daemon.metric("incidents_total", reason="thread_hung") == 1
    assert daemon.wait() == 1
    assert "the detect thread hangs, so the daemon stops" in daemon.log


def test_long_frame_is_not_a_hang(start_daemon, cleanup):
    slow_blocks = (
        "import time; from thetamle.core.detection.jobs import Job\n"
        "from thetamle.daemon.runtime import supervisor\n"
        "supervisor.STALL_TICKS, screen = 8, Job.screen\n"
        "Job.screen = lambda *a, **k: time.sleep(3 * supervisor.TICK_S) or screen(*a, **k)"
    )
    daemon = start_daemon("detector.threads=1", prelude=slow_blocks)
    assert cleanup(Peer(daemon)).ask(oracle.frame(ranges=2000))["tested"] == 2000
    assert daemon.metric("incidents_total", reason="thread_hung") == 0


@pytest.mark.long
def test_read_only_install_and_home(start_daemon, cleanup, tmp_path):
    copy_of_the_product(tmp_path)
    for folder in (tmp_path, *filter(Path.is_dir, tmp_path.rglob("*"))):
        folder.chmod(0o555)
    unprivileged = []  # root would write there all the same
    if os.geteuid() == 0:
        unprivileged = [program("setpriv", "util-linux"), "--bounding-set=-dac_override"]
    command = *unprivileged, sys.executable, "-c", "import thetamle.daemon.cli.entry as e; e.main()"
    environment = {"HOME": str(tmp_path), "PATH": os.environ["PATH"]}
    before = set(tmp_path.rglob("*"))
    daemon = cleanup(Daemon(program=command, env=environment, cwd=tmp_path))
    daemon.ready(patience_s=3 * PATIENCE_S)
    assert cells_in(cleanup(Peer(daemon)).ask(oracle.frame(target=9))) == [9]
    assert daemon.metric("incidents_total", reason="no_cache") == 1
    assert daemon.log.count("read-only; set NUMBA_CACHE_DIR") == 1
    assert set(tmp_path.rglob("*")) == before


@pytest.mark.long
def test_blas_starts_no_threads_whatever_the_environment_asks(start_daemon):
    def threads(count):
        daemon = start_daemon(env=os.environ | {"OPENBLAS_NUM_THREADS": count})
        assert daemon.metric("incidents_total", reason="blas_threads") == (count != "1")
        assert ("OPENBLAS_NUM_THREADS=8 is ignored" in daemon.log) == (count != "1")
        return len(list(Path(f"/proc/{daemon.process.pid}/task").iterdir()))

    assert threads("8") == threads("1")


def test_sighup_reloads_sectors_and_pfa_and_keeps_the_windows(start_daemon, cleanup, tmp_path):
    file = tmp_path / "radar.toml"
    file.write_text("[log]\nformat = 'json'\n")
    daemon = start_daemon(config=file)
    peer, (cuts, secondary) = cleanup(Peer(daemon)), oracle.cells(1, 2, secondary=40)
    cuts += 30 * oracle.steer(np.array([1.2, -1.0]), 8)
    seqs = iter(range(9))

    def found(snapshots):
        report = peer.ask(cuts, snapshots, seq=next(seqs))
        assert report["tested"] == 2
        return [(each["cell"], each["sector"], each["threshold"]) for each in report["detections"]]

    def reload(text, status):
        file.write_text(text)
        daemon.process.send_signal(signal.SIGHUP)
        wait_for(lambda: daemon.metric("reloads_total", status=status))

    ((cell, sector, threshold),) = found(secondary[:, :32])
    assert (cell, sector, threshold < 0.85) == (0, "main", True)
    left = "[sectors.left]\ntheta_rad = -1\nbeta_rad = 0.5\n"
    reload(f"{left}[detector]\npfa = 1e-6\n[window]\nsecondary = 64\n", "applied")
    ((cell, sector, threshold),) = after = found(secondary[:, [32]])
    assert (cell, sector, threshold > 0.85, daemon.metric("pfa")) == (1, "left", True, 1e-6)
    reload("[detector]\npfa = 7\n", "refused")
    assert found(secondary[:, :0]) == after

    daemon.wait_for_log("old settings stay in force: detector.pfa = 7")
    lines = [json.loads(line) for line in daemon.log.splitlines()]
    warnings = [line["message"] for line in lines if line["level"] == "warning"]
    assert "these changes wait for a restart: window.secondary, log.format" in warnings
    assert daemon.metric("window_resets_total") == 0


def test_json_log_names_the_topic_and_the_reason_and_holds_the_last_error(start_daemon, cleanup):
    daemon = start_daemon("log.format=json")
    cleanup(Peer(daemon)).send(oracle.frame(), topic='a"\n', v=2)
    daemon.wait_for_log("malformed")
    line = json.loads(daemon.log.splitlines()[-1])
    assert (line["topic"], line["reason"], line["level"]) == ('a"\n', "malformed", "warning")
    second = cleanup(Daemon("log.format=json", f"output.endpoint={daemon.output_endpoint}"))
    assert second.wait() == 1
    assert "Address already in use" in json.loads(second.log)["message"]


@pytest.mark.parametrize(("inherited", "status"), [(signal.SIG_DFL, 129), (signal.SIG_IGN, 0)])
def test_hangup_ends_the_other_commands_except_under_nohup(cleanup, inherited, status):
    own = signal.signal(signal.SIGHUP, inherited)
    try:
        link = overriding(f"output.endpoint={free_endpoint()}")
        watch = cleanup(Command("watch", *link, program=[THETAMLE]))  # a fork would not inherit it
    finally:
        signal.signal(signal.SIGHUP, own)
    watch.wait_for_log("watching")
    watch.process.send_signal(signal.SIGHUP)
    watch.process.send_signal(signal.SIGTERM)
    assert watch.wait() == status


def test_another_front_end_connecting_is_not_a_restart(start_daemon, cleanup):
    daemon = start_daemon()
    peer = cleanup(Peer(daemon))
    peer.ask(oracle.frame(), seq=1)
    cleanup(Peer(daemon))
    peer.send(oracle.frame(), seq=1)
    assert peer.ask(oracle.frame(), seq=3)["seq"] == 3
    assert daemon.metric("frames_dropped_total", reason="stale") == 1
    assert daemon.metric("window_resets_total") == 0
