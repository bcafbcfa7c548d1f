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
    from stonesoup.models.measurement.nonlinear import (
        CartesianToBearingRange,
        CartesianToElevationBearingRange,
    )
    from stonesoup.reader.base import DetectionReader
    from stonesoup.types.angle import Bearing, Elevation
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
    angle_std_deg: float = Property(default=1.5, doc="The standard deviation of a target's angle")
    range_std: float = Property(default=0.5, doc="The same for its range, in the range's unit")
    frames: int | None = Property(default=None, doc="End after this many reports")
    timeout_s: float | None = Property(default=None, doc="End once no report comes for this long")
    elevation_std_deg: float | None = Property(
        default=None, doc="Give it for detections of (elevation, bearing, range)"
    )

    @property
    def measurement_model(self) -> CartesianToBearingRange | CartesianToElevationBearingRange:
        """The model for states (x, vx, y, vy), followed by (z, vz) if elevation is measured."""
        variances = [math.radians(self.angle_std_deg) ** 2, self.range_std**2]
        if self.elevation_std_deg is None:
            noise = np.diag(variances)
            return CartesianToBearingRange(ndim_state=4, mapping=(0, 2), noise_covar=noise)
        noise = np.diag([math.radians(self.elevation_std_deg) ** 2, *variances])
        return CartesianToElevationBearingRange(ndim_state=6, mapping=(0, 2, 4), noise_covar=noise)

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
                    self._measurement(target),
                    timestamp=when,
                    measurement_model=model,
                    metadata=shared | msgspec.structs.asdict(target),
                )
                for target in report.targets
            }
            yield when, detections

    def _measurement(self, target: Target) -> StateVector:
        if target.angle_deg is None:
            raise ValueError("TargetReader needs a bearing, and one channel measures no angle")
        distance = (target.fine_cell or 0) if target.range_m is None else target.range_m
        bearing = Bearing(math.radians(target.angle_deg))
        elevation_rad = math.radians(target.elevation_deg or 0)
        if self.elevation_std_deg is None:
            return StateVector([bearing, distance * math.cos(elevation_rad)])
        if target.elevation_deg is None:
            raise ValueError("elevation_std_deg is given, but the array measures no elevation")
        return StateVector([Elevation(elevation_rad), bearing, distance])
