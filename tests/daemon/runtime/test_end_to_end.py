"""Real daemon processes, over real sockets."""

import json
import re
import signal
import socket

import numpy as np
import pytest

from support import ROOT, oracle
from support.processes import ANY_PORT, PATIENCE_S, Daemon, get, overriding, wait_for
from support.wire import Peer, message
from thetamle.daemon.client import Publisher, Subscriber

KEYS = {"cell", "doppler", "statistic", "threshold", "phase_rad", "angle_deg", "snr_db"}
KEYS |= {"p_value", "sector", "power_db"}


@pytest.fixture
def daemon(start_daemon):
    return start_daemon()


@pytest.fixture
def peer(daemon, cleanup):
    return cleanup(Peer(daemon))


@pytest.mark.parametrize("engine", ["direct", "sdp"])
@pytest.mark.parametrize(("secondary", "filling"), [(0, 0), (32, 0), (8, 3)])
def test_simulated_targets_reach_a_subscriber(
    start_daemon, start, cleanup, engine, secondary, filling
):
    daemon = start_daemon(f"detector.engine={engine}", "detector.pfa=1e-5")
    reader = cleanup(Subscriber(daemon.output_endpoint))
    simulator = start(
        "simulate",
        *overriding(f"input.endpoint={daemon.input_endpoint}", "input.bind=true"),
        *f"--frames=8 --rate=0 --cells=64 --secondary={secondary} --topic=mast".split(),
        "--target=cell=5,snr_db=25,mismatch_rad=-0.4,speed=1",
        "--target=cell=50,snr_db=25,angle_deg=27",
    )
    for seq in range(8):
        topic, report = reader.receive(PATIENCE_S)
        assert (topic, report.seq, report.tested) == ("mast", seq, 64 * (seq >= filling))
        expected = {5 + seq: 11.9, 50: 27} if report.tested else {}
        found = {each.cell: each.angle_deg for each in report.detections}
        assert found == pytest.approx(expected, abs=1)
    assert simulator.wait() == 0

    tested = 64 * (8 - filling)
    assert daemon.metric("frames_received_total") == daemon.metric("frames_processed_total") == 8
    assert daemon.metric("frames_dropped_total") == daemon.metric("frames_missing_total") == 0
    assert daemon.metric("cells_tested_total") == tested
    assert daemon.metric("cells_skipped_total", reason="window_filling") == 64 * filling
    assert daemon.metric("detections_total") == 2 * (8 - filling)
    assert daemon.metric("stage_seconds_count", stage="detect") == 8
    wait_for(lambda: daemon.metric("frame_latency_seconds_count") == 8)
    if engine == "direct":
        wait_for(lambda: daemon.metric("sdp_audits_total"))
    solved = daemon.metric("sdp_solves_total", start="warm", status="solved")
    assert solved == tested if engine == "sdp" else 0 < solved <= 8
    assert daemon.metric("sdp_attempts_total", solver="kernel", status="solved") >= solved
    assert daemon.metric("sdp_attempts_total", solver="scs") == 0
    assert daemon.metric("sdp_audit_disagreements_total") == 0


def test_named_sectors_are_named_in_detections_and_cells_counted_once(start_daemon, cleanup):
    left = "sectors.left.centre_deg=-20", "sectors.left.half_width_deg=10"
    daemon = start_daemon(*left, "sectors.right.theta_rad=1.2", "sectors.right.beta_rad=0.2")
    frame = oracle.frame(1, target=50)
    frame[10] += 30 * oracle.steer(-1.0, 8)
    report = cleanup(Peer(daemon)).ask(frame, seq=0)
    named = [(each["cell"], each["sector"]) for each in report["detections"]]
    assert named == [(10, "left"), (50, "right")]
    assert report["tested"] == daemon.metric("cells_tested_total") == 64
    wait_for(lambda: daemon.metric("sdp_audits_total"))
    assert daemon.metric("sdp_audit_disagreements_total") == 0


