"""Scenes of pulses, against formulas that share nothing with the simulator's patches."""

import csv
import threading
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from support.processes import thetamle
from thetamle.core import Geometry, Sector
from thetamle.core.checks import SettingError
from thetamle.core.frontend.scales import Scales
from thetamle.sim_source.pulsed import PLATFORM, SEA, PulsedScene, Surface
from thetamle.sim_source.scene import Clutter, Interferer, Mover
from thetamle.sim_source.simulator import publish, simulate

SECTOR = Sector.from_degrees(0, 60)
QUIET = PulsedScene(SECTOR, channels=3, cells=20, doppler_bins=8, noise_db=-np.inf)


def sample_covariance(scene):
    cells = simulate(scene, seed=1, seq=0)[0].snapshots.swapaxes(0, 1).reshape(scene.cells, -1)
    return cells.T @ cells.conj() / len(cells)


def lags(pulses, channels):
    return (np.subtract.outer(each, each) for each in np.indices((pulses, channels)).reshape(2, -1))


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("surface", [PLATFORM, SEA, Surface(-2.6, 0.2, 0.01), Surface(0.4)])
def test_clutter_from_all_around_has_the_covariance_of_a_displaced_element(surface, channels):
    """Two samples that are x half wavelengths apart, with the motion, correlate as sinc(x)."""
    clutter = Clutter("none", rho=0)
    scene = replace(QUIET, channels=channels, cells=20_000, clutter=clutter, surface=surface)
    pulses, elements = lags(8, channels)
    own_motion = np.exp(
        2j * np.pi * surface.drift * pulses - 2 * (np.pi * surface.spread * pulses) ** 2
    )
    expected = np.sinc(elements + surface.slope * pulses) * own_motion
    assert scene.clutter_covariance() == pytest.approx(expected, abs=0.02)
    assert sample_covariance(scene) == pytest.approx(expected, abs=0.04)


@pytest.mark.parametrize("rho", [0.4, 0.95, -0.7])
def test_one_pulse_has_the_correlation_and_the_direction_of_the_options(rho):
    scene = replace(QUIET, channels=6, clutter=Clutter(rho=rho, ridge_deg=30), surface=SEA)
    _, elements = lags(1, 6)
    expected = rho ** abs(elements) * 1j**elements
    assert scene.clutter_covariance()[:6, :6] == pytest.approx(expected, abs=0.01)


def test_array_with_positions_sees_the_clutter_of_the_same_row():
    row = Geometry([[0.5 * n, 0, 0] for n in range(3)]).sector(0, 60)
    scene = replace(QUIET, surface=PLATFORM)
    expected = scene.clutter_covariance()
    assert replace(scene, sector=row).clutter_covariance() == pytest.approx(expected, abs=1e-3)


def test_texture_is_shared_by_the_pulses_and_channels_of_a_cell():
    clutter, white = Clutter("gamma", 0.5, rho=0), Surface(spread=0.5)
    scene = replace(QUIET, cells=5000, doppler_bins=16, clutter=clutter, surface=white)
    found = (abs(simulate(scene, seed=2, seq=0)[0].snapshots) ** 2).sum(axis=(0, 2))
    rng = np.random.default_rng(3)
    expected = rng.gamma(0.5, 2, 5000) * rng.standard_gamma(48, 5000)
    assert stats.ks_2samp(found, expected).pvalue > 1e-3


def test_jammer_has_one_direction_and_every_doppler():
    scene = replace(QUIET, cells=40_000, noise_db=-3, interferers=(Interferer(-30, 0),))
    pulses, elements = lags(8, 3)
    expected = (pulses == 0) * ((-1j) ** elements + 10**-0.3 * (elements == 0))
    assert sample_covariance(scene) == pytest.approx(expected, abs=0.04)


@pytest.mark.parametrize("channels", [1, 256])
def test_velocity_sets_the_doppler_and_the_walk_in_range(channels):
    scales = Scales(range_step_m=2).with_doppler(3e9, 1e-3, is_beat_signal=True)
    target = Mover(15, snr_db=20, angle_deg=30, velocity_mps=-8)
    scene = replace(QUIET, channels=channels, scales=scales, period_s=0.5, targets=(target,))
    frame, (truth,) = simulate(scene, seed=0, seq=3)
    assert (truth.cell, truth.doppler) == (9, 7)
    echo = frame.snapshots[:, 9]
    path_rad = 2 * np.pi * 2 * -8 * 1e-3 / 0.09993 * np.arange(8)
    assert echo / echo[0, 0] == pytest.approx(
        np.outer(np.exp(1j * path_rad), 1j ** np.arange(channels)), abs=1e-3
    )
    assert abs(frame.snapshots).sum() == pytest.approx(10 * echo.size)


