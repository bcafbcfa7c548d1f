"""Arrays given by their positions, through the daemon's pipeline and the commands."""

import csv
import json

import numpy as np
import pytest

from support import arrays
from support.arrays import ARRAYS
from support.processes import PATIENCE_S, Command, get, overriding, thetamle, wait_for
from thetamle.core import Window
from thetamle.core.messages import Frame
from thetamle.daemon.client import Subscriber
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.diagnostics.settings import doubts
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.processing.pipeline import Pipeline
from thetamle.daemon.stonesoup import TargetReader
from thetamle.sim_source.evaluation.measures import Experiment, given_window
from thetamle.sim_source.evaluation.runner import Runner
from thetamle.sim_source.scene import Clutter, Interferer, Scene

COUNTED = ["rectangle", "ods", "circle", "sparse row", "circle with height", "volume"]


def settings(name, *more):
    positions, centre, half_width, elevations = ARRAYS[name]
    return [
        f"array.positions_wavelengths={np.array(positions, float).tolist()}",
        f"sector.centre_deg={centre}",
        f"sector.half_width_deg={half_width}",
        f"sector.elevation_deg={[*elevations]}",
        *more,
    ]


def targets(name, *echoes, more=(), method="joint"):
    """An echo is its cell, its azimuth, its elevation and its amplitude."""
    rng, positions = np.random.default_rng(0), ARRAYS[name][0]
    frame = arrays.background(rng, (4, 256), positions, "noise")
    for cell, azimuth_deg, elevation_deg, amplitude in echoes:
        turn = np.exp(2j * np.pi * rng.random())
        frame[1, cell] += amplitude * turn * arrays.steer(positions, azimuth_deg, elevation_deg)
    own = f"detector.method={method}", "detector.pfa=1e-6", "frontend.range_step_m=0.1", *more
    pipeline = Pipeline(load_config(None, settings(name, *own)), Ledger())
    return pipeline.process("", Frame(0, frame)).report.targets


@pytest.mark.parametrize("method", ["theta-mle", "joint"])
def test_target_has_its_direction_and_its_place(method):
    (target,) = targets("volume", (100, -130, -35, 100), method=method)
    assert (target.azimuth_deg, target.elevation_deg) == pytest.approx((-130, -35), abs=0.5)
    place = 10 * arrays.toward(-130, -35)
    assert (target.x_m, target.y_m, target.z_m) == pytest.approx(place, abs=0.1)


def test_what_an_array_cannot_tell_is_left_out():
    (target,) = targets("sparse row", (100, 30, 0, 100))
    assert (target.azimuth_deg, target.x_m, target.y_m) == pytest.approx((30, 5, 8.66), abs=0.1)
    assert (target.elevation_deg, target.z_m) == (None, None)


def test_two_echoes_in_a_cell_are_two_targets_and_an_outsider_is_none():
    pair, above = [(60, -30, 25, 20), (60, 25, -20, 16)], (160, 5, 70, 300)
    found = sorted(
        (t.azimuth_deg, t.elevation_deg, t.cell) for t in targets("rectangle", *pair, above)
    )
    assert np.array(found) == pytest.approx(np.array([(-30, 25, 60), (25, -20, 60)]), abs=1.5)


def test_rolled_array_reports_on_the_level_axes():
    (target,) = targets("rectangle", (100, 30, 0, 100), more=["array.roll_deg=90"])
    assert (target.azimuth_deg, target.elevation_deg) == pytest.approx((0, -30), abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["theta-mle", "joint"])
@pytest.mark.parametrize("name", ["ods", "sparse row"])
def test_daemons_shortcuts_change_no_decision(name, method):
    rng, positions = np.random.default_rng(1), ARRAYS[name][0]
    frame = arrays.background(rng, (18, 128), positions, "noise")
    drifting = arrays.steer(positions, np.linspace(-50, 50, 128), 0)  # these get their own windows
    frame[3] += 10 * rng.normal(size=(128, 1)) * drifting
    frame[:, 20::30] += rng.uniform(0.5, 2, (18, 4, 1)) * arrays.steer(positions, -20, 0)
    config = load_config(None, settings(name, f"detector.method={method}", "detector.pfa=1e-2"))
    everything = config.detector.build(config.build_sectors()).scan(frame, Window())
    sparing = Pipeline(config, Ledger()).process("", Frame(0, frame)).result
    assert everything.detected.sum() > 20
    assert np.array_equal(sparing.detected, everything.detected)