@pytest.mark.parametrize(
    ("rule", "warnings"), [("cell", 1), ("fixed", 1), (0.7, 1), ("learned", 0)]
)
def test_correlated_cells_show_in_the_metrics_and_warn_once(start_daemon, cleanup, rule, warnings):
    daemon = start_daemon(f"detector.threshold={rule}", "detector.pfa=1e-2")
    peer = cleanup(Peer(daemon))
    for seq in range(8):
        peer.ask(oracle.frame(seq, ranges=2000).repeat(2, axis=0), seq=seq)
    assert daemon.metric("effective_secondary") == pytest.approx(16, rel=0.15)
    excess = daemon.metric("alarm_rate") / daemon.metric("pfa")
    assert excess > 2 if warnings else 0.6 < excess < 1.5
    advice = r'WARNING .* about 1\d, .*"learned".*window\.stride'
    wait_for(lambda: len(re.findall(advice, daemon.log)) == warnings)


def test_output_follows_the_wire_format(peer):
    cube = np.stack([oracle.frame(1), oracle.frame(2, target=slice(20, 22))])
    report = peer.ask(cube, seq=41, time_ns=1234, first_cell=1000)
    detections, (target,) = report.pop("detections"), report.pop("targets")
    assert report == {"v": 1, "seq": 41, "time_ns": 1234, "tested": 128, "output_seq": 0}
    assert [(each["doppler"], each["cell"]) for each in detections] == [(1, 1020), (1, 1021)]
    assert detections[0].keys() == {*KEYS, "signed_doppler", "azimuth_deg"}
    assert (detections[0]["sector"], 0 < detections[0]["p_value"] < 1e-6) == ("main", True)
    merged = {"size": 2, "fine_cell": pytest.approx(1020.5, abs=0.1), "fine_doppler": 1}
    assert target == max(detections, key=lambda each: each["statistic"]) | merged
    assert (target["phase_rad"], target["angle_deg"]) == pytest.approx((1.2, 22.5), rel=0.02)

    nothing = {"v": 1, "seq": 42, "time_ns": None, "tested": 64, "detections": [], "targets": []}
    assert peer.ask(cube[0], seq=42) == nothing | {"output_seq": 1}


def test_each_topic_has_its_own_windows_and_seq(peer, daemon):
    cuts, secondary = oracle.cells(3, 2)
    first, second = np.split(secondary, 2, axis=1)
    assert peer.ask(cuts, first, topic="a", seq=0)["tested"] == 0
    assert peer.ask(cuts, second, topic="ä", seq=70)["tested"] == 0
    peer.send(cuts, second, topic="a", seq=1)
    topic, report = peer.receive()
    assert (topic, report["tested"]) == ("a", 2)
    assert (daemon.metric("frames_missing_total"), daemon.metric("streams")) == (0, 2)


def test_restart_and_new_shape_empty_the_windows(peer, daemon):
    cuts, secondary = oracle.cells(4, 2)
    assert peer.ask(cuts, secondary, seq=9)["tested"] == 2
    assert peer.ask(cuts, secondary[:, :31], seq=0)["tested"] == 0
    assert peer.ask(cuts[:, :4], secondary[:, 31:, :4], seq=1)["tested"] == 0
    for reason in ("restart", "shape"):
        assert daemon.metric("window_resets_total", reason=reason) == 1


def test_bad_input_is_counted_and_logged_and_the_stream_goes_on(peer, daemon):
    good = oracle.frame(target=9)
    malformed = {
        "has 1 part": [b"radar"],
        "has 3 part": [b"radar", b"", b""],
        "is not UTF-8": [b"\xff", message(good)],
        "the topic has 2000 bytes": [b"a" * 2000, message(good)],
        "truncated": [b"radar", message(good)[:99]],
        "snapshots has 4096 bytes": [b"radar", message(good, shape=[10**9, 8])],
    }
    for parts in malformed.values():
        peer.front_end.send_multipart(parts)
    peer.send(oracle.frame(channels=32), seq=0)
    peer.send(np.ones((2**21 + 1, 2), np.complex64), b"", topic="huge")  # over limits.cells
    wait_for(lambda: daemon.metric("frames_dropped_total", reason="limit"))
    good[60] = np.nan
    report = peer.ask(good, seq=3)
    assert (report["seq"], [each["cell"] for each in report["detections"]]) == (3, [9])

    for cause in (
        *malformed,
        "window.secondary = 32: must exceed the 32 channels",
        "NaN or infinite",
    ):
        assert daemon.logged(cause)
    assert daemon.metric("frames_received_total") == 9
    assert daemon.metric("frames_dropped_total", reason="malformed") == 6
    assert daemon.metric("frames_dropped_total", reason="unsupported") == 1
    assert daemon.metric("frames_missing_total") == 2
    assert daemon.metric("cells_skipped_total", reason="bad_cut") == 1
    assert daemon.metric("cells_skipped_total") + report["tested"] == 64


