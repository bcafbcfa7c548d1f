import json
import re

import numpy as np
import pytest

from support import oracle, radars
from support.processes import free_endpoint, overriding, thetamle
from thetamle.core.messages import Frame
from thetamle.daemon.cli.check.capture import Capture, CapturedStream
from thetamle.daemon.cli.check.findings import findings
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.transport.backlog import Arrival
from thetamle.daemon.transport.events import Lost, Received

ERRORS = np.random.default_rng(0).uniform(0.5, 2, 8) * np.exp(1j * np.arange(8) ** 2)
RADAR = overriding(*radars.PULSED, *radars.LOOKING)
VERSION_1 = """version = 1
conjugate = false
channels = [2, 0, 1]
gain_db = [20.0, 0.0, -20.0]
phase_deg = [0.0, 90.0, 180.0]
"""


@pytest.mark.parametrize("where", [[], ["--cell=58"], ["--range-m=9100"]])
def test_calibration_from_a_reflector_puts_targets_back_at_their_angles(tmp_path, where):
    reflector = [radars.pulsed(seed, angles=[-10], velocities=[0]) for seed in range(4)]
    np.save(tmp_path / "reflector.npy", reflector * ERRORS)
    np.save(tmp_path / "scene.npy", radars.pulsed(9) * ERRORS)
    calibrated = [*RADAR, "--set=frontend.calibration=calibration.toml"]

    def targets(*options):
        done = thetamle("detect", "scene.npy", "--json", *options, cwd=tmp_path, check=True)
        return json.loads(done.stdout)["targets"]

    arguments = "calibrate", "reflector.npy", "--angle-deg=-10", "--set=frontend.remove_static=true"
    done = thetamle(*arguments, *where, *calibrated, cwd=tmp_path, check=True)
    assert "From 4 frame(s) of a reflector at -10 degrees, in Doppler bin 0, cell 60" in done.stdout
    radars.assert_finds_both(targets(*calibrated), "pulsed")
    if not where:
        assert targets(*RADAR) == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--cell 200", "dB over the median cell, and calibration needs 20"),
        ("--cell 900", "--cell = 900: must be under the frame's 225 cells"),
        ("--range-m 1e6", "--range-m = 1000000.0: must be from 0 to"),
        ("--angle-deg 91", "--angle-deg = 91.0: must be from -90 to 90"),
        ("--out a.npy", "a.npy exists already"),
    ],
)
def test_calibration_that_cannot_be_made_says_why(tmp_path, options, message):
    np.save(tmp_path / "a.npy", radars.pulsed())
    done = thetamle("calibrate", "a.npy", "--angle-deg=0", *options.split(), *RADAR, cwd=tmp_path)
    assert (done.returncode, message in done.stderr) == (2, True), done.stderr
    assert not (tmp_path / "calibration.toml").exists()


@pytest.fixture
def gains(tmp_path):
    def gains(text, *settings):
        (tmp_path / "a.toml").write_text(text)
        config = load_config(None, [f"frontend.calibration={tmp_path / 'a.toml'}", *settings])
        return config.front_end.gains

    return gains


def test_version_1_calibration_follows_the_inputs_channels(gains):
    assert gains(VERSION_1) == pytest.approx([1j, -0.1, 10])
    assert gains(VERSION_1, "frontend.channels=2,1") == pytest.approx([10, -0.1])
    inline = load_config(None, ["frontend.phase_deg=0,90"]).front_end.gains
    assert inline == pytest.approx([1, 1j])


