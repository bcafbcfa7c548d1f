"""The joint method, and limits in range, as a user of the daemon meets them."""

import json
import signal

import numpy as np
import pytest
from scipy.ndimage import maximum_filter

from support import EXAMPLES, oracle, scenes, streams
from support.processes import overriding, thetamle, wait_for
from support.wire import Peer
from thetamle.core import Detector, Sector, Window

WIDE = "sector.centre_deg=0", "sector.half_width_deg=60", "detector.pfa=1e-6"
JOINT = *WIDE, "detector.method=joint"


def cube(seed=0, gains=1):
    """Echoes in cells 30 and 90."""
    cells = scenes.background("noise", np.random.default_rng(seed), (16, 128, 8))
    cells[4, [30, 90]] += 40 * gains * oracle.steer(np.array([0.9, -1.4]), 8)
    return cells


UNMATCHED = np.exp(1j * np.radians([30, -30, 20, -35, 0, 35, -20, 25]))


def detect(tmp_path, cells, *settings):
    np.save(tmp_path / "cube.npy", cells)
    done = thetamle("detect", tmp_path / "cube.npy", "--json", *overriding(*settings))
    return done, [json.loads(line) for line in done.stdout.splitlines()]


def test_daemon_reports_audits_shows_what_it_learned_and_reloads(start_daemon, cleanup, tmp_path):
    config = tmp_path / "joint.toml"
    settings = "[frontend]\nrange_step_m = 0.1\n[sector]\ncentre_deg = 0\nhalf_width_deg = 60\n"
    config.write_text(settings)
    daemon = start_daemon("detector.method=joint", "detector.pfa=1e-6", config=config)
    peer = cleanup(Peer(daemon))
    targets = peer.ask(cube(gains=UNMATCHED))["targets"]
    assert [each["cell"] for each in targets] == [30, 90]
    assert [each["power_db"] for each in targets] == pytest.approx([32, 32], abs=1)
    wait_for(lambda: daemon.metric("sdp_audits_total"))
    assert daemon.metric("sdp_audit_disagreements_total") == 0
    assert 1 <= daemon.metric("spikiness") < 1.2
    assert daemon.metric("spiky_share") == 0
    assert daemon.metric("own_window_share") < 0.1
    assert daemon.metric("window_bytes") > 0

    config.write_text(settings.replace("= 60", "= 50") + "range_m = [5, 20]\n")
    daemon.process.send_signal(signal.SIGHUP)
    daemon.wait_for_log("reloaded")
    assert [each["cell"] for each in peer.ask(cube(1), seq=1)["targets"]] == [90]
    assert daemon.metric("detections_total") == 3


def test_small_messages_are_answered_one_by_one(start_daemon, cleanup):
    peer = cleanup(Peer(start_daemon(*JOINT)))
    data = scenes.background("noise", np.random.default_rng(0), (200, 1, 33, 8))
    data[150, 0, 0] += 20 * UNMATCHED * oracle.steer(0.5, 8)
    for cell, each in enumerate(data):
        peer.send(each[:, 0], each[:, 1:], seq=cell, first_cell=cell)
    reports = [peer.receive()[1] for _ in data]
    assert [(r["seq"], t["cell"]) for r in reports for t in r["targets"]] == [(150, 150)]


