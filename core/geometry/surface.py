"""The steering vectors of a box of directions, for any array: their extent, and the best one."""

import math
from functools import cached_property

import numpy as np

from thetamle.core.arrays import Complexes, Floats, Selection, in_double, read_only
from thetamle.core.geometry.directions import Box, unit_vectors
from thetamle.core.kernels.surface import survey

# The sector is covered with boxes. A steering vector may turn this far within one box.
_SEARCHED_RAD, _MEASURED_RAD = 0.8, 0.9
# The boxes start as tiles with this turn along each axis, so that few need cutting in white noise.
_TILE_RAD = {_SEARCHED_RAD: 0.22, _MEASURED_RAD: 0.5}
_TILES_AT_ONCE = 1024
_QUEUE_BLOCKS = 2**10, 2**16  # a null that is both wide and deep needs the larger queue


class Surface:
    """The steering vectors of a box of directions, whose `hole` need not be searched.

    elements: (N, 4). A direction u gives the channels the phases elements · (u, 1).
    In the methods, whiteners are (cells, N, N), and the cells under test are (cells, N).
    """

    def __init__(self, elements: Floats, box: Box, hole: Box | None = None) -> None:
        self._hole = hole
        self._elements, self._box = read_only(np.array(elements, float, order="C")), box

    def maximise(self, whiteners: Complexes, cuts: Complexes, floors: Floats) -> Floats:
        """Λ and its azimuth and elevation, (3, cells). A Λ under its floor may be too low."""
        best = np.full((3, len(cuts)), -1.0)
        for tiles in self._searched:
            floors = np.fmax(floors, best[0])
            found = self._survey(whiteners, in_double(cuts), floors, tiles, _SEARCHED_RAD)[:3]
            best = np.where((found[0] > best[0]) | np.isnan(found[0]), found, best)
        return best

    def extent(self, whiteners: Complexes) -> Floats:
        """The whitened length, which is half the perimeter, and the whitened area, (2, cells)."""
        no_cells = np.empty((0, len(self._elements)), complex), np.empty(0)
        inside, outline = (
            sum(self._survey(whiteners, *no_cells, tiles, _MEASURED_RAD)[3] for tiles in batches)
            for batches in self._measured
        )
        return np.array([outline / 2, inside] if self._box.has_area else [inside, 0 * inside])

    def _survey(
        self, whiteners: Complexes, cuts: Complexes, floors: Floats, tiles: Floats, turn_rad: float
    ) -> Floats:
        def attempt(queue_blocks: int, cells: Selection) -> Floats:
            some = cells if len(cuts) else slice(None)
            given = whiteners[cells], cuts[some], floors[some]
            w, z, least = (read_only(np.ascontiguousarray(each)) for each in given)
            part = np.full((4, len(w)), np.nan)
            survey(w, z, least, self._elements, tiles, turn_rad, queue_blocks, part)
            return part

        found = attempt(_QUEUE_BLOCKS[0], slice(None))
        failed = np.flatnonzero(np.isnan(found[0 if len(cuts) else 3]))
        failed = failed[np.isfinite(whiteners[failed]).all(axis=(1, 2))]
        if len(failed):
            found[:, failed] = attempt(_QUEUE_BLOCKS[1], failed)
        return found

    @cached_property
    def _searched(self) -> list[Floats]:
        return self._tiles([self._box], _SEARCHED_RAD)

    @cached_property
    def _measured(self) -> tuple[list[Floats], list[Floats]]:
        outline = self._tiles(self._box.sides(), _MEASURED_RAD) if self._box.has_area else []
        return self._tiles([self._box], _MEASURED_RAD), outline

    def _tiles(self, boxes: list[Box], widest_rad: float) -> list[Floats]:
        """The tiles of these boxes, in batches that fit the kernel's queue."""
        counts = (tile_counts(self._elements, box, _TILE_RAD[widest_rad]) for box in boxes)
        tiles = np.vstack([box.parts(*each) for box, each in zip(boxes, counts, strict=True)])
        if self._hole:
            tiles = tiles[~self._hole.surrounds(unit_vectors(*tiles.T[:2]), *tiles[0, 2:])]
        batches = np.split(tiles, range(0, len(tiles), _TILES_AT_ONCE))[1:]
        return [read_only(batch.T.copy()[..., None]) for batch in batches]


def tile_counts(
    elements: Floats, box: Box, tile_rad: float = _TILE_RAD[_SEARCHED_RAD]
) -> list[int]:
    """How many columns and rows of tiles keep a steering vector within `tile_rad` on each axis."""
    places = np.linspace(-1, 1, 9)
    phases = box.at(*np.meshgrid(places, places)) @ elements[:, :3].T
    steps_rad = (np.sqrt((np.diff(phases, axis=axis) ** 2).mean(axis=-1)).max() for axis in (1, 0))
    return [max(math.ceil(each * (len(places) - 1) / (2 * tile_rad)), 1) for each in steps_rad]
