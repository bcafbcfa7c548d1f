"""That `bench` measures the right things. Its figures are for the benchmarks to judge."""

import re

import numpy as np
import pytest

from support import EXAMPLES
from support.processes import thetamle
from thetamle.daemon.cli.bench.trials import Paced


@pytest.mark.long
def test_every_figure_is_given_and_the_rivals_agree():
    done = thetamle("bench", "--cells=256", "--secondary=8", "--seconds=0.2", "--compare")
    assert done.returncode == 0, done.stderr
    figures = dict(re.findall(r"^(\w.{16}) (?:median )?([\d,.]+) ", done.stdout, re.MULTILINE))
    names = "Frames|One thread|Daemon|Highest rate|Latency|Memory|thetamle|NumPy|pyRiemann, cvxpy"
    names += "|theta-mle|xwr"
    assert "|".join(map(str.strip, figures)) == names
    differences = [float(each) for each in re.findall(r"differ by (\S+)", done.stdout)]
    assert differences == pytest.approx([0, 0], abs=3e-3)


def test_shape_comes_from_the_configuration():
    done = thetamle("bench", "--config", EXAMPLES / "gnuradio.toml", "--seconds=0.1")
    assert done.returncode == 0, done.stderr
    assert re.search(r"Frames +16 × 256 × 8: ", done.stdout)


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
