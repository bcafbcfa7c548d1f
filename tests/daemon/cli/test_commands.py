import json
import os
import pty
import re
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import msgpack
import numpy as np
import pytest

from support import EXAMPLES, ROOT, oracle
from support.processes import (
    ANY_PORT,
    PATIENCE_S,
    THETAMLE,
    Daemon,
    as_theta_mle,
    overriding,
    thetamle,
    wait_for,
)
from thetamle.core.detection.workers import usable_cores
from thetamle.daemon.transport.sockets import Inlet


@pytest.mark.parametrize(
    ("name", "targets"),
    [
        ("mountaintop", {(4, 146): (0.9400, 0.7173, 13.2)}),
        ("mmwave", {(7, 60): (0.8599, 0.3407, 6.2), (118, 60): (0.9683, -0.6551, -12.0)}),
    ],
)
def test_detect_finds_the_targets_in_real_recordings(recordings, name, targets):
    config, paper = EXAMPLES / f"{name}.toml", as_theta_mle(70 if name == "mountaintop" else 32)
    done = thetamle(
        "detect", recordings / f"{name}-cube.npy", "--config", config, "--json", *paper, check=True
    )
    found = {
        (each["doppler"], each["cell"]): (
            round(each["statistic"], 4),
            round(each["phase_rad"], 4),
            round(each["angle_deg"], 1),
        )
        for each in json.loads(done.stdout)["detections"]
    }
    assert {place: found.get(place) for place in targets} == targets


def test_detect_takes_a_sequence_of_frames(tmp_path):
    np.save(tmp_path / "a.npy", [[oracle.frame(seed, target=20 * seed)] for seed in range(3)])
    done = thetamle("detect", tmp_path / "a.npy", "--set", "window.frames=2", check=True)
    heading, *_ = lines = [line.split() for line in done.stdout.splitlines()]
    rows = [[line[heading.index(key)] for key in ("seq", "doppler", "cell")] for line in lines]
    assert rows == [["seq", "doppler", "cell"], ["1", "0", "20"], ["2", "0", "40"]]
    assert "2 detection(s) in 128 cells tested, 64 skipped" in done.stderr


def test_detect_prints_targets_and_warns_of_correlated_cells(tmp_path):
    np.save(tmp_path / "a.npy", oracle.frame(ranges=2000, target=100).repeat(2, axis=0))
    done = thetamle(
        "detect", tmp_path / "a.npy", "--targets", "--set=detector.pfa=1e-12", check=True
    )
    heading, row = (line.split() for line in done.stdout.splitlines())
    shown = dict(zip(heading, row, strict=True))
    assert (shown["cell"], shown["size"], shown["sector"]) == ("200.5", "2", "main")
    assert done.stderr.count('set detector.threshold = "learned"') == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run --set detector.pfa=7", "detector.pfa = 7.0: must be from 1e-12 to 0.5"),
        ("run --config absent.toml", "absent.toml: No such file"),
        ("detect absent.npy", "absent.npy: No such file"),
        (
            "detect a.npy --set window.secondary=6",
            "window.secondary = 6: must exceed the 8 channels",
        ),
        ("detect a.npy --set window.secondary=99", "too few range cells"),
        ("demo --set window.secondary=6", "window.secondary = 6: must exceed the 8 channels"),
        ("demo --set window.secondary=600", "needs more than the demo's 512 range cells"),
        ("demo --set detector.threshold=0.5", "at one detector.pfa"),
        ("simulate --target none --target cell=3", "--target = 'none': must be key=value"),
        ("simulate --target snr_db=3", "--target cell: must be given"),
        ("simulate --target cell=1,snr=3", "--target snr = 3: unknown key; did you mean snr_db?"),
        ("simulate --interferer 20", "--interferer = '20': must be key=value"),
        ("simulate --rate nan", "nan is neither 0 nor"),
        ("watch --frames 0", "--frames"),
    ],
)
def test_bad_usage_exits_2_with_the_cause(tmp_path, arguments, message):
    np.save(tmp_path / "a.npy", oracle.frame())
    done = thetamle(*arguments.split(), cwd=tmp_path)
    assert done.returncode == 2
    assert message in done.stderr
    assert "Traceback" not in done.stderr


def test_simulator_publishes_the_truth_and_stops_on_a_signal(start, cleanup):
    inlet = cleanup(Inlet(ANY_PORT, bind=True))
    link = overriding("input.bind=true", f"input.endpoint={inlet.endpoint}")
    simulator = start("simulate", *link, "--target=cell=3,angle_deg=30,snr_db=9")
    topic, payload = inlet.receive(1000 * PATIENCE_S).parts
    truth = {"cell": 3, "doppler": 0, "phase_rad": np.pi / 2, "angle_deg": 30, "snr_db": 9}
    assert (bytes(topic), msgpack.unpackb(payload)["truth"]) == (b"sim", [pytest.approx(truth)])
    simulator.process.terminate()
    assert simulator.wait() == 0


def assert_shows_the_contrast(output):
    ours, baseline = map(int, re.findall(r"Hits[ |]+(\d+)[ |]+(\d+)", output)[-1])
    assert ours >= 78
    assert 20 <= baseline <= 50
    assert "False alarms" in output


def test_demo_in_a_pipe_that_lacks_unicode():
    done = thetamle(
        "demo", "--frames=20", "--rate=0", env=os.environ | {"PYTHONIOENCODING": "ascii"}
    )
    assert done.returncode == 0
    assert len(re.findall(r"^frame \d+:", done.stdout, re.MULTILINE)) == 20
    assert_shows_the_contrast(done.stdout)


