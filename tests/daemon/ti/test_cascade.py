"""TI's four-chip cascade: its files, its calibration, and the targets of its 192 channels."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import scipy.io

import thetamle
from support import profiles, waveforms
from support.waveforms import assert_finds, in_quadrants, scans
from thetamle.daemon.config.files import FileSettings
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.files import InputFileError, read_file
from thetamle.daemon.files.settings import config_for
from thetamle.daemon.transport.events import Lost
from thetamle.sim_source import ti_files
from thetamle.sim_source.ti_radars import Reflector, Waveform, radar_with

pytestmark = pytest.mark.filterwarnings("ignore::thetamle.RadarWarning")

CASCADE, STEP_MPS = radar_with(Waveform.CASCADE), 0.2142
SMALL = replace(
    CASCADE,
    ramps=[CASCADE.ramps[0]._replace(samples=8)],
    subframes=[CASCADE.subframes[0]._replace(loops=2)],
)


def events(path):
    return [each.event for each in read_file(path, config_for(path, {}, FileSettings()))]


def with_files(folder, *more):
    return load_config(None, [f"frontend.mmwave_cfg={folder / 'a.mmwave.json'}", *more])


@pytest.mark.long
def test_targets_in_all_quadrants_and_at_twelve_times_the_usual_speeds(tmp_path):
    rng = np.random.default_rng(0)
    speeds = rng.permutation(np.linspace(-20, 20, 32)).reshape(8, 4)
    scenes = [
        in_quadrants(rng, each, codes) for each, codes in zip(speeds, [1, 4] * 4, strict=True)
    ]
    assert_finds(scans(tmp_path, CASCADE, scenes), scenes, STEP_MPS, others=4)


@pytest.mark.slow
def test_reflectors_two_degrees_apart_are_two_targets_whatever_their_phases(tmp_path):
    pairs = (5, 0, 0), (9, 0, 28), (13, 0.5, -15), (18, 7, -8)
    scenes = [
        [
            Reflector(range_m + side * quarter * 2.43e-4, speed, angle_deg + side, 0, 2)
            for range_m, speed, angle_deg in pairs
            for side in (-1, 1)
        ]
        for quarter in range(4)
    ]
    assert_finds(scans(tmp_path, CASCADE, scenes), scenes, STEP_MPS, azimuth_deg=0.3)


@pytest.mark.slow
def test_each_of_a_walls_echoes_in_one_cell_is_a_target(tmp_path):
    rng = np.random.default_rng(0)
    angles_deg = np.arange(-50, 51, 10) + rng.uniform(-3, 3, 11)
    wall = [
        Reflector(10 + 0.004 * rng.random(), 0, each, 0, rng.uniform(1, 2)) for each in angles_deg
    ]
    assert_finds(scans(tmp_path, CASCADE, [wall]), [wall], STEP_MPS, others=1, azimuth_deg=0.5)


@pytest.mark.slow
def test_real_calibration_focuses_its_reflector_on_another_day(tmp_path, recordings):
    first, second = np.load(recordings / "cascade-scans.npy")
    spectra = np.fft.fft(first, 5 * 90)[..., 20:45]
    bins = np.abs(spectra).argmax(axis=2)
    peaks = np.take_along_axis(spectra, bins[..., None], axis=2)[..., 0]
    waveforms.write(tmp_path, replace(CASCADE, ramps=[CASCADE.ramps[0]._replace(samples=90)]), [[]])
    scales = {"Slope_MHzperus": 29.982, "Sampling_Rate_sps": 5e6}
    result = {"RangeMat": (21 + bins).astype(np.uint8), "PeakValMat": peaks}
    scipy.io.savemat(tmp_path / "a.mat", {"calibResult": result, "params": scales})
    chirps = np.tile(second[::-1], (16, 1, 1))
    chirps += np.random.default_rng(0).normal(0, 300, (*chirps.shape, 2)).view(complex)[..., 0]
    settings = {"frontend": {"remove_static": False, "calibration": tmp_path / "a.mat"}}
    radar = thetamle.Radar.from_profile(tmp_path / "a.mmwave.json", settings=settings)
    targets = radar.process(chirps, "chirp,channel,sample").targets
    assert (np.abs(targets["velocity_mps"]) < STEP_MPS).all()
    strongest = targets[targets["power_db"].argmax()]
    assert strongest["statistic"] > 0.8
    assert np.hypot(strongest["azimuth_deg"], strongest["elevation_deg"]) < 4


def test_any_file_or_the_folder_names_the_capture(tmp_path):
    waveforms.write(tmp_path, SMALL, [[]] * 3)
    chirps = np.array(SMALL.frame([], np.random.default_rng(0)))
    expected = np.rint(chirps).reshape(2, 12, 16, 8).transpose(0, 3, 1, 2).reshape(2, 8, 192)
    for path in tmp_path, *tmp_path.glob("*.bin"):
        frames = [each.frame for each in events(path)]
        assert [each.seq for each in frames] == [0, 1, 2]
        assert np.array_equal(frames[0].snapshots, expected)
    for path in list(tmp_path.glob("*.bin")):
        shutil.copy(path, str(path).replace("_0000_", "_0001_"))
    assert [each.frame.seq for each in events(tmp_path)] == [*range(6)]
    assert len(events(tmp_path / "slave1_0001_idx.bin")) == 3


def test_frames_that_the_recorder_dropped_are_counted_and_the_chips_stay_in_step(tmp_path):
    whole = [each.frame.snapshots for each in events(waveforms.write(tmp_path, SMALL, [[]] * 7))]
    kept = [0, 1, 2, 3, 5, 6]
    found = events(
        waveforms.write(
            tmp_path, SMALL, [[]] * 7, numbers=[kept, kept[1:], kept[:-1], [0, 1, 3, 5, 6]]
        )
    )
    assert [each.seq for each in found if isinstance(each, Lost)] == [0, 2, 6]
    frames = [each.frame for each in found if not isinstance(each, Lost)]
    assert [each.seq for each in frames] == [1, 3, 5]
    assert all(np.array_equal(each.snapshots, whole[each.seq]) for each in frames)


@pytest.mark.parametrize(
    ("name", "size", "message"),
    [
        ("slave2_0000_data.bin", None, "slave2_0000_data.bin: No such file"),
        ("master_0000_data.bin", None, "master_0000_data.bin: No such file"),
        ("master_0000_idx.bin", None, "master_0000_idx.bin: No such file"),
        ("slave3_0000_data.bin", 5000, "slave3_0000_data.bin is short: it has 5000 bytes"),
        ("slave1_0000_idx.bin", 100, "slave1_0000_idx.bin is short"),
        ("master_0000_idx.bin", 3, "master_0000_idx.bin is short"),
    ],
)
def test_missing_or_short_file_is_named(tmp_path, name, size, message):
    path = waveforms.write(tmp_path, SMALL, [[]] * 3) / name
    path.write_bytes(path.read_bytes()[:size]) if size else path.unlink()
    with pytest.raises(InputFileError, match=message):
        events(tmp_path)


def test_folder_that_lacks_a_whole_part_is_refused(tmp_path):
    for path in list(waveforms.write(tmp_path, SMALL, [[]] * 3).glob("*.bin")):
        shutil.copy(path, str(path).replace("_0000_", "_0002_"))
    with pytest.raises(InputFileError, match="its part 0001 is missing"):
        events(tmp_path)
    assert len(events(tmp_path / "master_0002_data.bin")) == 3


def test_profile_of_another_capture_is_refused(tmp_path):
    waveforms.write(tmp_path, SMALL, [[]] * 3)
    shorter = replace(SMALL, ramps=[SMALL.ramps[0]._replace(samples=4)])
    (tmp_path / "a.mmwave.json").write_text(ti_files.cascade_profile(shorter))
    with pytest.raises(InputFileError, match=r"frames of 3072 bytes .* the profile's have 1536"):
        events(tmp_path)


def test_calibration_is_scaled_to_the_captures_slope_and_rate(tmp_path):
    other = CASCADE.ramps[0]._replace(slope_mhz_per_us=59.963, rate_ksps=7000)
    waveforms.write(tmp_path, SMALL, [[]])
    (tmp_path / "a.mat").write_bytes(ti_files.cascade_calibration(CASCADE))
    (tmp_path / "a.mmwave.json").write_text(
        ti_files.cascade_profile(replace(CASCADE, ramps=[other]))
    )
    shifts = with_files(
        tmp_path, f"frontend.calibration={tmp_path / 'a.mat'}"
    ).front_end.beat_shifts
    expected = CASCADE.delays_s[::-1].ravel() * 59.963e12 / 7e6
    assert np.polyfit(expected, shifts, 1)[0] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"calibResult": {}}, r"has no calibResult.RangeMat of shape \[12, 16\]"),
        ({"params": {"Slope_MHzperus": 30}}, "has no params.Sampling_Rate_sps"),
        ({"params": {"Slope_MHzperus": 0, "Sampling_Rate_sps": 1}}, "must be above 0"),
        (
            {"calibResult": dict.fromkeys(("RangeMat", "PeakValMat"), np.eye(12, 16))},
            "no echo for TX12",
        ),
    ],
)
def test_calibration_that_cannot_serve_is_refused(tmp_path, change, message):
    path = waveforms.write(tmp_path, SMALL, [[]]) / "a.mat"
    held = {key: each for key, each in scipy.io.loadmat(path).items() if key[0] != "_"}
    scipy.io.savemat(path, held | change)
    with pytest.raises(ValueError, match=f"a.mat.*{message}"):
        with_files(tmp_path, f"frontend.calibration={path}")


def test_setups_that_cannot_work_say_so(tmp_path):
    waveforms.write(tmp_path, SMALL, [[]])
    assert any(
        "until it is calibrated" in each for each in with_files(tmp_path).installation.doubts
    )
    with pytest.raises(ValueError, match="records to files of its own"):
        with_files(tmp_path, "input.kind=dca1000", "input.endpoint=udp://127.0.0.1:0")
    document = json.loads(ti_files.cascade_profile(SMALL))
    document["mmWaveDevices"][2]["rfConfig"]["rlProfiles"][0]["rlProfileCfg_t"]["numAdcSamples"] = 4
    (tmp_path / "a.mmwave.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match=r"mmWaveDevices\[2\].* differs from the master's"):
        with_files(tmp_path)
    (tmp_path / "a.mmwave.json").write_text(profiles.mmwave_json(profiles.Settings()))
    with pytest.raises(ValueError, match=r"needs the \.mmwave.json of all four chips"):
        with_files(tmp_path, "array.board=MMWCAS-RF-EVM")
    with pytest.raises(ValueError, match="must be a cascade's profile"):
        with_files(tmp_path, f"frontend.calibration={tmp_path / 'a.mat'}")


def test_files_that_are_not_a_cascades_are_named(tmp_path):
    with pytest.raises(InputFileError, match="is a folder without a cascade's files"):
        events(tmp_path)
    waveforms.write(tmp_path, SMALL, [[]])
    (other := tmp_path / "other.bin").write_bytes(bytes(64))
    with pytest.raises(InputFileError, match=r"other\.bin: is not named like a cascade's file"):
        next(read_file(other, with_files(tmp_path)))


@pytest.mark.slow
def test_sample_that_is_not_a_number_leaves_the_other_channels_their_speeds(tmp_path):
    scene = [Reflector(8, 14, 20, 5, 4)]
    waveforms.write(tmp_path, CASCADE, [[]])
    chirps = np.array(CASCADE.frame(scene, np.random.default_rng(0)))
    chirps[3, 1, 5] = np.nan
    settings = {"frontend": {"calibration": tmp_path / "a.mat"}}
    radar = thetamle.Radar.from_profile(tmp_path / "a.mmwave.json", settings=settings)
    assert_finds([radar.process(chirps, "chirp,channel,sample")], [scene], STEP_MPS, others=0)
