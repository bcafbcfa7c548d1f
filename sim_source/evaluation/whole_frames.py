"""Measurements on whole frames, for a detector that learns from the frame around each cell.

Importance sampling would bias what it learns, so its false alarms are simply counted.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from thetamle.core import Detector, Stream, Window
from thetamle.core.arrays import Booleans, Complexes, Floats, Indices
from thetamle.sim_source.evaluation.intervals import Estimate, proportion
from thetamle.sim_source.evaluation.runner import Runner
from thetamle.sim_source.scene import Scene
from thetamle.sim_source.simulator import simulate

BINS, RANGES = 32, 256
CELLS = BINS * RANGES
TARGETS = 2 * BINS  # per frame, which is under 1% of its cells

_ALARMS_WANTED, _MOST_CELLS = 100, 2**22
_FROM_THE_ENDS = 24

Places = tuple[Indices, Indices]
DrawFrame = Callable[[np.random.Generator], Complexes]
DrawEchoes = Callable[[np.random.Generator, Places], Complexes]
Decide = Callable[[Complexes, Places], Booleans]
"""Given a frame (BINS, RANGES, N), says whether each of these cells is a detection."""


def cells_to_count(pfa: float) -> int:
    """Enough cells for an interval of ±20%, where that takes under a minute."""
    return min(round(_ALARMS_WANTED / pfa), _MOST_CELLS)


def frame_of(scene: Scene, rng: np.random.Generator) -> Complexes:
    sized = replace(scene, doppler_bins=BINS, cells=RANGES)
    return simulate(sized, int(rng.integers(2**63)), 0)[0].snapshots


def point_echoes(vectors: Complexes, places: Places) -> Complexes:
    echoes = np.zeros((BINS, RANGES, vectors.shape[-1]), np.complex64)
    echoes[places] = vectors
    return echoes


def scanning(detector: Detector, window: Window) -> Decide:
    window = replace(window, frames=1)
    return lambda frame, places: Stream(detector, window).feed(frame).detected[places]


def every_cell() -> Places:
    bins, ranges = np.indices((BINS, RANGES)).reshape(2, -1)
    return bins, ranges


def alarm_rate(runner: Runner, label: str, draw: DrawFrame, decide: Decide, cells: int) -> Estimate:
    def one_frame(rng: np.random.Generator, _: int) -> int:
        return int(decide(draw(rng), every_cell()).sum())

    alarms = runner.run(label, -(-cells // CELLS), 1, one_frame)
    return proportion(sum(alarms), CELLS * len(alarms))


def detection(
    runner: Runner,
    label: str,
    draws: tuple[DrawFrame, DrawEchoes],
    detectors: Mapping[str, Decide],
    snrs_db: Floats,
    trials: int,
) -> dict[str, list[Estimate]]:
    """Each detector's Pd by SNR. All have the same frames, and every SNR has the same clutter."""

    def one_frame(rng: np.random.Generator, _: int) -> Indices:
        halves = rng.integers(_FROM_THE_ENDS, RANGES // 2 - _FROM_THE_ENDS, (2, BINS))
        places = np.tile(np.arange(BINS), 2), (halves + np.array([[0], [RANGES // 2]])).ravel()
        background, echoes = draws[0](rng), draws[1](rng, places)
        frames = (background + 10 ** (snr_db / 20) * echoes for snr_db in snrs_db.tolist())
        return np.array(
            [[each(frame, places).sum() for each in detectors.values()] for frame in frames]
        )

    hits = runner.run(label, -(-trials // TARGETS), 1, one_frame)
    return {
        name: [proportion(int(count), TARGETS * len(hits)) for count in counts]
        for name, counts in zip(detectors, np.sum(hits, axis=0).T, strict=True)
    }
