"""`thetamle init`, and the tutorial that begins with it."""

import csv
import json
import os
import re
import shlex
import tomllib

import numpy as np
import pytest

from support import EXAMPLES, ROOT, profiles, radars
from support.processes import Command, free_endpoint, overriding, thetamle, wait_for
from thetamle.daemon.config.loading import load_config

TUTORIAL = re.findall(r"^thetamle (.*)", (ROOT / "docs/tutorial.md").read_text(), re.MULTILINE)
LIVE = "run", "watch", "replay"


def following(done, folder, *more):
    command = shlex.split(re.search("Next: thetamle (.*)", done.stdout)[1])
    return thetamle(*command, *more, cwd=folder, check=True)


@pytest.mark.parametrize("example", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_every_example_is_offered_and_stands_alone(tmp_path, example):
    done = thetamle("init", example.stem, "--out", "a.toml", cwd=tmp_path, check=True)
    assert (tmp_path / "a.toml").read_text() == example.read_text()
    assert example.stem in thetamle("init", "--help").stdout
    command = "simulate --mmwave" if example.stem == "mock" else "check"
    assert f"Next: thetamle {command} --config a.toml" in done.stdout
    thetamle("check", "--config", "a.toml", "--seconds=0", cwd=tmp_path, check=True)


@pytest.mark.parametrize(
    ("name", "text"),
    [("my radar.cfg", radars.CFG), ("a.lua", profiles.lua(profiles.Settings()))],
    ids=["cfg", "lua"],
)
def test_from_a_profile_with_the_users_own_settings(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    (tmp_path / "other").mkdir()
    own = "--board=xwr1843", "--set=detector.pfa=1e-4"
    for out in "a.toml", "other/a.toml":
        thetamle("init", name, *own, "--out", out, cwd=tmp_path, check=True)
        config = load_config(tmp_path / out)
        assert (config.detector.method, config.detector.pfa) == ("joint", 1e-4)
        assert (config.input.kind, config.array.board) == ("dca1000", "xwr1843")
        assert config.sector.half_width_deg >= 60
        assert config.frontend.profile.path.samefile(tmp_path / name)


def test_guess_at_an_arrays_axes_is_marked_as_one(tmp_path):
    np.save(tmp_path / "a.npy", [radars.fmcw()] * 3)
    text = thetamle("init", tmp_path / "a.npy", check=True).stdout
    assert "is a guess" in text
    assert tomllib.loads(text)["file"]["axes"] == ["frame", "chirp", "tx", "rx", "sample"]
    assert tomllib.loads(text)["frontend"] == {"kind": "fmcw", "tx_slots": 2}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["init", "dca100"], "dca1000"),
        (["init", "--board=xwr1834"], "xwr1843"),
        (["init", "--out=a.bin"], "--force"),
        (["init", "a.bin"], "frontend.mmwave_cfg"),
        (["simulate", "--capture=a.bin"], "--force"),
        (["simulate", "--capture=a.npy"], r"must end in \.bin"),
    ],
)
def test_refusal_writes_nothing(tmp_path, arguments, message):
    (path := tmp_path / "a.bin").write_bytes(b"mine")
    done = thetamle(*arguments, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert re.search(message, done.stderr)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], b"mine")


@pytest.mark.parametrize(
    "name", ["a\x7f", "a\x1b[2J", "a\x9b", 'a"\\b\n', "é\xa0😀", "~root/a"], ids=ascii
)
def test_any_name_is_read_back_and_none_is_printed_raw(tmp_path, name):
    (tmp_path / "~root").mkdir()
    (profile := tmp_path / f"{name}.cfg").write_text(radars.CFG)
    done = thetamle("init", profile, "--out", out := tmp_path / f"{name[:3]}.toml", check=True)
    assert load_config(out).frontend.profile.path == profile
    printed = done.stdout + thetamle("init", profile, check=True).stdout
    assert printed.replace("\n", "").isprintable()


@pytest.mark.parametrize("name", [os.fsdecode(b"caf\xe9"), "caf\ufffd"], ids=ascii)
def test_name_that_toml_cannot_hold_is_refused_before_anything_is_written(tmp_path, name):
    (profile := tmp_path / f"{name}.cfg").write_text(radars.CFG)
    done = thetamle("init", profile, "--out", tmp_path / "a.toml")
    assert (done.returncode, list(tmp_path.iterdir())) == (2, [profile])
    assert "rename" in done.stderr


