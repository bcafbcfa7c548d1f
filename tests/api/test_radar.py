"""`thetamle.Radar` gives what the commands give."""

import json
import re
import shlex
import subprocess
import sys
import tomllib
import warnings
from importlib.metadata import version
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest

import thetamle as library
from support import oracle, radars, scenes
from support.processes import overriding, thetamle
from thetamle import Radar, RadarWarning
from thetamle.core import Detector, Sector, Window
from thetamle.core.messages import Detection, Target

ROOT = Path(__file__).parents[2]
LOOKING = {"sector": {"centre_deg": 0, "half_width_deg": 60}}
FMCW = LOOKING | {"frontend": {"kind": "fmcw"}, "detector": {"method": "joint", "pfa": 1e-7}}
PEOPLE = "--axes frame,chirp,rx,range --set frontend.kind=doppler --set frontend.range_step_m=0.6"
RAW = "--set frontend.kind=fmcw"
RECORDINGS = {
    "mmwave-adc.npy": f"--axes chirp,channel,sample {RAW}",
    "street-adc.npy": f"--reshape 255,2,4,128,2 --axes chirp,tx,rx,sample,iq {RAW}",
    "reflectors-adc.npy": f"--axes frame,rx,chirp,sample {RAW}",
    "mountaintop-cube.npy": "--axes doppler,range,channel --set detector.method=theta-mle",
    "people-two-cross.mat": PEOPLE,
}

pytestmark = pytest.mark.filterwarnings("error::thetamle.RadarWarning")


@pytest.fixture(autouse=True)
def _no_windows():
    matplotlib.use("agg")
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def profile(tmp_path):
    (path := tmp_path / "a.cfg").write_text(radars.CFG)
    return path


def as_maps(table):
    """As in `detect --json`, which leaves out what is not known."""
    rows = (dict(zip(table.dtype.names, row, strict=True)) for row in table.tolist())
    return [{key: value for key, value in row.items() if value == value} for row in rows]


def assert_equal_to_detect(scans, *arguments):
    lines = thetamle("detect", *arguments, "--json", check=True).stdout.splitlines()
    reports, scans = [*map(json.loads, lines)], list(scans)
    assert any(report["targets"] for report in reports)
    for scan, report in zip(scans, reports, strict=True):
        assert (scan.seq, scan.tested) == (report["seq"], report["tested"])
        assert as_maps(scan.targets) == report["targets"]
        assert as_maps(scan.detections) == report["detections"]


def test_profile_gives_the_targets_of_init_and_detect(profile, tmp_path):
    (capture := tmp_path / "a.bin").write_bytes(
        b"".join(radars.lvds(radars.fmcw(n)) for n in range(3))
    )
    thetamle("init", profile, "--board", "xwr1843", "--out", tmp_path / "a.toml", check=True)
    radar = Radar.from_profile(profile, board="xwr1843")
    frames = [
        radar.process(radars.fmcw(n).astype("c8"), axes="chirp,tx,rx,sample") for n in range(3)
    ]
    from_a_dict = tomllib.loads((tmp_path / "a.toml").read_text())
    from_a_dict["frontend"]["mmwave_cfg"] = profile
    others = radar, Radar.from_config(tmp_path / "a.toml"), Radar.from_config(from_a_dict)
    for scans in frames, *(each.read(capture) for each in others):
        assert_equal_to_detect(scans, capture, "--config", tmp_path / "a.toml")
    radars.assert_finds_both(as_maps(frames[-1].targets), "fmcw")


@pytest.mark.parametrize("name", RECORDINGS)
def test_real_recording_gives_the_targets_of_detect(name, recordings, tmp_path):
    path, config = recordings / name, tmp_path / "a.toml"
    thetamle("init", path, *shlex.split(RECORDINGS[name]), "--out", config, check=True)
    warnings.simplefilter("ignore", RadarWarning)
    assert_equal_to_detect(Radar.from_config(config).read(path), path, "--config", config)


class XwrFrame:
    def __init__(self, data, complete=True):
        self.data, self.complete = data, complete


def test_every_form_of_a_frame_gives_the_same_targets(profile):
    adc = radars.fmcw()
    words = np.frombuffer(raw := radars.lvds(adc), "<i2").reshape(32, 2, 4, 256)
    pairs = np.stack([adc.real, adc.imag], axis=-1).astype(np.int16)
    forms = [
        (radars.as_frame(adc), None),
        (adc.astype(np.complex64).T, ["sample", "rx", "tx", "chirp"]),
        (pairs, "chirp,tx,rx,sample,iq"),
        ((pairs + 2048).astype(np.uint16), "chirp,tx,rx,sample,iq"),
        (words, None),
        (words, "chirp,tx,rx,sample"),
        (words[None], "frame,chirp,tx,rx,sample"),
        (raw, None),
        (XwrFrame(raw), None),
    ]
    first, *rest = (as_maps(Radar.from_profile(profile).process(*form).targets) for form in forms)
    radars.assert_finds_both(first, "fmcw")
    assert rest == [first] * len(rest)
    with pytest.warns(RadarWarning, match="incomplete"):
        Radar.from_profile(profile).process(XwrFrame(raw, complete=False))


