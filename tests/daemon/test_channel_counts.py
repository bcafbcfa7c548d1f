"""One channel, and up to 256, through every input and output."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

from support import oracle, radars
from support.clouds import clouds_in
from support.processes import overriding, thetamle, wait_for
from support.wire import Peer
from thetamle import Radar
from thetamle.core.checks import SettingError
from thetamle.core.frontend.bursts import find_bursts
from thetamle.daemon.client import Publisher, Subscriber
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.diagnostics.plain_echoes import track_plain_echoes
from thetamle.daemon.diagnostics.settings import doubts
from thetamle.daemon.stonesoup import TargetReader

pytestmark = pytest.mark.filterwarnings("error::thetamle.RadarWarning")

EXAMPLE = Path(__file__).parents[2] / "deploy/examples/large-array.toml"
ANGLE_KEYS = {"phase_rad", "angle_deg", "azimuth_deg", "elevation_deg", "x_m", "y_m", "z_m"}
ANGLE_KEYS |= {"vx_mps", "vy_mps", "vz_mps"}
SETTINGS = {
    "frontend": {
        "kind": "doppler",
        "range_step_m": 0.15,
        "velocity_step_mps": 0.5,
        "frame_period_s": 0.1,
    },
    "detector": {"method": "joint", "pfa": 1e-8},
    "sector": {"centre_deg": 0, "half_width_deg": 60},
}
WORDS = [f"{table}.{key}={value}" for table in SETTINGS for key, value in SETTINGS[table].items()]
ONE_CHANNEL_CFG = radars.CFG.replace("Cfg 15 5 0", "Cfg 1 1 0").replace("Cfg 0 1 32", "Cfg 0 0 32")


def pulses(seed=0, channels=1, count=32, cell=100):
    """(pulses, cells, channels), with a target in Doppler bin 3, at +30°."""
    frame = oracle.gaussian(np.random.default_rng(seed), (count, 256, channels))
    doppler = np.exp(2j * np.pi * 3 / count * np.arange(count))
    frame[:, cell] += 10 * np.outer(doppler, oracle.steer(np.pi / 2, channels))
    return frame.astype(np.complex64)


def receding():
    """Ten frames that end at 15 m. A track needs the range to change as the Doppler says."""
    return [pulses(seq, cell=91 + seq) for seq in range(10)]


def assert_is_the_target(found):
    assert found["range_m"] == pytest.approx(15, abs=0.0225)
    assert found["velocity_mps"] == pytest.approx(1.5, abs=0.25)


@pytest.fixture
def file(tmp_path):
    np.save(tmp_path / "a.npy", receding())
    return tmp_path / "a.npy"


@pytest.mark.slow
def test_daemon_leaves_angles_out_and_refuses_what_it_cannot_serve(start_daemon, cleanup):
    daemon = start_daemon(*WORDS, "tracks.enabled=true")
    peer = cleanup(Peer(daemon))
    report = [peer.ask(frame, seq=seq) for seq, frame in enumerate(receding())][-1]
    for rows in report["detections"], report["targets"], report["tracks"]:
        assert rows
        assert not any(ANGLE_KEYS.intersection(row) for row in rows)
    assert_is_the_target(*report["targets"])
    assert_is_the_target(*report["tracks"])

    peer.send(pulses(channels=257, count=2), seq=10)
    daemon.wait_for_log("must end in 1 to 256 channels")
    peer.send(pulses()[0], seq=11)
    wait_for(lambda: daemon.metric("frames_dropped_total", reason="unsupported"))


@pytest.mark.slow
def test_clients_send_one_channel_and_read_no_angle(start_daemon, cleanup):
    daemon = start_daemon(*WORDS)
    subscriber = cleanup(Subscriber(daemon.output_endpoint))
    cleanup(Peer(daemon))  # after its handshake, the subscription has arrived too
    publisher = cleanup(Publisher(daemon.input_endpoint, bind=False))
    publisher.wait_for_subscriber()
    for seed in range(2):
        publisher.send(pulses(seed))
    (target,) = subscriber.receive(60)[1].targets
    assert (target.cell, target.angle_deg, target.phase_rad) == (100, None, None)
    with pytest.raises(ValueError, match="one channel measures no angle"):
        next(iter(TargetReader(subscriber, timeout_s=60)))
    with pytest.raises(ValueError, match="must be 1 to 256 long"):
        publisher.send(pulses(channels=257, count=2))


@pytest.mark.slow
def test_gnuradio_sends_one_channel(start_daemon, cleanup):
    settings = "input.kind=gnuradio", "input.shape=32,256,1"
    peer = cleanup(Peer(start_daemon(*WORDS, *settings)))
    for part in np.split(pulses().ravel(), 4):
        peer.front_end.send(part.tobytes())
    assert_is_the_target(*peer.receive()[1]["targets"])
    with pytest.raises(SettingError, match="with 1 to 256 channels"):
        load_config(None, [*settings, "input.shape=2,256,257"])


@pytest.mark.slow
def test_dead_channels_of_a_large_array_have_series_and_nothing_else_is_wrong(
    start_daemon, cleanup
):
    daemon = start_daemon(*WORDS)
    peer = cleanup(Peer(daemon))
    for seq in range(6):
        frame = pulses(seq, 256, count=8)
        frame[..., 255], frame[..., 200] = 0, frame[..., 40]
        report = peer.ask(frame, seq=seq)
    assert [each["angle_deg"] for each in report["targets"]] == [pytest.approx(30, abs=0.1)]
    assert [daemon.metric("channel_excluded", channel=n) for n in ("40", "200", "255")] == [1] * 3
    assert daemon.metric("lasting_echoes_total") > 0
    assert all("left a channel out" in line for line in re.findall(".*WARNING.*", daemon.log))


@pytest.mark.slow
def test_detect_prints_and_files_no_angle(file, tmp_path):
    def detect(*flags):
        done = thetamle("detect", file, *overriding(*WORDS), *flags, check=True)
        assert "nan" not in done.stdout
        assert "WARNING" not in done.stderr
        return done.stdout.splitlines()

    for flag in "--targets", "--tracks":
        heading, *_, last = map(str.split, detect(flag))
        assert not ANGLE_KEYS.intersection(heading)
        assert_is_the_target(
            {key: float(last[heading.index(key)]) for key in ("range_m", "velocity_mps")}
        )
    rows = list(csv.DictReader(detect("--csv")))
    assert {(row["angle_deg"], row["phase_rad"], row["x_m"]) for row in rows} == {("", "", "")}

    files = "--mcap", tmp_path / "a.mcap", "--plot", tmp_path / "a.svg"
    report = json.loads(detect("--json", "--tracks", *files)[-1])
    assert not ANGLE_KEYS.intersection(report["targets"][0] | report["tracks"][0])
    for cloud in clouds_in(tmp_path / "a.mcap")[-2:]:
        assert cloud.points[["x", "y", "z"]].tolist() == [pytest.approx((15, 0, 0), abs=0.0225)]
    titles = re.findall("Range-Doppler|Range-angle|Range against|Plan view", files[-1].read_text())
    assert titles == ["Range-Doppler", "Range against"]


@pytest.mark.slow
def test_check_and_calibrate_know_that_one_channel_is_no_array(file, tmp_path):
    said = thetamle("check", file, *overriding(*WORDS), check=True).stdout
    assert "one channel, which measures no angle" in said
    assert "between channels" not in said
    out = tmp_path / "gains.toml"
    for flag in "--from-scene", "--angle-deg=0":
        done = thetamle("calibrate", file, flag, "--out", out, *overriding(*WORDS))
        assert "has one channel, which needs no calibration" in done.stderr
    assert not out.exists()


@pytest.mark.slow
def test_check_lists_only_the_faulty_channels_of_a_large_array(tmp_path):
    frame = pulses(channels=64, count=8)
    frame[..., 40] = 0
    np.save(tmp_path / "a.npy", frame)
    settings = overriding(*WORDS, "file.axes=pulse,cell,channel")
    said = thetamle("check", tmp_path / "a.npy", *settings).stdout
    assert "63 of 64 have no fault" in said
    assert re.findall(r"(.) Channel (\d+)", said) == [("!", "40")]


@pytest.mark.slow
@pytest.mark.parametrize("channels", [64, 256])
def test_weak_echoes_on_many_channels_earn_no_advice_on_their_order(tmp_path, channels):
    file, settings = tmp_path / "a.npy", ("--config", EXAMPLE)
    scene = "--scene=clear", f"--channels={channels}", "--pulses=8", "--cells=256", "--frames=1"
    thetamle("simulate", *settings, *scene, "--capture", file, check=True)
    done = thetamle("detect", file, *settings, "--axes=frame,pulse,cell,channel", check=True)
    assert "WARNING" not in done.stderr


@pytest.mark.parametrize(
    ("frame", "axes", "more"),
    [
        (pulses(), None, {}),
        (pulses()[..., 0].T, "cell,pulse", {}),
        (pulses(channels=8), None, {"frontend": {"channels": [3]}}),
        (
            pulses(channels=12),
            None,
            {"frontend": {"channels": [3]}, "array": {"board": "xwr6843-ods"}},
        ),
        (pulses(), None, {"detector": {"method": "theta-mle", "pfa": 1e-6}}),
    ],
)
def test_radar_takes_one_channel(frame, axes, more):
    scan = Radar.from_config(SETTINGS, more).process(frame, axes)
    assert_is_the_target(*scan.targets)
    assert all(
        np.isnan(scan.targets[key]).all() for key in ANGLE_KEYS & {*scan.targets.dtype.names}
    )
    assert "angle" not in repr(scan)


def test_scan_of_one_channel_plots_no_angle():
    figure = Radar.from_config(SETTINGS).process(pulses()).plot()
    assert [axes.get_title() for axes in figure.axes if axes.get_title()] == ["Range-Doppler"]
    pyplot.close(figure)


def test_radar_refuses_257_channels():
    with pytest.raises(ValueError, match="must be 1 to 256 long"):
        Radar.from_config(SETTINGS).process(pulses(channels=257, count=2), "pulse,cell,channel")


@pytest.mark.parametrize("board", [None, "xwr1843"])
def test_profile_of_one_transmitter_and_one_receiver(tmp_path, board):
    (path := tmp_path / "a.cfg").write_text(ONE_CHANNEL_CFG)
    words = radars.lvds(radars.fmcw(transmitters=(1,))[:, :, :1])
    targets = Radar.from_profile(path, board, {"detector": {"pfa": 1e-8}}).process(words).targets
    targets.sort(order="range_m")
    assert targets["range_m"] == pytest.approx(radars.RANGES_M["fmcw"], abs=0.025)
    assert targets["velocity_mps"] == pytest.approx(radars.VELOCITIES_MPS["fmcw"], abs=0.3)


@pytest.mark.parametrize("one", ["frontend.channels=[3]", "file.axes=pulse,cell"])
def test_sector_of_one_channel_earns_no_warning(one):
    settings = [*WORDS, "sector.centre_deg=60", "sector.elevation_deg=[-9,9]"]
    assert len(list(doubts(load_config(None, settings)))) == 2
    assert list(doubts(load_config(None, [*settings, one]))) == []


def test_noise_of_one_real_receiver_holds_no_bursts_but_a_burst_is_found():
    samples = np.random.default_rng(0).standard_normal((128, 512, 1)).astype(complex)
    assert not find_bursts(samples, 1).any()
    samples[7, 100:110] += 30
    assert np.flatnonzero(find_bursts(samples, 1).any(axis=(1, 2))).tolist() == [7]


@pytest.mark.parametrize(("channels", "lasting"), [(1, []), (8, [50]), (256, [50])])
def test_only_an_echo_that_keeps_its_direction_lasts(channels, lasting):
    rng, echoes = np.random.default_rng(0), None
    for _ in range(4):
        cube = oracle.gaussian(rng, (1, 200, channels))
        cube[0, 50] += 30 * oracle.steer(1.0, channels)
        cube[0, 150] *= 100
        echoes = track_plain_echoes(cube, np.ones((1, 200), bool), echoes)
    assert echoes.cells.tolist() == [50, 150]
    assert echoes.cells[echoes.run_lengths == 4].tolist() == lasting