def test_target_between_two_cells_shares_its_power_between_them():
    frame, (truth,) = simulate(replace(QUIET, targets=(Mover(19, 0, speed=1 / 3),)), seed=0, seq=2)
    assert (abs(frame.snapshots) ** 2).mean(axis=(0, 2)) == pytest.approx([0.75, *[0] * 18, 0.25])
    assert truth.cell == 0


def test_seed_and_seq_fix_a_frame():
    scene = replace(QUIET, surface=SEA)
    first, again, *others = (
        simulate(scene, *each)[0].snapshots for each in [(1, 1), (1, 1), (1, 2), (2, 1)]
    )
    assert np.array_equal(first, again)
    assert not any((first == other).any() for other in others)


def test_pulses_carry_the_scenes_own_time_at_any_rate():
    class Sink(list):
        def send(self, *_, time_ns, extra):
            self.append(time_ns)

    list(publish(replace(QUIET, period_s=2), 0, sent := Sink(), 0, 3, threading.Event()))
    assert np.diff(sent).tolist() == [2 * 10**9] * 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"channels": 257}, "channels = 257: must be a whole number from 1 to 256"),
        ({"doppler_bins": 1}, "pulses = 1: must be"),
        ({"secondary": 4}, "cannot go with pulses"),
        ({"clutter": Clutter(rho=1)}, "rho = 1: must be from -0.999"),
        ({"cells": 10**6, "surface": Surface(100)}, r"must be at most \d+, to hold the clutter"),
        ({"targets": (Mover(1, velocity_mps=3),)}, "needs frontend.range_step_m"),
        ({"targets": (Mover(1, doppler=np.nan),)}, "must be finite"),
    ],
)
def test_impossible_scene_is_refused(changes, message):
    with pytest.raises(SettingError, match=message):
        replace(QUIET, **changes)


def test_capture_holds_the_scene_that_the_options_describe(tmp_path):
    options = "--scene sea --slope 2 --channels 3 --pulses 8 --cells 20 --frames 2 --seed 5"
    target = "--target=cell=4,doppler=-2.2,speed=3"
    done = thetamle(
        "simulate", *options.split(), target, "--capture=a.npy", cwd=tmp_path, check=True
    )
    scene = PulsedScene(
        Sector(np.pi / 3, np.pi / 6),
        channels=3,
        cells=20,
        doppler_bins=8,
        surface=replace(SEA, slope=2),
        targets=(Mover(4, doppler=-2.2, speed=3),),
    )
    expected = [simulate(scene, 5, seq)[0].snapshots for seq in range(2)]
    assert np.load(tmp_path / "a.npy") == pytest.approx(np.array(expected), abs=1e-5)
    truths = csv.DictReader((tmp_path / "a.truth.csv").read_text().splitlines())
    assert [(each["cell"], each["doppler"]) for each in truths] == [("4", "6"), ("7", "6")]
    assert "--set=frontend.kind=doppler" in done.stdout.split("Next: thetamle detect a.npy")[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--slope 2", "--slope: needs --scene"),
        ("--set frontend.kind=doppler", "choose them with --scene"),
        ("--target cell=1,velocity_mps=2", "applies only to a scene of pulses"),
        ("--doppler-bins 4 --target cell=1,doppler=1.5", "must be a whole bin"),
        ("--scene sea --target cell=1,speed=1,velocity_mps=2", "cannot go with speed or doppler"),
        ("--scene sea --spread -1", "spread = -1.0: is a share of the pulse rate"),
        ("--scene clear --nu 1", "--nu: cannot go with --scene clear"),
        ("--scene sea --set frontend.kind=fmcw", 'needs frontend.kind = "doppler"'),
        ("--scene sea --capture a.bin", "must end in .npy"),
        ("--scene sea --capture a.npy --rate 5", "--rate: cannot go with --capture"),
        ("--scene sea --mmwave", "--scene: cannot go with --mmwave"),
    ],
)
def test_bad_usage_exits_2_with_the_cause(tmp_path, arguments, message):
    done = thetamle("simulate", *arguments.split(), cwd=tmp_path)
    assert (done.returncode, "Traceback" in done.stderr) == (2, False)
    assert message in done.stderr
    assert not list(tmp_path.iterdir())
