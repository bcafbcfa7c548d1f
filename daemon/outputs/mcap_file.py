"""Point clouds in an MCAP file, as ROS 2 records them. The file is valid between any two writes."""

import io
import math
import threading
import time
from contextlib import suppress
from pathlib import Path

from mcap.data_stream import RecordBuilder
from mcap.records import DataEnd, Footer
from mcap.writer import MCAP0_MAGIC, Writer

from thetamle.daemon.outputs.point_cloud import DEFINITION, TYPE_NAME

_SAVE_EVERY_S = 1.0
# An empty profile means the default, and is the only form that every ROS 2 release reads alike.
_METADATA = {"offered_qos_profiles": ""}


class _Unsaved(io.BytesIO):
    """The bytes written since the last save. `tell` gives their position in the whole file."""

    start = 0

    def tell(self) -> int:
        return self.start + super().tell()

    def forget(self) -> None:
        self.start = self.tell()
        self.seek(0)
        self.truncate()


class McapFile:
    """`close` may be called from another thread, and more than once. Errors name the file."""

    def __init__(self, path: Path, live: bool) -> None:
        """A live cloud's log time is its arrival, as in `ros2 bag`. Otherwise it is its stamp."""
        self._path, self._live, self._lock = path, live, threading.Lock()
        self._logged_ns = 0
        self._file: io.FileIO | None = None
        self._closed, self._saved_s = False, -math.inf
        self._unsaved = _Unsaved()
        self._writer = Writer(self._unsaved)
        self._writer.start(profile="ros2")
        self._schema = self._writer.register_schema(TYPE_NAME, "ros2msg", DEFINITION.encode())
        self._channels: dict[str, int] = {}

    def wants(self, topic: str) -> bool:
        return True

    def write(self, topic: str, cloud: bytes, stamp_ns: int) -> None:
        with self._lock:
            if self._closed:
                return
            if topic not in self._channels:
                number = self._writer.register_channel(topic, "cdr", self._schema, _METADATA)
                self._channels[topic] = number
            # A file without an index can be read only if these times are in order.
            self._logged_ns = max(self._logged_ns, time.time_ns() if self._live else stamp_ns)
            self._writer.add_message(self._channels[topic], self._logged_ns, cloud, stamp_ns)
        self.tend()

    def tend(self) -> None:
        with self._lock:
            if not self._closed and time.monotonic() - self._saved_s >= _SAVE_EVERY_S:
                self._writer.flush()
                if self._unsaved.tell() > self._unsaved.start:
                    self._save(_ending_without_index())

    def close(self) -> None:
        with self._lock:
            if self._file and not self._closed:
                self._writer.finish()
                self._save(ending=b"")
                self._file.close()
            self._closed = True

    def _save(self, ending: bytes) -> None:
        """Write the unsaved bytes and then `ending`, which the next save overwrites."""
        try:
            self._file = self._file or io.FileIO(self._path, "w")
            self._put(self._file, self._unsaved.getvalue() + ending)
        except OSError as error:
            self._closed = True
            if self._file:
                with self._file, suppress(OSError):  # roll back to the last save, which did fit
                    self._put(self._file, _ending_without_index() if self._unsaved.start else b"")
                    self._file.truncate()
            raise OSError(f"{self._path}: {error.strerror or error}") from None
        self._unsaved.forget()
        self._saved_s = time.monotonic()

    def _put(self, file: io.FileIO, data: bytes) -> None:
        file.seek(self._unsaved.start)
        while data:
            data = data[file.write(data) :]


def _ending_without_index() -> bytes:
    records = RecordBuilder()
    DataEnd(data_section_crc=0).write(records)
    Footer(summary_start=0, summary_offset_start=0, summary_crc=0).write(records)
    return bytes(records.end() + MCAP0_MAGIC)