def test_process_is_one_stream_that_keeps_no_hold_on_the_callers_buffer(tmp_path):
    frames = np.array([oracle.frame(seed, target=9) for seed in range(4)], np.complex64)
    np.save(tmp_path / "a.npy", frames)
    settings = {"window": {"frames": 2}, "file": {"axes": "frame,range,channel"}}
    radar, buffer, scans = Radar.from_config(settings), frames[0].copy(), []
    for frame in frames:
        buffer[:] = frame
        scans.append(radar.process(buffer))
    flags = overriding("window.frames=2", "file.axes=frame,range,channel")
    assert_equal_to_detect(scans, tmp_path / "a.npy", *flags)
    assert_equal_to_detect(radar.read(frames), tmp_path / "a.npy", *flags)
    assert scans[0].power_db[0] == pytest.approx(
        10 * np.log10((abs(frames[0]) ** 2).mean(axis=1)), abs=1e-4
    )
    assert "were not tested" in repr(scans[0])


def test_scan_has_tables_for_pandas_and_a_map_with_its_axes(profile):
    scan = Radar.from_profile(profile).process(radars.as_frame(radars.fmcw()), time_ns=7)
    assert set(pd.DataFrame(scan.targets)) == set(Target.__struct_fields__)
    assert set(pd.DataFrame(scan.detections)) == set(Detection.__struct_fields__)
    assert np.isnan(scan.targets["elevation_deg"]).all()
    row, column = np.unravel_index(scan.power_db.argmax(), scan.power_db.shape)
    best = scan.targets[scan.targets["power_db"].argmax()]
    assert scan.range_m[column] == pytest.approx(best["range_m"], abs=0.03)
    assert scan.velocity_mps[row] == pytest.approx(best["velocity_mps"], abs=0.2)
    assert scan.time_ns == 7
    assert re.search(r"2 target.*\n +range_m +velocity_mps.*\n +(2\.0|4\.1)", repr(scan))


def test_frame_without_targets_or_scales_still_prints_and_plots():
    scan = Radar.from_config({"detector": {"pfa": 1e-6}}).process(oracle.frame())
    assert (len(scan.targets), scan.range_m, scan.velocity_mps) == (0, None, None)
    assert repr(scan).startswith("Scan 0: 0 target(s)")
    assert titles(scan.plot()) == ["Range-angle"]


def titles(figure):
    return [axes.get_title().partition(",")[0] for axes in figure.axes if axes.get_title()]


def test_plots_show_the_plan_and_for_several_frames_range_against_time(profile):
    frames = np.array([radars.as_frame(radars.fmcw(seed)) for seed in range(3)])
    untracked = {"tracks": {"enabled": False}}
    scans = list(Radar.from_profile(profile, settings=untracked).read(frames))
    assert titles(scans[0].plot()) == ["Range-Doppler", "Range-angle", "Plan view"]
    panels = {axes.get_title(): axes for axes in library.plot(iter(scans)).axes}
    (dots,) = panels["Plan view"].collections
    places = np.multiply(radars.RANGES_M["fmcw"], np.exp(1j * np.radians(radars.ANGLES_DEG)))
    for x_m, y_m in zip(places.imag, places.real, strict=True):
        assert np.count_nonzero(np.hypot(*(dots.get_offsets() - [x_m, y_m]).T) < 0.1) == 3
    times_s = panels["Range against time, highest over Doppler"].collections[1].get_offsets()[:, 1]
    assert np.unique(times_s).tolist() == pytest.approx([0, 0.1, 0.2])
    with pytest.raises(ValueError, match="no scan to plot"):
        library.plot([])


def test_picture_of_a_long_stream_keeps_a_bounded_history(monkeypatch):
    monkeypatch.setattr("thetamle.daemon.outputs.picture._MOST_TIME_ROWS", 4)
    frames = np.array([oracle.frame(seed, target=9) for seed in range(11)])
    figure = library.plot(Radar.from_config({}).read(frames, "frame,range,channel"))
    (history,) = (axes for axes in figure.axes if "time" in axes.get_title())
    assert len(history.collections[0].get_array()) == 3
    assert "11 frame(s)" in figure.get_suptitle()


@pytest.mark.parametrize(
    "text",
    ["[detector]\npfa = 2", "[detectr]\npfa = 0.1", "[array]\nboard = 'xwr184'", "version = 2"],
)
def test_bad_setting_has_the_commands_message(text, tmp_path):
    (path := tmp_path / "a.toml").write_text(text)
    said = thetamle("check", "--config", path, "--seconds", 0).stderr
    for source in path, tomllib.loads(text):
        with pytest.raises(ValueError, match=re.escape(said.removeprefix("error: ").strip())):
            Radar.from_config(source)


