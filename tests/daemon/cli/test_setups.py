"""A setup that cannot work says so, and its advice cures it."""

import json
import re
import shlex

import numpy as np
import pytest

from support import EXAMPLES, ROOT, oracle, radars
from support.processes import overriding, thetamle
from support.wire import Peer

WIDE = "sector.centre_deg=0", "sector.half_width_deg=90"
GAINS = "version=1\nconjugate=false\nchannels=[0,1]\ngain_db=[0,0]\nphase_deg=[0,9]\n"
PULSE = overriding(
    "frontend.sample_rate_hz=1e6", "frontend.bandwidth_hz=5e5", "frontend.pulse_s=1e-4"
)


def advised(text, key):
    return f"--set={key}=" + re.search(rf'{re.escape(key)} = "?([\w-]+)', text)[1]


def places(done):
    targets = [each for line in done.stdout.splitlines() for each in json.loads(line)["targets"]]
    return np.array([(each["fine_doppler"], each["fine_cell"]) for each in targets])


def assert_has(done, *wanted):
    for place in wanted:
        assert np.abs(places(done) - place).max(axis=1).min() < 1, place


def test_two_channels_over_the_half_plane_are_blind_until_the_advice_is_taken(tmp_path):
    np.save(file := tmp_path / "a.npy", [[oracle.frame(n, 300, 2, target=9)] for n in range(3)])
    done = thetamle("check", file, *overriding(*WIDE))
    assert re.search(r"SNR needed +over 50 dB.*\n +Mismatch +tolerates no error .*\n!", done.stdout)
    assert done.returncode == 1
    assert thetamle("detect", file, *overriding(*WIDE)).stderr.count("nearly blind") == 1
    cured = *overriding(*WIDE), advised(done.stdout, "detector.method")
    assert thetamle("check", file, *cured).returncode == 0
    detected = thetamle("detect", file, *cured, "--json")
    assert "blind" not in detected.stderr
    assert_has(detected, (0, 9))


def test_daemon_warns_once_that_it_is_blind(start_daemon, cleanup):
    daemon = start_daemon(*WIDE)
    peer = cleanup(Peer(daemon))
    for seq, topic in enumerate("aab"):
        peer.ask(oracle.frame(seq, channels=2), seq=seq, topic=topic)
    assert daemon.metric("incidents_total", reason="blind") == daemon.logged("nearly blind") == 1


def test_blind_settings_are_marked_without_data_and_stay_valid():
    done = thetamle("check", "--seconds=0", *overriding(*WIDE, "frontend.channels=0,1"))
    assert (done.returncode, "! Sensitivity" in done.stdout) == (0, True)


def test_mountaintop_under_theta_mle_is_led_to_a_window_that_works(recordings):
    command = recordings / "mountaintop-cube.npy", *overriding(WIDE[0], "sector.half_width_deg=60")
    advice = thetamle("detect", *command).stderr
    learned, larger = advised(advice, "detector.threshold"), advised(advice, "window.secondary")
    done = thetamle("detect", *command, learned, larger, "--json")
    assert_has(done, (4, 146))
    assert len(places(done)) < 30
    checked = thetamle("check", *command, learned)
    assert (checked.returncode, advised(checked.stdout, "window.secondary")) == (1, larger)


def test_sector_that_lies_beyond_every_cell_is_marked(tmp_path):
    np.save(tmp_path / "a.npy", oracle.frame())
    settings = overriding("frontend.range_step_m=1", "sector.range_m=100,200")
    done = thetamle("check", tmp_path / "a.npy", *settings)
    assert "! Range         sector.range_m leaves out every cell, from 0 to 63 m" in done.stdout


def test_calibrate_takes_no_ordinary_scene_for_a_reflector(recordings, tmp_path):
    command = "calibrate", recordings / "mmwave-adc.npy", "--axes=chirp,channel,sample"
    command += "--angle-deg=0", "--range-m=5", "--config", EXAMPLES / "dca1000.toml"
    done = thetamle(*command, cwd=tmp_path)
    assert (done.returncode, list(tmp_path.iterdir())) == (2, [])
    assert "is not one steady point" in done.stderr
    forced = thetamle(*command, "--force", cwd=tmp_path, check=True)
    assert "is not one steady point" in forced.stderr
    assert (tmp_path / "calibration.toml").exists()