@pytest.mark.long
@pytest.mark.parametrize("scene", ["noise", "spiky", (17, 0, 40)])
@pytest.mark.parametrize("name", COUNTED)
def test_joint_holds_the_rate(name, scene):
    config = load_config(None, settings(name, "detector.method=joint", "detector.pfa=1e-4"))
    pipeline, rng = Pipeline(config, Ledger()), np.random.default_rng(2)
    frames = (arrays.background(rng, (64, 256), ARRAYS[name][0], scene) for _ in range(40))
    reports = [pipeline.process("", Frame(0, each)).report for each in frames]
    alarms, tested = np.sum([(len(each.detections), each.tested) for each in reports], axis=0)
    assert 0.5 < alarms / tested / 1e-4 < 2


@pytest.mark.long
@pytest.mark.parametrize("name", COUNTED)
def test_theta_mle_holds_the_rate_beside_an_interferer(name):
    """Counted plainly, since around its null the weights of importance sampling scatter tenfold."""
    config = load_config(None, settings(name, "detector.pfa=3e-3", "detector.threads=1"))
    sector, clutter = config.build_sector(), Clutter("none", rho=0)
    scene = Scene(
        sector, channels=sector.channels, clutter=clutter, interferers=(Interferer(17, 40),)
    )
    detector = config.detector.build(sector)
    rate = Experiment("", scene, 32).counted_alarms(Runner(), detector, Window(), 20_000)
    assert 0.5 < rate.value / 3e-3 < 2


@pytest.mark.long
@pytest.mark.parametrize(
    "scene",
    [{"clutter": Clutter("none", rho=0)}, {"clutter": Clutter(rho=0.7), "noise_db": -np.inf}],
)
@pytest.mark.parametrize("name", COUNTED)
def test_theta_mle_holds_the_rate(name, scene):
    config = load_config(None, settings(name, "detector.pfa=1e-4", "detector.threads=1"))
    sector = config.build_sector()
    experiment = Experiment("", Scene(sector, channels=sector.channels, **scene), 32)
    testers = [given_window(config.detector.build(sector))]
    (found,) = experiment.false_alarms(Runner(), testers, 1e-4, 6000)
    assert 0.5 < found.alarm_rate().value / 1e-4 < 2


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["array.positions_wavelengths=[[0,0,0]]"], "array.positions_wavelengths: has 1 position"),
        (["array.positions_wavelengths=[[0,0,0],[nan,0,0]]"], "array.pos.* not finite"),
        (["array.positions_wavelengths=[[1,0,0],[1,0,0]]"], "array.pos.*: all are equal"),
        (["array.positions_wavelengths=0,0.5,1"], r"array.pos.* a list with \[x, y, z\]"),
        (settings("circle", "frontend.channels=0,1,2"), "array.pos.* 5 positions, .* have 3 chan"),
        (settings("circle", "array.board=xwr1843"), "array.board: cannot go with array.positions"),
        (settings("circle", "detector.engine=sdp"), "detector.engine = 'sdp': serves only a row"),
        (["array.board=xwr6843"], "array.board = 'xwr6843': unknown board.*xwr6843-isk"),
        (["array.roll_deg=90"], "array.roll_deg = 90.0: needs array.board"),
        (["sector.elevation_deg=[0]"], "sector.elevation_deg = .* must be .lowest, highest."),
        (["sector.centre_deg=120", "sector.half_width_deg=5"], "sector.centre_deg = 120"),
    ],
)
def test_wrong_array_is_refused_with_its_key_and_cause(overrides, message):
    with pytest.raises(ValueError, match=message):
        load_config(None, overrides)


