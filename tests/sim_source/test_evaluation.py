import math

import numpy as np
import pytest

from support import oracle
from thetamle.core import Detector, Sector, Window
from thetamle.sim_source.evaluation import hard_clutter, paper
from thetamle.sim_source.evaluation.background import Background
from thetamle.sim_source.evaluation.importance import AlarmSampler
from thetamle.sim_source.evaluation.intervals import Estimate, crossing, proportion, weighted_rate
from thetamle.sim_source.evaluation.measures import Experiment, given_window
from thetamle.sim_source.evaluation.runner import Runner
from thetamle.sim_source.scene import Clutter, Interferer, Scene
from thetamle.sim_source.simulator import gaussian, simulate

JAMMED = Scene(paper.SECTOR, clutter=Clutter(rho=0.9), interferers=(Interferer(19, 30),))

# The SNR in dB for Pd = 0.5 and 0.9, from an independent NumPy detector.
EXPECTED_SNR_DB = {
    ("θ-MLE", "π/6", 32, "0"): (2.8, 8.5),
    ("θ-MLE", "π/6", 32, "π/24"): (3.3, 8.9),
    ("θ-MLE", "π/6", 32, "π/15"): (3.5, 9.2),
    ("θ-MLE", "π/6", 32, "-π/10"): (1.7, 7.5),
    ("θ-MLE", "π/6", 32, "π/6"): (4.8, 10.6),
    ("θ-MLE", "π/6", 32, "5π/24"): (8.2, 15.7),
    ("MLE-NMF", "0", 32, "0"): (1.5, 7.3),
    ("MLE-NMF", "0", 32, "π/24"): (3.5, 9.8),
    ("MLE-NMF", "0", 32, "π/15"): (8.2, math.inf),
    ("MLE-NMF", "0", 32, "-π/10"): (math.inf, math.inf),
    ("MLE-NMF", "0", 32, "π/6"): (math.inf, math.inf),
    ("MLE-NMF", "0", 32, "5π/24"): (math.inf, math.inf),
    ("θ-MLE", "π/15", 16, "0"): (4.1,),
    ("θ-MLE", "π/15", 32, "0"): (2.1,),
    ("θ-MLE", "π/15", 64, "0"): (1.1,),
}


def sampled_rate(scene, secondary, detector, rate, trials, **runner):
    experiment, testers = Experiment("", scene, secondary), [given_window(detector)]
    return experiment.false_alarms(Runner(**runner), testers, rate, trials)[0].alarm_rate()


@pytest.mark.parametrize("threshold", ["fixed", "cell"])
@pytest.mark.long
def test_detection_curves_are_within_half_a_db_of_an_independent_detectors(threshold):
    *_, needed = paper.reproduce(Runner(threads=2), threshold=threshold)
    found = {tuple(keys.values()): estimate.value for keys, estimate in needed.entries}
    expected = {
        (*curve, pd): snr_db
        for curve, snrs_db in EXPECTED_SNR_DB.items()
        for pd, snr_db in zip((0.5, 0.9), snrs_db, strict=False)
    }
    assert {key: found[key] for key in expected} == pytest.approx(expected, abs=0.5)


@pytest.mark.parametrize(
    ("case", "channels", "count", "beta"),
    [
        ("ρ = 0.1", 4, 8, math.pi / 15),
        ("ρ = 0.999", 8, 16, math.pi / 6),
        ("ridge in the sector, ρ = 0.999", 8, 32, math.pi / 15),
        ("1 interferer, 30 dB", 4, 16, math.pi / 6),
        ("1 interferer, 50 dB", 16, 64, math.pi / 15),
        ("2 interferers, 20 dB", 8, 16, math.pi / 15),
        ("2 interferers, 50 dB", 16, 32, math.pi / 15),
        ("2 interferers, 50 dB", 4, 8, math.pi / 6),
        ("spiky texture, ν = 1", 8, 32, math.pi / 6),
        ("first cell of a frame", 8, 32, math.pi / 6),
        ("last cell of a frame", 4, 8, math.pi / 6),
    ],
)
@pytest.mark.long
def test_cell_rule_keeps_its_promise(case, channels, count, beta):
    sector = Sector(math.pi / 3, beta)
    detectors = [Detector(sector, pfa) for pfa in (1e-3, 1e-4)]
    chosen = [each for each in hard_clutter.cases(sector) if each.name == case]
    tables = hard_clutter.tabulate(Runner(threads=2), chosen, detectors, sizes=[(channels, count)])
    ratios = [estimate.value for table in tables for _, estimate in table.entries]
    assert len(ratios) == 2
    assert all(0.8 <= ratio <= 1.25 for ratio in ratios), ratios