@pytest.mark.parametrize(
    ("text", "setting", "message"),
    [
        ("[window]", "", "not a calibration file"),
        (VERSION_1.replace("= 1", "= 2"), "", "version = 2: must be 1"),
        (VERSION_1.replace("20.0, 0.0,", "0.0,"), "", "must have 2 numbers, as gain_db has"),
        (VERSION_1.replace("2, 0, 1", "0, 1"), "", "one number for each of the 2 channels"),
        (VERSION_1.replace("conjugate = false", ""), "", "conjugate: must be given"),
        (VERSION_1, "frontend.conjugate=true", "was made with frontend.conjugate = false"),
        (VERSION_1, "frontend.channels=0,3", "has channels [2, 0, 1], and the array needs [0, 3]"),
        (VERSION_1, "frontend.gain_db=0,0,0", "cannot go with gain_db"),
    ],
)
def test_calibration_that_does_not_fit_is_refused(gains, text, setting, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        gains(text, *[setting] * bool(setting))


def test_check_describes_a_sound_input(tmp_path, start):
    np.save(tmp_path / "a.npy", [radars.pulsed(seed) for seed in range(4)])
    link = [*RADAR, *overriding(f"input.endpoint={free_endpoint()}", "detector.threshold=learned")]
    start("replay", tmp_path / "a.npy", "--loop", "--rate=2", *link).wait_for_log("waiting for")
    done = thetamle("check", *link)
    for pattern in (
        r"'a.npy': \d frame\(s\), \d+\.\d a second",
        r"Shape +\[16, 256, 8\]",
        r"Channel 7 +6\.\d dB\n",
        r"225 range cells of 149.9 m, 16 Doppler bins of 15.25 m/s, 8 elements",
        r"Effective K +\d\d of window.secondary = 48\n",
        r"This machine +keeps up",
        r"No problems found",
    ):
        assert re.search(pattern, done.stdout), done.stdout
    assert done.returncode == 0


def test_check_marks_bad_channels_and_exits_1(tmp_path, start):
    frame = oracle.frame(ranges=2000)
    frame[:, 2], frame[:, 5] = 0, frame[:, 4]
    frame[:, 7] = frame[:, 7].real.clip(-1, 1) + 1j * frame[:, 7].imag
    np.save(tmp_path / "a.npy", frame)
    link = overriding(f"input.endpoint={free_endpoint()}")
    start("replay", tmp_path / "a.npy", "--loop", *link).wait_for_log("waiting for")
    done = thetamle("check", "--seconds=1", *link)
    marked = dict(re.findall(r"^! Channel (\d) .* dB, (\w+)", done.stdout, re.MULTILINE))
    assert (done.returncode, marked) == (1, {"2": "dead", "4": "a", "5": "a", "7": "clipped"})
    assert re.search(r"  Detector +\d+ tested, 0 skipped", done.stdout), "on the other channels"
    assert re.search(r"! Channel 2 .* dead", thetamle("check", tmp_path / "a.npy").stdout)


def problems(events, *settings):
    found = findings(load_config(None, settings), Capture(events))
    return {subject: text for subject, text, is_problem in found if is_problem}


def test_rate_counts_lost_frames_and_ignores_a_burst_at_the_start():
    stream = CapturedStream()
    for seq in [*range(20), *range(25, 40)]:
        stream.count(Arrival("a", Frame(seq, None), 0, 0, max(seq, 11) / 10), decode_s=0)
    assert stream.rate_hz == pytest.approx(10)


@pytest.mark.slow
def test_survey_finds_correlation_overload_and_loss_but_forgives_cut_ends():
    frame = oracle.frame(ranges=20_000).repeat(2, axis=0)
    whole = [Received("a", Frame(seq, frame)) for seq in (1, 2, 3)]
    first, last = (Lost("a", seq, "incomplete", "") for seq in (0, 4))
    found = problems([first, *whole, last])
    assert found.keys() == {"Effective K", "This machine"}
    assert "window.stride" in found["Effective K"]
    assert problems([whole[0], last._replace(seq=2), whole[2]])["Losses"].startswith("1 frame(s)")
    assert "must exceed the 8 channels" in problems(whole, "window.secondary=8")["Processing"]


@pytest.mark.parametrize(
    ("kind", "advice"),
    [("zmq", "the other must bind"), ("gnuradio", "ZMQ PUB Sink"), ("dca1000", "UDP port 4098")],
)
def test_check_says_what_to_look_at_when_nothing_arrives(tmp_path, kind, advice):
    (tmp_path / "a.cfg").write_text(radars.CFG)
    endpoint = free_endpoint("udp" if kind == "dca1000" else "tcp")
    link = f"input.kind={kind}", f"input.endpoint={endpoint}", "input.shape=64,8"
    settings = overriding(*link, "frontend.mmwave_cfg=a.cfg")
    done = thetamle("check", "--seconds=0.2", *settings, cwd=tmp_path)
    assert done.returncode == 1
    assert "Nothing arrived." in done.stdout
    assert advice in done.stdout


@pytest.mark.slow
def test_first_days_calibration_finds_the_second_days_reflector_on_192_channels(
    recordings, tmp_path
):
    for day, scan in enumerate(np.load(recordings / "cascade-scans.npy")):
        np.save(tmp_path / f"day{day}.npy", scan.reshape(192, -1))
    across, up = np.loadtxt(recordings / "cascade-positions.csv", delimiter=",", skiprows=1).T[2:]
    positions = np.column_stack([across, 0 * up, up]) / 2
    (tmp_path / "a.toml").write_text(
        '[file]\naxes = "channel,sample"\n[frontend]\nkind = "fmcw"\nrange_window = "none"\n'
        f"[array]\npositions_wavelengths = {positions.tolist()}\n"
        "[sector]\ncentre_deg = 0\nhalf_width_deg = 60\n"
    )
    options = {"cwd": tmp_path, "check": True}
    thetamle("calibrate", "day0.npy", "--config=a.toml", "--angle-deg=0", **options)
