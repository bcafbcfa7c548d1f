"""thetamle's recordings: frames as they arrived, in the wire format. See docs/files.md."""

import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from thetamle.core.messages import encode_frame
from thetamle.daemon.inputs.wire import decode_message
from thetamle.daemon.transport.events import Entry, Lost, Received

MAGIC = b"thetamle recording\n"
FORMAT_VERSION = 1

_START = struct.Struct("<I?")  # the version, and whether the frames are raw samples
_RECORD = struct.Struct("<qIQI")  # arrival time, topic bytes, message bytes, their CRC-32
_CHECK = struct.Struct("<I")  # the CRC-32 of those four numbers


class Recorder:
    """Each frame is flushed and the file has no trailer, so whatever was written can be read."""

    def __init__(self, file: BinaryIO, raw: bool = False) -> None:
        self._file = file
        file.write(MAGIC + _START.pack(FORMAT_VERSION, raw))
        file.flush()

    def add(self, received: Received, arrived_ns: int) -> None:
        topic, message = received.topic.encode(), received.message or encode_frame(received.frame)
        checksum = zlib.crc32(message, zlib.crc32(topic))
        head = _RECORD.pack(arrived_ns, len(topic), len(message), checksum)
        self._file.writelines([head, _CHECK.pack(zlib.crc32(head)), topic, message])
        self._file.flush()


def read(path: Path) -> Iterator[Entry]:
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        version, _ = _read_start(file)
        if version != FORMAT_VERSION:
            raise ValueError(f"is a recording of version {version}; this release reads version 1")
        while file.tell() < size:
            event, arrived_ns = _read_record(file, size)
            yield Entry(event, file.tell() / size, arrived_ns)


def holds_raw_samples(path: Path) -> bool:
    """Whether this is a recording that was made with FMCW or pulsed settings."""
    if not (path.is_file() and os.access(path, os.R_OK)):
        return False
    with path.open("rb") as file:
        return _read_start(file) == (FORMAT_VERSION, True)


def _read_start(file: BinaryIO) -> tuple[int, bool]:
    """Return the version, or 0 if this is not a recording, and whether it holds raw samples."""
    magic, start = file.read(len(MAGIC)), file.read(_START.size)
    return _START.unpack(start) if magic == MAGIC and len(start) == _START.size else (0, False)


def _read_record(file: BinaryIO, size: int) -> tuple[Received | Lost, int | None]:
    place, head, check = file.tell(), file.read(_RECORD.size), file.read(_CHECK.size)
    cut_short = Lost(None, None, "incomplete", "the recording ends inside the frame")
    if len(check) < _CHECK.size:
        return cut_short, None
    arrived_ns, topic_bytes, message_bytes, checksum = _RECORD.unpack(head)
    if _CHECK.pack(zlib.crc32(head)) != check:
        raise ValueError(f"is damaged at byte {place}; the frames before that have been read")
    if topic_bytes + message_bytes > size - file.tell():
        file.seek(size)
        return cut_short, None
    topic, message = file.read(topic_bytes), file.read(message_bytes)
    if zlib.crc32(message, zlib.crc32(topic)) != checksum:
        name = str(topic, "utf-8", "replace")
        return Lost(name, None, "malformed", "its checksum in the recording is wrong"), None
    return decode_message([memoryview(topic), memoryview(message)]), arrived_ns
