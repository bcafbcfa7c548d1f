import dataclasses
import math
import sys

import numpy as np
import pytest
from stonesoup.metricgenerator.ospametric import GOSPAMetric
from stonesoup.types.state import State

from support.processes import Command
from thetamle.daemon.cli.room import room_as_init_sets_it
from thetamle.sim_source.evaluation import nearest_neighbour, tracks
from thetamle.sim_source.evaluation.nearest_neighbour import Motion, Tuning
from thetamle.sim_source.evaluation.runner import Runner

MOTION = Motion((0.3, None, 2.5), (1.5, 0.5), (0.1, 0.1))


@pytest.fixture(scope="module")
def scenes():
    return {each.name: each for each in tracks.scenes(*room_as_init_sets_it())}


@pytest.mark.parametrize("count", [1, 3, 6])
def test_gospa_is_stone_soups(count):
    rng = np.random.default_rng(count)
    found, truths = rng.uniform(0, 2, (count, 2)), rng.uniform(0, 2, (3, 2))
    states = [[State(row) for row in rows] for rows in (found, truths)]
    metric, _ = GOSPAMetric(p=1, c=1).compute_gospa_metric(*states)
    assert tracks.score(found, truths)[1] == pytest.approx(metric.value["distance"])


def test_one_track_holds_one_mover_within_the_gate():
    truths = np.array([[0, 0], [0.5, 0], [5, 5]])
    assert tracks.score(np.array([[0.1, 0], [5, 6.1]]), truths) == pytest.approx((1 / 3, 1.6))
    assert tracks.score(np.zeros((0, 2)), truths) == (0, 1.5)


def test_rival_confirms_after_its_hits_and_ends_after_its_misses():
    """The plot at 80 m is under the threshold."""
    plots = [np.array([[9 if n < 6 else 0, 20 + n / 10, 0, 5], [1, 80, 0, 0]]) for n in range(12)]
    tuning = Tuning("beam CFAR", threshold=2, hits=4, coast_frames=3)
    followed = [*nearest_neighbour.follow(plots, tuning, MOTION, 0.1)]
    assert [len(each) for each in followed] == [0] * 3 + [1] * 5 + [0] * 4
    assert followed[5][0] == pytest.approx([0, 20.5, 5], abs=0.2)
    assert nearest_neighbour.hits_reached(plots, tuning._replace(hits=12), MOTION, 0.1) == [6]


@pytest.mark.slow
def test_cfars_find_the_rooms_people_at_their_ranges_speeds_and_angles(scenes):
    room = scenes["room"]
    stream = tracks._Stream(Runner(), room, 20, 11)  # noqa: SLF001
    _, parts = tracks.Room(room_as_init_sets_it()[0], 0).frame(10)
    torsos = [(p.range_m, p.velocity_mps, p.azimuth_deg) for p in parts if "torso" in p.name]
    for plots in stream.plots.values():
        for torso in torsos:
            near = plots[10][(np.abs(plots[10][:, 1:] - torso) < (0.1, 0.15, 2.5)).all(axis=1)]
            assert len(near) == 1
            assert near[0, 0] > 4


@pytest.mark.slow
def test_small_study_tunes_the_rival_and_scores_both(scenes):
    small = {"snrs_db": (-14, 2, 8), "weak_db": 2, "false_plots": (0.5,), "kinds": ("beam CFAR",)}
    scene = dataclasses.replace(scenes["noise"], **small)
    needed, gospas, false, curves = tracks.compare(Runner(), [scene], length=30)
    assert [keys["tracker"] for keys, _ in needed.entries] == ["thetamle", "CFAR and GNN"]
    assert all(math.isfinite(snr.value) for _, snr in needed.entries)
    assert [round(held.value) for _, held in curves.entries] == [0, 1, 1] * 2
    assert [0 < gospa.value < 1 for _, gospa in gospas.entries] == [True] * 4
    assert all(rate.low <= 0.01 for _, rate in false.entries)


@pytest.mark.slow
def test_study_without_stone_soup_says_what_to_install(cleanup, tmp_path):
    script = "import sys; sys.modules['stonesoup'] = None; "
    script += "from thetamle.daemon.cli.entry import main; main()"
    program = [sys.executable, "-c", script]
    done = cleanup(Command("evaluate", "tracks", program=program, cwd=tmp_path))
    assert (done.wait(), done.log.count("\n")) == (2, 1)
    assert "pip install '.[stonesoup]'" in done.log
    assert not (tmp_path / "evaluation").exists()
