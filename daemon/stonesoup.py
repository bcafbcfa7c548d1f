"""The daemon's targets as Stone Soup detections. It needs the extra `stonesoup`."""

import itertools
import math
import time
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

import msgspec
import numpy as np

from thetamle.daemon.client import Subscriber, Target

try:
    from stonesoup.base import Property
    from stonesoup.buffered_generator import BufferedGenerator
    from stonesoup.models.measurement.nonlinear import CartesianToBearingRange
    from stonesoup.reader.base import DetectionReader
    from stonesoup.types.angle import Bearing
    from stonesoup.types.array import StateVector
    from stonesoup.types.detection import Detection
except ModuleNotFoundError as error:
    advice = "install thetamle with its extra, as in: pip install '.[stonesoup]'"
    raise ModuleNotFoundError(f"{error}: {advice}", name=error.name) from None

__all__ = ["TargetReader"]

_EPOCH = datetime.fromtimestamp(0, UTC).replace(tzinfo=None)  # Stone Soup's times have no zone


class TargetReader(DetectionReader):  # type: ignore[misc]
    """One step for each report, with a (bearing, range) detection for each of its targets.

    The array is at the origin, with broadside along x, and positive angles toward y. Range is in
    metres if the daemon knows the scale, and otherwise in cells.
    """

    subscriber: Subscriber = Property(
        doc="The daemon's output. Give it a topic if there are several"
    )
    angle_std_deg: float = Property(default=1.5, doc="The error of a target's angle")
    range_std: float = Property(default=0.5, doc="The error of its range, in the range's unit")
    frames: int | None = Property(default=None, doc="End after this many reports")
    timeout_s: float | None = Property(default=None, doc="End once no report comes for this long")

    @property
    def measurement_model(self) -> CartesianToBearingRange:
        """For states of (x, x's rate, y, y's rate)."""
        variances = math.radians(self.angle_std_deg) ** 2, self.range_std**2
        return CartesianToBearingRange(ndim_state=4, mapping=(0, 2), noise_covar=np.diag(variances))

    @BufferedGenerator.generator_method  # type: ignore[untyped-decorator]
    def detections_gen(self) -> Iterator[tuple[datetime, set[Detection]]]:
        model = self.measurement_model
        for _ in itertools.islice(itertools.count(), self.frames):
            try:
                topic, report = self.subscriber.receive(self.timeout_s)
            except TimeoutError:
                return
            time_ns = time.time_ns() if report.time_ns is None else report.time_ns
            when = _EPOCH + timedelta(microseconds=time_ns // 1000)
            shared = {"topic": topic, "seq": report.seq}
            detections = {
                Detection(
                    _measurement(target),
                    timestamp=when,
                    measurement_model=model,
                    metadata=shared | msgspec.structs.asdict(target),
                )
                for target in report.targets
            }
            yield when, detections


def _measurement(target: Target) -> StateVector:
    distance = target.fine_cell if target.range_m is None else target.range_m
    return StateVector([Bearing(math.radians(target.angle_deg)), distance])
