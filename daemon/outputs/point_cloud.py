"""Targets or tracks as a ROS 2 `sensor_msgs/PointCloud2`, in the bytes that DDS and MCAP carry.

The CDR is packed here, since a general serialiser takes longer than a small frame's detection.
"""

import math
import struct
import sys
from array import array
from collections.abc import Sequence

from thetamle.core.messages import Target, Track
from thetamle.daemon.config.ros import FIXED_FIELDS, RosSettings

LAST_STAMP_NS = 2**31 * 10**9 - 1
SCALE_CURE = "give frontend.range_step_m, or the radar's own settings"

TYPE_NAME = "sensor_msgs/msg/PointCloud2"
DEFINITION = f"""\
std_msgs/Header header
uint32 height
uint32 width
PointField[] fields
bool is_bigendian
uint32 point_step
uint32 row_step
uint8[] data
bool is_dense
{"=" * 80}
MSG: std_msgs/Header
builtin_interfaces/Time stamp
string frame_id
{"=" * 80}
MSG: builtin_interfaces/Time
int32 sec
uint32 nanosec
{"=" * 80}
MSG: sensor_msgs/PointField
uint8 INT8=1
uint8 UINT8=2
uint8 INT16=3
uint8 UINT16=4
uint8 INT32=5
uint8 UINT32=6
uint8 FLOAT32=7
uint8 FLOAT64=8
string name
uint32 offset
uint8 datatype
uint32 count
"""

_LITTLE_ENDIAN_CDR = b"\0\1\0\0"
_UINT32, _FLOAT32 = 6, 7
_FIELD_BYTES = 4
_TRACK_FIELDS = "vx", "vy", "vz", "id"
_IS_BIGENDIAN = sys.byteorder == "big"


class CloudError(Exception):
    """One cloud could not be made or sent."""


class CloudEncoder:
    """A cloud of tracks has the fields of a cloud of targets, and then `_TRACK_FIELDS`."""

    def __init__(self, frame_id: str, velocity_field: str, of_tracks: bool = False) -> None:
        more = _TRACK_FIELDS if of_tracks else ()
        velocity_field = RosSettings.velocity_field if velocity_field in more else velocity_field
        types = dict.fromkeys((*FIXED_FIELDS, velocity_field, *more), _FLOAT32)
        if of_tracks:
            types["id"] = _UINT32
        self._frame_id, self._point_bytes = _string(frame_id), _FIELD_BYTES * len(types)
        self._fields = struct.pack("<I", len(types)) + b"".join(
            _string(name) + struct.pack("<IB3xI", _FIELD_BYTES * index, datatype, 1)
            for index, (name, datatype) in enumerate(types.items())
        )
        self._head = struct.Struct(f"<4siI{len(self._frame_id)}sII{len(self._fields)}s?3xIII")

    def encode(self, points: Sequence[Target | Track], stamp_ns: int) -> bytes:
        """`stamp_ns` must be from 0 to LAST_STAMP_NS. Raises CloudError."""
        data, is_dense = bytearray(), True
        for point in points:
            values = array("f", _values(point))
            is_dense &= math.isfinite(sum(values))
            data += values
            if isinstance(point, Track):
                data += struct.pack("=I", point.id % 2**32)
        sec, nanosec = divmod(stamp_ns, 10**9)
        height, width, size = 1, len(points), len(data)
        head = self._head.pack(
            _LITTLE_ENDIAN_CDR,
            sec,
            nanosec,
            self._frame_id,
            height,
            width,
            self._fields,
            _IS_BIGENDIAN,
            self._point_bytes,
            size,  # row_step
            size,  # the length of `data`
        )
        return head + data + (b"\1" if is_dense else b"\0")


def _values(point: Target | Track) -> tuple[float, ...]:
    """ROS has x forward, y left and z up, where the wire has x right and y forward."""
    right_m, forward_m, up_m = point.x_m, point.y_m, point.z_m
    if right_m is None or forward_m is None:
        if (range_m := point.range_m) is None:
            raise CloudError(f"the daemon has no range scale: {SCALE_CURE}")
        # A vertical linear array measures elevation. One channel's points are put straight ahead.
        angle = math.radians(point.angle_deg or 0)
        right_m = range_m * math.sin(angle) if up_m is None else 0.0
        forward_m = range_m * math.cos(angle)
    place = forward_m, -right_m, up_m or 0.0
    if isinstance(point, Track):
        velocity = _or_nan(point.vy_mps), -_or_nan(point.vx_mps), point.vz_mps or 0.0
        return *place, point.power_db, _or_nan(point.velocity_mps), *velocity
    intensity = point.snr_db if point.power_db is None else point.power_db
    return *place, intensity, _or_nan(point.velocity_mps)


def _or_nan(value: float | None) -> float:
    return math.nan if value is None else value


def _string(text: str) -> bytes:
    """A CDR string, padded for the uint32 that follows each string of this message."""
    ended = text.encode() + b"\0"
    return struct.pack("<I", len(ended)) + ended + bytes(-len(ended) % 4)
