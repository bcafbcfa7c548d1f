"""Checks the configured array against the data, in which a strong echo should be a plane wave."""

from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from thetamle.core import Geometry
from thetamle.core.arrays import Booleans, Complexes, Indices, as_cube, unit_scaled
from thetamle.core.engines.search import searcher_of
from thetamle.core.frontend import FrontEnd
from thetamle.core.geometry.aperture import Aperture, TdmSchedule
from thetamle.core.geometry.construction import manifold_of
from thetamle.core.processor import Processed, Transformed
from thetamle.daemon.config.schema import Config
from thetamle.daemon.diagnostics.plain_echoes import local_maxima
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.ti.boards import BOARDS, CASCADE

_END_CELLS = 4  # the cells at each end of the range hold the transmitter's leakage or its image
_SAMPLED_CELLS, _BACKGROUND_QUANTILE = 1021, 0.9
_OVER_BACKGROUND, _OF_THE_STRONGEST = 30.0, 1e-3
_MOST_ECHOES = 8
_SAME_PATTERN_COHERENCE = 0.9

_FEWEST_CHANNELS, _FEWEST_CELLS = 3, 32
_FIRST_FRAMES, _THEN_EVERY = 16, 31
_FEWEST_ECHOES, _AMPLE_ECHOES, _REMEMBERED_FITS = 4, 16, 64
_FIT_QUANTILE = 0.75  # many cells hold several echoes, so only the best quarter must fit
_POOR_FIT, _GOOD_FIT, _FIT_TOLERANCE = 0.8, 0.9, 0.02
_CLEARLY_BETTER = 4.0  # another board must leave this many times less of the power unexplained
_MOST_TRIALS = 3  # frames on which other boards are tried, unless the fit is poor

_CAUSES = (
    "the likely causes are the geometry in [array], the channels' order, and a missing or wrong "
    "calibration"
)
_OR_THE_CODE = ". The transmitters send together, so also check the profile's phase code"
_OFFER = (
    "`thetamle calibrate FILE --from-scene` finds the channels' gains from a recording, with no "
    "reflector"
)
_FOR_A_CASCADE = "A cascade needs the MAT file of TI's calibration script in frontend.calibration"
_RIGHT_BOARD = (
    "they do fit this board with no calibration and no sector, so check the calibration, and that "
    "[sector] faces the way that the array is mounted"
)


class StrongEchoes(NamedTuple):
    bins: Indices
    cells: Indices
    patterns: Complexes  # (echoes, N): the snapshots, scaled to unit length

    def take(self, some: Booleans) -> "StrongEchoes":
        return StrongEchoes._make(each[some] for each in self)


