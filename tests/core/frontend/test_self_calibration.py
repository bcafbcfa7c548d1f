"""Calibration from the scene, on plane waves that are made here from the elements' positions."""

import numpy as np
import pytest

from thetamle.core import Geometry
from thetamle.core.frontend.reflector import Reflector, strongest_echo
from thetamle.core.frontend.scene_echoes import SceneEchoes
from thetamle.core.frontend.self_calibration import SelfCalibration
from thetamle.core.geometry.aperture import Aperture, TdmSchedule
from thetamle.core.geometry.construction import manifold_of


def row(places):
    return np.outer(places, [0.5, 0, 0])


ARRAYS = {
    "row": row(range(8)),
    "four": row(range(4)),
    "sparse": row([0, 1, 4, 9, 15, 22, 32, 34]),
    "off the grid": row([0, 1.3, 2.1, 5.6, 7.9, 9.05, 13.7, 16.2]),
    "plane": 0.4 * np.array([(x, 0, z) for x in range(4) for z in range(4)]),
    "volume": np.random.default_rng(1).uniform(-0.8, 0.8, (12, 3)),
    "long row": row(range(256)),
}


class Scene:
    """Each echo gets a frame of its own, on channels with random phases and 2 dB rms of gain."""

    def __init__(self, positions, seed=0, schedule=None):
        self.positions, self.rng, count = positions, np.random.default_rng(seed), len(positions)
        self.errors = 10 ** self.rng.normal(0, 0.1, count) * self.phases(count)
        aperture = Aperture(count, tdm_schedule=schedule)
        self.manifold = manifold_of(Geometry(positions).sector(0, 60), aperture)
        self.echoes = SceneEchoes(count)

    def phases(self, count):
        return np.exp(2j * np.pi * self.rng.random(count))

    def wave(self, sine=None):
        x, z = self.rng.uniform([-0.8, -0.3], [0.8, 0.3]) if sine is None else (sine, 0)
        return np.exp(2j * np.pi * self.positions @ [x, np.sqrt(1 - x * x - z * z), z])

    def add(self, echo, snr_db=25, doppler=1):
        cube = self.rng.standard_normal((4, 8, len(echo), 2)) @ [1, 1j] / np.sqrt(2)
        cube[doppler, 4] += 10 ** (snr_db / 20) * echo * self.phases(1)
        self.echoes.add(cube * self.errors)

    def fill(self, lone, mixed=0):
        for _ in range(lone):
            self.add(self.wave())
        for _ in range(mixed):
            self.add(self.phases(3) @ [self.wave() for _ in range(3)], snr_db=30)
        return self

    def solve(self):
        return SelfCalibration(self.echoes, self.manifold)

    def error_deg(self, found):
        """The rms phase error, with the slope fixed by an exact echo."""
        ahead = self.manifold.parameters_toward(np.array([0, 1, 0]))
        left = found.toward(self.wave(0) * self.errors, ahead) * self.errors
        assert np.std(20 * np.log10(abs(left))) < 0.5
        return np.angle(left / left.mean(), deg=True).std()


@pytest.mark.slow
@pytest.mark.parametrize("name", ARRAYS)
def test_random_phases_are_found_though_most_echoes_are_mixed_and_stronger(name):
    scene = Scene(ARRAYS[name]).fill(lone=20, mixed=40)
    found = scene.solve()
    assert scene.error_deg(found) < 2
    assert np.quantile(found.quality.fits_after, 0.9) > 0.99


@pytest.mark.slow
@pytest.mark.parametrize("name", ["off the grid", "plane", "volume"])
def test_unknown_slope_leaves_every_echo_a_real_direction(name):
    scene = Scene(ARRAYS[name], seed=3).fill(lone=16)
    echoes = scene.echoes.patterns * scene.solve().least_change()
    assert np.quantile(scene.manifold.whole.nearest(echoes)[0], 0.15) > 0.97


