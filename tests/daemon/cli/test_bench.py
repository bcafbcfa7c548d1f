"""That `bench` measures the right things. Its figures are for the benchmarks to judge."""

import re
from types import SimpleNamespace

import numpy as np
import pytest

from support import EXAMPLES
from support.processes import thetamle
from thetamle.core.frontend.bursts import count_chirps, find_bursts
from thetamle.core.geometry.sector import FULL_CIRCLE
from thetamle.daemon.cli.bench.trials import Paced
from thetamle.daemon.cli.bench.worst_frame import time_frames, with_a_burst
from thetamle.sim_source.scene import Scene
from thetamle.sim_source.ti_files import sdk_profile
from thetamle.sim_source.ti_radars import Waveform, radar_with


@pytest.mark.long
def test_every_figure_is_given_and_the_rivals_agree():
    done = thetamle("bench", "--cells=256", "--secondary=8", "--seconds=0.2", "--compare")
    assert done.returncode == 0, done.stderr
    figures = dict(re.findall(r"^(\w.{16}) (?:median )?([\d,.]+) ", done.stdout, re.MULTILINE))
    names = "Frames|One thread|Daemon|Highest rate|Latency|Usual frame|Worst frame|First frames"
    names += "|Plan for|Memory|thetamle|NumPy|pyRiemann, cvxpy|theta-mle|xwr"
    assert "|".join(map(str.strip, figures)) == names
    value = {name.strip(): float(text.replace(",", "")) for name, text in figures.items()}
    assert value["Usual frame"] <= value["Worst frame"]
    assert value["Plan for"] <= min(
        1e3 / (value["Worst frame"] - 0.05) + 0.05, value["Highest rate"]
    )
    differences = [float(each) for each in re.findall(r"differ by (\S+)", done.stdout)]
    assert differences == pytest.approx([0, 0], abs=3e-3)


def test_shape_comes_from_the_configuration():
    done = thetamle("bench", "--config", EXAMPLES / "gnuradio.toml", "--seconds=0.1")
    assert done.returncode == 0, done.stderr
    assert re.search(r"Frames +16 × 256 × 8: ", done.stdout)


@pytest.mark.slow
def test_simulated_samples_bring_no_advice_on_the_radars_settings(tmp_path):
    (path := tmp_path / "a.cfg").write_text(sdk_profile(radar_with(Waveform.DDM)))
    settings = f"--set=frontend.mmwave_cfg={path}", "--set=array.board=xwr2944"
    done = thetamle("bench", *settings, "--set=detector.method=joint", "--seconds=0.1")
    assert done.returncode == 0, done.stderr
    assert not re.search("frontend.(reordered|remove_bursts)", done.stderr)


def test_one_channel_is_timed_on_pulses():
    done = thetamle("bench", "--config", EXAMPLES / "sea.toml", "--channels=1", "--seconds=0.1")
    assert done.returncode == 0, done.stderr
    assert re.search(r"Frames +32 × 512 × 1: ", done.stdout)


@pytest.mark.parametrize(
    ("option", "complaint"),
    [("--cells=20", "no cell of these frames"), ("--set=limits.cells=9", "limits.cells = 9")],
)
def test_frames_that_the_daemon_could_not_serve_are_refused(option, complaint):
    done = thetamle("bench", option)
    assert (done.returncode, complaint in done.stderr) == (2, True)


def test_rate_is_not_sustained_if_a_frame_is_lost_or_the_queue_grows():
    steady = np.full(100, 0.02)
    assert Paced(50, steady, 100).was_sustained
    assert not Paced(50, steady, 101).was_sustained
    assert not Paced(50, steady + np.arange(100) * 0.001, 100).was_sustained


@pytest.mark.parametrize(
    ("slow", "event"),
    [
        (0, "as a stream starts"),
        (67, "in steady clutter"),
        (69, "in a burst of interference"),
        (72, "just after a burst"),
    ],
)
def test_worst_frame_is_one_that_is_slow_in_most_runs(slow, event):
    hiccups = []

    def one_at_a_time_s(stream):
        assert stream.index("burst") == 69
        times_s = np.ones(len(stream))
        times_s[slow], times_s[hiccups[-1]] = 4, 100
        return times_s

    trials = SimpleNamespace(one_at_a_time_s=one_at_a_time_s)
    front_end = SimpleNamespace(restart=lambda: hiccups.append(5 + len(hiccups)))
    assert time_frames(trials, front_end, [*"abc"], "burst", steady=1000) == (1, 4, event)


def test_burst_in_raw_samples_is_one_that_the_front_end_finds():
    frame = with_a_burst(Scene(FULL_CIRCLE, cells=128, doppler_bins=64), is_raw=True)
    assert find_bursts(frame.snapshots, 1)[::8, :16].all()
    assert count_chirps(find_bursts(frame.snapshots, 1)) < 32
