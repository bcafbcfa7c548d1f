"""Frames from a file."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from thetamle.core.arrays import as_snapshots
from thetamle.core.messages import Frame


class InputFileError(ValueError):
    """A file cannot be read as frames."""


def read_frames(path: Path) -> Iterator[Frame]:
    """The frames of a .npy file, mapped and not loaded, so that it may be larger than memory."""
    try:
        with path.open("rb") as file:
            if file.read(len(np.lib.format.MAGIC_PREFIX)) != np.lib.format.MAGIC_PREFIX:
                raise ValueError("not a .npy file, which is what numpy.save writes")
        array = np.load(path, mmap_mode="r", allow_pickle=False)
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
        cut_short = "mmap length" in str(error)
        raise InputFileError(f"{path}: {'the file is cut short' if cut_short else error}") from None
