"""Checks the configured array against the data, in which a strong echo should be a plane wave."""

from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from thetamle.core import Geometry
from thetamle.core.arrays import Booleans, Complexes, Indices, as_cube, unit_scaled
from thetamle.core.engines.search import searcher_of
from thetamle.core.geometry.aperture import Aperture
from thetamle.core.geometry.construction import manifold_of
from thetamle.core.messages import Frame
from thetamle.core.processor import Processed
from thetamle.core.reports.targets import AROUND
from thetamle.daemon.config.schema import Config
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.ti.boards import BOARDS

_END_CELLS = 4  # they hold the transmitter's leakage, and its image
_SAMPLED_CELLS, _BACKGROUND_SHARE = 1021, 0.9
_OVER_BACKGROUND, _OF_THE_STRONGEST = 30.0, 1e-3
_MOST = 8
_ALIKE = 0.9

_FEWEST_CHANNELS, _FEWEST_CELLS = 3, 32
_FIRST_FRAMES, _THEN_EVERY = 16, 31
_FEWEST_ECHOES, _AMPLE_ECHOES, _REMEMBERED = 4, 16, 64
_BEST_SHARE = 0.75  # many cells hold several echoes, so it is the best quarter that must fit
_POOR_FIT, _GOOD_FIT, _AS_GOOD = 0.8, 0.9, 0.02
_CLEARLY_BETTER, _MOST_TRIALS = 4.0, 3  # of another board: in what it leaves, and on so many frames

_CAUSES = (
    "the likely causes are the geometry in [array], the channels' order, and a missing or wrong "
    "calibration"
)


class StrongEchoes(NamedTuple):
    bins: Indices
    cells: Indices
    patterns: Complexes  # of unit length

    def take(self, some: Booleans) -> "StrongEchoes":
        return StrongEchoes._make(each[some] for each in self)


