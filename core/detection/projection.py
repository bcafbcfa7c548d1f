"""The choice of a projection, which leaves the method at most 32 dimensions to adapt over."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from thetamle.core.arrays import MAX_DIMENSIONS
from thetamle.core.checks import require
from thetamle.core.constants import JOINT
from thetamle.core.geometry.beams import cover
from thetamle.core.geometry.manifold import Manifold
from thetamle.core.geometry.projected import ProjectedManifold
from thetamle.core.geometry.taps import NO_TAPS, Taps

# For 1, 2, 3... channels. More channels need fewer taps, since they null clutter by its angle too.
_TAPS = 8, 6, 5, 5, 4, 4, 3
_BEAMS_OF_A_LINE = 16  # the time for each direction grows with more, and the overlap with fewer
_FEWEST_BEAMS = 5


class Projection(NamedTuple):
    taps: Taps
    size: int  # the beams, or the live channels, of each tap
    has_beams: bool

    @property
    def dimensions(self) -> int:
        return self.taps.count * self.size

    def views(self, sectors: Mapping[str, Manifold]) -> list[dict[str, ProjectedManifold]]:
        """The manifolds of each view, by sector. A view is one set of beams, or all channels."""
        if not self.has_beams:
            return [
                {name: ProjectedManifold.of(sectors[name], None, self.taps) for name in sectors}
            ]
        return [
            {name: ProjectedManifold.of(part, beams, self.taps)}
            for name, sector in sectors.items()
            for part, beams in cover(sector.without_doppler_ambiguities, self.size)
        ]


def choose(
    channels: int, live: int, is_line: bool, pulses: int | None, training: int
) -> Projection:
    """`pulses` is None to adapt over space alone. A cell can train on `training` snapshots."""
    ample = min(int(training / JOINT.window_samples_per_channel), MAX_DIMENSIONS)
    if pulses is None:
        beams = min(ample, _BEAMS_OF_A_LINE if is_line else MAX_DIMENSIONS, live)
        return Projection(NO_TAPS, max(beams, min(_FEWEST_BEAMS, live)), has_beams=True)

    has_beams = 2 * channels > MAX_DIMENSIONS
    wanted = (3 if is_line else 2) if has_beams else _TAPS[min(live, len(_TAPS)) - 1]
    size = min(_FEWEST_BEAMS, live) if has_beams else live
    taps = max(min(wanted, ample // size, 3 * pulses // 4), 2)
    size = min(max(ample // taps, size), live) if has_beams else size
    needed = math.ceil(JOINT.fewest_samples_per_channel * taps * size)
    rule = (
        f"the frame is too short to train on: {taps} Doppler taps of {size} "
        f"{'beams' if has_beams else 'channel(s)'} need {needed} snapshots, and its range cells "
        f"give {training}. Send more range cells, or raise window.frames"
    )
    require(training >= needed, "detector.space_time", None, rule)
    return Projection(Taps(taps, pulses), size, has_beams)
