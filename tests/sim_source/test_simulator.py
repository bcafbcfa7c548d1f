import threading

import numpy as np
import pytest
from scipy import stats

from support import oracle
from thetamle.core import Sector
from thetamle.core.messages import Detection, Report
from thetamle.sim_source.scene import Clutter, Interferer, Mover, Scene
from thetamle.sim_source.simulator import Score, Truth, publish, simulate

SECTOR = Sector(np.pi / 3, np.pi / 6)


def test_covariance_is_clutter_plus_noise_plus_interference():
    clutter, interferers = Clutter(rho=0.8, ridge_deg=30), (Interferer(-30, 3),)
    scene = Scene(
        SECTOR,
        channels=4,
        cells=100_000,
        secondary=1,
        clutter=clutter,
        noise_db=-3,
        interferers=interferers,
    )
    lags = np.subtract.outer(range(4), range(4))
    expected = 0.8 ** abs(lags) * 1j**lags + 10**-0.3 * np.eye(4) + 10**0.3 * (-1j) ** lags
    frame, _ = simulate(scene, seed=1, seq=0)
    for snapshots in (frame.snapshots, frame.secondary[:, 0]):
        assert snapshots.T @ snapshots.conj() / len(snapshots) == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize(
    ("texture", "power"),
    [
        ("chi2", stats.chi2(3, scale=1 / 3).rvs),
        ("gamma", stats.gamma(3, scale=1 / 3).rvs),
        ("inverse-gamma", stats.invgamma(3, scale=2).rvs),
        ("none", lambda size, random_state: np.ones(size)),
    ],
)
def test_texture_has_its_distribution(texture, power):
    scene = Scene(
        SECTOR, channels=32, cells=20_000, clutter=Clutter(texture, rho=0), noise_db=-np.inf
    )
    found = (np.abs(simulate(scene, seed=2, seq=0)[0].snapshots) ** 2).sum(axis=1)
    rng = np.random.default_rng(3)
    expected = power(size=20_000, random_state=rng) * rng.standard_gamma(32, 20_000)
    assert stats.ks_2samp(found, expected).pvalue > 1e-3


def test_target_has_its_snr_angle_and_motion():
    targets = (
        Mover(8, 80, mismatch_rad=0.2, speed=1.5, doppler=1),
        Mover(3, 80, angle_deg=-30, speed=-1),
    )
    frame, truths = simulate(
        Scene(SECTOR, cells=10, doppler_bins=2, targets=targets), seed=4, seq=4
    )
    assert [(truth.doppler, truth.cell) for truth in truths] == [(1, 4), (0, 9)]
    assert truths[1].angle_deg == pytest.approx(-30)
    for truth, phase in zip(truths, (np.pi / 3 + 0.2, -np.pi / 2), strict=True):
        snapshot = frame.snapshots[truth.doppler, truth.cell]
        assert abs(snapshot[0]) == pytest.approx(1e4, rel=1e-3)
        assert snapshot / snapshot[0] == pytest.approx(oracle.steer(phase, 8), abs=1e-3)


def test_seed_and_seq_fix_the_frame():
    first, again, *others = (
        simulate(Scene(SECTOR), *key)[0].snapshots for key in [(1, 0), (1, 0), (1, 1), (2, 0)]
    )
    assert np.array_equal(first, again)
    assert not any((first == other).any() for other in others)


def test_frames_are_paced_at_the_rate(monkeypatch):
    class Clock(threading.Event):
        now_s = 0.0

        def wait(self, timeout):
            self.now_s += timeout

        def send(self, *_, **__):
            sent_s.append(self.now_s)
            self.now_s += 0.6 if len(sent_s) == 3 else 0.01

    clock, sent_s = Clock(), []
    monkeypatch.setattr("thetamle.sim_source.simulator.time.monotonic", lambda: clock.now_s)
    list(publish(Scene(SECTOR, cells=1), 0, clock, rate_hz=4, frames=5, stop=clock))
    assert sent_s == pytest.approx([0, 0.25, 0.5, 1.1, 1.35])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Clutter("weibull"), "texture = 'weibull': must be 'chi2' or"),
        (lambda: Clutter("inverse-gamma", nu=1), "nu = 1: must be above 1"),
        (lambda: Clutter(rho=1.1), "rho = 1.1"),
        (lambda: Scene(SECTOR, interferers=(Interferer(100, 0),)), "angle_deg = 100"),
        (lambda: Mover(0, snr_db=np.nan), "snr_db = nan"),
        (lambda: Mover(0, mismatch_rad=0, angle_deg=0), "not both"),
        (lambda: Scene(SECTOR, targets=(Mover(512),)), "target cell = 512: must be from 0 to 511"),
        (lambda: Scene(SECTOR, cells=10**6, secondary=100), "makes a frame of 6464000000 bytes"),
    ],
)
def test_bad_scene_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_score_tells_hits_misses_and_false_alarms_apart():
    detections = [Detection(cell, 0, 0.9, 0.8, 0, 0, 0) for cell in (5, 6, 30)]
    truths = [Truth(cell, 0, 0, 0, 0) for cell in (20, 5)]
    score = Score()
    for tested, found in ((0, []), (100, detections)):
        score.add(Report(seq=0, time_ns=None, tested=tested, detections=found, targets=[]), truths)
    assert score == Score(frames=1, hits={1: 1}, misses=1, false_alarms=2, empty_cells=98)