def strong_echoes(cube: Complexes) -> StrongEchoes:
    """The highest peaks of the summed power, the strongest first."""
    with np.errstate(all="ignore"):
        power = np.nan_to_num(np.vecdot(cube, cube).real, posinf=0)
        sample = np.sort(power.flat[:: 1 + power.size // _SAMPLED_CELLS | 1])
        inner = power[:, _END_CELLS:-_END_CELLS]
        floor = _OVER_BACKGROUND * sample[int(_BACKGROUND_SHARE * len(sample))]
        bins, cells = np.nonzero(inner > max(floor, _OF_THE_STRONGEST * inner.max(initial=0)))
    cells += _END_CELLS
    around = power[(bins[:, None] + AROUND[0]) % len(cube), cells[:, None] + AROUND[1]]
    peaks = np.flatnonzero(around.max(axis=1, initial=0) == power[bins, cells])
    peaks = peaks[np.argsort(-power[bins, cells][peaks])[:_MOST]]
    return StrongEchoes(bins[peaks], cells[peaks], _patterns(cube[bins[peaks], cells[peaks]]))


def are_steady(echoes: StrongEchoes, cube: Complexes, earlier: Complexes) -> Booleans:
    """Whether each shows again beside itself, or among `earlier` patterns, as no spike does."""
    beside = _patterns(cube[echoes.bins[:, None], echoes.cells[:, None] + np.array([-1, 1])])
    likeness = np.vecdot(beside, echoes.patterns[:, None]), echoes.patterns @ earlier.conj().T
    return np.asarray((np.abs(np.hstack(likeness)) ** 2 > _ALIKE).any(axis=1))


def _patterns(snapshots: Complexes) -> Complexes:
    with np.errstate(all="ignore"):
        scaled = unit_scaled(snapshots)
        patterns: Complexes = scaled / np.linalg.norm(scaled, axis=-1, keepdims=True)
    return patterns


class FitWatch:
    """It looks at a few frames, and warns once."""

    def __init__(self, config: Config, ledger: Ledger) -> None:
        self._config, self._ledger, self._sector = config, ledger, config.build_sector()
        self._fits: deque[float] = deque(maxlen=_REMEMBERED)
        self._earlier: Complexes = np.empty((0, 0), complex)
        self._frames, self._trials_of_boards, self._complaint = 0, 0, ""

    def observe(self, topic: str, processed: Processed) -> None:
        self._frames += 1
        eager = self._frames <= _FIRST_FRAMES and len(self._fits) < _AMPLE_ECHOES
        if self._complaint or not (eager or self._frames % _THEN_EVERY == 0):
            return
        raw, aperture = processed.transformed.repaired, processed.training.aperture
        cube = as_cube(processed.snapshots)
        if aperture.size < _FEWEST_CHANNELS or cube[..., 0].size < _FEWEST_CELLS:
            return
        if not len((found := strong_echoes(cube)).bins):
            return
        earlier = self._earlier if self._earlier.shape[1] == cube.shape[-1] else found.patterns[:0]
        echoes, self._earlier = found.take(are_steady(found, cube, earlier)), found.patterns
        # A fast mover is no misfit, even where the detector does not look for it.
        aperture = replace(
            aperture, tdm_schedule=self._config.front_end.tdm_schedule(raw.snapshots.shape)
        )
        fits, _ = searcher_of(manifold_of(self._sector, aperture).whole).in_white_noise(
            echoes.patterns
        )
        self._fits += fits.tolist()
        if len(echoes.bins) and len(self._fits) >= _FEWEST_ECHOES:
            self._judge(topic, raw, echoes, usual_fit=float(np.median(fits)))

    def _judge(self, topic: str, raw: Frame, echoes: StrongEchoes, usual_fit: float) -> None:
        """A wrong array can fit some directions well, so another board's better fit counts too."""
        poor, boards = self._fit < _POOR_FIT, []
        if poor or (usual_fit < _GOOD_FIT and self._trials_of_boards < _MOST_TRIALS):
            self._trials_of_boards += 1
            boards = self._boards_that_fit(raw, echoes, 1 - (1 - usual_fit) / _CLEARLY_BETTER)
        if poor or boards:
            self._complaint = f"{self._summary}; {_CAUSES}"
            if boards:
                self._complaint += f". They do fit array.board = {' or '.join(boards)}"
            event = "strong echoes do not fit the array"
            self._ledger.incident("array_misfit", event, self._complaint, topic)

    def verdict(self) -> tuple[str, bool] | None:
        """What it has seen, and whether that is a problem."""
        if self._complaint:
            return self._complaint, True
        return (self._summary, False) if len(self._fits) >= _FEWEST_ECHOES else None

    @property
    def _fit(self) -> float:
        return float(np.nanquantile(self._fits, _BEST_SHARE))

    @property
    def _summary(self) -> str:
        return f"one plane wave explains {self._fit:.0%} of the cleaner strong echoes"

    def _boards_that_fit(self, raw: Frame, echoes: StrongEchoes, least: float) -> list[str]:
        """Judged on all of the input's channels, without their gains."""
        front_end = replace(self._config.front_end, channels=None, gains=None)
        profile, shape, fits = self._config.frontend.profile, raw.snapshots.shape, {}
        patterns = as_cube(front_end.process(raw).snapshots)[echoes.bins, echoes.cells]
        aperture = Aperture(shape[-1], tdm_schedule=front_end.tdm_schedule(shape))
        carrier_hz = profile.carrier_hz if profile else self._config.frontend.carrier_hz
        for name, board in BOARDS.items():
            channels = profile.channels if profile else board.channels
            possible = len(channels) == shape[-1] and set(channels) <= set(board.channels)
            possible &= len(set(channels)) >= _FEWEST_CHANNELS
            if possible and (carrier_hz is None or board.serves(carrier_hz)):
                positions = board.positions_wavelengths(channels, carrier_hz)
                manifold = manifold_of(Geometry(-positions).sector(0, 90), aperture).whole
                each = searcher_of(manifold).in_white_noise(patterns * board.flips(channels))[0]
                fits[name] = float(np.median(each))
        least = max(least, _GOOD_FIT, max(fits.values(), default=0) - _AS_GOOD)
        return [
            f'"{name}"' for name in sorted(fits, key=fits.__getitem__)[::-1] if fits[name] > least
        ]
