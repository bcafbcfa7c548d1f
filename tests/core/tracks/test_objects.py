"""One object is one track, and keeps its number."""

import numpy as np
import pytest

from support.movers import Scene, ids_of, ids_on, objects, path, row

NOTCHED = {"kind": "doppler", "remove_static": True, "doppler_window": "none"}
GRID = [(x / 2, 0, z / 2) for x in range(4) for z in range(3)]
RING = [(0.4 * np.sin(a), 0.4 * np.cos(a), 0) for a in np.arange(7) * 2 * np.pi / 7]


def assert_followed(tracks, places, first=5, within_m=0.5):
    numbers = ids_on(tracks, places, within_m)[first:]
    assert numbers[0]
    assert set(numbers) == {numbers[0]}, numbers


@pytest.mark.parametrize("method", ["joint", "theta-mle"])
def test_a_track_has_its_objects_place_and_velocity(method):
    scene = Scene(30)
    places = scene.add(path((30, (0.8, -0.6)), start=(-2, 8)), 20)
    tracks = scene.tracks(detector={"method": method})
    assert_followed(tracks, places, first=3, within_m=0.3)
    (last,) = tracks[-1]
    assert (last["id"], last["age_frames"], last["missed_frames"]) == (1, 29, 0)
    assert [last["vx_mps"], last["vy_mps"]] == pytest.approx([0.8, -0.6], abs=0.25)
    assert last["angle_deg"] == pytest.approx(np.degrees(np.arctan2(*places[-1, :2])), abs=1)
    assert np.isnan(last["z_m"])


@pytest.mark.parametrize("method", ["joint", "theta-mle"])
def test_detections_and_targets_are_the_same_with_tracks_on_or_off(method):
    scene = Scene(8)
    scene.add(path((8, (0, 1)), start=(1, 5)), 8)
    settings = {"detector": {"method": method, "pfa": 1e-3}}
    both = scene.scans(**settings), scene.scans(**settings, tracks={"enabled": False})
    for on, off in zip(*both, strict=True):
        assert len(on.targets)
        assert on.detections.tobytes() == off.detections.tobytes()
        assert on.targets.tobytes() == off.targets.tobytes()
        assert not len(off.tracks)


def test_a_planar_array_gives_height_and_climb():
    scene = Scene(30, array=GRID)
    places = scene.add(path((30, (0, 0.8, 0.5)), start=(1, 5, -1)), 20)
    (last,) = scene.tracks(sector={"elevation_deg": [-40, 40]})[-1]
    assert [last[key] for key in ("x_m", "y_m", "z_m")] == pytest.approx(places[-1], abs=0.2)
    assert [last["vx_mps"], last["vy_mps"], last["vz_mps"]] == pytest.approx([0, 0.8, 0.5], abs=0.3)


def test_a_ring_follows_an_object_that_passes_behind_it():
    scene = Scene(50, array=RING)
    places = scene.add(path((50, (1.5, -0.5)), start=(-4, -3)), 20)
    assert_followed(scene.tracks(sector={"half_width_deg": 180}), places)


def test_an_array_that_is_badly_out_of_calibration_still_gives_one_track():
    scene = Scene(30)
    scene.add(path((30, (0, 1)), start=(1, 5)), 25)
    scene.frames *= np.exp(1j * scene.rng.normal(0, 1.5, 8))
    tracks = scene.tracks()
    assert {len(each) for each in objects(tracks[10:])} == {1}


def test_limbs_are_part_of_their_person():
    scene = Scene(50)
    places = scene.add(path((50, (0.3, 1)), start=(0, 4)), 30)
    for side in (-1, 1):
        swing = side * np.sin(0.6 * np.arange(50))
        scene.add(places + np.outer(swing, [0, 0.35, 0]), 20)
    scans = scene.scans()
    assert np.mean([len(scan.targets) for scan in scans]) > 2
    assert ids_of([scan.tracks for scan in scans]) == {1}


def test_a_car_is_one_track():
    scene = Scene(40, cells=128, step_m=0.4, bin_mps=1.0)
    places = path((40, (0, 8)), start=(3, 10))
    for along_m in (-2, -0.7, 0.8, 2):
        scene.add(places + np.array([0, along_m, 0]), scene.rng.normal(22, 5, 40))
    tracks = scene.tracks(tracks={"object_m": 5, "max_speed_mps": 15})
    assert ids_of(tracks) == {1}
    assert_followed(tracks, places, within_m=2)


