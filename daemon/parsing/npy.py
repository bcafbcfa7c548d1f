"""Reading a .npy file by memory-mapping it. It is never loaded whole, and never unpickled."""

from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np

from thetamle.core.arrays import Array

_MAX_HEADER_BYTES = 10_000  # NumPy's own limit, which it applies only after reading the header
_PARSE_ERRORS = ValueError, SyntaxError, TypeError, OverflowError, TokenError, RecursionError


def map_npy(path: Path) -> Array:
    """Raises OSError or ValueError."""
    with path.open("rb") as file:
        if file.read(len(np.lib.format.MAGIC_PREFIX)) != np.lib.format.MAGIC_PREFIX:
            raise ValueError("not a .npy file, which is what numpy.save writes")
        file.seek(0)
        try:
            return map_array(file)
        except _PARSE_ERRORS as error:
            raise ValueError(f"damaged, cut short, or not a plain array ({error!s:.200})") from None


def map_array(file: IO[bytes]) -> Array:
    shape, fortran_order, dtype = read_header(file)
    if dtype.hasobject:
        raise ValueError("it holds Python objects")
    with np.errstate(over="ignore"):  # an absurd shape is refused by the size of the file
        return np.memmap(file, dtype, "r", file.tell(), shape, "F" if fortran_order else "C")


def read_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Return the array's shape, whether it is in Fortran order, and its dtype."""
    is_first_version = np.lib.format.read_magic(file) == (1, 0)
    start = file.tell()
    size_bytes = int.from_bytes(file.read(2 if is_first_version else 4), "little")
    if size_bytes > _MAX_HEADER_BYTES:
        raise ValueError(f"its header claims {size_bytes} bytes, and may have {_MAX_HEADER_BYTES}")
    file.seek(start)
    if is_first_version:
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)