def test_override_replaces_the_files_other_form_of_array(tmp_path):
    (path := tmp_path / "radar.toml").write_text("[array]\nspacing_wavelengths = 0.4\n")
    assert load_config(path, ["array.board=IWR6843AOPEVM"]).installation.description.startswith(
        "xwr6843-aop"
    )


def test_row_says_what_it_cannot_tell():
    wide = ["sector.centre_deg=0", "sector.half_width_deg=180", "sector.elevation_deg=-9,9"]
    height, back = doubts(load_config(None, wide))
    assert "no height" in height
    assert "front from back" in back


def test_data_of_another_count_are_refused_by_the_key(tmp_path):
    np.save(tmp_path / "cube.npy", np.ones((64, 8), complex))
    done = thetamle("detect", tmp_path / "cube.npy", *overriding(*settings("circle")))
    assert done.returncode == 2
    assert "array.positions_wavelengths: has 5 positions, and the data have 8" in done.stderr


def test_detect_draws_a_full_circle_with_its_heights(tmp_path):
    frame = arrays.background(np.random.default_rng(0), (4, 128), ARRAYS["volume"][0], "noise")
    frame[1, 40] += 50 * arrays.steer(ARRAYS["volume"][0], 160, 30)
    np.save(tmp_path / "cube.npy", frame)
    flags = overriding(*settings("volume", "detector.method=joint", "detector.pfa=1e-7"))
    done = thetamle("detect", tmp_path / "cube.npy", "--plot", tmp_path / "map.svg", *flags)
    heading, row = (line.split() for line in done.stdout.splitlines())
    assert float(row[heading.index("elevation_deg")]) == pytest.approx(30, abs=1)
    assert "Range-elevation" in (tmp_path / "map.svg").read_text()


@pytest.mark.long
def test_simulated_board_reaches_a_tracker_and_the_console(start_daemon, cleanup):
    looking = ["sector.centre_deg=0", "sector.half_width_deg=120", "detector.pfa=1e-9"]
    board = ["array.board=xwr6843-ods", "detector.method=joint", *looking]
    daemon = start_daemon(*board)
    wait_for(lambda: "[sector] is ambiguous: the array is flat" in daemon.log)
    assert "array: xwr6843-ods: 12 channels in a plane" in daemon.log
    wait_for(lambda: "there is no SDP audit" in daemon.log)

    reader = TargetReader(
        cleanup(Subscriber(daemon.output_endpoint)), timeout_s=PATIENCE_S, elevation_std_deg=2
    )
    mover = "--target=cell=100,snr_db=40,angle_deg=-25,elevation_deg=35"
    link = f"input.endpoint={daemon.input_endpoint}", "input.bind=true"
    cleanup(Command("simulate", mover, *overriding(*board, *link)))
    _, (detection,) = next(iter(reader))
    elevation, bearing, _ = detection.state_vector.ravel()
    assert np.degrees([float(bearing), float(elevation)]) == pytest.approx([-25, 35], abs=1)

    def explained():
        view = json.loads(get(f"{daemon.url}/console/state")[1])["view"]
        found = view and [each for tick in view["ticks"] for each in tick["targets"]]
        asked = found and f"{daemon.url}/console/why?stream=sim&number={found[-1]['number']}"
        return asked and json.loads(get(asked)[1])

    curve = wait_for(explained)
    assert (curve["spans_deg"], max(curve["angles_deg"])) == ([pytest.approx([-120, 120])], 180)
    assert max(curve["statistic"]) > 0.99


@pytest.mark.long
def test_evaluate_follows_the_geometry(tmp_path):
    flags = overriding(*settings("circle"))
    thetamle("evaluate", "--trials=200", "--out", tmp_path, *flags, check=True)
    (rate,) = csv.DictReader((tmp_path / "false-alarms.csv").open())
    angles = {row["angle_deg"] for row in csv.DictReader((tmp_path / "detection-main.csv").open())}
    assert 0.5 < float(rate["rate"]) / 1e-3 < 2
    assert {-90, 0, 90} < set(map(float, angles))
    assert "cannot go with this study" in thetamle("evaluate", "false-alarms", *flags).stderr