def test_capture_may_have_a_latin_1_name(tmp_path):
    np.save(path := tmp_path / os.fsdecode(b"caf\xe9.npy"), radars.as_frame(radars.fmcw()))
    out = path.with_suffix(".toml")
    thetamle("init", path, "--set=frontend.kind=fmcw", "--out", out, check=True)
    more = "--plot", tmp_path / "a.svg", "--json"
    assert json.loads(thetamle("detect", path, "--config", out, *more, check=True).stdout)[
        "targets"
    ]


def test_what_is_written_is_utf_8_whatever_the_terminal_takes(tmp_path):
    (profile := tmp_path / "é.cfg").write_text(radars.CFG)
    latin = "import sys; sys.stdout.reconfigure(encoding='latin-1')"
    (out := tmp_path / "a.toml").write_text(thetamle("init", profile, prelude=latin).stdout)
    assert load_config(out).frontend.profile.path == profile


def test_axes_that_only_happen_to_fit_are_guessed_and_doubted(recordings):
    text = thetamle("init", path := recordings / "people-two-cross.mat", check=True).stdout
    assert "is a guess" in text
    assert tomllib.loads(text)["file"]["axes"] == ["frame", "chirp", "channel", "sample"]
    checked = thetamle("check", path)
    assert checked.returncode == 1
    assert re.search(r"! Samples .*32 channels.* 2 cells.*file\.axes", checked.stdout)


def test_usual_axes_are_marked_as_a_guess_too(tmp_path):
    np.save(path := tmp_path / "a.npy", np.ones((4, 64, 8), complex))
    text = thetamle("init", path, check=True).stdout
    assert "is a guess" in text
    assert tomllib.loads(text)["file"]["axes"] == ["doppler", "range", "channel"]


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def errors(truth, targets):
    """Of the strongest target of its frame that is near it in range and speed."""

    def off(target, key):
        return abs(float(target[key]) - float(truth[key]))

    near = [
        t
        for t in targets
        if t["seq"] == truth["seq"] and off(t, "range_m") < 0.1 and off(t, "velocity_mps") < 0.15
    ]
    best = max(near, key=lambda each: float(each["power_db"]))
    return [off(best, key) for key in ("azimuth_deg", "x_m", "y_m")]


@pytest.mark.long
def test_tutorial(tmp_path, cleanup):
    (own := tmp_path / "own").mkdir()
    (own / "adc_data.cfg").write_text(
        radars.CFG.replace("15 5 0", "15 3 0").replace("0 0 4", "0 0 2")
    )
    (own / "adc_data.bin").write_bytes(radars.lvds(radars.fmcw()))
    np.save(own / "samples.npy", [radars.fmcw()])
    for line in TUTORIAL:
        command, _, saved_as = line.partition(" > ")
        if not command.startswith(LIVE):
            done = thetamle(
                *shlex.split(command), cwd=tmp_path if "room" in line else own, check=True
            )
            assert "WARNING" not in done.stderr, line
            assert not command.startswith("check") or "No problems found." in done.stdout
            if saved_as:
                (tmp_path / saved_as).write_text(done.stdout)
    assert {path.stem for path in tmp_path.rglob("*.png")} == {"room", "radar", "samples"}

    targets = rows_of(tmp_path / "targets.csv")
    torsos = [each for each in rows_of(tmp_path / "room.truth.csv") if "torso" in each["name"]]
    assert len(torsos) == 80
    assert (np.max([errors(each, targets) for each in torsos], axis=0) < [1, 0.1, 0.1]).all()

    run, watch, replay = (shlex.split(line) for line in TUTORIAL if line.startswith(LIVE))
    output = f"output.endpoint={free_endpoint()}"
    ports = overriding(f"input.endpoint={free_endpoint('udp')}", output, "http.listen=127.0.0.1:0")
    cleanup(Command(*run, *ports, cwd=tmp_path)).wait_for_log("ready: ")
    watcher = cleanup(Command(*watch, *overriding(output), cwd=tmp_path))
    cleanup(Command(*replay, *ports, cwd=tmp_path))
    wait_for(lambda: len(watcher.output.splitlines()) > 10)
