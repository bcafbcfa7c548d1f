"""Small things that a user of the commands would expect."""

import json
import os
import re
import socket
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest

from support import EXAMPLES, ROOT, oracle, radars
from support.processes import PATIENCE_S, Command, thetamle, wait_for


def test_check_takes_the_options_that_it_asks_for(tmp_path):
    np.savez(tmp_path / "a.npz", x=oracle.frame().T.ravel(), y=oracle.frame())
    options = "--variable=x", "--reshape=8,64", "--axes=channel,range"
    assert "Shape         [64, 8]" in thetamle("check", tmp_path / "a.npz", *options).stdout


@pytest.mark.parametrize("cells", [1, 9])
def test_few_cells_show_only_a_channel_of_zeros_to_be_dead(tmp_path, cells):
    np.save(tmp_path / "a.npy", oracle.frame(ranges=cells) * (np.arange(8) != 5))
    assert re.findall(r"Channel (\d).* dead", thetamle("check", tmp_path / "a.npy").stdout) == ["5"]


def test_demo_tries_the_usual_address_if_it_is_given_and_names_what_it_ignores(cleanup):
    with suppress(OSError):  # if it is taken already, that serves as well
        cleanup(socket.create_server(("127.0.0.1", 9555)))
    settings = "--set=http.listen=127.0.0.1:9555", "--set=output.bind=false"
    log = thetamle("demo", "--frames=1", *settings, check=True).stderr
    assert "cannot bind 127.0.0.1:9555: Address already in use; the console takes a free" in log
    assert "ignores output.bind" in log
    assert "cannot bind" not in thetamle("demo", "--frames=1", check=True).stderr


def test_help_gives_each_summary_whole():
    listing = thetamle("--help").stdout.partition("Commands:\n")[2]
    summaries = re.split(r"\n(?=  \w)", listing.strip("\n"))
    assert len(summaries) >= 12
    assert [each for each in summaries if not re.search(r"[^.]\.$", each)] == []


@pytest.mark.parametrize("command", [[], ["detect"]])
def test_h_is_help(command):
    assert thetamle(*command, "-h", check=True).stdout == thetamle(*command, "--help").stdout


