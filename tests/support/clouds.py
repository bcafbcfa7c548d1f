"""Point clouds as others read them: a real ROS 2 node, and rosbags for a file."""

import json
import os
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest
from rosbags.highlevel import AnyReader

from support import ROOT
from support.mock_radar import mock_radar, one_target
from support.processes import Command, lacking

_PEER = ROOT / ".venv/ros-peer"


class Cloud(NamedTuple):
    topic: str
    frame_id: str
    stamp_ns: int
    points: np.ndarray  # with a named field for each of the cloud's


def cloud_of(topic, message):
    """By the layout that the message itself declares."""
    fields, header = message.fields, message.header
    assert {each.count for each in fields} == {1}
    order, types = ">" if message.is_bigendian else "<", {6: "u4", 7: "f4"}
    layout = {
        "names": [each.name for each in fields],
        "offsets": [each.offset for each in fields],
        "formats": [order + types[each.datatype] for each in fields],
        "itemsize": message.point_step,
    }
    points = np.frombuffer(bytes(message.data), np.dtype(layout))
    assert (message.height, message.width, message.row_step) == (1, len(points), points.nbytes)
    assert message.is_dense == np.isfinite(points.tolist()).all()
    return Cloud(topic, header.frame_id, header.stamp.sec * 10**9 + header.stamp.nanosec, points)


def clouds_in(path):
    """Decoded by the definition that the file holds."""
    with AnyReader([path]) as bag:
        return [
            cloud_of(connection.topic, bag.deserialize(data, connection.msgtype))
            for connection, _, data in bag.messages()
        ]


def assert_holds(cloud, targets):
    """For the targets of a level row, as they are on the wire."""
    expected = [
        (
            each["range_m"] * np.cos(np.radians(each["angle_deg"])),
            -each["range_m"] * np.sin(np.radians(each["angle_deg"])),
            0,
            each["power_db"],
            each.get("velocity_mps", np.nan),
        )
        for each in targets
    ]
    np.testing.assert_allclose(cloud.points.tolist(), expected, rtol=1e-6)


def assert_holds_tracks(cloud, tracks):
    """For the tracks of a level row, as they are on the wire."""
    objects = [each for each in tracks if "ghost_of" not in each]
    names = "x", "y", "z", "intensity", "velocity", "vx", "vy", "vz", "id"
    assert (cloud.points.dtype.names, cloud.points.dtype["id"].kind) == (names, "u")
    expected = [
        (
            *(each["y_m"], -each["x_m"], 0, each["power_db"], each["velocity_mps"]),
            *(each["vy_mps"], -each["vx_mps"], 0, each["id"]),
        )
        for each in objects
    ]
    np.testing.assert_allclose(cloud.points.tolist(), expected, rtol=1e-6)


def ros_python():
    if not (_PEER / "ready").exists():
        lacking("a ROS 2 node, which `make ros-peer` installs")
    return _PEER / "bin/python"


class RosNode(Command):
    """Start it only in a network namespace of its own."""

    def __init__(self, home, *topics, reliability="RELIABLE", machine=(), **variables):
        script = Path(__file__).with_name("ros_subscriber.py")
        environment = {
            "PATH": os.environ["PATH"],
            "HOME": str(home),
            "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST",
        }
        program = [*machine, ros_python(), "-P", script]
        super().__init__(reliability, *topics, program=program, env=environment | variables)

    @property
    def clouds(self):
        assert self.process.poll() is None, self.log
        lines = [line for line in self.output.split("\n")[:-1] if line.startswith('["')]
        return [
            cloud_of(*json.loads(line, object_hook=lambda keys: SimpleNamespace(**keys)))
            for line in lines
        ]


@contextmanager
def stock_board(recordings):
    """The settings for a stock profile on the mock board, which sees one target."""
    scene = one_target(right_m=1.0, ahead_m=3.0, up_m=0.6, receding_mps=0.5)
    with mock_radar(scene) as mock:
        yield [
            *mock.settings,
            f"frontend.mmwave_cfg={recordings / 'profiles/246_profile_3d.cfg'}",
            "sector.centre_deg=0",
            "sector.half_width_deg=60",
            "sector.elevation_deg=[-30, 30]",
            "detector.method=joint",
            "detector.pfa=1e-6",
        ]


def assert_shows_the_stock_boards_target(cloud):
    """Ahead is +x, to the right is −y, above is +z, and receding is positive."""
    point = cloud.points[cloud.points["intensity"].argmax()]
    assert [point["x"], point["y"], point["z"]] == pytest.approx([3.0, -1.0, 0.6], abs=0.1)
    assert point["velocity"] == pytest.approx(0.5, abs=0.05)
