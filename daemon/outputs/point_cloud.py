"""Targets as a ROS 2 `sensor_msgs/PointCloud2`, in the bytes that both DDS and MCAP carry.

The CDR is packed here, since a general serialiser takes longer than a small frame's detection.
"""

import math
import struct
import sys
from array import array
from collections.abc import Sequence

from thetamle.core.messages import Target
from thetamle.daemon.config.ros import FIXED_FIELDS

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
_FLOAT32 = 7
_POINT_BYTES = 20
_IS_BIGENDIAN = sys.byteorder == "big"


class CloudError(Exception):
    """One cloud could not be made or sent."""


class CloudEncoder:
    def __init__(self, frame_id: str, velocity_field: str) -> None:
        names = *FIXED_FIELDS, velocity_field
        self._frame_id = _string(frame_id)
        self._fields = struct.pack("<I", len(names)) + b"".join(
            _string(name) + struct.pack("<IB3xI", 4 * index, _FLOAT32, 1)
            for index, name in enumerate(names)
        )
        self._head = struct.Struct(f"<4siI{len(self._frame_id)}sII{len(self._fields)}s?3xIII")

    def encode(self, targets: Sequence[Target], stamp_ns: int) -> bytes:
        """`stamp_ns` must be from 0 to LAST_STAMP_NS. Raises CloudError."""
        values = array("f")
        for target in targets:
            values.extend(_point(target))
        data, is_dense = values.tobytes(), math.isfinite(sum(values))
        sec, nanosec = divmod(stamp_ns, 10**9)
        height, width, size = 1, len(targets), len(data)
        head = self._head.pack(
            _LITTLE_ENDIAN_CDR,
            sec,
            nanosec,
            self._frame_id,
            height,
            width,
            self._fields,
            _IS_BIGENDIAN,
            _POINT_BYTES,
            size,  # row_step
            size,  # the length of `data`
        )
        return head + data + (b"\1" if is_dense else b"\0")


def _point(target: Target) -> tuple[float, float, float, float, float]:
    """ROS has x forward, y left and z up, where a target has x right and y forward."""
    right_m, forward_m, up_m = target.x_m, target.y_m, target.z_m
    if right_m is None or forward_m is None:
        if (range_m := target.range_m) is None:
            raise CloudError(f"the daemon has no range scale: {SCALE_CURE}")
        angle = math.radians(target.angle_deg)  # a vertical linear array measures elevation
        right_m = range_m * math.sin(angle) if up_m is None else 0.0
        forward_m = range_m * math.cos(angle)
    intensity = target.snr_db if target.power_db is None else target.power_db
    velocity_mps = math.nan if target.velocity_mps is None else target.velocity_mps
    return forward_m, -right_m, up_m or 0.0, intensity, velocity_mps


def _string(text: str) -> bytes:
    """A CDR string, padded for the uint32 that follows each string of this message."""
    ended = text.encode() + b"\0"
    return struct.pack("<I", len(ended)) + ended + bytes(-len(ended) % 4)