def test_bad_input_is_named_at_once(profile, tmp_path):
    radar, frame = Radar.from_profile(profile), radars.as_frame(radars.fmcw())
    for call, words in [
        (lambda: radar.read(tmp_path / "none.bin"), "none.bin: No such file"),
        (lambda: Radar.from_profile(tmp_path / "none.cfg"), "none.cfg: No such file"),
        (lambda: radar.process([frame, frame]), "more than one frame"),
        (lambda: radar.process(frame.swapaxes(0, 1)), "gives frames of"),
        (lambda: radar.process(frame, "chirp,sampel,rx"), "must name each axis"),
        (lambda: radar.process(None), "holds object"),
        (lambda: Radar.from_profile(profile, settings=["detector.pfa=1"]), "must be a dict"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
    assert radar.process(frame).seq == 0, "and the stream is none the worse"


def test_advice_is_a_warning_at_the_users_line_and_is_not_logged(profile, tmp_path, caplog):
    (cut := tmp_path / "cut.bin").write_bytes((radars.lvds(radars.fmcw()) * 2)[:-4000])
    clipped = radars.fmcw()
    clipped = clipped.real.clip(-20, 20) + 1j * clipped.imag.clip(-20, 20)
    for call, words in [
        (lambda: Radar.from_config({"detector": {"threshold": 0.01}}), "a level of the statistic"),
        (lambda: Radar.from_config(FMCW).process(clipped, "chirp,tx,rx,sample"), "are clipped"),
        (lambda: list(Radar.from_profile(profile).read(cut)), "dropped a frame"),
    ]:
        with pytest.warns(RadarWarning) as caught:
            call()
        assert any(words in str(each.message) for each in caught)
        assert {each.filename for each in caught if each.category is RadarWarning} == {__file__}
    assert [each for each in caplog.records if each.levelname == "WARNING"] == []


def test_progress_bar_comes_only_on_request(capfd):
    radar, frames = Radar.from_config({}), oracle.frame()
    list(radar.read(frames))
    assert capfd.readouterr() == ("", "")
    list(radar.read(frames, progress=True))
    assert "100%" in capfd.readouterr().err


@pytest.mark.slow
def test_detector_points_raw_samples_to_radar_and_leaves_cells_alone(recordings):
    def is_warned_of(frame):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            Detector(Sector(0, 1)).scan(frame[:16], Window())
        return any("thetamle.Radar" in str(each.message) for each in caught)

    street = np.load(recordings / "street-adc.npy") @ [1, 1j]
    assert is_warned_of(street.swapaxes(1, 2))
    assert is_warned_of(np.load(recordings / "mmwave-adc.npy").swapaxes(1, 2) / 2**11)
    for path in recordings.glob("*-cube.npy"):
        cubes = np.load(path)
        assert not is_warned_of(cubes.reshape(-1, *cubes.shape[-3:])[0]), path.name
    assert not is_warned_of(
        scenes.hann(scenes.hann(oracle.gaussian(np.random.default_rng(0), (8, 512, 4)), 1), 1)
    )


def test_import_leaves_the_process_as_it_was():
    program = """
import logging, signal, sys, threading
sockets = []
sys.addaudithook(lambda event, _: event == "socket.__new__" and sockets.append(event))
def state():
    loggers = logging.getLogger(), logging.getLogger("thetamle")
    handlers = [signal.getsignal(each) for each in signal.valid_signals()]
    logs = [(each.level, [*each.handlers]) for each in loggers]
    return handlers, signal.pthread_sigmask(0, []), logs
before = state()
import thetamle
assert "numpy" not in sys.modules
thetamle.Radar.from_config({})
assert (state(), threading.active_count(), sockets) == (before, 1, [])
print(thetamle.__version__)
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == version(
        "thetamle"
    )


@pytest.mark.long
def test_python_tutorial(tmp_path, monkeypatch):
    text, names = (ROOT / "docs/python-tutorial.md").read_text(), {}
    monkeypatch.chdir(tmp_path)
    (command,) = re.findall(r"```sh\nthetamle (.*)", text)
    thetamle(*command.split(), check=True)
    *quiet, last = re.findall(r"```python\n(.*?)```", text, re.S)
    for block in quiet:
        exec(block, names)
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        exec(last, names)
    assert f"# {names['advice'][0].message}" in last
    assert len(names["strongest"]) == 80
    assert (names["people"].groupby("id").size() > 30).sum() == 2
    assert names["reflector"].targets["range_m"] == pytest.approx([1.5], abs=0.05)
    (own,) = names["own"].targets
    assert (own["range_m"], own["angle_deg"]) == pytest.approx((6, 20), abs=0.5)
    assert {path.name for path in tmp_path.glob("*.png")} == {"frame.png", "walk.png"}


def test_examples_of_the_python_reference_print_what_they_say(capsys):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.S)
    code = "".join(block for block in blocks if "Subscriber" not in block)
    exec(code, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"^print.*  # (.*)", code, re.M)


@pytest.mark.parametrize(
    "array", [np.ones(64, complex), np.ones((8, 64), complex), np.ones((3, 8, 64, 2))]
)
def test_advice_names_settings_and_no_flags(array):
    with pytest.raises(ValueError, match=r"file\.axes") as refusal:
        Radar.from_config(LOOKING).process(array)
    assert "--" not in str(refusal.value)