class FitWatch:
    """Fits a plane wave to the strong echoes of a few frames, and warns once if they do not fit."""

    def __init__(self, config: Config, ledger: Ledger) -> None:
        self._config, self._ledger, self._sector = config, ledger, config.build_sector()
        self._fits: deque[float] = deque(maxlen=_REMEMBERED_FITS)
        self._earlier: Complexes = np.empty((0, 0), complex)
        self._frames, self._trials_of_boards, self._warning = 0, 0, ""

    def observe(self, topic: str, processed: Processed) -> None:
        self._frames += 1
        is_starting = self._frames <= _FIRST_FRAMES and len(self._fits) < _AMPLE_ECHOES
        if self._warning or not (is_starting or self._frames % _THEN_EVERY == 0):
            return
        frame, aperture = processed.transformed, processed.training.aperture
        cube = as_cube(processed.snapshots)
        if aperture.size < _FEWEST_CHANNELS or cube[..., 0].size < _FEWEST_CELLS:
            return
        found = _strong_echoes(cube)
        if not len(found.bins):
            return
        earlier = self._earlier if self._earlier.shape[1] == cube.shape[-1] else found.patterns[:0]
        echoes, self._earlier = found.take(_are_steady(found, cube, earlier)), found.patterns
        # Allow for Doppler ambiguities even if the detector does not, or fast targets fit badly.
        schedule = _schedule_of(self._config.front_end, frame)
        manifold = manifold_of(self._sector, replace(aperture, tdm_schedule=schedule))
        fits, _ = searcher_of(manifold.whole).in_white_noise(echoes.patterns)
        self._fits += fits.tolist()
        if len(echoes.bins) and len(self._fits) >= _FEWEST_ECHOES:
            self._judge(topic, frame, echoes, median_fit=float(np.median(fits)))

    def _judge(
        self, topic: str, frame: Transformed, echoes: StrongEchoes, median_fit: float
    ) -> None:
        """Warn if the fit is poor or another board's is better: a wrong array fits some angles."""
        poor, boards = self._fit < _POOR_FIT, []
        if poor or (median_fit < _GOOD_FIT and self._trials_of_boards < _MOST_TRIALS):
            self._trials_of_boards += 1
            boards = self._boards_that_fit(frame, echoes, 1 - (1 - median_fit) / _CLEARLY_BETTER)
        if poor or boards:
            profile = self._config.frontend.profile
            is_coded = profile and (profile.sends_alike or not profile.code.takes_turns)
            self._warning = f"{self._summary}; {_CAUSES}{_OR_THE_CODE if is_coded else ''}"
            if self._config.installation.board in boards:
                self._warning = f"{self._summary}; {_RIGHT_BOARD}"
            elif boards:
                names = " or ".join(f'"{name}"' for name in boards)
                self._warning += f". They do fit array.board = {names}"
            else:
                self._warning += f". {_FOR_A_CASCADE if profile and profile.is_cascade else _OFFER}"
            event = "strong echoes do not fit the array"
            self._ledger.incident("array_misfit", event, self._warning, topic)

    def verdict(self) -> tuple[str, bool] | None:
        """The fit in words, and whether it is a problem. None if there were too few echoes."""
        if self._warning:
            return self._warning, True
        return (self._summary, False) if len(self._fits) >= _FEWEST_ECHOES else None

    @property
    def _fit(self) -> float:
        return float(np.nanquantile(self._fits, _FIT_QUANTILE))

    @property
    def _summary(self) -> str:
        return f"one plane wave explains {self._fit:.0%} of the cleaner strong echoes"

    def _boards_that_fit(
        self, frame: Transformed, echoes: StrongEchoes, least_fit: float
    ) -> list[str]:
        """The boards that fit, best first, judged on all input channels and without calibration."""
        front_end = replace(self._config.front_end, channels=None, gains=None)
        profile, raw, fits = self._config.frontend.profile, frame.repaired, {}
        cells = front_end.process(raw, frame.doppler_axis.folds).snapshots
        patterns, count = as_cube(cells)[echoes.bins, echoes.cells], cells.shape[-1]
        aperture = Aperture(count, tdm_schedule=_schedule_of(front_end, frame))
        carrier_hz = profile.carrier_hz if profile else self._config.frontend.carrier_hz
        for name, board in BOARDS.items():
            channels = profile.channels if profile else board.channels
            possible = len(channels) == count and set(channels) <= set(board.channels)
            possible &= not profile or profile.is_cascade == (name == CASCADE)
            possible &= len(set(channels)) >= _FEWEST_CHANNELS
            if possible and (carrier_hz is None or board.serves(carrier_hz)):
                positions = board.positions_wavelengths(channels, carrier_hz)
                manifold = manifold_of(Geometry(-positions).sector(0, 90), aperture).whole
                each = searcher_of(manifold).in_white_noise(patterns * board.flips(channels))[0]
                fits[name] = float(np.median(each))
        least_fit = max(least_fit, _GOOD_FIT, max(fits.values(), default=0) - _FIT_TOLERANCE)
        best_first = sorted(fits, key=fits.__getitem__)[::-1]
        return [name for name in best_first if fits[name] > least_fit]


def _schedule_of(front_end: FrontEnd, frame: Transformed) -> TdmSchedule | None:
    """The ambiguities that are left to search, of which an unfolded frame has none."""
    is_unfolded = frame.doppler_axis.folds is not None
    return None if is_unfolded else front_end.tdm_schedule(frame.samples.shape)


def _strong_echoes(cube: Complexes) -> StrongEchoes:
    """The highest peaks of the power summed over the channels, strongest first."""
    with np.errstate(all="ignore"):
        power = np.nan_to_num(np.vecdot(cube, cube).real, posinf=0)
        sample = np.sort(power.flat[:: 1 + power.size // _SAMPLED_CELLS | 1])
        strongest = power[:, _END_CELLS:-_END_CELLS].max(initial=0)
        floor = _OVER_BACKGROUND * sample[int(_BACKGROUND_QUANTILE * len(sample))]
        is_strong = power > max(floor, _OF_THE_STRONGEST * strongest)
    is_strong[:, :_END_CELLS] = is_strong[:, -_END_CELLS:] = False
    bins, cells = local_maxima(power, is_strong)
    peaks = np.argsort(-power[bins, cells])[:_MOST_ECHOES]
    return StrongEchoes(bins[peaks], cells[peaks], _unit_patterns(cube[bins[peaks], cells[peaks]]))


def _are_steady(echoes: StrongEchoes, cube: Complexes, earlier: Complexes) -> Booleans:
    """Whether each pattern recurs in an adjacent range cell or in `earlier`. A spike's does not."""
    beside = _unit_patterns(cube[echoes.bins[:, None], echoes.cells[:, None] + np.array([-1, 1])])
    products = np.vecdot(beside, echoes.patterns[:, None]), echoes.patterns @ earlier.conj().T
    return np.asarray((np.abs(np.hstack(products)) ** 2 > _SAME_PATTERN_COHERENCE).any(axis=1))


def _unit_patterns(snapshots: Complexes) -> Complexes:
    with np.errstate(all="ignore"):
        scaled = unit_scaled(snapshots)
        patterns: Complexes = scaled / np.linalg.norm(scaled, axis=-1, keepdims=True)
    return patterns