@pytest.mark.parametrize("method", ["theta-mle", "joint"])
def test_each_sector_keeps_to_its_own_range(method, tmp_path):
    sectors = [
        f"sectors.{name}.{key}"
        for name, limits in (("near", "0,5"), ("far", "[5,inf]"))
        for key in ("centre_deg=0", "half_width_deg=60", f"range_m={limits}")
    ]
    settings = f"detector.method={method}", "detector.pfa=1e-6", "frontend.range_step_m=0.1"
    _, (report,) = detect(tmp_path, cube(), *sectors, *settings)
    for key in "detections", "targets":
        assert [(each["sector"], each["cell"]) for each in report[key]] == [
            ("near", 30),
            ("far", 90),
        ]
        assert [each["power_db"] for each in report[key]] == pytest.approx([32, 32], abs=2)


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        (["sector.range_m=1,2"], "sector.range_m = [1.0, 2.0]: needs a range scale"),
        (["sector.range_m=2,1"], "must be [nearest, farthest]"),
        (["sector.range_m=[nan,1]"], "must be [nearest, farthest]"),
        (["sector.range_m=[1]"], "must be [nearest, farthest]"),
        (["detector.method=joint", "detector.threshold=0.8"], "detector.threshold = 0.8: cannot"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, complaint):
    done = thetamle("check", "--seconds=0", *overriding(*settings))
    assert (done.returncode, complaint in done.stderr) == (2, True), done.stderr


def test_theta_mle_counts_the_plain_echoes_that_it_misses_and_warns_once(start_daemon, cleanup):
    daemon = start_daemon("sector.centre_deg=20", "sector.half_width_deg=20", "detector.pfa=1e-6")
    peer = cleanup(Peer(daemon))
    assert [each["cell"] for each in peer.ask(cube())["targets"]] == [30]
    assert daemon.metric("echoes_missed_total") == 0, "the other is outside the sector"
    for seq in 1, 2:
        assert peer.ask(cube(seq, UNMATCHED), seq=seq)["targets"] == []
    assert daemon.metric("echoes_missed_total") == 2
    assert daemon.logged('detector.method = "joint"') == 1


def test_check_follows_the_method(tmp_path):
    np.save(tmp_path / "cube.npy", cube(gains=UNMATCHED))
    before, after = (
        thetamle("check", tmp_path / "cube.npy", *overriding(*s)) for s in (WIDE, JOINT)
    )
    assert "! Echoes        θ-MLE missed 2 that plain CFAR finds" in before.stdout
    assert (before.returncode, after.returncode) == (1, 0)
    assert "of the cells share an estimate" in after.stdout


def test_mountaintops_target_is_found_with_the_shipped_examples(recordings):
    for name, file in (
        ("mountaintop", "mountaintop-cube.npy"),
        ("mountaintop-raw", "t38pre01v1_cpi_6.mat"),
    ):
        done = thetamle(
            "detect", recordings / file, "--json", "--config", EXAMPLES / f"{name}.toml"
        )
        found = [
            t
            for t in json.loads(done.stdout)["targets"]
            if t["doppler"] == 4 and abs(t["fine_cell"] - 146) < 1
        ]
        assert [each["angle_deg"] for each in found] == pytest.approx([13.2], abs=1)


@pytest.mark.parametrize(
    ("name", "echoes", "empty_from"),
    [
        ("mmwave", [(7, 60), (118, 60), (122, 61)], 20),
        ("window", [(0, 15), (0, 39)], 12),
        ("walkers", [], 40),
        ("jammer", [], 0),
    ],
)
def test_real_echoes_are_found_and_empty_bins_stay_quiet(recordings, name, echoes, empty_from):
    frames = np.load(recordings / f"{name}-cube.npy")
    frames, alarms, plain = frames.reshape(-1, *frames.shape[-3:]), [], []
    for frame in frames:
        result = Detector(Sector(0, np.pi), 1e-3, method="joint").scan(frame, Window())
        near = maximum_filter(result.p_value <= 1e-5, 3, mode="wrap")
        assert all(near[place] for place in echoes)
        plain += near[*streams.cfar_peaks(frame)[:, :2].T].tolist()
        speeds = np.abs(np.fft.fftfreq(len(frame), 1 / len(frame)))
        alarms.append(result.detected[speeds >= empty_from].mean())
    assert 2e-4 < np.mean(alarms) < 3e-3
    if name == "walkers":
        assert len(plain) > 30
        assert np.mean(plain) > 0.9
