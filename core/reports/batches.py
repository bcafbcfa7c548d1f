"""Small messages that bring their own training data are tested together, as one frame."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from thetamle.core.arrays import Indices
from thetamle.core.engines.many_waves import Waves
from thetamle.core.messages import Frame
from thetamle.core.result import PER_CELL, Findings


def join(frames: Sequence[Frame]) -> Frame:
    """Join the frames along the range axis. They must have one shape, and no cell in common."""
    if len(frames) == 1:
        return frames[0]
    secondary = [each.secondary for each in frames if each.secondary is not None]
    snapshots = np.concatenate([each.snapshots for each in frames], axis=-2)
    return replace(frames[0], snapshots=snapshots, secondary=np.concatenate(secondary, axis=-3))


def ranges_of(frames: Sequence[Frame], joined: Frame) -> Indices:
    """The range index of each of the joined cells."""
    firsts = np.array([each.first_cell for each in frames], np.int64)
    return (firsts[:, None] + np.arange(joined.snapshots.shape[-2] // len(frames))).ravel()


def count_tested(result: Findings, frame_count: int) -> list[int]:
    """How many cells of each of the joined frames were tested."""
    if frame_count == 1:
        return [int(np.count_nonzero(result.valid[0]))]
    width = result.valid.shape[-1] // frame_count
    counts: list[int] = result.valid[0].reshape(-1, frame_count, width).sum(axis=(0, 2)).tolist()
    return counts


def split(result: Findings, frame_count: int) -> Iterator[tuple[int, slice, Findings]]:
    """The index, the range cells and the result of each joined frame that has a detection."""
    if not len(result.whiteners):
        return
    if frame_count == 1:
        yield 0, slice(None), result
        return
    width = result.valid.shape[-1] // frame_count
    owners = np.nonzero(result.detected)[-1] // width
    for index in np.unique(owners).tolist():
        cells = slice(index * width, (index + 1) * width)
        arrays = {name: getattr(result, name)[..., cells] for name in PER_CELL}
        yield index, cells, replace(result, **arrays, whiteners=result.whiteners[owners == index])


def split_waves(
    waves: Waves, range_count: int, frame_count: int
) -> Iterator[tuple[int, slice, Waves]]:
    """The same for a large array's plane waves. `range_count` is that of the joined frame."""
    width = range_count // frame_count
    bins, joined_ranges = np.divmod(waves.cells, range_count)
    owners, ranges = np.divmod(joined_ranges, width)
    renumbered = waves._replace(cells=bins * width + ranges)
    for index in np.unique(owners).tolist():
        cells = slice(index * width, (index + 1) * width)
        yield index, cells, renumbered.take(np.flatnonzero(owners == index))
