"""Reading compressed and damaged files, without filling the memory or showing a traceback."""

import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np

from thetamle.core.arrays import Array

BLOCK_BYTES = 2**18


class NoRoomError(ValueError):
    """The temporary folder is too small."""


@contextmanager
def scratch_file(size_bytes: int) -> Iterator[IO[bytes]]:
    """It has no name, and so is never left behind. What is mapped from it outlives it."""
    folder = tempfile.gettempdir()
    if size_bytes > shutil.disk_usage(folder).free:
        raise NoRoomError(f"its {size_bytes} bytes do not fit in {folder}: set TMPDIR elsewhere")
    with tempfile.TemporaryFile() as file:
        yield file


def unpacked(blocks: Iterable[bytes], size_bytes: int) -> Array:
    """As bytes. Raises ValueError unless there are as many as were promised."""
    with scratch_file(size_bytes) as file:
        for block in blocks:
            if file.write(block) and file.tell() > size_bytes + BLOCK_BYTES:
                break
        if not size_bytes <= file.tell() <= size_bytes + BLOCK_BYTES:
            raise ValueError(f"a compressed array does not have its {size_bytes} bytes")
        file.seek(0)
        if size_bytes <= BLOCK_BYTES:
            return np.frombuffer(file.read(), np.uint8)
        return np.asarray(np.memmap(file, np.uint8, "r"))


@contextmanager
def reading_with_a_library(kind: str) -> Iterator[None]:
    """Other people's parsers raise every sort of error for a damaged file. Make it a ValueError."""
    try:
        yield
    except Exception as error:
        if isinstance(error, NoRoomError) or (isinstance(error, OSError) and error.filename):
            raise
        if isinstance(error, MemoryError):
            raise ValueError(f"too large for the memory, or damaged ({error!s:.200})") from None
        detail = str(error) or type(error).__name__
        raise ValueError(f"damaged, cut short, or not {kind} ({detail:.200})") from None
