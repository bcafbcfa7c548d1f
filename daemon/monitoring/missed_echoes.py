"""Two watches that compare a method's results with plain CFAR, and count what it misses."""

import logging
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from thetamle.core.arrays import Booleans, Complexes
from thetamle.core.geometry.manifold import Manifold
from thetamle.core.messages import Target
from thetamle.core.reports.plain_echoes import (
    LASTING_FRAMES,
    OVER_NEIGHBOURS_DB,
    PlainEchoes,
    are_in_sectors,
    are_near,
    followed,
    plain_echoes,
)
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.monitoring.metrics import Metrics

_log = logging.getLogger(__name__)

CURE = 'detector.method = "joint" heeds power too, and finds such echoes'

_FIRST_FRAMES, _THEN_EVERY = 12, 64
_JUDGED_FRAMES, _FEWEST_MISSED, _MOST_MISSED_SHARE = 12, 3, 0.1
_TARGET_REACH_CELLS = 2.0  # a main lobe: two echoes that are closer may be one target


class Searched(NamedTuple):
    """A frame's cells, and where the method looked in them."""

    cube: Complexes  # (Doppler bins, range cells, N)
    first_cell: int
    valid: Booleans  # (Doppler bins, range cells)
    manifolds: Sequence[Manifold]
    in_range: Booleans  # (sectors, range cells)


class MissedEchoes:
    """θ-MLE ignores power, so it can miss an echo of any strength. This warns of that once."""

    def __init__(self, metrics: Metrics) -> None:
        self._metrics, self.count = metrics, 0

    def observe(self, topic: str, frame: Searched, detected: Booleans) -> None:
        """detected: (Doppler bins, range cells)."""
        echoes = plain_echoes(frame.cube, frame.valid & ~detected)
        if not len(echoes.cells):
            return
        echoes = echoes.take(~are_near(echoes, np.argwhere(detected), len(detected), 1))
        missed = int(np.count_nonzero(are_in_sectors(echoes, frame.manifolds, frame.in_range)))
        self._metrics.echoes_missed.inc(missed)
        if missed and not self.count:
            text = "%r: θ-MLE missed %d echo(es) that stand %d dB over their neighbours; %s"
            _log.warning(text, topic[:80], missed, OVER_NEIGHBOURS_DB, CURE)
        self.count += missed


class LastingEchoWatch:
    """Whether one stream's targets hold the plain echoes that last, as the joint method promises.

    It looks at the first frames, and then at a few in a row now and then.
    """

    def __init__(self, ledger: Ledger, topic: str) -> None:
        self._ledger, self._topic = ledger, topic
        self._judged: deque[tuple[int, int]] = deque(maxlen=_JUDGED_FRAMES)  # seen, and missed
        self._block: tuple[int, ...] = ()  # the first cell and the shape of those being followed
        self._before: PlainEchoes | None = None
        self._frames, self._left_to_follow, self._is_warning = 0, 0, False

    def observe(self, frame: Searched, targets: Sequence[Target]) -> None:
        block = frame.first_cell, *frame.cube.shape
        is_due = self._frames % _THEN_EVERY == 0
        # A run that is not done waits for its own block of range, but not for ever.
        if is_due and (not self._left_to_follow or self._frames % _THEN_EVERY**2 == 0):
            self._block, self._before = block, None
            self._left_to_follow = LASTING_FRAMES if self._frames else _FIRST_FRAMES
        self._frames += 1
        if not self._left_to_follow or block != self._block:
            return
        self._left_to_follow -= 1
        self._before = echoes = followed(frame.cube, frame.valid, self._before)
        lasting = echoes.take(echoes.runs >= LASTING_FRAMES)
        lasting = lasting.take(are_in_sectors(lasting, frame.manifolds, frame.in_range))
        if len(lasting.cells) or not self._left_to_follow:
            places = np.array([(each.fine_doppler, each.fine_cell) for each in targets], float)
            places = places.reshape(-1, 2) - [0, frame.first_cell]
            found = are_near(lasting, places, len(frame.cube), _TARGET_REACH_CELLS)
            self._judge(len(found), int(np.count_nonzero(~found)))

    def _judge(self, newly_seen: int, newly_missed: int) -> None:
        self._ledger.metrics.lasting_echoes.inc(newly_seen)
        self._ledger.metrics.lasting_echoes_missed.inc(newly_missed)
        self._judged.append((newly_seen, newly_missed))
        seen, missed = map(sum, zip(*self._judged, strict=True))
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
            self._ledger.relief(
                "echoes_missed", "plain echoes are no longer missed", tally, self._topic
            )
        self._is_warning = is_blind