@pytest.mark.parametrize(
    ("arguments", "link", "cure"),
    [
        ("simulate", "input", "set input.bind = true"),
        ("replay a.npy", "input", "set input.bind = true"),
        ("watch --set=output.bind=false", "output", "set output.bind = true"),
        ("record a.rec --set=input.bind=true", "input", "give input.endpoint another address"),
    ],
)
def test_address_in_use_comes_with_its_cure(cleanup, tmp_path, arguments, link, cure):
    np.save(tmp_path / "a.npy", oracle.frame())
    port = cleanup(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
    taken = f"--set={link}.endpoint=tcp://127.0.0.1:{port}"
    done = thetamle(*arguments.split(), taken, cwd=tmp_path)
    assert (done.returncode, f"{link}.endpoint: cannot bind" in done.stderr) == (1, True)
    assert cure in done.stderr


def test_two_simulators_share_a_daemon_as_that_cure_says(start_daemon, start):
    daemon = start_daemon()
    link = f"--set=input.endpoint={daemon.input_endpoint}", "--set=input.bind=true"
    for each in [start("simulate", *link, f"--topic={name}", "--frames=1") for name in "ab"]:
        assert each.wait() == 0
    wait_for(lambda: daemon.metric("frames_processed_total") == 2)


@pytest.mark.slow
def test_solvers_and_the_lua_parser_are_not_imported_until_they_are_needed(cleanup, tmp_path):
    np.save(tmp_path / "a.npy", oracle.frame())
    script = (
        "import atexit, sys; atexit.register(lambda: print(*sys.modules))\n"
        "from thetamle import Radar; from thetamle.daemon.cli.entry import main; main()"
    )
    done = cleanup(Command("detect", tmp_path / "a.npy", program=[sys.executable, "-c", script]))
    assert (done.wait(), "numba" in done.output.split()) == (0, True)
    assert not {"scs", "clarabel", "tree_sitter", "tree_sitter_lua"} & {*done.output.split()}


def test_tilde_is_the_home_folder(tmp_path, monkeypatch):
    (home := tmp_path / "home").mkdir()
    monkeypatch.setenv("HOME", str(home))
    (home / "a.cfg").write_text(radars.CFG)
    thetamle("keygen", home / "k", check=True)
    security = "[security]\nsecret_key = '~/k.key_secret'\ninput_keys = ['~/k.key']\n"
    (tmp_path / "a.toml").write_text(f"[frontend]\nmmwave_cfg = '~/a.cfg'\n{security}")
    override = "--set=security.output_keys=~/k.key,~/k.key"
    done = thetamle("check", "--seconds=0", "--config", tmp_path / "a.toml", override)
    assert done.returncode == 0, done.stderr


@pytest.fixture
def cube(tmp_path):
    """With one target, in the last Doppler bin but one."""
    cells = np.stack([oracle.frame(n, target=20 if n == 6 else None) for n in range(8)])
    np.save(tmp_path / "a.npy", cells)
    return tmp_path / "a.npy", "--set=detector.pfa=1e-7"


def first_row(*arguments):
    heading, row, *_ = thetamle("detect", *arguments, check=True).stdout.splitlines()
    return dict(zip(heading.split(), row.split(), strict=True))


@pytest.mark.parametrize("options", [[], ["--targets"]])
def test_tables_lead_with_range_speed_angle_and_power(cube, options):
    scales = "--set=frontend.range_step_m=0.5", "--set=frontend.velocity_step_mps=2"
    scaled, bare = first_row(*cube, *options, *scales), first_row(*cube, *options)
    assert list(scaled)[:4] == ["range_m", "velocity_mps", "angle_deg", "power_db"]
    assert list(bare)[:4] == ["cell", "doppler", "angle_deg", "power_db"]
    assert not {"snr_db", "threshold"} & {*scaled, *bare}


def test_tables_give_doppler_its_sign_and_messages_keep_their_index(cube):
    for options in [], ["--targets"]:
        assert float(first_row(*cube, *options)["doppler"]) == pytest.approx(-2, abs=0.2)
    (found,) = json.loads(thetamle("detect", *cube, "--json").stdout)["detections"]
    assert (found["doppler"], found["signed_doppler"]) == (6, -2)


def test_picture_has_range_across_and_rings_without_numbers(cube, tmp_path):
    thetamle("detect", *cube, "--plot", tmp_path / "a.svg", check=True)
    text = (tmp_path / "a.svg").read_text()
    turned = dict(
        re.findall(r'<!-- ([A-Z][\w ()]+) -->\s*<g transform="[^"]*?(rotate|scale)', text)
    )
    assert (turned["Range cell"], turned["Doppler bin"]) == ("scale", "rotate")
    assert len(re.findall(r'"PathCollection_\d">\s*<path d="M ', text)) == 2
    assert "numbers" not in text


def test_tracker_example_without_its_extra_says_what_to_install(cleanup):
    script = "import runpy, sys; sys.modules['stonesoup'] = None; runpy.run_path(sys.argv[1])"
    done = cleanup(Command(EXAMPLES / "track.py", program=[sys.executable, "-c", script]))
    assert (done.wait(), done.log.count("\n")) == (1, 1)
    assert "pip install '.[stonesoup]'" in done.log


@pytest.mark.long
@pytest.mark.parametrize("variable", ["CI", "THETAMLE_NO_SKIPS"])
def test_tests_skip_the_recordings_on_a_machine_that_has_no_shared_folder(tmp_path, variable):
    (tests := tmp_path / "checkout/tests").mkdir(parents=True)
    (tests / "conftest.py").write_text((ROOT / "tests/conftest.py").read_text())
    (tests / "test_it.py").write_text("def test_it(recordings): pass")
    environment = os.environ | {variable: "true", "PYTHONPATH": str(ROOT / "tests")}
    command = [sys.executable, "-m", "pytest", tests]
    done = subprocess.run(command, env=environment, capture_output=True, timeout=PATIENCE_S)
    assert (done.returncode, b"1 skipped" in done.stdout) == (0, True)
