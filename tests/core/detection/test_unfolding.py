"""Doppler division together with the chain's other settings."""

import numpy as np
import pytest

import thetamle
from support.waveforms import assert_finds, in_quadrants, scans
from thetamle.sim_source import ti_files
from thetamle.sim_source.ti_radars import Reflector, Waveform, radar_with

pytestmark = pytest.mark.filterwarnings("ignore::thetamle.RadarWarning")

DDM, STEP_MPS, SPAN_MPS = radar_with(Waveform.DDM), 0.2142, 6.853


def test_notch_spares_speeds_that_look_still_under_taps_too(tmp_path):
    rng, speeds = np.random.default_rng(0), SPAN_MPS * np.array([1, -1, 2, -2])
    scenes = [in_quadrants(rng, speeds + each) for each in (0, 0.05)]
    with_a_wall = [[*each, Reflector(6.5, 0, 5, 0, 100)] for each in scenes]
    tables = {"frontend": {"remove_static": True}, "detector": {"space_time": True}}
    assert_finds(scans(tmp_path, DDM, with_a_wall, **tables), scenes, STEP_MPS)


@pytest.mark.parametrize("scale", [1e-25, 1e18])
def test_speeds_do_not_depend_on_the_samples_scale(tmp_path, scale):
    rng = np.random.default_rng(0)
    scene = in_quadrants(rng, [8, -10, 1, -19])
    chirps = (scale * np.real(DDM.frame(scene, rng))).astype(np.float32)
    (path := tmp_path / "a.cfg").write_text(ti_files.sdk_profile(DDM))
    scan = thetamle.Radar.from_profile(path, DDM.board).process(chirps, "chirp,rx,sample")
    assert_finds([scan], [scene], STEP_MPS)


def test_p_values_are_at_most_1_under_a_low_threshold(tmp_path):
    (scan,) = scans(tmp_path, DDM, [[]], detector={"method": "theta-mle", "threshold": 0.3})
    assert scan.detections["p_value"].max() == 1