@pytest.mark.parametrize("pfa", [1e-6, 1e-8])
@pytest.mark.parametrize(("channels", "count"), [(4, 16), (8, 16), (8, 32)])
@pytest.mark.long
def test_cell_rule_holds_in_the_far_tail(channels, count, pfa):
    scene = Scene(
        paper.SECTOR, 0.5, channels, clutter=Clutter(rho=0.99, ridge_deg=19), noise_db=-99
    )
    rate = sampled_rate(scene, count, Detector(paper.SECTOR, pfa), pfa, 40_000, threads=2)
    assert 0.5 < rate.value / pfa < 2


@pytest.mark.long
@pytest.mark.parametrize(
    ("channels", "count", "level"), [(2, 3, 0.99), (4, 8, 0.999), (8, 16, 0.98)]
)
def test_importance_sampling_gives_a_rate_that_is_known_exactly(channels, count, level):
    exact = oracle.sample_rate(level, channels, count)
    scene = Scene(Sector(1, 0), channels=channels, clutter=Clutter("none", rho=0.9))
    detector = Detector(scene.sector, threshold=level, estimator="sample")
    rate = sampled_rate(scene, count, detector, exact, 30_000)
    assert rate.value == pytest.approx(exact, rel=0.08, abs=0)
    assert rate.high < 1.2 * rate.low


@pytest.mark.long
@pytest.mark.parametrize("scene", [paper.SCENE, JAMMED], ids=["in the model", "outside it"])
def test_importance_sampling_agrees_with_a_plain_count(scene):
    detector = Detector(paper.SECTOR, 1e-2)
    counted = Experiment("", scene, 16).counted_alarms(Runner(), detector, Window(16), 300_000)
    sampled = sampled_rate(scene, 16, detector, 1e-2, 60_000)
    assert sampled.value == pytest.approx(counted.value, rel=0.08)


@pytest.mark.slow
def test_weighted_snapshots_are_white():
    sampler = AlarmSampler(JAMMED, secondary=12, rate=1e-2)
    snapshots, weights = sampler.draw(np.random.default_rng(0), 40_000)
    assert weights.mean() == pytest.approx(1, abs=0.03)
    for column in 0, 1:
        rows = snapshots[:, column]
        assert (weights * rows.T) @ rows.conj() / len(rows) == pytest.approx(np.eye(8), abs=0.06)


def test_background_has_the_simulators_covariance_and_spikiness():
    background, rng = Background(JAMMED), np.random.default_rng(1)
    ours = background.colour(gaussian(rng, (200_000, 8)), rng)
    theirs = simulate(Scene(**{**vars(JAMMED), "cells": len(ours)}), 0, 0)[0].snapshots
    whitener = np.linalg.inv(np.linalg.cholesky(background.covariance))
    powers = []
    for white in ours @ whitener.T, theirs @ whitener.T:
        assert white.T @ white.conj() / len(white) == pytest.approx(np.eye(8), abs=0.02)
        powers.append(np.quantile((np.abs(white) ** 2).sum(axis=1), [0.01, 0.5, 0.99]))
    assert powers[0] == pytest.approx(powers[1], rel=0.04)


def test_results_follow_the_seed_and_not_the_threads():
    one, three, other = (
        sampled_rate(JAMMED, 32, Detector(paper.SECTOR), 1e-3, 5000, **runner)
        for runner in ({}, {"threads": 3}, {"seed": 1})
    )
    assert one == three != other


def test_progress_rises_to_one():
    shares = []
    runner = Runner(on_progress=lambda _, share: shares.append(share), runs_expected=2)
    assert [runner.run(label, 5, 3, lambda _, count: count) for label in "ab"] == [[3, 2]] * 2
    assert shares == [0.25, 0.5, 0.75, 1]


def test_intervals_cover_the_truth():
    rng = np.random.default_rng(2)
    plain = [proportion(hits, 200) for hits in rng.binomial(200, 0.02, 1000)]
    weighted = [weighted_rate(rng.exponential(0.1, n), 200) for n in rng.binomial(200, 0.2, 1000)]
    for estimates in plain, weighted:
        assert 0.95 <= np.mean([each.low < 0.02 < each.high for each in estimates]) < 0.999
    assert proportion(0, 1000) == pytest.approx((0, 0, 1 - 0.025**0.001))


def test_crossing_is_interpolated_and_never_extrapolated():
    xs, curve = np.array([0.0, 10]), [Estimate(0.2, 0.1, 0.3), Estimate(0.7, 0.6, 0.8)]
    assert crossing(xs, curve, 0.5) == pytest.approx((6, 4, 8))
    assert (crossing(xs, curve, 0.9).value, crossing(xs, curve, 0.05).value) == (np.inf, -np.inf)
