import re
import tomllib

import numpy as np
import pytest

from support import radars
from support.processes import overriding, thetamle
from thetamle.daemon.cli.room import radar_of
from thetamle.daemon.config.writing import example_file
from thetamle.daemon.ti.profile import read_profile
from thetamle.sim_source.room import REFLECTOR_M, Room

TWO_TRANSMITTERS = {
    "channelCfg 15 7": "channelCfg 15 5",
    "chirpCfg 2 2 0 0 0 0 0 2\n": "",
    "frameCfg 0 2": "frameCfg 0 1",
}
BOARDS = {  # the board, and the changes to the room's profile
    "row of 8": ("xwr1843", TWO_TRANSMITTERS),
    "xwr1843": ("xwr1843", {}),
    "aliased speeds": ("xwr1843", {"77 7 7 60": "77 400 7 60"}),
    "ods": ("xwr6843-ods", {"profileCfg 0 77": "profileCfg 0 60"}),
}


class Capture:
    """The room, on a board whose channels have this rms phase error."""

    def __init__(self, folder, name, seed=0, error_deg=60, frames=8):
        board, changes = BOARDS[name]
        text = example_file("room.cfg").read_text()
        for old, new in changes.items():
            text = text.replace(old, new)
        (folder / "a.cfg").write_text(text)
        profile = read_profile(folder / "a.cfg")
        self.folder, self.radar = folder, radar_of(profile, board)
        self.settings = overriding("frontend.mmwave_cfg=a.cfg", f"array.board={board}")
        phases_deg = np.random.default_rng(seed).normal(0, error_deg, len(self.radar.signs))
        self.errors = np.exp(1j * np.radians(phases_deg))
        room = Room(self.radar, seed, is_calibrated=True)
        samples = (room.frame(5 * seq)[0] * self.errors for seq in range(frames))
        (folder / "a.bin").write_bytes(b"".join(map(profile.layout.encode, samples)))

    def run(self, command, *options):
        return thetamle(command, "a.bin", *options, *self.settings, cwd=self.folder)

    def left(self):
        """Each channel's phase error under the file that was written, and its x and z."""
        found = tomllib.loads((self.folder / "calibration.toml").read_text())
        channels = found["channels"]
        left = (self.errors * self.radar.signs)[channels]
        left *= np.exp(1j * np.radians(found["phase_deg"]))
        return left, self.radar.positions_wavelengths[channels][:, [0, 2]]


def rms_deg(phasors):
    return np.angle(phasors / phasors.mean(axis=-1, keepdims=True), deg=True).std(axis=-1)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", BOARDS)
def test_room_leaves_under_5_degrees_of_60_apart_from_a_slope(tmp_path, name, seed):
    capture = Capture(tmp_path, name, seed)
    done = capture.run("calibrate", "--from-scene")
    assert "All angles share an unknown offset" in done.stdout, done.stderr
    left, positions = capture.left()
    slopes = np.mgrid[-1:1:401j, -1:1:201j].reshape(2, -1).T
    assert rms_deg(left * np.exp(2j * np.pi * slopes @ positions.T)).min() < 5


@pytest.mark.slow
def test_check_offers_it_and_a_known_direction_fixes_the_slope(tmp_path):
    capture = Capture(tmp_path, "xwr1843", error_deg=1000)
    assert re.search(r"! .*calibrate\s+FILE\s+--from-scene", capture.run("check").stdout, re.DOTALL)
    done = capture.run("calibrate", "--from-scene", "--angle-deg=0", f"--range-m={REFLECTOR_M}")
    assert "Angles are set by the echo at +0 degrees" in done.stdout, done.stderr
    assert rms_deg(capture.left()[0]) < 2
    checked = capture.run("check", "--set=frontend.calibration=calibration.toml").stdout
    assert "one plane wave explains" in checked
    assert "--from-scene" not in checked


@pytest.mark.slow
def test_least_change_keeps_the_boards_sign_flips_and_so_a_matched_boards_angles(tmp_path):
    capture = Capture(tmp_path, "ods", error_deg=0)
    assert capture.run("calibrate", "--from-scene").returncode == 0
    assert rms_deg(capture.left()[0]) < 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "--angle-deg: must give the reflector's direction; with no reflector, use --from-sc"),
        ("--from-scene --angle-deg 0", "needs --cell or --range-m with --from-scene"),
        ("--from-scene --cell 60", "--angle-deg: must be given with --cell"),
        ("--from-scene --elevation-deg 5", "--angle-deg: must be given with --cell"),
        ("--from-scene", "a.npy: it holds 2 distinct echo(es)"),
        ("--from-scene --force", "a.npy: it holds 2 distinct echo(es)"),
    ],
)
def test_with_too_little_to_go_on_nothing_is_written(tmp_path, options, message):
    np.save(tmp_path / "a.npy", [radars.pulsed(seed) for seed in range(4)])
    settings = overriding(*radars.PULSED)
    done = thetamle("calibrate", "a.npy", *options.split(), *settings, cwd=tmp_path)
    assert (done.returncode, message in done.stderr) == (2, True), done.stderr
    assert not (tmp_path / "calibration.toml").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "axes", "settings"),
    [
        (
            "street-adc.npy",
            "chirp,channel,sample,iq",
            ["frontend.kind=fmcw", "frontend.tx_slots=2"],
        ),
        ("reflector-stream.npy", "frame,cell,channel", []),
    ],
)
def test_real_boards_fit_held_out_echoes_better(recordings, tmp_path, name, axes, settings):
    options = "--from-scene", f"--axes={axes}", *overriding(*settings)
    done = thetamle("calibrate", recordings / name, *options, cwd=tmp_path, check=True)
    before, after = re.search(r"upper quartile, (\S+)% and (\S+)%", done.stdout).groups()
    assert 100 - float(after) < 0.75 * (100 - float(before))
