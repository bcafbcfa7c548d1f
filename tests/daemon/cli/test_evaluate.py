import csv
import re
import signal

import pytest

from support.processes import PATIENCE_S, thetamle, wait_for

SETTINGS = """
[sectors.ahead]
centre_deg = 0
half_width_deg = 10
[sectors.spot]
centre_deg = 40
half_width_deg = 0
[window]
secondary = 16
[detector]
pfa = 1e-2
threshold = "learned"
"""


def rows_of(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def assert_has_intervals(rows, quantity):
    assert rows
    assert all(float(r["low_95"]) <= float(r[quantity]) <= float(r["high_95"]) for r in rows)


@pytest.mark.long
def test_paper_writes_five_figures_with_their_numbers(tmp_path):
    done = thetamle("evaluate", "paper", "--trials=200", cwd=tmp_path, check=True)
    for number, curves in enumerate([6, 3, 2, 6, 3], 1):
        figure = tmp_path / f"evaluation/figure-{number}"
        assert figure.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
        rows = rows_of(figure.with_suffix(".csv"))
        assert_has_intervals(rows, "pfa" if number == 1 else "pd")
        assert len({next(iter(row.values())) for row in rows}) == curves
    assert re.search(r"MLE-NMF +0 +32 +π/6 +not reached", done.stdout)
    assert "100%" in done.stderr


@pytest.mark.long
def test_configuration_gets_its_rate_and_the_snr_it_needs(tmp_path):
    (tmp_path / "a.toml").write_text(SETTINGS)
    options = "--config a.toml --channels 4 --rho 0 --trials 1000 --count 50000 --out a/b"
    done = thetamle("evaluate", *options.split(), cwd=tmp_path, check=True)
    assert "N = 4, K = 16" in done.stdout
    assert '"learned" is evaluated as "cell"' in done.stderr

    rates = rows_of(tmp_path / "a/b/false-alarms.csv")
    assert [float(row["rate"]) for row in rates] == pytest.approx([1e-2] * 4, rel=0.15)
    needed = rows_of(tmp_path / "a/b/snr-needed.csv")
    assert_has_intervals(needed, "snr_db")
    halfway = {
        (r["sector"], r["angle_deg"]): float(r["snr_db"]) for r in needed if r["pd"] == "0.5"
    }
    assert len(halfway) == 6
    assert halfway["spot", "40.0"] < halfway["ahead", "0.0"], "a wider sector costs SNR"
    assert (tmp_path / "a/b/detection-spot.png").exists()


@pytest.mark.long
def test_false_alarm_table_has_every_case_and_size(tmp_path):
    options = "false-alarms --trials 100 --pfa 0.1 --set detector.threshold=fixed"
    done = thetamle("evaluate", *options.split(), cwd=tmp_path, check=True)
    rows = rows_of(tmp_path / "evaluation/false-alarms-0.1.csv")
    assert len({(row["clutter"], row["N"], row["K"]) for row in rows}) == len(rows) == 19 * 6
    assert re.search(r"last cell of a frame( +\d+\.\d\d){6}\n", done.stdout)
    assert (tmp_path / "evaluation/false-alarms-0.1.png").exists()


def test_ctrl_c_ends_a_study(start, tmp_path):
    study = start("evaluate", "false-alarms", "--out", tmp_path / "a")
    wait_for((tmp_path / "a").exists)
    study.process.send_signal(signal.SIGINT)
    assert study.wait() == 130
    assert "Traceback" not in study.log


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("papre", "'papre' is not one of 'paper', 'false-alarms'"),
        ("paper --rho 0.4", "--rho: has no effect on the study paper"),
        ("paper --set detector.pfa=0.1", "--set: has no effect"),
        ("tracks --set tracks.pfa=0.1", "--set: has no effect on the study tracks"),
        ("--pfa 0.1", "--pfa: use --set detector.pfa"),
        ("false-alarms --pfa 2", "pfa = 2.0: must be from"),
        ("false-alarms --set detector.threshold=0.8", "must be a rule here"),
        ("--channels 32", "window.secondary = 32: must exceed the 32 channels"),
        ("--set file.reshape=2,32,9 --set file.axes=pulse,channel,cell", "exceed the 32 channels"),
        ("--channels 64", "must exceed the 64 channels for importance sampling"),
        ("--rho 1 --noise-db -inf", "its covariance is singular"),
        ("--out taken/a", "--out = 'taken/a': cannot be written"),
    ],
)
def test_bad_usage_exits_2_with_the_cause(tmp_path, arguments, message):
    (tmp_path / "taken").touch()
    done = thetamle("evaluate", *arguments.split(), cwd=tmp_path)
    assert (done.returncode, "Traceback" in done.stderr) == (2, False)
    assert message in done.stderr


def test_evaluation_says_that_it_leaves_space_time_out(tmp_path):
    settings = "--set=frontend.kind=doppler", "--set=detector.space_time=true"
    done = thetamle("evaluate", "--trials=100", *settings, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "results are without detector.space_time" in done.stderr


def test_evaluation_follows_the_joint_method(tmp_path):
    settings = "--set=detector.method=joint", "--set=sector.beta_rad=0", "--texture=none", "--rho=0"
    done = thetamle("evaluate", *settings, "--trials=500", "--out", tmp_path, check=True)
    assert "method = joint" in done.stdout
    (rate,) = rows_of(tmp_path / "false-alarms.csv")
    assert (rate["method"], float(rate["rate"])) == ("plain count", pytest.approx(1e-3, rel=0.4))
    # A matched filter needs 8.1 dB for Pd = 0.5 at 1e-3, of which 8 channels give 9 dB.
    assert float(rows_of(tmp_path / "snr-needed.csv")[0]["snr_db"]) == pytest.approx(-0.9, abs=0.8)


@pytest.mark.long
def test_false_alarm_study_follows_the_joint_method(tmp_path):
    options = "--set=detector.method=joint", "--pfa=1e-2", "--trials=8000", "--out", tmp_path
    thetamle("evaluate", "false-alarms", *options, check=True)
    ratios = [float(row["ratio"]) for row in rows_of(tmp_path / "false-alarms-0.01.csv")]
    assert len(ratios) == 17 * 3
    assert 0.3 < min(ratios) <= max(ratios) < 2


@pytest.mark.long
def test_rivals_are_measured_and_drawn(start, tmp_path):
    study = start("evaluate", "rivals", "--pfa=1e-2", "--trials=128", "--out", tmp_path)
    assert study.process.wait(10 * PATIENCE_S) == 0, study.log
    needed = {
        (r["scene"], r["detector"]): float(r["snr_db"]) for r in rows_of(tmp_path / "rivals.csv")
    }
    assert len(needed) == 9 * 5
    assert needed["noise", "joint"] < needed["noise", "AMF"] < needed["noise", "θ-MLE"]
    assert needed["jammer", "joint"] < needed["jammer", "summed CFAR"] - 10
    assert needed["heavy tail", "joint"] < needed["heavy tail", "beam CFAR"] - 3
    assert (tmp_path / "rivals.png").read_bytes().startswith(b"\x89PNG")
