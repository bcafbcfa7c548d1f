"""The interface of a detection method. To add one, write a module and list it in `METHODS`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Generic, NamedTuple, Protocol, Self, TypeVar

from thetamle.core.arrays import Complexes
from thetamle.core.covariance.tyler import Estimator
from thetamle.core.detection.passes import Passes
from thetamle.core.detection.projection import Projection
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.geometry.construction import Domain, manifold_of
from thetamle.core.geometry.manifold import Extent, Manifold
from thetamle.core.result import Findings
from thetamle.core.thresholds.sensitivity import Sensitivity
from thetamle.core.windows.secondary import Neighbours, Secondary


@dataclass(frozen=True)
class Settings:
    sectors: Mapping[str, Domain]
    named: bool  # whether results have an axis of sectors
    pfa: float
    engine: str
    threshold: str | float
    estimator: Estimator
    every_statistic: bool  # if False, cells that cannot be detections may go without one
    gives_evidence: bool = False  # to a tracker; only the joint method can
    is_projected: bool = False  # whether the snapshots hold beams or taps, in place of channels

    @property
    def solver(self) -> str:
        """The engine that decides a detection."""
        return self.engine.removeprefix("screened-")

    @property
    def solves_every_cell(self) -> bool:
        return self.engine == "sdp"


class Cells(NamedTuple):
    """The cells of one call, and what they may train on."""

    snapshots: Complexes  # (..., N)
    training: Secondary | Neighbours
    aperture: Aperture
    starts: Complexes | None = None  # (cells, N, N): each cell's last whitener, updated in place
    first_cell: int = 0  # tells a stream's blocks of range cells apart
    room_bytes: int = 0  # the memory that the method may use to remember these cells


class Training(NamedTuple):
    """What a stream's estimates are made from."""

    aperture: Aperture
    secondary: int
    effective: int  # the effective sample count of those snapshots
    given: bool = False  # whether each cell brings its own training data
    spikiness: float = 1.0  # the slope of the clutter's tail, if the method has learned it
    projection: Projection | None = None

    @property
    def dimensions(self) -> int:
        """The size of each covariance."""
        return self.projection.dimensions if self.projection else self.aperture.size


class Learned(Protocol):
    """What a stream remembers of its clutter, apart from the windows."""

    @property
    def effective_secondary(self) -> float:
        """The effective number of independent snapshots in a window."""

    @property
    def contradicts_window(self) -> bool:
        """Whether thresholds for the window's own K would clearly give too many alarms."""

    @property
    def gauges(self) -> Mapping[str, float]:
        """Other learned quantities, by the name of their metric."""

    @property
    def history_bytes(self) -> int:
        """The memory that holds earlier frames, in addition to `Method.state_bytes`."""


State = TypeVar("State", bound=Learned)


class Method(ABC, Generic[State]):
    sizes_its_windows: ClassVar[bool] = False
    """Whether the method resizes a sliding window to suit the channel count and the frame."""
    uses_power: ClassVar[bool] = False

    def __init__(self, settings: Settings, passes: Passes) -> None:
        """Raises SettingError for settings that the method cannot serve."""
        self.settings, self.passes = settings, passes
        self.sectors = (*settings.sectors.values(),)

    @property
    def state_bytes(self) -> int:
        """The bytes that a stream's `State` is charged against the memory limit."""
        return 0

    @abstractmethod
    def new_state(self, aperture: Aperture, secondary: int, before: State | None) -> State:
        """Make the state for a new stream, or for one whose channels or sectors have changed."""

    @abstractmethod
    def detect(self, cells: Cells, state: State | None) -> Findings:
        """Test the cells, and update a stream's `state`. Without one, use them alone."""

    @abstractmethod
    def _sensitivity(self, training: Training) -> Sensitivity:
        """As `sensitivity`, but with each dimension taken for one element."""

    def sensitivity(self, training: Training) -> Sensitivity:
        """The sensitivity in the sector that has the most independent beams."""
        if not training.projection:
            return self._sensitivity(training)
        size = training.dimensions
        snr_db, ideal_db, mismatch_rad = self._sensitivity(
            training._replace(aperture=Aperture(size))
        )
        gain_db = 10 * math.log10(training.aperture.size / size)
        return Sensitivity(snr_db - gain_db, ideal_db - gain_db, mismatch_rad)

    def within(self, manifolds: Mapping[str, Manifold], parts: int) -> Self:
        """This method for one view of a projection, where `parts` views share a sector's `pfa`."""
        settings = replace(self.settings, sectors=manifolds, named=True, is_projected=True)
        return type(self)(settings, self.passes).as_one_of(parts)

    def as_one_of(self, tests: int) -> Self:
        """This method, where each cell has this many tests, which share its `pfa`."""
        return type(self)(replace(self.settings, pfa=self.settings.pfa / tests), self.passes)

    def manifolds(self, aperture: Aperture) -> list[Manifold]:
        return [manifold_of(sector, aperture) for sector in self.sectors]

    def widest(self, aperture: Aperture) -> Extent:
        extents = (manifold.white for manifold in self.manifolds(aperture))
        return max(extents, key=lambda extent: extent.beams)

    def shape_of(self, cells: Cells) -> list[int]:
        sector_axis = [len(self.sectors)] if self.settings.named else []
        return [*sector_axis, *cells.snapshots.shape[:-1]]