@pytest.mark.parametrize("bins", [1, 32])
def test_objects_keep_their_numbers_when_they_cross(bins):
    scene = Scene(60, bins=bins)
    first = scene.add(path((60, (0, 1.2)), start=(1, 4)), 20)
    second = scene.add(path((60, (0, -1.2)), start=(1.2, 11)), 17)
    tracks = scene.tracks()
    assert len(ids_of(tracks)) == 2
    for places in (first, second):
        numbers = ids_on(tracks, places)
        assert numbers[10] == numbers[-1] > 0


@pytest.mark.parametrize("bins", [1, 32])
def test_a_track_survives_sharp_turns(bins):
    scene = Scene(75, bins=bins)
    places = scene.add(path((25, (0, 1.5)), (25, (1.5, 0)), (25, (-1.5, -0.5)), start=(-2, 4)), 20)
    assert_followed(scene.tracks(), places, within_m=0.7)


def test_a_track_coasts_through_a_fade_and_ends_after_its_object():
    scene, snr_db = Scene(90), np.full(90, 20.0)
    snr_db[25:40] = snr_db[60:] = -100
    places = scene.add(path((90, (0.2, 1)), start=(0, 4)), snr_db)
    tracks = scene.tracks()
    assert_followed(tracks[:60], places[:60], within_m=0.7)
    assert tracks[39]["missed_frames"].tolist() == [15]
    assert ids_of(tracks) == {1}
    assert not ids_of(tracks[82:])


@pytest.mark.slow
def test_someone_who_stands_still_in_the_notch_is_still_there():
    scene = Scene(150)
    legs = (25, (0, 1)), (3, (0, 0.5)), (100, (0, 0)), (22, (0.5, -1))
    places, snr_db = path(*legs, start=(1, 4)), np.full(150, 25.0)
    snr_db[28:128] = -100
    scene.add(places, snr_db)
    tracks = scene.tracks(frontend=NOTCHED)
    assert ids_of(tracks) == {1}
    assert_followed(tracks[60:], places[60:], first=0, within_m=0.7)
    assert tracks[120]["velocity_mps"].tolist() == [0]


def test_a_track_ends_when_its_object_leaves_the_sector():
    scene = Scene(40)
    scene.add(path((40, (0, 2)), start=(0, 4)), 20)
    tracks = scene.tracks(sector={"range_m": [1, 8]})
    assert ids_of(tracks[:18]) == {1}
    assert not ids_of(tracks[24:])


@pytest.mark.parametrize(("speed_mps", "step_m"), [(5.5, 0.25), (-9.0, 0.25), (5.5, 1.0)])
def test_a_folded_speed_is_resolved_by_the_range_rate(speed_mps, step_m):
    scene = Scene(30, cells=160, step_m=step_m)  # the Doppler axis holds ±4 m/s
    places = scene.add(path((30, (0, speed_mps)), start=(0, 20 - 1.5 * speed_mps)), 20)
    scans = scene.scans(tracks={"max_speed_mps": 10})
    assert abs(scans[-1].targets["velocity_mps"][0] - speed_mps) > 7
    assert scans[-1].tracks["velocity_mps"].tolist() == [pytest.approx(speed_mps, abs=0.15)]
    assert_followed([scan.tracks for scan in scans], places, within_m=1)


def test_doppler_of_the_wrong_sign_does_not_lose_the_track():
    scene = Scene(50)
    places = scene.add(path((50, (0, 1)), start=(0, 4)), 20)
    assert_followed(scene.tracks(frontend={"velocity_step_mps": -0.25}), places, within_m=1)


@pytest.mark.parametrize("bins", [1, 32])
def test_without_scales_a_track_has_a_cell_and_an_angle(bins):
    scene = Scene(20, bins=bins, step_m=1.0, array=row(4))
    scene.add(path((20, (0, 2)), start=(0, 30)), 20)
    (last,) = scene.tracks(frontend={"range_step_m": None, "velocity_step_mps": None})[-1]
    assert [last["fine_cell"], last["angle_deg"]] == pytest.approx([34, 0], abs=1)
    assert np.isnan([last["range_m"], last["x_m"], last["vx_mps"], last["velocity_mps"]]).all()


def test_each_track_names_its_sector():
    scene = Scene(10)
    for x_m in (-4, 4):
        scene.add(path((10, (0, 1)), start=(x_m, 6)), 20)
    sides = {"left": -35, "right": 35}
    sectors = {name: {"centre_deg": at, "half_width_deg": 30} for name, at in sides.items()}
    last = scene.tracks(sector=dict.fromkeys(["centre_deg", "half_width_deg"]), sectors=sectors)[-1]
    assert {(str(each["sector"]), each["x_m"] > 0) for each in last} == {("left", 0), ("right", 1)}
