"""Frames from a file."""

from collections.abc import Iterator
from pathlib import Path
from tokenize import TokenError

import numpy as np

from thetamle.core.arrays import Array, as_snapshots
from thetamle.core.messages import Frame


class InputFileError(ValueError):
    """A file cannot be read as frames."""


def read_frames(path: Path) -> Iterator[Frame]:
    """The frames of a .npy file, mapped and not loaded, so that it may be larger than memory."""
    try:
        array = _map_npy(path)
        if array.dtype.kind != "c":
            raise ValueError(f"holds {array.dtype}: snapshots must be complex")
        if array.ndim not in (2, 3, 4) or not array.size:
            axes = "(cells, N), (doppler, cells, N) or (frames, doppler, cells, N)"
            raise ValueError(f"has shape {array.shape}: must be {axes}, with no empty axis")
        for seq, snapshots in enumerate(array if array.ndim == 4 else [array]):
            yield Frame(seq, as_snapshots(snapshots, "a frame", min_axes=2))
    except OSError as error:
        raise InputFileError(f"{path}: {error.strerror}") from None
    except ValueError as error:
        raise InputFileError(f"{path}: {error}") from None


def _map_npy(path: Path) -> Array:
    with path.open("rb") as file:
        if file.read(len(np.lib.format.MAGIC_PREFIX)) != np.lib.format.MAGIC_PREFIX:
            raise ValueError("not a .npy file, which is what numpy.save writes")
    try:
        array: Array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, SyntaxError, TypeError, OverflowError, TokenError) as error:
        raise ValueError(f"damaged, cut short, or not a plain array ({error})") from None
    return array
