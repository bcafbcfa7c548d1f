"""Weak movers are found, and clutter starts tracks no more often than is set."""

import numpy as np
import pytest

from support import scenes
from support.movers import Scene, ids_of, ids_on, path, row

pytestmark = pytest.mark.long

SHIPS = {"object_m": 2, "max_speed_mps": 5}


@pytest.mark.parametrize(("bins", "snr_db"), [(1, -2), (32, 0)])
def test_movers_far_under_the_threshold_are_held(bins, snr_db):
    scene = Scene(60, bins=bins, cells=128, step_m=1.0, bin_mps=0.5)
    starts = [(0.3 * y_m, y_m) for y_m in range(20, 120, 20)]
    paths = [
        scene.add(path((60, (0, scene.rng.uniform(-2, 2))), start=at), snr_db) for at in starts
    ]
    scans = scene.scans(tracks=SHIPS)
    tracks = [scan.tracks for scan in scans]
    assert np.mean([len(scan.targets) for scan in scans]) < 0.25 * len(paths)
    assert np.mean([ids_on(tracks, places, within_m=8)[30:] > 0 for places in paths]) > 0.8


def land(rng, shape):
    return scenes.textured(rng, shape, 0.9, rng.gamma(0.3, 1 / 0.3, shape[1:-1]))


def lingering(rng, shape):
    frames = scenes.background("noise", rng, shape)
    for n in range(1, len(frames)):
        frames[n] = 0.7 * frames[n - 1] + 0.71 * frames[n]
    return frames


@pytest.mark.parametrize(
    ("name", "bins", "channels"),
    [
        ("noise", 1, 2),
        ("correlated", 8, 8),
        ("spiky", 1, 8),
        ("heavy tail", 1, 4),
        ("jammer", 1, 8),
        ("shore", 1, 6),
        ("drifting", 1, 8),
        (land, 1, 8),
        (land, 1, 3),
        (lingering, 1, 8),
    ],
)
def test_false_tracks_are_at_most_as_set(name, bins, channels):
    count, pfa = 500, 0.03
    scene = Scene(count, bins=bins, cells=256 // bins, step_m=1.0, array=row(channels))
    shape = scene.frames.shape
    if callable(name):
        scene.frames = name(scene.rng, shape)
    else:
        scene.frames = np.array(
            [scenes.background(name, scene.rng, shape[1:]) for _ in range(count)]
        )
    started = len(ids_of(scene.tracks(tracks=SHIPS | {"pfa": pfa})))
    assert started <= 1.5 * pfa * count
