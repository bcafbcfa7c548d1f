"""Reading compressed and damaged files, without filling the memory or showing a traceback."""

import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np

from thetamle.core.arrays import Array

BLOCK_BYTES = 2**18


class TooLargeError(ValueError):
    """The file need not be damaged, but it asks for more room or work than there is."""


@contextmanager
def scratch_file(size_bytes: int) -> Iterator[IO[bytes]]:
    """Open a nameless file, which is never left behind. A memory map of it outlives it."""
    folder = tempfile.gettempdir()
    if size_bytes > shutil.disk_usage(folder).free:
        cure = "set TMPDIR elsewhere"
        raise TooLargeError(f"its {size_bytes} bytes do not fit in {folder}: {cure}")
    with tempfile.TemporaryFile() as file:
        yield file


def unpacked(blocks: Iterable[bytes], size_bytes: int) -> Array:
    """Join the blocks into an array of bytes. Raises ValueError if the size is not as promised."""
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
    """Turn the many kinds of error that libraries raise for a damaged file into ValueError."""
    try:
        yield
    except Exception as error:
        if isinstance(error, TooLargeError) or (isinstance(error, OSError) and error.filename):
            raise
        if isinstance(error, MemoryError):
            raise ValueError(f"too large for the memory, or damaged ({error!s:.200})") from None
        detail = str(error) or type(error).__name__
        raise ValueError(f"damaged, cut short, or not {kind} ({detail:.200})") from None
