"""Beams for a large array: a sector is cut into parts, and a few beams cover each part."""

import math
from functools import lru_cache

import numpy as np
import scipy.linalg

from thetamle.core.arrays import Complexes
from thetamle.core.checks import require
from thetamle.core.geometry.directions import Box
from thetamle.core.geometry.grid import Grid
from thetamle.core.geometry.manifold import Manifold

_MOST_PARTS = 256
_KEPT_SHARE = 0.98  # of the power of echoes from the part, on average
# Interference from outside a row's beams enters by the row's two ends, and takes a beam for each.
_SPARE_BEAMS = 2
_SMEAR = 0.05  # so that beams which a narrow part does not need lie beside it


@lru_cache(maxsize=64)
def cover(manifold: Manifold, count: int) -> list[tuple[Manifold, Complexes]]:
    """The parts of a sector, each with `count` orthonormal beams, (count, N)."""
    parts: list[tuple[Manifold, Complexes]] = []
    useful, waiting = max(count - _SPARE_BEAMS, 2), [manifold]
    while waiting:
        rule = (
            f"with {count} beams at a time, this array needs over {_MOST_PARTS} parts to cover it: "
            "narrow the sector or its elevations, or send more range cells to train on"
        )
        require(len(parts) + len(waiting) <= _MOST_PARTS, "sector", None, rule)
        part = waiting.pop()
        needed = _beams_needed(part)
        if needed <= useful:
            parts.append((part, _beams_of(part, count)))
        elif part.sweep[1].has_area:
            halves = _divided(part, 2, 1), _divided(part, 1, 2)
            waiting += min(halves, key=lambda pair: sum(map(_beams_needed, pair)))
        else:  # each part of a line needs one beam more than it is wide
            pieces = math.ceil(needed / (useful - 1))
            waiting += _divided(part, *((pieces, 1) if part.sweep[1].half_width else (1, pieces)))
    return parts[::-1]


def _divided(part: Manifold, columns: int, rows: int) -> list[Manifold]:
    return [part.part(*each) for each in Box(0, 0, 1, 1).parts(columns, rows).tolist()]


def _scatter(part: Manifold) -> Complexes:
    """The covariance, on the live channels, of echoes from all over the part."""
    scale, box = part.sweep
    waves = Grid(part.elements_in(0, scale), box).table[:, part.aperture.live]
    return np.asarray(waves.T @ waves.conj() / len(waves), complex)


@lru_cache(maxsize=8)
def _beams_needed(part: Manifold) -> int:
    powers = np.linalg.eigvalsh(_scatter(part))[::-1].cumsum()
    return 1 + int(powers.searchsorted(_KEPT_SHARE * powers[-1]))


def _beams_of(part: Manifold, count: int) -> Complexes:
    """The beams that hold most of the part's echoes, which on a row are Slepian's sequences."""
    live = part.aperture.live
    places = part.elements[live, :3]
    squares = ((places[:, None] - places) ** 2).sum(axis=2)
    smeared = _scatter(part) / (1 + _SMEAR * squares / squares.mean())
    _, vectors = scipy.linalg.eigh(smeared, subset_by_index=(len(live) - count, len(live) - 1))
    beams = np.zeros((count, part.aperture.channels), complex)
    beams[:, live] = vectors.conj().T
    return beams
