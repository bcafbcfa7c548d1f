"""What one stream of frames remembers: its windows, its channels' health, and what it learned."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from thetamle.core.arrays import MIN_CHANNELS, Complexes, as_snapshots, require_secondary_fits
from thetamle.core.detection.method import Cells, Learned, Method, Training
from thetamle.core.geometry.aperture import Aperture, TdmSchedule
from thetamle.core.geometry.channel_faults import ChannelFault, ChannelWatch
from thetamle.core.geometry.construction import require_channels
from thetamle.core.result import Findings
from thetamle.core.windows.history import CellQueues, FrameHistory, MemoryBudget, require_room
from thetamle.core.windows.secondary import Neighbours, Window, require_enough_secondary


class ClutterSummary(NamedTuple):
    """What a stream had learned of its clutter at one frame. `Learned` explains the fields."""

    effective_secondary: float
    contradicts_window: bool
    gauges: Mapping[str, float]


class StreamState:
    """The state of one stream. Feed it frames in order, from one thread."""

    def __init__(self, method: Method[Any], window: Window, budget: MemoryBudget) -> None:
        self.method, self._window, self._budget = method, window, budget
        self._layout = (0, 0)  # Doppler bins and channels
        self._queues, self._history = CellQueues(1, 0, 0), FrameHistory(window)
        self._watch, self.aperture = ChannelWatch(), Aperture(0)
        self._tdm_schedule: TdmSchedule | None = None
        self.learned: Learned | None = None
        self.size_bytes = 0
        self.resets = 0
        self.faults: dict[int, ChannelFault] = {}

    def feed(
        self,
        snapshots: ArrayLike,
        secondary: ArrayLike | None,
        first_cell: int,
        ranges: Sequence[int] | None = None,
        tdm_schedule: TdmSchedule | None = None,
    ) -> Findings:
        """As `Method.detect`. snapshots: (..., cells, N). secondary: (..., cells, k, N). Cells that
        bring `secondary` need not be adjacent, and `ranges` then gives their range indices."""
        cuts = as_snapshots(snapshots, "snapshots", min_axes=2)
        require_channels(self.method.sectors[0], cuts.shape[-1])
        self._tdm_schedule = tdm_schedule
        if secondary is not None or not self.method.sizes_its_windows:
            require_enough_secondary(self._window.secondary, cuts.shape[-1])
        room_bytes = self._budget.limit_bytes - self._budget.used_bytes + self.size_bytes
        require_room(self.method.state_bytes, room_bytes)
        room_bytes -= self.method.state_bytes
        try:
            if secondary is None:
                return self._feed_frame(cuts, first_cell, room_bytes)
            arrivals = as_snapshots(secondary, "secondary", min_axes=3, in_place=False)
            require_secondary_fits(cuts, arrivals)
            ranges = ranges or range(first_cell, first_cell + cuts.shape[-2])
            return self._feed_cells(cuts, arrivals, ranges, room_bytes)
        finally:
            learned = self.learned
            learned_bytes = self.method.state_bytes + learned.history_bytes if learned else 0
            self._charge(self._window_bytes + learned_bytes)

    def use(self, method: Method[Any]) -> None:
        """Continue with other sectors or another `pfa`, and keep the windows."""
        resectored, self.method = method.sectors != self.method.sectors, method
        if resectored and self.learned:
            self.learned = method.new_state(self.aperture, self._window.secondary, self.learned)

    def training(self, given: bool) -> Training:
        """What the latest frame was trained on."""
        secondary = self._window.secondary
        effective = self.learned.effective_secondary if self.learned else secondary
        return Training(self.aperture, secondary, round(effective), given)

    @property
    def clutter(self) -> ClutterSummary:
        state = self.learned
        if state is None:
            return ClutterSummary(self._window.secondary, False, {})
        return ClutterSummary(state.effective_secondary, state.contradicts_window, state.gauges)

    def close(self) -> None:
        """Give the stream's share of the memory budget back."""
        self._charge(0)

    @property
    def _window_bytes(self) -> int:
        return self._queues.size_bytes + self._history.size_bytes

    def _charge(self, size_bytes: int) -> None:
        self._budget.used_bytes += size_bytes - self.size_bytes
        self.size_bytes = size_bytes

    def _feed_cells(
        self, cuts: Complexes, arrivals: Complexes, ranges: Sequence[int], room_bytes: int
    ) -> Findings:
        queues, history = self._stores_for(cuts)
        windows = queues.push(ranges, arrivals, room_bytes - history.size_bytes)
        self._adopt(cuts, queues, history)
        self._check_channels(arrivals if arrivals.size else cuts, queues)
        if arrivals.shape[-2] >= self._window.secondary:
            # The windows are all new, so start cold.
            return self.method.detect(Cells(cuts, windows, self.aperture), self.learned)
        with queues.starts(self.aperture.size) as starts:
            return self.method.detect(Cells(cuts, windows, self.aperture, starts), self.learned)

    def _feed_frame(self, frame: Complexes, first_cell: int, room_bytes: int) -> Findings:
        queues, history = self._stores_for(frame)
        if self._window.frames == 1:
            windows = Neighbours(frame[None], self._window)
        else:
            windows = history.push(first_cell, frame, room_bytes - queues.size_bytes)
            self.resets += int(history.reshaped)
        self._adopt(frame, queues, history)
        self._check_channels(frame, history if self._window.frames > 1 else None)
        spare_bytes = room_bytes - self._window_bytes
        cells = Cells(frame, windows, self.aperture, None, first_cell, spare_bytes)
        return self.method.detect(cells, self.learned)

    def _stores_for(self, cuts: Complexes) -> tuple[CellQueues, FrameHistory]:
        """A new shape gets empty stores, which replace the old only if the frame fits in memory."""
        bins, channels = layout = _layout_of(cuts)
        if layout == self._layout:
            return self._queues, self._history
        return CellQueues(bins, self._window.secondary, channels), FrameHistory(self._window)

    def _adopt(self, cuts: Complexes, queues: CellQueues, history: FrameHistory) -> None:
        if queues is self._queues:
            return
        if self._window_bytes > 0:
            self.resets += 1
        self._layout, self._queues, self._history = _layout_of(cuts), queues, history
        if cuts.shape[-1] != self.aperture.channels:
            self._watch, self.faults, self.learned = ChannelWatch(), {}, None
            self._use_aperture(Aperture(cuts.shape[-1], tdm_schedule=self._tdm_schedule))

    def _check_channels(
        self, snapshots: Complexes, store: CellQueues | FrameHistory | None
    ) -> None:
        """Drop a faulty channel at once. Restore it when its bad samples have left `store`."""
        if self.method.settings.is_projected or not self.method.settings.estimator.adapts:
            return
        before = self._watch.faults
        self._watch.observe(snapshots)
        found = self._watch.faults
        if before.keys() - found.keys():
            self._queues.mark()
            self._history.mark()
        self.faults = self.faults | found
        if self.faults.keys() != found.keys() and (store is None or store.renewed):
            self._queues.forget()
            self._history.forget()
            self.faults = found
        channels = self.aperture.channels
        enough = channels - len(self.faults) >= MIN_CHANNELS
        aperture = Aperture(channels, frozenset(self.faults if enough else ()), self._tdm_schedule)
        if aperture != self.aperture:
            self._use_aperture(aperture)

    def _use_aperture(self, aperture: Aperture) -> None:
        self.learned = self.method.new_state(aperture, self._window.secondary, self.learned)
        self.aperture, self._queues.estimates[:] = aperture, 0


def _layout_of(cuts: Complexes) -> tuple[int, int]:
    return math.prod(cuts.shape[:-2]), cuts.shape[-1]
