"""θ-MLE with its shortcut and without, on the same hard frames."""

from collections import Counter

import numpy as np
from scipy.special import logit

from support import scenes
from thetamle.core.messages import Frame
from thetamle.daemon.config.loading import load_config
from thetamle.daemon.monitoring.losses import Ledger
from thetamle.daemon.processing.pipeline import Pipeline

BACKGROUNDS = "correlated", "jammer", "spiky", "heavy tail", "shore", "drifting", "two bins"
WIDE = "sector.centre_deg=0", "sector.half_width_deg=90"
BOARD = "sector.centre_deg=0", "sector.half_width_deg=60", "window.secondary=48"
SPARSE = "array.positions_wavelengths=[[0,0,0],[0.5,0,0],[2,0,0],[3.5,0,0],[4.5,0,0]]"
SETUPS = {  # channels, snapshots in each message, and settings
    "the paper's": (8, 0, []),
    "wide and learned": (8, 0, [*WIDE, "detector.pfa=1e-5", "detector.threshold=learned"]),
    "two channels": (2, 0, [*WIDE, "window.secondary=12", "detector.pfa=1e-2"]),
    "four channels": (4, 0, [*WIDE, "window.secondary=16"]),
    "a small window": (8, 0, [*WIDE, "window.secondary=20", "detector.threshold=fixed"]),
    "twelve channels": (12, 0, [*WIDE, "window.secondary=48", "detector.pfa=1e-4"]),
    "strided": (6, 0, [*WIDE, "window.secondary=24", "window.stride=2", "window.frames=2"]),
    "a planar board": (12, 0, [*BOARD, "array.board=xwr6843-ods", "detector.pfa=1e-4"]),
    "a sparse row": (5, 0, [*WIDE, SPARSE, "window.secondary=20"]),
    "sliding": (8, 1, WIDE),
    "sliding by four": (4, 4, ["window.secondary=20"]),
}


def frames(background, channels, arriving, count, seed, cells):
    rng = np.random.default_rng(seed)

    def drawn(bins, ranges):
        return scenes.with_echoes(scenes.background(background, rng, (bins, ranges, channels)), rng)

    if not arriving:
        yield from (Frame(seq, drawn(cells // 128, 128)) for seq in range(count))
        return
    in_time = drawn(cells, count * (1 + arriving)).reshape(cells, count, -1, channels)
    for seq in range(count):
        yield Frame(seq, in_time[:, seq, 0].copy(), in_time[:, seq, 1:].copy())


def compare(setup, background, count, seed=0, cells=4096, more=()):
    """Counts of the cells in frames that took the shortcut. Marginal is within 3 dB in odds."""
    channels, arriving, settings = SETUPS[setup]
    pipelines = [
        Pipeline(
            load_config(
                None, [*settings, *more, "detector.threads=1", f"detector.shortcut={each}"]
            ),
            Ledger(),
        )
        for each in ("true", "false")
    ]
    counts = Counter()
    for frame in frames(background, channels, arriving, count, seed, cells):
        short, full = (each.process("a", frame).result for each in pipelines)
        counts["differ"] += np.count_nonzero(short.detected != full.detected)
        if given_up := np.count_nonzero(short.statistic == 0):
            margins = logit(full.statistic[full.detected]) - logit(full.threshold[full.detected])
            counts.update(
                cells=np.count_nonzero(full.valid),
                given_up=given_up,
                detections=len(margins),
                marginal=np.count_nonzero(margins < np.log(2)),
                skips_unseen=np.count_nonzero(short.valid != full.valid),
            )
            nearest = logit(full.threshold) - logit(full.statistic)
            counts["near_misses"] += np.count_nonzero((short.statistic == 0) & (nearest < 0.1))
    return counts
