"""One array's stream of cells. It goes to the method as it is, or through a projection."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from thetamle.core.arrays import MAX_DIMENSIONS, MIN_CHANNELS, Complexes
from thetamle.core.checks import require
from thetamle.core.detection.joint.local_windows import room
from thetamle.core.detection.method import Method, Training
from thetamle.core.detection.projection import Projection, choose
from thetamle.core.detection.sidelobes import without_sidelobes
from thetamle.core.detection.stream_state import ClutterSummary, StreamState
from thetamle.core.detection.views import View
from thetamle.core.engines.search import NO_SDP, searcher_of
from thetamle.core.geometry.aperture import Aperture, TdmSchedule
from thetamle.core.geometry.channel_faults import ChannelFault, ChannelWatch
from thetamle.core.geometry.construction import manifold_of
from thetamle.core.geometry.manifold import Manifold
from thetamle.core.geometry.projected import ProjectedManifold, projected
from thetamle.core.geometry.taps import Taps
from thetamle.core.windows.history import MemoryBudget
from thetamle.core.windows.secondary import Window

_SAMPLES_PER_DIMENSION = 4  # in a sliding window, which then costs about 1.5 dB


class Arrived(NamedTuple):
    """One frame's cells. The first five are as for `StreamState.feed`."""

    snapshots: Complexes
    secondary: Complexes | None = None
    first_cell: int = 0
    ranges: Sequence[int] | None = None
    tdm_schedule: TdmSchedule | None = None
    # To adapt over Doppler as well: this gives the frame as (bins, range cells, taps, N).
    tapped: Callable[[Taps], Complexes] | None = None


