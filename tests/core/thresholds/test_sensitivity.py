"""The SNR and the mismatch that `check` gives, against the detector itself."""

import numpy as np
import pytest

from thetamle.core import Detector, Sector, Window
from thetamle.core.detection.detector import method_of
from thetamle.core.detection.method import Training
from thetamle.core.detection.passes import Passes
from thetamle.core.geometry.aperture import Aperture

SECTOR = Sector.from_degrees(0, 60)


def stated(detector, channels, secondary, given=False):
    training = Training(Aperture(channels), secondary, secondary, given)
    return method_of(detector, Passes(1)).sensitivity(training)


def found(detector, channels, secondary, snr_db, mismatch_rad=0.0, given=False):
    """The share of targets in white noise, of unit power."""
    rng = np.random.default_rng(0)
    cube = rng.normal(0, 0.5**0.5, (64, 512, 2 * channels)).view(complex)
    bins = np.arange(0, 64, 2)[:, None]
    places = bins, (37 * bins + np.arange(0, 512, 64)) % 512
    phases = rng.uniform(-2, 2, (*places[1].shape, 1)) * np.arange(channels)
    cube[places] += 10 ** (snr_db / 20) * np.exp(1j * rng.normal(phases, mismatch_rad))
    if not given:
        return detector.scan(cube, Window(secondary)).detected[places].mean()
    windows = rng.normal(0, 0.5**0.5, (64, 512, secondary, 2 * channels)).view(complex)
    return detector.test(cube, windows).detected[places].mean()


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "channels", "secondary", "pfa"),
    [
        ("theta-mle", 8, 32, 1e-4),
        ("theta-mle", 4, 32, 1e-3),
        ("theta-mle", 14, 20, 1e-3),
        ("joint", 8, 32, 1e-4),
        ("joint", 2, 32, 1e-5),
    ],
)
def test_stated_snr_is_within_a_decibel_and_a_half(method, channels, secondary, pfa):
    setting = Detector(SECTOR, pfa, method=method), channels, secondary
    snr_db = stated(*setting).snr_db
    assert found(*setting, snr_db - 1.5) < 0.8 < found(*setting, snr_db + 1.5)


def test_snr_for_joint_with_given_windows():
    setting = Detector(SECTOR, 1e-3, method="joint"), 8, 16
    snr_db = stated(*setting, given=True).snr_db
    assert found(*setting, snr_db - 2, given=True) < 0.8 < found(*setting, snr_db + 2, given=True)


@pytest.mark.parametrize(("channels", "pfa"), [(8, 1e-4), (4, 1e-3)])
def test_stated_mismatch_is_where_strong_echoes_begin_to_be_lost(channels, pfa):
    setting = Detector(SECTOR, pfa), channels, 32
    mismatch_rad = stated(*setting).mismatch_rad
    assert found(*setting, 60, 0.7 * mismatch_rad) > 0.8 > found(*setting, 60, 1.4 * mismatch_rad)


def test_joint_bears_the_mismatch_that_it_states():
    setting = Detector(SECTOR, 1e-4, method="joint"), 8, 32
    assert found(*setting, 30, min(stated(*setting).mismatch_rad, np.pi)) > 0.8