def on_a_terminal(*arguments):
    """All that a command writes to one of 80 columns, without the escape codes."""
    screen, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "80", "LINES": "24"}
    with subprocess.Popen([THETAMLE, *arguments], stdout=terminal, env=environment) as command:
        os.close(terminal)
        shown = b""
        with suppress(OSError):  # how Linux reports the end of a terminal
            while chunk := os.read(screen, 65_536):
                shown += chunk
    os.close(screen)
    assert command.returncode == 0
    return re.sub(r"\x1b\[[0-9;?]*\w", "", shown.decode())


def test_demo_on_a_terminal():
    shown = on_a_terminal("demo", "--frames=20", "--rate=0")
    assert shown.count("False alarms") >= 20, "the board is redrawn for each frame"
    assert_shows_the_contrast(shown)


def test_watch_on_a_terminal_keeps_its_heading_and_fits(start_daemon, start):
    daemon = start_daemon("frontend.range_step_m=15")
    link = f"--set=input.endpoint={daemon.input_endpoint}", "--set=input.bind=true"
    start("simulate", *link, "--topic=[b]sim")
    shown = on_a_terminal("watch", "--frames=10", f"--set=output.endpoint={daemon.output_endpoint}")
    heading, *rows, status = shown[shown.rindex("range_m") :].splitlines()
    assert {"range_m", "angle_deg", "power_db", "topic"} <= set(heading.split())
    assert [row.split()[-1] for row in rows] == ["[b]sim"] * 20
    assert status.startswith("10 frames")
    assert "…" not in shown


@pytest.mark.long
def test_mmwave_demo_on_a_terminal_fits_and_keeps_the_consoles_address():
    shown = on_a_terminal("demo", "--mmwave", "--frames=15")
    heading, *_, caption = shown[shown.rindex("range_m") :].splitlines()
    assert {"range_m", "velocity_mps", "angle_deg", "elevation_deg"} <= set(heading.split())
    assert re.fullmatch(r".* at http://127.0.0.1:\d+/ *", caption)
    assert "…" not in shown


def test_reader_that_leaves_the_pipe_is_no_failure():
    with subprocess.Popen(
        [THETAMLE, "demo"], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as demo:
        demo.stdout.readline()
        demo.stdout.close()
        assert demo.wait(PATIENCE_S) == 0
        assert b"Error" not in demo.stderr.read()


def test_demo_shows_its_board_after_ctrl_c(start):
    demo = start("demo")
    wait_for(lambda: "frame 1:" in demo.output)
    demo.process.send_signal(signal.SIGINT)
    assert demo.wait() == 0
    assert "False alarms" in demo.output


@pytest.mark.long
@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 0), (signal.SIGKILL, -9)])
def test_daemon_stopped_while_compiling_leaves_no_process(
    tmp_path, monkeypatch, cleanup, number, status
):
    def command_line(pid):
        with suppress(OSError):  # the process may go at any moment
            return Path(f"/proc/{pid}/cmdline").read_text()
        return ""

    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    daemon = cleanup(Daemon())
    daemon.wait_for_log("compiling the kernels")
    children = Path(f"/proc/{daemon.process.pid}/task/{daemon.process.pid}/children")
    wait_for(lambda: len(children.read_text().split()) == min(usable_cores(), 2))
    compilers = children.read_text().split()
    wait_for(lambda: all("compile_kernels" in command_line(each) for each in compilers))
    daemon.process.send_signal(number)
    assert daemon.wait() == status
    wait_for(lambda: not any(map(command_line, compilers)))
    assert not list(tmp_path.rglob("statistic*.nbi")), "it was ended, and did not finish"


@pytest.mark.long
def test_wheel_runs_outside_the_checkout(tmp_path):
    source, target = tmp_path / "source", tmp_path / "installed"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "build", "*.egg-info"))
    pip = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
    ]
    subprocess.run([*pip, "--target", target, source], check=True, capture_output=True)
    shutil.rmtree(source)

    shipped = {path.relative_to(target / "thetamle") for path in target.glob("thetamle/**/*.py*")}
    for package in ("core", "daemon", "sim_source"):
        assert {path.relative_to(ROOT) for path in ROOT.glob(f"{package}/**/*.py")} <= shipped
        assert (target / "thetamle" / package / "py.typed").exists()
    assert {Path(path.name) for path in ROOT.glob("api/*.py*")} <= shipped
    console = {path.relative_to(ROOT) for path in ROOT.glob("daemon/console/static/**/*")}
    assert [path for path in console if not (target / "thetamle" / path).exists()] == []
    assert Path("daemon/console/static/uplot/LICENSE") in console
    environment = os.environ | {"PYTHONPATH": str(target), "NUMBA_CACHE_DIR": ""}
    options = {"cwd": tmp_path, "env": environment, "text": True}
    assert_shows_the_contrast(
        subprocess.check_output([target / "bin/thetamle", "demo", "--frames=20"], **options)
    )
    for command in "simulate --capture a.bin --frames 1", "init dca1000 --out a.toml":
        subprocess.run([target / "bin/thetamle", *command.split()], check=True, **options)
    lines = "import thetamle; print(*thetamle.Radar.from_profile('a.cfg').read('a.bin'))"
    assert "target(s)" in subprocess.check_output([sys.executable, "-c", lines], **options)
    assert list(target.glob("thetamle/core/kernels/__pycache__/*.nbi")), "it ran the installed copy"