def test_readers_may_come_and_go(start_daemon):
    """libzmq can crash if a queue limit is changed after a peer has left."""
    for _ in range(4):
        daemon = start_daemon()
        for _ in range(3):
            with Peer(daemon):
                pass
        with Publisher(daemon.input_endpoint, bind=False) as front_end:
            assert front_end.wait_for_subscriber(PATIENCE_S)
            for ranges in (1, 64, 1):
                front_end.send(oracle.frame(ranges=ranges))
        wait_for(lambda d=daemon: d.process.poll() or d.metric("frames_processed_total") == 3)
        daemon.process.terminate()
        assert daemon.wait() == 0


def test_every_metric_and_label_value_is_in_the_manual(daemon):
    exposed = get(f"{daemon.url}/metrics")[1]
    manual = (ROOT / "docs/metrics.md").read_text()
    names = re.findall(r"^# TYPE thetamle_(\w+)", exposed, re.MULTILINE)
    values = re.findall(r'(?:reason|stage|start|status)="(\w+)"', exposed)
    assert len(names) > 10
    assert [word for word in {*names, *values} if not re.search(rf"`{word}[`{{]", manual)] == []


@pytest.mark.parametrize("scheme", ["tcp", "ipc"])
def test_daemon_connects_to_both_ends(start_daemon, cleanup, tmp_path, scheme):
    addresses = [ANY_PORT if scheme == "tcp" else f"ipc://{tmp_path}/{name}" for name in "io"]
    front_end, reader = (
        cleanup(Publisher(addresses[0])),
        cleanup(Subscriber(addresses[1], bind=True)),
    )
    links = f"input.endpoint={front_end.endpoint}", f"output.endpoint={reader.endpoint}"
    start_daemon(*links, "input.bind=false", "output.bind=false")

    def answered():
        front_end.send(oracle.frame(target=9))
        try:
            return reader.receive(0.1)[1]
        except TimeoutError:
            return None

    assert wait_for(answered).detections[0].cell == 9


def test_watch_prints_detections_as_text_and_json(daemon, peer, start):
    address = overriding(f"output.endpoint={daemon.output_endpoint}")
    text, as_json = start("watch", *address), start("watch", *address, "--json", "--frames=1")

    def both_printed():
        peer.ask(oracle.frame(target=9), topic="\x1b[2J")
        return len(text.output.splitlines()) > 1 and as_json.process.poll() is not None

    wait_for(both_printed)
    text.process.send_signal(signal.SIGINT)
    assert text.wait() == as_json.wait() == 0
    row = dict(zip(*map(str.split, text.output.splitlines()[:2]), strict=True))
    assert (row["cell"], row["topic"]) == ("9", r"\x1b[2J")
    assert json.loads(as_json.output)["detections"][0]["cell"] == 9


@pytest.mark.parametrize("engine", ["direct", "sdp"])
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_signal_stops_a_busy_daemon_cleanly(start_daemon, cleanup, engine, stop):
    daemon = start_daemon(f"detector.engine={engine}")
    peer = cleanup(Peer(daemon))
    for seq in range(50):
        peer.send(oracle.frame(seq), seq=seq)
    peer.receive()
    daemon.process.send_signal(stop)
    assert daemon.wait() == 0
    totals = re.search(
        r"stopped: (\d+) frames received, (\d+) processed, (\d+) dropped", daemon.log
    )
    received, processed, dropped = map(int, totals.groups())
    assert received == processed + dropped
    assert "Traceback" not in daemon.log


def test_signal_while_the_kernels_compile_stops_cleanly(cleanup, monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    daemon = cleanup(Daemon())
    daemon.wait_for_log("loading the kernels")
    daemon.process.terminate()
    assert daemon.wait() == 0
    assert "ready" not in daemon.log


@pytest.mark.parametrize("key", ["input.endpoint", "output.endpoint", "http.listen"])
def test_port_in_use_is_named(cleanup, key):
    port = cleanup(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
    address = f"{'' if key == 'http.listen' else 'tcp://'}127.0.0.1:{port}"
    daemon = cleanup(Daemon(f"{key}={address}"))
    assert daemon.wait() == 1
    cure = f"Stop the program that has it, or give {key} another address"
    assert daemon.log == f"error: {key}: cannot bind {address}: Address already in use. {cure}\n"
