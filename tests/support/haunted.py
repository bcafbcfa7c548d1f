"""One walker and the ghost of a double bounce, for the tests of where tracks go."""

from functools import cache

import numpy as np

from support.movers import Scene, path

WALK = path((30, (0.5, 1)), start=(-0.5, 3))
UNSCALED = (
    "detector.method=joint",
    "detector.pfa=1e-6",
    "sector.centre_deg=0",
    "sector.half_width_deg=70",
)
SETTINGS = *UNSCALED, "frontend.range_step_m=0.25", "frontend.velocity_step_mps=0.25"


@cache
def scene():
    made = Scene(len(WALK))
    made.add(WALK, 30)
    made.add(2 * WALK, 14)
    return made


def frames():
    return scene().frames.astype(np.complex64)
