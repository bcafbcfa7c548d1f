"""The SDP engines beside the direct one, and each way of solving a cell beside the others."""

from collections import Counter
from functools import partial

import numpy as np

from common import SECTOR, frame_of, seconds, spread
from thetamle.core import Detector, Window, tyler
from thetamle.core.covariance.tyler import EXACT, estimate
from thetamle.core.engines import sdp
from thetamle.core.reference import Reference
from thetamle.core.windows.secondary import Secondary
from thetamle.sim_source.scene import Interferer

ROUNDS, FRAME_CELLS, SOLVED_CELLS, CHANNELS, SECONDARY = 15, 4096, 200, 8, 32
SCENES = {"the paper's setting": (), "a 60 dB interferer": (Interferer(19, 60),)}


def compare_engines() -> None:
    detectors = [Detector(SECTOR, engine=each) for each in ("direct", "screened-sdp", "sdp")]
    for name, interferers in SCENES.items():
        times_s, solves = [], Counter()
        for seq in range(1 + ROUNDS):
            frame = frame_of(seq, cells=FRAME_CELLS, interferers=interferers).snapshots
            solves += detectors[-1].scan(frame, Window()).solves
            times_s.append([seconds(each.scan, frame, Window()) for each in detectors])
        times_s = np.array(times_s[1:])
        print(f"{name}: {dict(solves)}")
        for detector, column in zip(detectors, times_s.T, strict=True):
            cell_us, ratio = (
                1e6 * np.median(column) / FRAME_CELLS,
                spread([*column / times_s[:, 0]]),
            )
            print(f"  {detector.engine:14}{cell_us:6.1f} µs a cell, {ratio} of direct's time")


def compare_solvers() -> None:
    """Without Tyler's estimate. The solvers are given each cell's whole sector as one arc."""
    frame, program = frame_of(cells=SOLVED_CELLS, secondary=SECONDARY), sdp.program_for(CHANNELS)
    cuts, covariances = frame.snapshots, tyler(frame.secondary)
    whiteners = estimate(Secondary.given(frame.secondary), EXACT).whiteners
    programs = []
    for whitener, cut in zip(whiteners, cuts, strict=True):
        unit = whitener @ cut / np.linalg.norm(whitener @ cut)
        x, y = sdp.Arc(np.vstack([whitener, unit]), SECTOR).polynomials(program.nodes)
        programs.append((x / y.mean(), y / y.mean()))
    reference = Reference(SECTOR, CHANNELS)
    ways = {
        "the kernel": partial(sdp.maximise, whiteners, cuts, SECTOR, Counter()),
        "Clarabel, cold": lambda: [program.solve_by_clarabel(*each) for each in programs],
        "SCS, cold": lambda: [program.solve_by_scs(*each, None) for each in programs],
        "the cvxpy reference": lambda: list(map(reference.statistic, cuts, covariances)),
    }
    for name, solve in ways.items():
        print(f"{name:22}{1e6 * min(seconds(solve), seconds(solve)) / SOLVED_CELLS:9.1f} µs a cell")


if __name__ == "__main__":
    compare_engines()
    compare_solvers()
