"""The two classes that a Python program needs to feed the daemon and to read its detections."""

import operator
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from thetamle.core.arrays import MAX_CHANNELS, Complexes, require_secondary_fits
from thetamle.core.checks import require_count
from thetamle.core.frontend.codes import as_complex
from thetamle.core.messages import (
    MAX_FIRST_CELL,
    Detection,
    Frame,
    Report,
    Target,
    Track,
    decode_report,
    encode_frame,
    split_message,
)
from thetamle.daemon.config.operation import Limits
from thetamle.daemon.config.schema import Input, Output
from thetamle.daemon.transport.curve import read_client_keys
from thetamle.daemon.transport.sockets import Deadline, Inlet, Outlet
from thetamle.daemon.transport.topics import TopicTable

__all__ = ["Detection", "Publisher", "Report", "Subscriber", "Target", "Track"]


class _Client:
    """For CURVE, `key` is this program's secret key file and `daemon_key` is the daemon's .key."""

    _end: Inlet | Outlet

    @property
    def endpoint(self) -> str:
        """The address in use, with the port filled in if it was bound as 0."""
        return self._end.endpoint

    def close(self) -> None:
        """Close the socket, giving unsent frames two seconds to leave."""
        self._end.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Publisher(_Client):
    """Sends one stream of frames, numbered from 0. Use it from one thread at a time.

    It never blocks. Frames are lost while nobody listens, or while the daemon is `queue_frames`
    behind; the daemon counts those as missing.
    """

    _end: Outlet

    def __init__(
        self,
        endpoint: str = Input.endpoint,
        topic: str = "radar",
        *,
        bind: bool = True,
        queue_frames: int = 10_000,
        key: str | Path | None = None,
        daemon_key: str | Path | None = None,
    ) -> None:
        require_count("queue_frames", queue_frames, 1, 2**31 - 1)
        self._end = Outlet(endpoint, bind, queue_frames, keys=read_client_keys(key, daemon_key))
        self._topic, self._next_seq = topic, 0

    def wait_for_subscriber(self, timeout_s: float | None = None) -> bool:
        """Wait until the daemon, or anyone, listens. Returns False if the time runs out first."""
        return self._end.wait_for_subscriber(timeout_s)

    def send(
        self,
        snapshots: ArrayLike,
        secondary: ArrayLike | None = None,
        *,
        first_cell: int = 0,
        time_ns: int | None = None,
        extra: Mapping[str, object] | None = None,
    ) -> int:
        """Send a frame and return its `seq`.

        Args:
            snapshots: the cells under test, (cells, N) or (doppler, cells, N).
            secondary: k new snapshots for each cell's window, (..., cells, k, N).
            first_cell: the range index of the first cell.
            time_ns: the Unix time of the data; the default is now.
            extra: more keys for the message, which the daemon ignores.
        """
        cuts = _as_samples(snapshots, "snapshots", min_axes=2)
        if cuts.ndim > 3 or not cuts.size:
            raise ValueError(f"snapshots has shape {cuts.shape}: must be ([doppler,] cells, N)")
        if secondary is not None:
            secondary = _as_samples(secondary, "secondary", min_axes=3)
            require_secondary_fits(cuts, secondary)
        require_count("first_cell", first_cell, 0, MAX_FIRST_CELL)
        time_ns = time.time_ns() if time_ns is None else operator.index(time_ns)
        frame = Frame(self._next_seq, cuts, secondary, int(first_cell), time_ns)
        self._end.send(self._topic, encode_frame(frame, extra))
        self._next_seq += 1
        return frame.seq


def _as_samples(values: ArrayLike, name: str, min_axes: int) -> Complexes:
    if not np.iscomplexobj(values):
        raise ValueError(f"{name} is real: must be complex, I + jQ")
    samples = as_complex(np.asarray(values))
    if samples.ndim < min_axes:
        raise ValueError(f"{name} has shape {samples.shape}: needs at least {min_axes} axes")
    if not 1 <= samples.shape[-1] <= MAX_CHANNELS:
        rule = f"the last axis is the channels, and must be 1 to {MAX_CHANNELS} long"
        raise ValueError(f"{name} has shape {samples.shape}: {rule}")
    return samples


class Subscriber(_Client):
    """Receives reports as (topic, report) pairs: of every stream, or of the one named `topic`."""

    _end: Inlet

    def __init__(
        self,
        endpoint: str = Output.endpoint,
        topic: str | None = None,
        *,
        bind: bool = False,
        key: str | Path | None = None,
        daemon_key: str | Path | None = None,
    ) -> None:
        self._end = Inlet(endpoint, bind, keys=read_client_keys(key, daemon_key))
        self._topic = topic
        self._last_seqs: TopicTable[int] = TopicTable(Limits.streams)
        self.lost = 0
        """The number of missed reports, counted from the gaps in each topic's `output_seq`."""

    def receive(self, timeout_s: float | None = None) -> tuple[str, Report]:
        """The next report. Raises TimeoutError, or ValueError for a message that is not one."""
        deadline = Deadline(timeout_s)
        while message := self._end.receive(deadline.left_ms):
            topic, payload = split_message(message.parts)
            if self._topic in (None, topic):
                report = decode_report(payload)
                self._count_gap(topic, report.output_seq or 0)
                return topic, report
            if deadline.left_ms == 0:
                break
        raise TimeoutError(f"no report from {self.endpoint} in {timeout_s} s")

    def __iter__(self) -> Iterator[tuple[str, Report]]:
        while True:
            yield self.receive()

    def _count_gap(self, topic: str, output_seq: int) -> None:
        if (last := self._last_seqs.get(topic)) is not None:
            self.lost += max(0, output_seq - last - 1)
        self._last_seqs.put(topic, output_seq)
