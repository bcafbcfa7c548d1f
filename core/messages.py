"""Version 1 of the wire format: frames in and reports out. docs/wire-format.md specifies it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, TypeVar

import msgpack
import msgspec
import numpy as np

from thetamle.core.arrays import MAX_CHANNELS, Complexes

VERSION = 1
MAX_TOPIC_BYTES = 1024
MAX_FIRST_CELL = 2**53

_Length = Annotated[int, msgspec.Meta(ge=1)]
_WIRE_DTYPES: dict[str, np.dtype[Any]] = {
    "complex64": np.dtype("<c8"),
    "complex128": np.dtype("<c16"),
}

Message = TypeVar("Message")


class MessageError(ValueError):
    """A message does not follow the wire format."""


@dataclass(eq=False, slots=True)
class Frame:
    """One input message."""

    seq: int
    snapshots: Complexes  # (cells, N) or (doppler, cells, N)
    secondary: Complexes | None = None  # (..., cells, k, N)
    first_cell: int = 0
    time_ns: int | None = None


class _Labels(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """The optional keys. A key whose value is None is left out of the message."""

    p_value: float | None = None
    sector: str | None = None
    range_m: float | None = None
    velocity_mps: float | None = None
    power_db: float | None = None
    signed_doppler: float | None = None
    azimuth_deg: float | None = None
    elevation_deg: float | None = None
    x_m: float | None = None
    y_m: float | None = None
    z_m: float | None = None


class Detection(_Labels, frozen=True):
    """A cell whose statistic is over its threshold. With one channel it has no phase or angle."""

    cell: int
    doppler: int
    statistic: float
    threshold: float
    phase_rad: float | None = None
    angle_deg: float | None = None
    snr_db: float = msgspec.field(default_factory=lambda: math.nan)  # so that it is never left out


class Target(Detection, frozen=True):
    """One echo, which was detected in `size` adjacent cells."""

    size: int = msgspec.field(default_factory=lambda: 1)  # so that it is never left out
    fine_cell: float | None = None
    fine_doppler: float | None = None


class Track(msgspec.Struct, frozen=True, omit_defaults=True):
    """One object, followed from frame to frame. A key whose value is None is left out."""

    id: int
    age_frames: int
    missed_frames: int
    fine_cell: float
    power_db: float
    sector: str
    angle_deg: float | None = None
    range_m: float | None = None
    velocity_mps: float | None = None
    azimuth_deg: float | None = None
    elevation_deg: float | None = None
    x_m: float | None = None
    y_m: float | None = None
    z_m: float | None = None
    vx_mps: float | None = None
    vy_mps: float | None = None
    vz_mps: float | None = None
    ghost_of: int | None = None


class Report(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """One output message: the answer to the frame with the same `seq`."""

    v: int = msgspec.field(default_factory=lambda: VERSION)  # so that it is never left out
    seq: int
    time_ns: int | None
    tested: int
    detections: list[Detection]
    targets: list[Target]
    output_seq: int | None = None
    tracks: list[Track] | None = None  # None unless tracks are on


class _Versioned(msgspec.Struct):
    v: int


class _WireFrame(_Versioned):
    seq: Annotated[int, msgspec.Meta(ge=0)]
    dtype: str
    shape: Annotated[list[_Length], msgspec.Meta(min_length=2, max_length=3)]
    snapshots: memoryview
    secondary: memoryview | None = None
    first_cell: Annotated[int, msgspec.Meta(ge=0, le=MAX_FIRST_CELL)] = 0
    time_ns: int | None = None


_VERSIONS, _FRAMES = msgspec.msgpack.Decoder(_Versioned), msgspec.msgpack.Decoder(_WireFrame)
_REPORTS = msgspec.msgpack.Decoder(Report)


def _decode(payload: bytes | memoryview, decoder: "msgspec.msgpack.Decoder[Message]") -> Message:
    """Read the keys that the decoder's type names, and ignore the rest."""
    try:
        return decoder.decode(payload)
    except (ValueError, msgspec.DecodeError, RecursionError) as error:
        raise MessageError(str(error).replace("`$.", "`")[:200]) from None


def _require_current(version: int) -> None:
    if version != VERSION:
        raise MessageError(f"v = {version}: this release reads version {VERSION}")


def decode_frame(payload: bytes | memoryview) -> Frame:
    """The frame in a message. Its arrays are views of `payload`."""
    try:
        wire = _decode(payload, _FRAMES)
    except MessageError:
        _require_current(_decode(payload, _VERSIONS).v)  # a wrong version is the better message
        raise
    _require_current(wire.v)
    if wire.dtype not in _WIRE_DTYPES:
        raise MessageError(f"dtype = {wire.dtype!r:.40}: must be 'complex64' or 'complex128'")
    dtype, shape = _WIRE_DTYPES[wire.dtype], wire.shape
    if shape[-1] > MAX_CHANNELS:
        raise MessageError(f"shape = {shape}: must end in 1 to {MAX_CHANNELS} channels")
    size = math.prod(shape) * dtype.itemsize
    if len(wire.snapshots) != size:
        raise MessageError(
            f"snapshots has {len(wire.snapshots)} bytes: shape {shape} of {wire.dtype} needs {size}"
        )
    secondary: Complexes | None = None
    if wire.secondary is not None:
        count, left_over = divmod(len(wire.secondary), size)
        if left_over:
            raise MessageError(
                f"secondary has {len(wire.secondary)} bytes: must be a multiple of {size}"
            )
        secondary = np.ndarray((*shape[:-1], count, shape[-1]), dtype, wire.secondary)
    snapshots: Complexes = np.ndarray(shape, dtype, wire.snapshots)
    return Frame(wire.seq, snapshots, secondary, wire.first_cell, wire.time_ns)


def encode_frame(frame: Frame, extra: Mapping[str, object] | None = None) -> bytes:
    """The message for a frame, with any `extra` keys, which the daemon ignores."""
    arrays = {"snapshots": frame.snapshots}
    if frame.secondary is not None:
        arrays["secondary"] = frame.secondary
    dtype = np.result_type(np.complex64, *arrays.values()).name
    message = {
        **(extra or {}),
        "v": VERSION,
        "seq": frame.seq,
        "dtype": dtype,
        "shape": frame.snapshots.shape,
        "first_cell": frame.first_cell,
    }
    if frame.time_ns is not None:
        message["time_ns"] = frame.time_ns
    for key, array in arrays.items():
        message[key] = np.ascontiguousarray(array, _WIRE_DTYPES[dtype]).ravel().view(np.uint8).data
    return bytes(msgpack.packb(message))


def split_message(parts: list[memoryview]) -> tuple[str, memoryview]:
    """The topic and the payload of a ZeroMQ message."""
    if len(parts) != 2:
        count = "1 part" if len(parts) == 1 else "3 parts or more"
        raise MessageError(f"the message has {count}: must be a topic and a payload")
    if len(parts[0]) > MAX_TOPIC_BYTES:
        raise MessageError(
            f"the topic has {len(parts[0])} bytes: must have at most {MAX_TOPIC_BYTES}"
        )
    try:
        return str(parts[0], "utf-8"), parts[1]
    except UnicodeDecodeError:
        raise MessageError(f"the topic {bytes(parts[0][:40])!r} is not UTF-8") from None


def encode_report(report: Report) -> bytes:
    return msgspec.msgpack.encode(report)


def decode_report(payload: bytes | memoryview) -> Report:
    _require_current(_decode(payload, _VERSIONS).v)
    return _decode(payload, _REPORTS)
