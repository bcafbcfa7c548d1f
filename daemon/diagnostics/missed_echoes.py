"""Two watchers that compare a method's results with plain CFAR, and count the echoes it misses."""

from collections import deque

import numpy as np

from thetamle.core.arrays import Booleans, Complexes, as_cube
from thetamle.core.engines.search import searcher_of
from thetamle.core.processor import Processed
from thetamle.daemon.diagnostics.plain_echoes import (
    LASTING_FRAMES,
    OVER_NEIGHBOURS_DB,
    PlainEchoes,
    are_near,
    plain_echoes,
    track_plain_echoes,
)
from thetamle.daemon.monitoring.losses import Ledger

CURE = 'detector.method = "joint" also uses power, and finds such echoes'

_FIRST_FRAMES, _THEN_EVERY = 12, 64
_JUDGED_FRAMES, _FEWEST_MISSED, _MOST_MISSED_SHARE = 12, 3, 0.1
_TARGET_REACH = 2.0, 2.0  # a main lobe in bins and cells: closer echoes may be one target


class MissedEchoes:
    """θ-MLE ignores power, so it can miss an echo of any strength. This warns of that once."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self.count = ledger, 0

    def observe(self, topic: str, processed: Processed) -> None:
        cube, valid = _cells_and_valid(processed)
        detected = processed.result.detected.any(axis=0).reshape(valid.shape)
        echoes = plain_echoes(cube, valid & ~detected)
        if not len(echoes.cells):
            return
        bins, cells = np.nonzero(detected)
        is_found = are_near(echoes, bins, cells, len(cube), (1, 1)).any(axis=1)
        echoes = echoes.take(np.flatnonzero(~is_found))
        missed = int(np.count_nonzero(_are_searched(echoes, processed)))
        self._ledger.metrics.echoes_missed.inc(missed)
        if missed and not self.count:
            event = (
                f"θ-MLE missed {missed} echo(es) that stand {OVER_NEIGHBOURS_DB} dB over their "
                "neighbours"
            )
            self._ledger.advise("theta_mle_missed", event, CURE, topic)
        self.count += missed


class LastingEchoWatch:
    """Checks the joint method's promise that a plain echo that lasts is reported as a target.

    It examines one stream's first frames, and after that a short run of frames at intervals.
    """

    def __init__(self, ledger: Ledger, topic: str) -> None:
        self._ledger, self._topic = ledger, topic
        self._recent_counts: deque[tuple[int, int]] = deque(maxlen=_JUDGED_FRAMES)  # (seen, missed)
        self._block: tuple[int, ...] = ()  # the first cell and the shape of the frames in this run
        self._previous_echoes: PlainEchoes | None = None
        self._frames, self._frames_left, self._is_warning = 0, 0, False

    def observe(self, processed: Processed) -> None:
        (cube, valid), first_cell = _cells_and_valid(processed), int(processed.ranges[0])
        block = first_cell, *cube.shape
        is_due = self._frames % _THEN_EVERY == 0
        # An unfinished run waits for more frames of the same range cells, but not for ever.
        if is_due and (not self._frames_left or self._frames % _THEN_EVERY**2 == 0):
            self._block, self._previous_echoes = block, None
            self._frames_left = LASTING_FRAMES if self._frames else _FIRST_FRAMES
        self._frames += 1
        if not self._frames_left or block != self._block:
            return
        self._frames_left -= 1
        self._previous_echoes = echoes = track_plain_echoes(cube, valid, self._previous_echoes)
        lasting = echoes.take(echoes.run_lengths >= LASTING_FRAMES)
        lasting = lasting.take(_are_searched(lasting, processed) & _stand_out(lasting, cube))
        if len(lasting.cells) or not self._frames_left:
            targets = processed.tables[0].targets
            places = targets["fine_doppler"], targets["fine_cell"] - first_cell
            found = are_near(lasting, *places, len(cube), _TARGET_REACH).any(axis=1)
            self._judge(len(lasting.cells), int(np.count_nonzero(~found)))

    def _judge(self, newly_seen: int, newly_missed: int) -> None:
        self._ledger.metrics.lasting_echoes.inc(newly_seen)
        self._ledger.metrics.lasting_echoes_missed.inc(newly_missed)
        self._recent_counts.append((newly_seen, newly_missed))
        seen, missed = map(sum, zip(*self._recent_counts, strict=True))
        is_blind = missed >= _FEWEST_MISSED and missed >= _MOST_MISSED_SHARE * seen
        tally = (
            f"of {seen} that stood {OVER_NEIGHBOURS_DB} dB over their neighbours for "
            f"{LASTING_FRAMES} frames in a row, {missed} had no target"
        )
        if is_blind and not self._is_warning:
            cure = "check the calibration and the sector, or raise detector.pfa"
            event = "plain echoes are being missed"
            self._ledger.incident("echoes_missed", event, f"{tally}; {cure}", self._topic)
        elif self._is_warning and not is_blind:
            event = "plain echoes are no longer missed"
            self._ledger.relief("echoes_missed", event, tally, self._topic)
        self._is_warning = is_blind


def _cells_and_valid(processed: Processed) -> tuple[Complexes, Booleans]:
    """The cells, (Doppler bins, range cells, N), and which of them were tested."""
    cube = as_cube(processed.snapshots)
    return cube, processed.result.valid[0].reshape(cube.shape[:2])


def _stand_out(echoes: PlainEchoes, cube: Complexes) -> Booleans:
    """A strong mover lifts all the Doppler bins of its cell, and that pedestal holds no echoes."""
    levels = np.linalg.norm(cube[:, echoes.cells], axis=-1)
    upper_quartiles = np.sort(levels, axis=0)[3 * (len(cube) - 1) // 4]
    return np.asarray(levels[echoes.bins, np.arange(len(echoes.bins))] >= upper_quartiles)


def _are_searched(echoes: PlainEchoes, processed: Processed) -> Booleans:
    """Whether each echo lies in a sector, and within that sector's limits in range."""
    if not len(echoes.cells):
        return np.zeros(0, bool)
    manifolds = list(processed.manifolds.values())
    _, steering = searcher_of(manifolds[0].whole).in_white_noise(echoes.snapshots)
    inside = np.array([~manifold.outside(steering) for manifold in manifolds])
    if processed.in_range is not None:
        inside &= processed.in_range[:, echoes.cells]
    return np.asarray(inside.any(axis=0))
