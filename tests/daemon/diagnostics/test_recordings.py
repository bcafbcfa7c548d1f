"""A right setup gets no warning, on any of the real recordings."""

import numpy as np
import pytest
import scipy.io

from thetamle import Radar
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.diagnostics.sample_order import wrong_order

pytestmark = pytest.mark.filterwarnings("error::thetamle.RadarWarning")

FMCW, TDM, PROFILES = {"kind": "fmcw"}, {"kind": "fmcw", "tx_slots": 2}, {"kind": "doppler"}
PULSED = {"kind": "pulsed", "sample_rate_hz": 1e6, "bandwidth_hz": 5e5, "pulse_s": 1e-4}
PEOPLE = PROFILES | {"remove_static": True, "carrier_hz": 24.15e9}
OUTSIDE = PEOPLE | {"range_step_m": 0.641, "pri_s": 1200e-6}
ROOM = PEOPLE | {"range_step_m": 0.6035, "pri_s": 400e-6}
SETUPS = {  # [frontend], the axes, and their lengths if the file does not have them
    "jammer-cube.npy": ({}, None, None),
    "lake-pulses.npy": ({}, None, None),
    "mmwave-adc.npy": (TDM, "chirp,channel,sample", None),
    "mmwave-cube.npy": ({}, None, None),
    "mountaintop-cube.npy": ({}, None, None),
    "pairs-cube.npy": ({}, "frame,cell,channel", None),
    "people-one-stands-one-walks.mat": (ROOM, "frame,chirp,rx,range", None),
    "people-one-walks.mat": (OUTSIDE, "frame,chirp,rx,range", None),
    "people-two-cross.mat": (ROOM, "frame,chirp,rx,range", None),
    "reflector-stream.npy": ({}, "frame,cell,channel", None),
    "reflectors-adc.npy": (FMCW, "frame,rx,chirp,sample", None),
    "street-adc.npy": (TDM, "chirp,channel,sample,iq", None),
    "t38pre01v1_cpi_6.mat": (PULSED, None, "16,403,14"),
    "walkers-cube.npy": ({}, None, None),
    "window-cube.npy": ({}, None, None),
    "window-profiles.mat": (PROFILES, "cell,frame,rx,chirp", "256,2,4,128"),
}


@pytest.mark.long
@pytest.mark.parametrize("name", SETUPS)
def test_right_setup_gets_no_warning(recordings, name):
    front_end, axes, reshape = SETUPS[name]
    sector = {"centre_deg": 0, "half_width_deg": 85}
    if name.startswith("people"):
        sector["range_m"] = [0.7, 13 if front_end is OUTSIDE else 5.5]
    detector = {"method": "joint", "pfa": 1e-5}
    radar = Radar.from_config({"frontend": front_end, "sector": sector, "detector": detector})
    assert sum(1 for _ in radar.read(recordings / name, axes, reshape=reshape)) > 0


def test_cascade_gets_no_warning_once_it_is_calibrated_by_another_day(recordings):
    first, second = np.load(recordings / "cascade-scans.npy")
    spectra = np.fft.fft(first)
    phases = np.angle(spectra[..., np.abs(spectra).sum(axis=(0, 1)).argmax(), None])
    sector = {"centre_deg": 0, "half_width_deg": 60}
    radar = Radar.from_config({"frontend": FMCW, "sector": sector, "detector": {"method": "joint"}})
    scans = list(radar.read(second * np.exp(-1j * phases), "frame,rx,sample"))
    assert len(scans) == 12


@pytest.mark.slow
@pytest.mark.parametrize("name", [each for each in SETUPS if each.startswith("people")])
def test_no_frame_in_the_right_order_is_doubted_and_most_in_a_wrong_one_are(recordings, name):
    config = load_config(None, ["frontend.kind=doppler", "file.axes=frame,chirp,rx,range"])
    frames = scipy.io.loadmat(recordings / name)["mergedData"]

    def doubted(stored):
        return np.mean([bool(wrong_order(each.swapaxes(1, 2), config)) for each in stored])

    assert doubted(frames) == 0
    assert doubted(frames.swapaxes(1, 2).reshape(frames.shape)) > 0.9
