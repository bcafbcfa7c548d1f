"""The joint method's targets are the echoes that were put in, and no others."""

import numpy as np
import pytest

from support import scenes
from thetamle.core import Detector, Sector, Window

SHAPE, EVERYWHERE = (64, 128, 8), {"all": Sector(0, np.pi)}


def targets(*echoes, sectors=EVERYWHERE, gains=1, shape=SHAPE, taper=np.hanning, seed=0):
    """An echo is its Doppler bin, range cell, phase and SNR."""
    rng = np.random.default_rng(seed)
    cube = scenes.background("noise", rng, shape).astype(complex)
    cube = scenes.hann(scenes.hann(cube, 0), 1) if taper is np.hanning else cube
    for each in echoes:
        cube += gains * np.exp(2j * np.pi * rng.random()) * scenes.echo(shape, *each, taper)
    report = scenes.report_of(cube, Detector(sectors, 1e-7, method="joint"), Window())
    return sorted((t.fine_doppler, t.fine_cell, t.phase_rad) for t in report.targets)


def assert_same(found, echoes):
    assert len(found) == len(echoes)
    for doppler, cell, phase, _ in echoes:
        assert (np.abs(np.subtract(found, (doppler, cell, phase))) < (0.6, 0.6, 0.15)).all(1).any()


@pytest.mark.parametrize("taper", [np.hanning, np.ones])
@pytest.mark.parametrize("snr_db", [20, 50, 90])
@pytest.mark.parametrize("place", [(9.0, 40.0), (20.4, 70.5), (31.6, 99.3)])
def test_one_echo_is_one_target_and_a_weak_one_elsewhere_survives(place, snr_db, taper):
    echoes = [(*place, 0.7, snr_db if taper is np.hanning else min(snr_db, 50)), (50, 20, 0.7, 14)]
    assert_same(targets(*echoes, taper=taper), echoes)


@pytest.mark.parametrize("place", [(20, 52), (30, 40)])
def test_weak_echo_in_line_with_a_strong_one_survives(place):
    echoes = [(20.3, 40.3, 0.7, 50), (*place, 0.7, 18)]
    assert_same(targets(*echoes), echoes)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("beams", "weaker_db"), [(1, 0), (1, 6), (1.5, 6), (3.5, 3)])
def test_two_echoes_in_one_cell_are_two_targets(beams, weaker_db, seed):
    echoes = [(20, 40, -0.5, 30), (20, 40, -0.5 + beams * np.pi / 4, 30 - weaker_db)]
    assert_same(targets(*echoes, seed=seed), echoes)


def test_echoes_in_adjacent_cells_are_not_counted_twice():
    echoes = [(20, 40, -1.0, 30), (20, 41, 1.0, 29)]
    assert_same(targets(*echoes), echoes)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("channels", [2, 4, 8])
def test_echo_on_unmatched_channels_is_one_target(channels, seed):
    errors = np.random.default_rng(seed).uniform(-1, 1, (2, channels))
    gains = np.exp(1j * np.radians(25) * errors[0]) * 10 ** (errors[1] / 20)
    assert len(targets((20.3, 40.2, 0.7, 45), gains=gains, shape=(64, 128, channels))) == 1


def test_long_object_is_a_short_string():
    found = targets(*[(20, cell, 0.7, 25) for cell in np.arange(40, 60, 0.9)])
    assert 2 <= len(found) <= 8
    assert (np.abs(np.subtract(found, (20, 50, 0.7))) < (1, 11.5, 0.1)).all()


def test_sectors_neither_double_an_echo_nor_take_in_an_outsider():
    sectors = {"a": Sector(0.5, 0.6), "b": Sector(1.0, 0.6)}
    inside = [(20.2, 40.4, 0.7, 40), (40, 90, 1.4, 15)]
    assert_same(targets(*inside, (10.5, 80.5, -1.5, 80), sectors=sectors), inside)
