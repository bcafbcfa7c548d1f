"""What the benchmarks share."""

import math
import time
from collections.abc import Callable
from typing import Any

from thetamle.core import Sector
from thetamle.core.messages import Frame
from thetamle.sim_source.scene import Scene
from thetamle.sim_source.simulator import simulate

SECTOR = Sector(math.pi / 3, math.pi / 6)


def frame_of(seq: int = 0, **scene: Any) -> Frame:
    """The paper's clutter, without noise, and whatever `scene` changes."""
    return simulate(Scene(SECTOR, noise_db=-math.inf, **scene), seed=0, seq=seq)[0]


def seconds(work: Callable[..., object], *arguments: object) -> float:
    started = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - started
