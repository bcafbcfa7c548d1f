"""Multipath is marked, and objects that only look like it are not."""

import numpy as np
import pytest
import scipy.io

import thetamle
from support.movers import Scene, ids_of, ids_on, objects, path
from thetamle.daemon.cli.room import BoardInRoom
from thetamle.daemon.config.writing import example_file
from thetamle.daemon.ti.profile import read_profile

WALK = path((30, (0.5, 1)), (30, (-0.6, 0.7)), start=(-0.5, 3))
IMAGE = WALK * [-1, 1, 1] + [7, 0, 0]  # in a wall at x = 3.5 m


def at_range(places, ranges_m):
    return places * (ranges_m / np.linalg.norm(places, axis=1))[:, None]


ONE_BOUNCE_M = (np.linalg.norm(WALK, axis=1) + np.linalg.norm(IMAGE, axis=1)) / 2
GHOSTS = {
    "double bounce": (2 * WALK, 14),
    "by a wall both ways": (IMAGE, 15),
    "back by a wall": (at_range(IMAGE, ONE_BOUNCE_M), 18),
}


@pytest.mark.parametrize("name", GHOSTS)
def test_a_ghost_is_marked_from_its_first_frame(name):
    scene = Scene(60, cells=96)
    scene.add(WALK, 30)
    places = scene.add(*GHOSTS[name])
    tracks = scene.tracks()
    assert ids_of(objects(tracks)) == {1}
    ghosts = [each[each["ghost_of"] == 1] for each in tracks]
    assert ids_on(ghosts, places, within_m=1)[20:].all()


OTHERS = {
    "a like walker alongside": (WALK + np.array([3, 0, 0]), 27),
    "a like walker behind": (WALK + np.array([0, 3, 0]), 22),
    "a weak walker who crosses": (path((60, (-1.5, 0)), start=(5, 13)), 12),
    "a weak thing that stands": (path((60, (0, 0)), start=(-4, 9)), 12),
    "a walker under the threshold": (path((60, (0.3, -0.8)), start=(-6, 14)), 2),
}


@pytest.mark.parametrize("name", OTHERS)
def test_another_object_is_not_taken_for_a_ghost(name):
    scene = Scene(60, cells=96)
    scene.add(WALK, 22 if "threshold" in name else 30)
    places = scene.add(*OTHERS[name])
    assert ids_on(objects(scene.tracks()), places, within_m=1.5)[30:].all()


def test_a_walker_who_happens_to_mirror_another_is_freed_when_that_one_turns():
    scene = Scene(60, cells=96)
    scene.add(WALK, 30)
    places = scene.add(path((60, (0, -1)), start=(3, 13)), 12)
    assert set(ids_on(objects(scene.tracks()), places)[45:]) == {2}


RECORDINGS = {
    "one-walks": (1, 0.641, 1200e-6, 13),
    "two-cross": (2, 0.6035, 400e-6, 5.5),
    "one-stands-one-walks": (2, 0.6035, 400e-6, 5.5),
}


@pytest.mark.long
@pytest.mark.parametrize("name", RECORDINGS)
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.filterwarnings("ignore::thetamle.RadarWarning")
def test_real_people_are_counted(name, direction, recordings):
    people, step_m, pri_s, farthest_m = RECORDINGS[name]
    frames = scipy.io.loadmat(recordings / f"people-{name}.mat")["mergedData"]
    frontend = {"kind": "doppler", "remove_static": True, "carrier_hz": 24.15e9, "pri_s": pri_s}
    radar = thetamle.Radar.from_config(
        {
            "frontend": frontend | {"range_step_m": step_m, "frame_period_s": 0.1},
            "detector": {"method": "joint", "pfa": 1e-5},
            "sector": {"centre_deg": 0, "half_width_deg": 85, "range_m": [0.7, farthest_m]},
            "tracks": {"enabled": True},
        }
    )
    scans = radar.read(frames[::direction, ::direction], "frame,chirp,rx,range")
    tracks = objects([scan.tracks for scan in scans])
    assert np.mean([len(each) == people for each in tracks[50:]]) >= 0.9
    assert len(ids_of(tracks)) <= people + 1
    assert max(np.hypot(each["vx_mps"], each["vy_mps"]).max(initial=0) for each in tracks) < 5


@pytest.mark.long
@pytest.mark.parametrize("wall_reflection", [-0.4, 0.0])
@pytest.mark.filterwarnings("ignore::thetamle.RadarWarning")
def test_the_rooms_people_keep_their_numbers_for_a_whole_lap(wall_reflection, monkeypatch):
    """They stop, walk across the beam in the notch, and pass each other and each other's ghosts."""
    monkeypatch.setattr("thetamle.sim_source.room._WALL_REFLECTION", wall_reflection)
    profile = example_file("room.cfg")
    room = BoardInRoom(read_profile(profile), "xwr1843", seed=1)
    radar = thetamle.Radar.from_profile(profile, board="xwr1843")
    tracks, places = [], []
    for samples, truths in map(room.frame, range(250)):
        tracks += objects([radar.process(samples.astype(np.complex64)).tracks])
        places.append([(t.x_m, t.y_m, t.z_m) for t in truths if "torso" in t.name])
    assert len(ids_of(tracks)) == 2
    for person in np.swapaxes(places, 0, 1):
        numbers = ids_on(tracks, person, within_m=0.8)[10:]
        assert np.mean(numbers == numbers[0]) > 0.95
        assert numbers[-1] == numbers[0] > 0