def test_calibrate_takes_no_mover(tmp_path):
    np.save(tmp_path / "a.npy", radars.pulsed())
    done = thetamle(
        "calibrate", "a.npy", "--angle-deg=0", *overriding(*radars.PULSED), cwd=tmp_path
    )
    assert (done.returncode, "it moves" in done.stderr) == (2, True)


def test_check_and_the_log_say_which_calibration_is_in_use(start_daemon, tmp_path):
    (file := tmp_path / "gains.toml").write_text(GAINS)
    np.save(tmp_path / "a.npy", oracle.frame(channels=2))
    setting = f"frontend.calibration={file}"
    for settings, told in ([], "none"), ([setting], f"from {file}"):
        done = thetamle("check", tmp_path / "a.npy", *overriding(*settings))
        assert f"Calibration   {told}\n" in done.stdout
        assert f"calibration: {told}\n" in start_daemon(*settings).log
    assert f"from {file}" in thetamle("detect", tmp_path / "a.npy", f"--set={setting}").stderr


@pytest.mark.parametrize(
    ("settings", "warning"),
    [
        (["input.shape=64,8"], 'input.shape does nothing to a "zmq" input'),
        (["sector.theta_rad=20"], "sector.theta_rad = 20 is a phase of more than a turn"),
        (["detector.threshold=1e-6"], "for a false-alarm rate, set detector.pfa"),
        (["detector.threshold=0.9", "detector.pfa=1e-6"], "detector.pfa is not used"),
        (["array.spacing_wavelengths=2", *WIDE], "angles are ambiguous beyond ±14.5°"),
        (["array.spacing_wavelengths=0.05"], "no angle gives a phase in [sector]"),
        (["file.axes=sample,channel"], "the axis 'sample' is taken for cells"),
    ],
)
def test_doubtful_setting_is_warned_of_and_still_runs(start_daemon, tmp_path, settings, warning):
    np.save(tmp_path / "a.npy", oracle.frame())
    checked = thetamle("check", "--seconds=0", *overriding(*settings), check=True)
    detected = thetamle("detect", tmp_path / "a.npy", *overriding(*settings), check=True)
    logs = checked.stdout, detected.stderr, start_daemon(*settings).log
    assert [log.count(warning) for log in logs] == [1] * 3


@pytest.mark.parametrize("example", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.name)
def test_examples_raise_no_doubt(example):
    output = thetamle("check", "--seconds=0", "--config", example, check=True).stdout
    assert not re.search("Warning|^!", output, re.MULTILINE)


def first_real_command(file, folder, *more):
    text = (ROOT / "README.md").read_text().replace("\\\n", "")
    options = shlex.split(re.search(r"^thetamle detect YOUR_FILE (.*)", text, re.MULTILINE)[1])
    return thetamle("detect", file, *options, "--json", *more, cwd=folder)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "known", "echoes"),
    [
        ("mmwave-adc.npy", [], [(7, 60), (118, 60)]),
        ("reflectors-adc.npy", [], [(0, 11), (0, 17)]),
        ("t38pre01v1_cpi_6.mat", PULSE, [(4, 146)]),
        (
            "window-profiles.mat",
            ["--reshape=256,2,4,128", "--axes=range,frame,channel,chirp"],
            [(0, 15)],
        ),
    ],
)
def test_raw_recording_gets_advice_that_finds_its_echoes(recordings, tmp_path, name, known, echoes):
    """`known` is what only the radar's owner can tell."""
    log = first_real_command(recordings / name, tmp_path).stderr
    advice = re.findall(r"`[^`]+`(?: and `[^`]+`)*", log)[-1 if name.startswith("window") else 0]
    taken = overriding(*re.findall(r"`(.*?)`", advice))
    assert_has(first_real_command(recordings / name, tmp_path, *taken, *known), *echoes)


def test_cells_are_not_taken_for_raw_pulses(recordings, tmp_path):
    cells = np.load(recordings / "mountaintop-cube.npy")[4]
    fading = oracle.frame(ranges=4096) * np.geomspace(1e4, 1, 4096)[:, None]
    for each in cells, fading:
        np.save(tmp_path / "a.npy", each)
        assert "raw pulses" not in thetamle("detect", tmp_path / "a.npy", check=True).stderr
