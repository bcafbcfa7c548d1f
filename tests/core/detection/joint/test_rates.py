"""The joint method's false alarms, and how weak an echo it finds."""

import numpy as np
import pytest

from support import oracle, scenes
from support.scenes import white_length
from thetamle.core import Detector, Sector, Stream, Window
from thetamle.core.detection.joint.law import Tail, known_law, law_for

EVERYWHERE = Sector(0, np.pi)
BACKGROUNDS = [
    *("noise", "correlated", "roll-off", "jammer", "compound"),
    *("spiky", "heavy tail", "shore", "two bins", "drifting"),
]


def joint(pfa=1e-3, sector=EVERYWHERE, **options):
    return Detector(sector, pfa, method="joint", **options)


def excess(detect, name, shape, cells, pfa=1e-3):
    rng, count = np.random.default_rng(5), int(cells // np.prod(shape[:-1]))
    results = [detect(scenes.background(name, rng, shape)) for _ in range(count)]
    assert all(each.valid.all() for each in results)
    return np.mean([each.detected for each in results]) / pfa


@pytest.mark.slow
@pytest.mark.parametrize("name", BACKGROUNDS)
def test_one_frame_is_enough_to_hold_the_rate(name):
    assert 0.3 < excess(lambda frame: joint().scan(frame, Window()), name, (32, 256, 8), 1e5) < 2


@pytest.mark.long
@pytest.mark.parametrize("name", ["noise", "correlated", "compound"])
@pytest.mark.parametrize(
    "shape",
    [(64, 32, 2), (64, 32, 8), (32, 100, 3), (16, 300, 14), (64, 64, 32), (512, 8), (64, 4)],
)
def test_default_window_serves_any_frame_in_a_stream(name, shape):
    assert 0.3 < excess(Stream(joint(1e-2), Window()).feed, name, shape, 16384, 1e-2) < 2


@pytest.mark.long
@pytest.mark.parametrize("name", ["noise", "compound"])
@pytest.mark.parametrize("sector", [Sector(1, 0), Sector(1, 0.5), EVERYWHERE])
def test_given_windows_hold_the_rate(name, sector):
    data = scenes.background(name, np.random.default_rng(1), (30_000, 33, 8))
    result = joint(2e-3, sector).test(data[:, 0], data[:, 1:])
    assert 0.3 < result.detected.mean() / 2e-3 < 2


@pytest.mark.long
@pytest.mark.parametrize("name", ["noise", "compound"])
def test_rate_holds_far_out(name):
    stream = Stream(joint(1e-5), Window())
    assert 0.3 < excess(stream.feed, name, (64, 256, 8), 5e6, 1e-5) < 3


@pytest.mark.slow
@pytest.mark.parametrize(("channels", "slope"), [(2, 1.0), (8, 1.0), (8, 3.0), (20, 1.5)])
def test_law_matches_a_plain_simulation(channels, slope):
    rng, sector = np.random.default_rng(0), Sector(0.4, 1.0)
    white = oracle.gaussian(rng, (100_000, channels))
    beams = oracle.steer(np.linspace(-0.6, 1.4, 8 * channels), channels)
    power = (np.abs(white) ** 2).sum(axis=1)
    statistic = (np.abs(white @ beams.conj().T) ** 2).max(axis=1) / channels / power
    anchor = np.quantile(power, 0.6)
    r, length = anchor * (power / anchor) ** slope, white_length(sector, channels)
    law = law_for(Tail(slope, 1e-3), known_law(channels), 3e-3, length)
    weighed = statistic * r / (r + law.nu)
    assert np.mean(weighed > law.threshold(length)) == pytest.approx(3e-3, rel=0.25)
    rare = np.quantile(weighed, [0.999])
    assert law.p_values(rare, np.array([length])) == pytest.approx(1e-3, rel=0.35)


def share_found(detector, name, snr_db, vectors=None, length=1):
    rng = np.random.default_rng(2)
    frame = scenes.background(name, rng, (128, 256, 8))
    bins, cells = np.arange(128), rng.integers(20, 220, 128)
    vectors = oracle.steer(1.3, 8) if vectors is None else vectors
    for step in range(length):
        frame[bins, cells + step] += 10 ** (snr_db / 20) * vectors
    return detector.scan(frame, Window()).detected[bins, cells].mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "snr_db"), [("noise", 4.5), ("correlated", 4.5), ("jammer", 4.5), ("compound", 7)]
)
def test_it_finds_echoes_too_weak_for_theta_mle(name, snr_db):
    found = share_found(joint(1e-4), name, snr_db)
    assert found > 0.8
    assert found > share_found(Detector(EVERYWHERE, 1e-4, threshold="learned"), name, snr_db) + 0.1


def test_it_keeps_theta_mles_strength_in_spiky_clutter():
    found = [share_found(each, "spiky", -1) for each in (joint(1e-4), Detector(EVERYWHERE, 1e-4))]
    assert found[0] >= found[1] > 0.5


@pytest.mark.parametrize("name", ["noise", "compound"])
@pytest.mark.parametrize("snr_db", [20, 70])
def test_strong_echoes_that_are_no_clean_point_are_found(name, snr_db):
    unmatched = oracle.steer(1.3, 8) * np.exp(1j * np.radians([20, -25, 5, 30, -15, -30, 10, 0]))
    assert share_found(joint(1e-4), name, snr_db, unmatched) > 0.97
    assert share_found(joint(1e-4), name, snr_db, length=16) > 0.97, "it trained against itself"


def test_every_cell_may_hold_a_target_when_the_windows_are_given():
    data = scenes.background("noise", np.random.default_rng(3), (500, 33, 8))
    cuts = data[:, 0] + 10 ** (8 / 20) * oracle.steer(1.0, 8)
    assert joint(1e-4).test(cuts, data[:, 1:]).detected.mean() > 0.9
    assert joint(1e-4).test(30 * cuts[0], data[0, 1:]).detected


@pytest.mark.parametrize("channels", [2, 4, 32])
@pytest.mark.parametrize("slope", [1.0, 3.0, 6.0])
@pytest.mark.parametrize("pfa", [0.3, 1e-6, 1e-12])
def test_threshold_gives_the_rate_over_the_whole_range(channels, slope, pfa):
    law, length = law_for(Tail(slope, 0.02), known_law(channels), pfa, 3.0), np.array([3.0])
    assert law.p_values(law.threshold(length), length) == pytest.approx(pfa, rel=0.1, abs=0)
