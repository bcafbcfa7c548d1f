"""What a detection method is given, and what it must do. A new one is a module and a line in
`detector.METHODS`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple, Protocol, TypeVar

from thetamle.core.arrays import Complexes
from thetamle.core.covariance.tyler import Estimator
from thetamle.core.detection.jobs import Job
from thetamle.core.detection.passes import Passes
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.geometry.construction import AnySector, manifold_of
from thetamle.core.geometry.manifold import Extent, Manifold
from thetamle.core.result import Findings
from thetamle.core.thresholds.sensitivity import Sensitivity
from thetamle.core.windows.secondary import Neighbours, Secondary


@dataclass(frozen=True)
class Settings:
    sectors: dict[str, AnySector]
    named: bool  # whether results have an axis of sectors
    pfa: float
    engine: str
    threshold: str | float
    estimator: Estimator
    every_statistic: bool  # or only those of the cells that could be detections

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
    starts: Complexes | None = None  # each cell's last whitener, which is updated
    first_cell: int = 0  # which tells a stream's blocks of range apart
    room_bytes: int = 0  # for what the method keeps of these cells


class Training(NamedTuple):
    """What a stream's estimates are made from."""

    aperture: Aperture
    secondary: int
    effective: int  # the independent snapshots that those are worth
    given: bool = False  # whether each cell brings its own
    spikiness: float = 1.0  # of the clutter's tail, where the method has learned it


class Learned(Protocol):
    """What a stream remembers of its clutter, apart from the windows."""

    @property
    def effective_secondary(self) -> float:
        """How many independent snapshots a window is worth."""

    @property
    def contradicts_window(self) -> bool:
        """Whether thresholds for the window's own K would clearly give too many alarms."""

    @property
    def gauges(self) -> Mapping[str, float]:
        """More of what it has learned, by the metric's name."""

    @property
    def history_bytes(self) -> int:
        """What it keeps of earlier frames, beyond `Method.state_bytes`."""


State = TypeVar("State", bound=Learned)


class Method(ABC, Generic[State]):
    sizes_its_windows: ClassVar[bool] = False
    """Whether it fits a window that is taken from the frame to the channels and the frame."""
    uses_power: ClassVar[bool] = False

    def __init__(self, settings: Settings, passes: Passes) -> None:
        """Raises SettingError for settings that the method cannot serve."""
        self.settings, self.passes = settings, passes
        self.sectors = (*settings.sectors.values(),)

    @property
    def state_bytes(self) -> int:
        """What a stream's `State` counts for in its memory limit."""
        return 0

    @abstractmethod
    def new_state(self, aperture: Aperture, secondary: int, before: State | None) -> State:
        """For a new stream, or for one whose channels or sectors have changed."""

    @abstractmethod
    def detect(self, cells: Cells, state: State | None = None) -> Findings:
        """A stream brings its state, which is updated. Without one, the cells are all there is."""

    def begin(self, cells: Cells, state: State | None) -> Callable[[], Findings]:
        """`detect` in two steps. The second does not use `state`, so a next frame may begin."""
        found = self.detect(cells, state)
        return lambda: found

    @abstractmethod
    def sensitivity(self, training: Training) -> Sensitivity:
        """In the sector that is the hardest to search."""

    def manifolds(self, aperture: Aperture) -> list[Manifold]:
        return [manifold_of(sector, aperture) for sector in self.sectors]

    def widest(self, aperture: Aperture) -> Extent:
        return max(
            (manifold.white for manifold in self.manifolds(aperture)), key=lambda each: each.beams
        )

    def job(self, cells: Cells, secondary: Secondary) -> Job:
        """`secondary` has the live channels alone."""
        cuts = cells.aperture.silenced(cells.snapshots).reshape(-1, cells.aperture.channels)
        estimator = self.settings.estimator
        return Job(cuts, secondary, cells.starts, cells.aperture, estimator, self.sectors)

    def shape_of(self, cells: Cells) -> list[int]:
        return [*([len(self.sectors)] if self.settings.named else []), *cells.snapshots.shape[:-1]]