class ArrayStream:
    """Feed it frames in order, from one thread. Each view has a `StreamState` of its own."""

    def __init__(
        self,
        method: Method[Any],
        window: Window,
        budget: MemoryBudget,
        spacing_wavelengths: float = 0.5,
    ) -> None:
        self._method, self._window, self._budget = method, window, budget
        self._spacing_wavelengths = spacing_wavelengths
        self._states = [StreamState(method, window, budget)]
        self._layout: tuple[object, ...] = ()  # what the states were made for; empty if plain
        self._projection: Projection | None = None
        self._sectors: dict[str, Manifold] = {}
        self._views: list[dict[str, ProjectedManifold]] = []
        self._view_sectors: tuple[object, ...] = ()
        self._watch, self._aperture, self._earlier_resets = ChannelWatch(), Aperture(0), 0

    def use(self, method: Method[Any]) -> None:
        """Continue with other sectors or another `pfa`, and keep the windows if that can be."""
        if method is not self._method:
            self._method, self._sectors = method, {}
            if not self._projection:
                self._states[0].use(method)

    def feed(self, frame: Arrived) -> list[View]:
        """As `Method.detect`. Raises SettingError for a frame that cannot be served."""
        if frame.tapped is None and frame.snapshots.shape[-1] <= MAX_DIMENSIONS:
            return self._feed_plain(frame)
        aperture = self._check_channels(frame)
        projection = self._prepare(frame, aperture)
        channels = cells = aperture.silenced(frame.snapshots)
        if frame.tapped:
            cells = aperture.silenced(frame.tapped(projection.taps))
        firsts = [next(iter(manifolds.values())) for manifolds in self._views]
        windows: Sequence[Complexes | None] = [None] * len(firsts)
        given = None if frame.secondary is None else aperture.silenced(frame.secondary)
        if given is not None:
            windows = projected(given, firsts)
        views = []
        for state, manifolds, snapshots, secondary in zip(
            self._states, self._views, projected(cells, firsts), windows, strict=True
        ):
            cuts = snapshots.reshape(*channels.shape[:-1], projection.dimensions)
            result = state.feed(cuts, secondary, frame.first_cell, frame.ranges)
            views.append(View(cuts, manifolds, result))
        if not projection.has_beams:
            return views
        parts = Counter(name for manifolds in self._views for name in manifolds)
        whole = next(iter(self._sectors.values())).without_doppler_ambiguities.whole
        views = [each.as_one_of(parts[min(each.manifolds)]) for each in views]
        return without_sidelobes(views, channels, given, whole)

    @property
    def method(self) -> Method[Any]:
        """The method as the first view runs it."""
        return self._states[0].method

    def training(self, given: bool) -> Training:
        training = min((each.training(given) for each in self._states), key=lambda t: t.effective)
        if not self._projection:
            return training
        return training._replace(aperture=self._aperture, projection=self._projection)

    @property
    def clutter(self) -> ClutterSummary:
        """The worst that any view has learned."""
        effective, contradicts, gauges = zip(*(each.clutter for each in self._states), strict=True)
        highest = {name: max(each[name] for each in gauges) for name in gauges[0]}
        return ClutterSummary(min(effective), any(contradicts), highest)

    @property
    def faults(self) -> dict[int, ChannelFault]:
        return self._watch.faults if self._projection else self._states[0].faults

    @property
    def resets(self) -> int:
        return self._earlier_resets + self._states[0].resets

    @property
    def size_bytes(self) -> int:
        return sum(each.size_bytes for each in self._states)

    def close(self) -> None:
        for state in self._states:
            state.close()

    def _feed_plain(self, frame: Arrived) -> list[View]:
        if self._projection:
            self._replace_states([StreamState(self._method, self._window, self._budget)])
            self._layout, self._projection, self._sectors = (), None, {}
        (state,) = self._states
        result = state.feed(*frame[:5])
        snapshots, manifolds = state.aperture.silenced(frame.snapshots), self._on(state.aperture)
        return [View(snapshots, manifolds, result)]

    def _check_channels(self, frame: Arrived) -> Aperture:
        channels = frame.snapshots.shape[-1]
        if channels != self._aperture.channels:
            self._watch = ChannelWatch()
        if channels >= MIN_CHANNELS:
            own = frame.secondary
            self._watch.observe(own if own is not None and own.size else frame.snapshots)
        faults = self._watch.faults
        left_out = frozenset(faults if channels - len(faults) >= MIN_CHANNELS else ())
        return Aperture(channels, left_out, frame.tdm_schedule)

    def _prepare(self, frame: Arrived, aperture: Aperture) -> Projection:
        """Choose the projection. A new one starts with empty windows."""
        method, window, sectors = self._method, self._window, self._on(aperture)
        (*_, ranges, channels), first = frame.snapshots.shape, next(iter(sectors.values()))
        cells = frame.snapshots.size // channels
        joins_bins = method.sizes_its_windows and not frame.tapped
        training = room(window, cells if joins_bins else ranges)
        training = training if frame.secondary is None else window.secondary
        pulses = cells // max(ranges, 1) if frame.tapped else None
        projection = choose(channels, aperture.size, not first.sweep[1].has_area, pulses, training)
        if not method.sizes_its_windows:
            ample = min(_SAMPLES_PER_DIMENSION * projection.dimensions, training)
            window = replace(window, secondary=max(window.secondary, ample, projection.size + 1))
        layout = projection, window, aperture, method.sectors if projection.has_beams else ()
        if layout == self._layout and self._sectors:
            return projection

        settings = method.settings
        require(settings.estimator.adapts, "estimator", None, "must adapt, under a projection")
        has_engine = settings.engine == "direct" or searcher_of(first).has_sdp
        require(has_engine, "detector.engine", settings.engine, NO_SDP)
        if layout != self._layout or method.sectors != self._view_sectors:
            self._views = projection.views(sectors)
        parts = Counter(name for manifolds in self._views for name in manifolds)
        methods = [method.within(each, parts[min(each)]) for each in self._views]
        if layout == self._layout:
            for state, its_method in zip(self._states, methods, strict=True):
                state.use(its_method)
        else:
            self._replace_states([StreamState(each, window, self._budget) for each in methods])
        self._layout, self._projection, self._aperture = layout, projection, aperture
        self._sectors, self._view_sectors = sectors, method.sectors
        return projection

    def _on(self, aperture: Aperture) -> dict[str, Manifold]:
        sectors, spacing = self._method.settings.sectors, self._spacing_wavelengths
        return {name: manifold_of(each, aperture, spacing) for name, each in sectors.items()}

    def _replace_states(self, states: list[StreamState]) -> None:
        self._earlier_resets = self.resets + (self.size_bytes > 0)
        self.close()
        self._states = states
