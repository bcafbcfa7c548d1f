"""The two measuring tools of `evaluate speeds`, on problems whose answers are known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from thetamle.core import Sector
from thetamle.sim_source.evaluation.speeds import bounds_db, staircase
from thetamle.sim_source.pulsed import PLATFORM, PulsedScene
from thetamle.sim_source.scene import Clutter, Mover
from thetamle.sim_source.simulator import simulate

SCENE = PulsedScene(Sector(0, 1), channels=3, doppler_bins=8, surface=PLATFORM)


@pytest.mark.parametrize("width_db", [2, 8])
def test_staircase_finds_the_level_from_near_and_far(width_db):
    rng, wanted_db = np.random.default_rng(0), np.repeat([-4.0, 0, 10, 30], 100)
    middles_db = wanted_db - stats.norm.ppf(0.8) * width_db

    def find(snrs_db):
        return rng.binomial(2, stats.norm.cdf(snrs_db, middles_db, width_db)) / 2

    errors_db = staircase(find, np.zeros(400), 100).mean(axis=0) - wanted_db
    assert errors_db.reshape(4, -1).mean(axis=1) == pytest.approx([0] * 4, abs=0.1 * width_db)


def test_bound_without_clutter_is_that_of_a_steady_target_in_noise():
    (bound,) = bounds_db(replace(SCENE, noise_db=60), [2], 1e-4, np.random.default_rng(0))
    found = stats.ncx2.sf(stats.chi2.isf(1e-4, 2), 2, 2 * 10 ** (bound.value / 10))
    assert found == pytest.approx(0.8, abs=1e-3)


@pytest.mark.long
def test_matched_filter_finds_80_percent_of_simulated_targets_at_the_bound():
    rng, scene = np.random.default_rng(0), replace(SCENE, clutter=Clutter("none"), cells=3000)
    (bound,) = bounds_db(scene, [0.5], 1e-3, rng)
    assert bound.value > 15, "the clutter matters"
    sines = np.sin(np.radians(rng.uniform(-30, 30, scene.cells)))
    snr_db = bound.value - 30 - 10 * np.log10(24)
    targets = tuple(
        Mover(
            cell,
            snr_db,
            angle_deg=np.degrees(np.arcsin(sine)),
            doppler=4 * sine + 0.5 * (-1) ** cell,
        )
        for cell, sine in enumerate(sines)
    )
    scenes = replace(scene, cells=50_000), replace(scene, targets=targets)
    training, cells = (
        simulate(each, 1, 0)[0].snapshots.swapaxes(0, 1).reshape(-1, 24).astype(complex)
        for each in scenes
    )
    echoes = np.array([scene.echo_of(each).ravel() for each in targets])
    filters = np.linalg.solve(training.T @ training.conj() / len(training), echoes.T).T.conj()
    powers = abs((filters * cells).sum(axis=1)) ** 2 / (filters * echoes).sum(axis=1).real
    assert np.mean(powers > -np.log(1e-3)) == pytest.approx(0.8, abs=0.025)
