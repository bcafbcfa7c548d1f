"""Slow-time codes, Doppler division and subframes, on captures that are built from path lengths."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import thetamle
from support import processes, profiles, waveforms
from support.mock_radar import mock_radar
from support.waveforms import assert_finds, in_quadrants, scans
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.ti.control.script import read_script
from thetamle.daemon.ti.profile import read_profile
from thetamle.sim_source import ti_files
from thetamle.sim_source.ti_radars import Chirp, Reflector, Subframe, Waveform, radar_with

pytestmark = pytest.mark.filterwarnings("ignore::thetamle.RadarWarning")

BINARY, DDM, SUBFRAMES, MIXED, _ = map(radar_with, Waveform)
DDM_STEP_MPS, DDM_SPAN_MPS = 0.2142, 6.853


def across_the_speeds(fastest_mps, frames=10, **options):
    rng = np.random.default_rng(0)
    speeds = rng.permutation(np.linspace(-0.98, 0.98, 4 * frames)) * fastest_mps
    return [in_quadrants(rng, each, **options) for each in speeds.reshape(frames, 4)]


def with_code(radar, signs):
    """0 is a transmitter that is off."""
    rows = [{tx: 90 - 90 * sign for tx, sign in enumerate(row) if sign} for row in signs]
    return replace(radar, subframes=[Subframe([Chirp(0, each) for each in rows], 32, 50)])


HADAMARD = scipy.linalg.hadamard(4)
RADARS = {  # each with the top of its range of speeds, and its Doppler bin
    "three in three chirps": (BINARY, 6.8, 0.43),
    "a pair around a third": (with_code(BINARY, [[1, 0, 1], [0, 1, 0], [1, 0, -1]]), 6.8, 0.43),
    "four in four chirps": (with_code(DDM, HADAMARD), 5.1, 0.32),
    "three in four chirps": (with_code(BINARY, HADAMARD[:, :3]), 20.5, 0.32),
    "Doppler division": (DDM, 20.5, DDM_STEP_MPS),
    "subframes": (SUBFRAMES, 20.5, 0.43),
    "mixed profiles": (MIXED, 2.9, 0.19),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RADARS)
def test_targets_in_all_quadrants_and_at_all_speeds(tmp_path, name):
    radar, fastest_mps, step_mps = RADARS[name]
    scenes = across_the_speeds(fastest_mps, codes=5)
    assert_finds(scans(tmp_path, radar, scenes), scenes, step_mps)


@pytest.mark.parametrize("radar", [SUBFRAMES, BINARY])
def test_speed_between_two_of_few_bins_does_not_bend_the_angles(tmp_path, radar):
    short = replace(radar, subframes=[radar.subframes[0]._replace(loops=8)])
    scene = in_quadrants(np.random.default_rng(0), 1.713 * np.array([0.45, -1.45, 2.55, -0.55]), 30)
    assert_finds(scans(tmp_path, short, [scene]), [scene], 0.5, azimuth_deg=0.5)


def test_strong_echo_beyond_a_binary_codes_span_has_its_true_speed(tmp_path):
    scenes = [in_quadrants(np.random.default_rng(0), [8, -10, 15, -19], codes=10)]
    assert_finds(scans(tmp_path, BINARY, scenes), scenes, 0.43)


@pytest.mark.parametrize(("radar", "step_mps"), [(SUBFRAMES, 0.26), (MIXED, 0.19)])
def test_second_subframe_has_its_own_scales(tmp_path, radar, step_mps):
    scenes = across_the_speeds(2.8, frames=3, codes=5, farthest_m=11)
    assert_finds(scans(tmp_path, radar, scenes, frontend={"subframe": 1}), scenes, step_mps)


def test_fast_and_slow_chirps_in_one_long_loop_are_two_subframes(tmp_path):
    fast = SUBFRAMES.ramps[0]
    chirps = [Chirp(ramp, {tx: 0}) for ramp in (0, 1) for tx in (0, 2, 1) * 20]
    ramps, frame = [fast, fast._replace(idle_us=40)], [Subframe(chirps, 1, 50)]
    scenes = across_the_speeds(3.9, frames=2, codes=8)
    for subframe, step_mps in enumerate((0.69, 0.41)):
        radar = replace(SUBFRAMES, ramps=ramps, subframes=frame)
        found = scans(tmp_path, radar, scenes, frontend={"subframe": subframe})
        assert_finds(found, scenes, step_mps)


def test_what_else_the_frame_holds_is_said_and_a_missing_subframe_is_refused(tmp_path):
    capture = waveforms.write(tmp_path, SUBFRAMES, [[]])
    other = r"also holds subframe 1 \(40 loop\(s\) of 3 chirp\(s\) of profile 1, to 12.5 m"
    assert re.search(
        f"WARNING .*subframe 0 is used.*{other}", processes.thetamle("detect", capture).stderr
    )
    chosen = processes.thetamle("detect", capture, "--set", "frontend.subframe=1")
    assert re.search("INFO subframe 1 is used.*also holds subframe 0", chosen.stderr)
    with pytest.raises(ValueError, match=r"frontend.subframe = 2: .* has only subframe 0 \(32"):
        load_config(None, [f"frontend.mmwave_cfg={tmp_path / 'a.cfg'}", "frontend.subframe=2"])


@pytest.mark.slow
@pytest.mark.parametrize(("radar", "subframe"), [(SUBFRAMES, 0), (SUBFRAMES, 1), (DDM, 0)])
def test_live_card_gives_the_rooms_reflector(tmp_path, start_daemon, cleanup, radar, subframe):
    (profile := tmp_path / "a.cfg").write_text(ti_files.sdk_profile(radar))
    mock = cleanup(mock_radar(board=radar.board))
    looking = "detector.method=joint", "sector.centre_deg=0", "sector.half_width_deg=60"
    chosen = f"frontend.mmwave_cfg={profile}", f"frontend.subframe={subframe}"
    daemon = start_daemon(*mock.settings, *looking, *chosen, "detector.pfa=1e-6")
    address = processes.overriding(f"output.endpoint={daemon.output_endpoint}")
    lines = processes.thetamle("watch", "--json", "--frames=5", *address).stdout.splitlines()
    assert len(lines) == 5
    for line in lines:
        ahead = [t for t in json.loads(line)["targets"] if abs(t["range_m"] - 1.5) < 0.1]
        best = max(ahead, key=lambda each: each["power_db"])
        assert (best["velocity_mps"], best["azimuth_deg"]) == (
            pytest.approx(0, abs=0.1),
            pytest.approx(0, abs=6),
        )


def test_pair_of_tis_people_counting_keeps_the_order_of_its_antenna_lines(tmp_path):
    text = profiles.cfg(profiles.Settings(tx_masks=(5, 2, 5))) + "bpmCfg -1 1 0 2"
    (path := tmp_path / "a.cfg").write_text(text)
    profile = read_profile(path)
    assert profile.transmitters == (1, 2, 3)
    assert profile.code.matrix.tolist() == [[1, 0, 1], [0, 1, 0], [1, 0, -1]]


@pytest.mark.parametrize(
    ("tx_mask", "order", "bands"),
    [(15, "0 2 3 1", [0, 3, 1, 2]), (15, "0 1 2 3", [0, 1, 2, 3]), (13, "0 2 3 1", [0, 1, 2])],
)
def test_demo_puts_each_transmitter_in_the_band_that_its_order_gives(
    tmp_path, tx_mask, order, bands
):
    chirps = {4: 6, 3: 4}[len(bands)]
    text = profiles.cfg(profiles.Settings(tx_masks=(tx_mask,) * chirps))
    (path := tmp_path / "a.cfg").write_text(f"{text}ddmPhaseShiftAntOrder {order}")
    spectra = np.abs(np.fft.fft(read_profile(path).code.matrix, axis=0))
    assert spectra.argmax(axis=0).tolist() == bands


@pytest.mark.slow
@pytest.mark.parametrize(
    "tables",
    [
        {"frontend": {"remove_static": True}},
        {"detector": {"space_time": True}},
        {"detector": {"method": "theta-mle", "threshold": "learned"}, "window": {"secondary": 64}},
    ],
)
def test_doppler_division_finds_speeds_that_look_still(tmp_path, tables):
    rng, speeds = np.random.default_rng(0), DDM_SPAN_MPS * np.array([1, -1, 2, -2])
    scenes = [in_quadrants(rng, speeds + each) for each in (-0.3, -0.1, 0, 0.05, 0.2)]
    walls = [Reflector(6.5, 0, 5, 0, 100)] if "frontend" in tables else []
    found = scans(tmp_path, DDM, [each + walls for each in scenes], **tables)
    assert_finds(found, scenes, DDM_STEP_MPS, others=4)


def test_doppler_division_needs_no_calibration_for_its_speeds_and_takes_the_demos(tmp_path):
    phases = np.add.outer(*np.random.default_rng(1).uniform(0, 1, (2, 4)))
    radar = replace(DDM, delays_s=phases / 77.5e9)
    scenes = across_the_speeds(20.5, frames=3, codes=10)
    for scan, scene in zip(scans(tmp_path, radar, scenes), scenes, strict=True):
        for each in scene:
            near = scan.targets[np.abs(scan.targets["range_m"] - each.range_m) < 0.3]
            assert near["velocity_mps"] == pytest.approx(
                [each.velocity_mps] * max(len(near), 1), abs=0.2
            )
    gains = np.exp(-2j * np.pi * phases).ravel()
    with (tmp_path / "a.cfg").open("a") as file:
        print("antennaCalibParams", *np.column_stack([gains.imag, gains.real]).ravel(), file=file)
    calibrated = thetamle.Radar.from_profile(tmp_path / "a.cfg", "xwr2944")
    assert_finds(list(calibrated.read(tmp_path / "a.bin")), scenes, DDM_STEP_MPS)


def test_doppler_division_beside_a_jammer_and_with_only_the_usual_row(tmp_path):
    rng, (scene,) = np.random.default_rng(0), across_the_speeds(15, frames=1)
    scene = [each._replace(azimuth_deg=abs(each.azimuth_deg), elevation_deg=0) for each in scene]
    band = scipy.signal.firwin(63, [0.05, 0.95], pass_zero=False)
    noise = scipy.signal.lfilter(band, 1, rng.normal(0, 300, (192, 1, 320)))[..., 64:]
    jammer = scipy.signal.hilbert(noise) * np.exp(-2j * np.arange(4))[:, None]
    chirps = np.rint(np.real(DDM.frame(scene, rng) + jammer))
    (path := tmp_path / "a.cfg").write_text(ti_files.sdk_profile(DDM))
    for board in "xwr2944", None:
        targets = (
            thetamle.Radar.from_profile(path, board).process(chirps, "chirp,rx,sample").targets
        )
        targets["elevation_deg"] = np.nan_to_num(targets["elevation_deg"])
        assert waveforms.unmatched(targets, scene, DDM_STEP_MPS)[0] == []


@pytest.mark.long
def test_doppler_division_keeps_the_set_rate(tmp_path):
    pfa, tables = 1e-4, {"tracks": {"enabled": False}}
    found = scans(tmp_path, DDM, [[]] * 300, detector={"pfa": pfa}, **tables)
    alarms = sum(len(each.detections) for each in found)
    assert 0.6 < alarms / (pfa * 300 * 32 * 128) < 1.5
    p_values = np.concatenate([each.detections["p_value"] for each in found])
    assert np.median(p_values) == pytest.approx(pfa / 2, rel=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("waveform", Waveform)
def test_simulated_capture_gives_its_truth_as_tracks(tmp_path, waveform):
    capture = tmp_path / ("a" if waveform == "cascade" else "a.bin")
    made = processes.thetamle(
        "simulate", "--capture", capture, "--waveform", waveform, "--frames", 8
    )
    processes.thetamle(*made.stdout.partition("Next: thetamle ")[2].split())
    lines = processes.thetamle("detect", capture, "--config", tmp_path / "a.toml", "--json").stdout
    tracks = json.loads(lines.splitlines()[-1])["tracks"]
    (truth_file,) = tmp_path.rglob("*truth.csv")
    truths = np.loadtxt(truth_file, delimiter=",", skiprows=1, usecols=(2, 3, 4, 5))[-4:]
    keys = "range_m", "velocity_mps", "azimuth_deg", "elevation_deg"
    found = np.array(
        sorted(([each[key] for key in keys] for each in tracks), key=lambda row: row[2])
    )
    assert (np.abs(found - truths[truths[:, 2].argsort()]) < [0.3, 0.3, 2, 2]).all()


def test_capture_that_is_read_with_another_profile_than_its_own_says_so(tmp_path):
    capture, text = waveforms.write(tmp_path, BINARY, [[]] * 2), ti_files.sdk_profile(BINARY)
    (same := tmp_path / "same.cfg").write_text(f"% a copy\n{text}")
    (uncoded := tmp_path / "uncoded.cfg").write_text(re.sub("bpm.*", "", text))
    check = "check", capture, "--set=detector.method=joint"
    said = {
        each: processes.thetamle(*check, f"--set=frontend.mmwave_cfg={each}")
        for each in (same, uncoded)
    }
    assert re.search("! Samples .*uncoded.cfg, whose chirps differ .*a.cfg", said[uncoded].stdout)
    assert (said[same].returncode, said[uncoded].returncode) == (0, 1)
    assert "3 send alike and act as one" in said[uncoded].stdout
    assert re.findall(r"(?:Receiver|Channel) \d+", said[same].stdout) == [
        f"Receiver {each}" for each in range(4)
    ]


def test_mistakes_with_subframes_and_doppler_division_are_named(tmp_path):
    (path := tmp_path / "a.cfg").write_text(ti_files.sdk_profile(SUBFRAMES))
    radar = thetamle.Radar.from_profile(path, "xwr1843")
    with pytest.raises(ValueError, match=r"as with frontend\.subframe = 1"):
        radar.process(np.ones((40, 192, 12), complex))
    with pytest.raises(ValueError, match="282624 for a frame, with all its subframes"):
        radar.process(bytes(4 * 32 * 128 * 12))
    path.write_text(ti_files.sdk_profile(DDM))
    with pytest.warns(thetamle.RadarWarning, match="faster than 1/6 of the profile's top speed"):
        thetamle.Radar.from_profile(path, "xwr2944", {"frontend": {"unfold_doppler": False}})


def test_subframes_that_each_fit_the_period_but_not_together_are_not_sent(tmp_path):
    hasty = replace(MIXED, subframes=[MIXED.subframes[0]._replace(period_ms=9)])
    (path := tmp_path / "a.cfg").write_text(ti_files.sdk_profile(hasty))
    with pytest.raises(ValueError, match=r"take 10\.5 ms, and a frame period of 9 ms"):
        read_script(path)


def test_check_of_the_settings_alone_allows_for_doppler_divisions_ambiguities(tmp_path):
    capture = waveforms.write(tmp_path, DDM, [[]] * 2)
    settings = "--set=array.board=xwr2944", f"--set=frontend.mmwave_cfg={tmp_path / 'a.cfg'}"
    runs = (processes.thetamle("check", each, *settings) for each in (capture, "--seconds=0"))
    on_data, alone = (re.findall(r"an ideal detector needs (\S+)", each.stdout) for each in runs)
    assert on_data == alone != []


@pytest.mark.parametrize("value", [0, np.nan])
def test_binary_code_keeps_its_fast_speeds_without_one_receiver(tmp_path, value):
    rng = np.random.default_rng(0)
    scene = in_quadrants(rng, [8, -10, 1, -19], codes=10)
    chirps = np.array(BINARY.frame(scene, rng))
    chirps[:, 1] = value
    (path := tmp_path / "a.cfg").write_text(ti_files.sdk_profile(BINARY))
    scan = thetamle.Radar.from_profile(path, "xwr1843").process(chirps, "chirp,channel,sample")
    assert_finds([scan], [scene], 0.43, others=0)