def test_unknown_slope_is_the_one_that_changes_the_phases_least():
    scene, bend_rad = Scene(ARRAYS["row"]), np.radians([40, -40, -40, 40, 40, -40, -40, 40])
    scene.errors = np.exp(1j * (bend_rad + 0.7 * np.arange(8)))
    gains = scene.fill(lone=16).solve().least_change()
    assert np.angle(gains) == pytest.approx(bend_rad[0] - bend_rad, abs=0.05)


@pytest.mark.long
def test_estimated_error_is_the_true_one():
    scenes = [Scene(ARRAYS["sparse"], seed).fill(lone=16, mixed=8) for seed in range(30)]
    found = [each.solve() for each in scenes]
    true = np.mean([scene.error_deg(each) ** 2 for scene, each in zip(scenes, found, strict=True)])
    stated = np.mean([each.quality.error_deg**2 for each in found])
    assert 0.8 < np.sqrt(stated / true) < 1.25


def test_still_echoes_settle_the_doppler_ambiguity_against_more_and_stronger_movers():
    slots = np.arange(12) // 4
    scene = Scene(row(range(12)), schedule=TdmSchedule(tuple(slots.tolist()), 3))
    for _ in range(20):
        scene.add(scene.wave() * np.exp(2j * np.pi * slots / 3), snr_db=40)
    for _ in range(2):
        scene.add(scene.wave(), doppler=0)
    assert scene.error_deg(scene.solve()) < 1


@pytest.mark.parametrize("snr_db", [17, 50])
def test_one_reflector_counts_once_however_often_it_is_seen(snr_db):
    scene = Scene(ARRAYS["row"])
    for _ in range(100):
        scene.add(scene.wave(0.3), snr_db)
    with pytest.raises(ValueError, match="holds 1 distinct echo"):
        scene.solve()


def test_echoes_from_within_one_beam_are_too_little():
    scene = Scene(ARRAYS["row"])
    for sine in np.linspace(0, 0.2, 9):
        scene.add(scene.wave(sine), snr_db=50)
    with pytest.raises(ValueError, match="come from only 2 direction"):
        scene.solve()


@pytest.mark.parametrize(("channels", "message"), [(3, "may be chance"), (8, "6 must be")])
def test_echoes_that_are_no_plane_waves_give_no_gains(channels, message):
    scene = Scene(row(range(channels)))
    for _ in range(100):
        scene.add(scene.phases(channels))
    with pytest.raises(ValueError, match=message):
        scene.solve()


@pytest.mark.parametrize(("channels", "level"), [(8, 0), (8, 0.1), (32, 0.5)])
def test_channel_that_hears_only_noise_is_named(channels, level):
    scene = Scene(row(range(channels)))
    for _ in range(30):
        echo = scene.wave()
        echo[5] = level * scene.phases(1)[0]
        scene.add(echo, snr_db=50)
    with pytest.raises(ValueError, match=r"element 5\b.* dead"):
        scene.solve()


def test_array_on_which_any_phases_are_a_direction_is_refused():
    with pytest.raises(ValueError, match="any phases are those of some direction"):
        Scene(np.array([[0, 0, 0], [0.5, 0, 0], [0, 0, 0.5]])).fill(lone=20).solve()


def test_known_echo_must_be_lone():
    scene = Scene(ARRAYS["row"]).fill(lone=16)
    with pytest.raises(ValueError, match="is not lone"):
        scene.solve().toward((scene.wave(0) + scene.wave(0.5)) * scene.errors, np.zeros(4))


def test_reflector_remembers_other_echoes_through_a_long_recording():
    scene, cube = Scene(ARRAYS["row"]), np.full((1, 64, 8), 1e-3, complex)
    cube[0, 10], cube[0, 40] = 9 * scene.errors, scene.wave(0.4)
    power = (abs(cube) ** 2).sum(axis=-1)
    reflector = Reflector(power, strongest_echo(power, range(64)), scene.manifold)
    for frame in range(200):
        reflector.add(cube)
        if frame == 5:
            cube[0, 40] = 0.01 * scene.errors  # which alone would agree with the reflector
    (doubt,) = reflector.doubts(np.zeros(4))
    assert "would cut other echoes' plane-wave fit from 100%" in doubt
