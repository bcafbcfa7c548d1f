"""What `Radar` gives for each frame, and its picture."""

from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from thetamle.core.arrays import Array, Floats
from thetamle.core.processor import Processed
from thetamle.core.reports.tables import NO_TRACKS
from thetamle.core.reports.targets import in_order_of_merit
from thetamle.daemon.advice import as_warnings
from thetamle.daemon.config.schema import Config
from thetamle.daemon.outputs.picture import Picture, PlottedFrame

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN_TARGETS = 10
_SHOWN_COLUMNS = {  # each one's format, and the key that stands in for it where it is unknown
    "range_m": (".2f", "fine_cell"),
    "velocity_mps": ("+z.2f", "signed_doppler"),
    "angle_deg": ("+z.1f", None),
    "elevation_deg": ("+z.1f", None),
    "power_db": ("z.1f", None),
    "p_value": (".1e", None),
}


class Scan:
    """The answer to one frame. `Radar` makes it.

    Attributes:
        targets: one row for each echo, as a structured array with the keys of the wire format.
            A value that is not known, such as a range without a range scale, is NaN.
        detections: one row for each cell that passed the test, in the same form.
        tracks: one row for each object, if tracks are on. `ghost_of` is 0 for a real one.
        tested: how many cells were tested.
        seq: the frame's number in its stream.
        time_ns: the frame's time, if it came with one.
        topic: the name of its stream, of which a recording may hold several.
    """

    def __init__(self, topic: str, processed: Processed, config: Config) -> None:
        tables = processed.tables[0]
        self.targets, self.detections = tables.targets, tables.detections
        self.tested = tables.tested
        self.tracks = NO_TRACKS if tables.tracks is None else tables.tracks
        self.seq, self.time_ns, self.topic = tables.seq, tables.time_ns, topic
        self._frame = PlottedFrame.of(topic, processed, config)
        self._live_channels = processed.training.aperture.size

    @cached_property
    def power_db(self) -> Floats:
        """(Doppler bins, range cells): the mean power of the channels, in the input's own units.

        Zero Doppler is in the middle, at row `bins // 2`.
        """
        power = (np.abs(self._frame.cube).astype(float) ** 2).sum(axis=-1) / self._live_channels
        with np.errstate(divide="ignore"):
            return np.fft.fftshift(10 * np.log10(power), axes=0)

    @property
    def range_m(self) -> Floats | None:
        """The range of each column of `power_db`, if the range scale is known."""
        range_m: Floats | None = self._frame.scales.range_m(self._frame.ranges)
        return range_m

    @property
    def velocity_mps(self) -> Floats | None:
        """The range rate of each row of `power_db`, if the velocity scale is known."""
        bins = len(self._frame.cube)
        velocity_mps: Floats | None = self._frame.scales.velocity_mps(np.arange(bins) - bins // 2)
        return velocity_mps

    def plot(self) -> "Figure":
        """Draw this frame's maps and its plan view, with the targets ringed and any tracks."""
        with as_warnings():
            return _draw([self])

    def __repr__(self) -> str:
        bins, cells, channels = self._frame.cube.shape
        heading = (
            f"Scan {self.seq}: {len(self.targets)} target(s) from {len(self.detections)} "
            f"detection(s), in {bins} Doppler bin(s) × {cells} range cells × {channels} channels"
        )
        if untested := bins * cells - self.tested:
            heading += f"; {untested} cell(s) were not tested"
        if self._frame.tables.tracks is not None:
            ghosts = np.count_nonzero(self.tracks["ghost_of"])
            heading += f"; {len(self.tracks) - ghosts} track(s)"
            heading += f" and {ghosts} ghost(s)" if ghosts else ""
        best = self.targets[in_order_of_merit(self.targets)[:_SHOWN_TARGETS]]
        more = len(self.targets) - len(best)
        return "\n".join([heading, *_as_lines(best), *([f"  and {more} more"] if more else [])])


def plot(scans: Iterable[Scan]) -> "Figure":
    """Draw many frames of one stream in one picture, which adds range against time and paths.

    It keeps no frame, so `plot(radar.read(path))` serves a file of any length.
    """
    with as_warnings():
        return _draw([scans] if isinstance(scans, Scan) else scans)


def _draw(scans: Iterable[Scan]) -> "Figure":
    from matplotlib import pyplot  # slow to import; a notebook shows the figures that it makes

    picture = None
    for scan in scans:
        picture = Picture.extended(picture, scan._frame)  # noqa: SLF001  it is not for users
    if picture is None:
        raise ValueError("there is no scan to plot: was the iterator used up already?")
    return picture.draw(pyplot.figure())


def _as_lines(targets: Array) -> list[str]:
    """A table with the columns that have values."""
    columns = []
    for key, (form, stand_in) in _SHOWN_COLUMNS.items():
        known = [each for each in (key, stand_in) if each and not np.isnan(targets[each]).all()]
        if known:
            texts = [known[0], *(format(value, form) for value in targets[known[0]])]
            columns.append([text.rjust(2 + max(map(len, texts))) for text in texts])
    return ["".join(row) for row in zip(*columns, strict=True)]
