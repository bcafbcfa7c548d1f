"""What a cloud holds, as rosbags reads it from a file."""

import math
import time
from contextlib import closing

import numpy as np
import pytest
from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores, get_typestore

from support.clouds import clouds_in
from thetamle.core.checks import SettingError
from thetamle.core.messages import Report, Target, Track
from thetamle.daemon.config.ros import RosSettings
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.outputs.clouds import MAX_TOPICS, filed_clouds
from thetamle.daemon.outputs.point_cloud import TYPE_NAME, CloudEncoder


def target(**keys):
    usual = dict.fromkeys(["cell", "doppler", "statistic", "threshold", "phase_rad", "size"], 1)
    return Target(**usual | {"angle_deg": 30.0, "snr_db": 12.0} | keys)


def track(number, **keys):
    return Track(number, 5, 0, fine_cell=1, power_db=20, sector="main", angle_deg=30, **keys)


def report(*targets, time_ns=1, **keys):
    return Report(seq=0, time_ns=time_ns, tested=1, detections=[], targets=list(targets), **keys)


@pytest.fixture
def ledger():
    return Ledger()


@pytest.fixture
def filed(tmp_path, ledger):
    def through_a_file(reports_by_stream, **settings):
        clouds = filed_clouds(tmp_path / "a.mcap", RosSettings(**settings), ledger)
        with closing(clouds.sink):
            for stream, reports in reports_by_stream.items():
                clouds.add(stream, reports)
        return clouds_in(tmp_path / "a.mcap")

    return through_a_file


@pytest.mark.parametrize(
    ("keys", "point"),
    [
        ({"x_m": 1, "y_m": 4, "z_m": 2, "power_db": 50, "velocity_mps": -3}, (4, -1, 2, 50, -3)),
        ({"x_m": -1, "y_m": 4, "power_db": 0, "velocity_mps": 0}, (4, 1, 0, 0, 0)),
        ({"range_m": 2}, (math.sqrt(3), -1, 0, 12, math.nan)),
        ({"range_m": 2, "z_m": 1}, (math.sqrt(3), 0, 1, 12, math.nan)),  # an upright line
        ({"x_m": 0, "y_m": 1e300, "velocity_mps": 1}, (math.inf, 0, 0, 12, 1)),
    ],
)
def test_point_is_on_the_axes_of_ros(filed, keys, point):
    (cloud,) = filed({"a": [report(target(**keys))]})
    np.testing.assert_allclose(cloud.points.tolist(), [point], rtol=1e-6)


@pytest.mark.parametrize("length", range(1, 5))
def test_bytes_are_those_of_another_serialiser_whatever_the_padding(length):
    store = get_typestore(Stores.ROS2_JAZZY)
    ours = CloudEncoder("f" * length, "v" * length).encode([target(range_m=2)] * length, 10**18)
    message = store.deserialize_cdr(ours, TYPE_NAME)
    assert (message.header.frame_id, message.fields[4].name) == ("f" * length, "v" * length)
    assert bytes(store.serialize_cdr(message, TYPE_NAME)) == ours


def test_tracks_are_on_the_axes_of_ros_with_exact_numbers_and_no_ghosts(filed):
    motion = {"velocity_mps": 3, "vx_mps": 5, "vy_mps": 6, "vz_mps": 7}
    tracks = [
        track(2**24 + 1, x_m=1, y_m=4, z_m=2, **motion),
        track(7, x_m=2, y_m=8, ghost_of=1),
        track(8, range_m=2, z_m=1, velocity_mps=1, vz_mps=-1),  # an upright line
    ]
    of_targets, cloud = filed({"a": [report(tracks=tracks, time_ns=None)]})
    assert (cloud.topic, cloud.stamp_ns) == ("/thetamle/tracks", of_targets.stamp_ns)
    assert cloud.points["id"].tolist() == [2**24 + 1, 8]
    expected = [(4, -1, 2, 20, 3, 6, -5, 7), (math.sqrt(3), 0, 1, 20, 1, math.nan, math.nan, -1)]
    np.testing.assert_allclose([each[:-1] for each in cloud.points.tolist()], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("topic", "beside"),
    [("/{stream}/points", "/a/tracks"), ("/{stream}", "/a/tracks"), ("/tracks", "/tracks/tracks")],
)
def test_tracks_have_a_topic_and_field_names_of_their_own(filed, topic, beside):
    _, cloud = filed({"a": [report(tracks=[])]}, topic=topic, velocity_field="vx")
    assert (cloud.topic, cloud.points.dtype.names[4:6]) == (beside, ("velocity", "vx"))


def test_file_defines_the_type_as_ros_does(filed, tmp_path):
    filed({"a": [report()]})
    with AnyReader([tmp_path / "a.mcap"]) as bag:
        official = get_typestore(Stores.ROS2_JAZZY).hash_rihs01(TYPE_NAME)
        assert bag.typestore.hash_rihs01(TYPE_NAME) == official


def test_frame_without_a_time_that_ros_can_hold_is_stamped_now(filed, ledger):
    before_ns = time.time_ns()
    clouds = filed({"a": [report(time_ns=each) for each in (None, -1, 2**31 * 10**9)]})
    assert [before_ns <= each.stamp_ns <= time.time_ns() for each in clouds] == [True] * 3
    assert ledger.metrics.total("incidents") == 2


def test_mixing_of_streams_is_said_once(filed, caplog):
    clouds = filed({name: [report()] for name in "abc"}, frame_id="{stream}")
    assert [each.frame_id for each in clouds] == list("abc")
    assert caplog.text.count("mix on /thetamle/points: put {stream} in ros.topic") == 1


def test_streams_beyond_the_last_topic_are_counted(filed, ledger, caplog):
    clouds = filed({f"r{n}": [report()] for n in range(MAX_TOPICS + 2)}, topic="/{stream}")
    assert len({each.topic for each in clouds}) == MAX_TOPICS
    assert ledger.metrics.total("incidents") == 2
    assert f"there are {MAX_TOPICS} topics already" in caplog.text


@pytest.mark.parametrize(
    ("stream", "word"),
    [("left", "left"), ("", "s"), ("1.bin", "s1_bin"), ("θ/a", "s_a"), ("a" * 999, "a" * 64)],
)
def test_any_stream_gives_names_that_ros_allows(stream, word):
    settings = RosSettings(topic="/{stream}/points", frame_id="{stream}")
    assert settings.names_for(stream) == (f"/{word}/points", word)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        *[("topic", each) for each in ("", "points", "/a/", "/a//b", "/1a", "/a-b", "/{radar}")],
        ("topic", "/" + "a" * 247),
        *[("frame_id", each) for each in ("", "/radar", "my radar")],
        *[("velocity_field", each) for each in ("", "x", "radial speed")],
        *[("domain", each) for each in (-1, 233)],
        *[("interface", each) for each in ("", "::1", 'a"/>')],
    ],
)
def test_bad_setting_is_named(key, value):
    with pytest.raises(SettingError, match=f"^{key} = "):
        RosSettings(**{key: value})
