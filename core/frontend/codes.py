"""ADC codes: those that stop at the ends of their range, and those that wrap around them."""

import numpy as np

from thetamle.core.arrays import Array, Complexes

CODE_BITS = range(8, 33)

_LEAST_CODES = 32
_MOST_IN_THE_MIDDLE = 0.03  # even a sine of full scale spends 16% of its time in that quarter


def is_real(samples: Complexes) -> bool:
    """The first few nearly always tell. A frame of zeros keeps the shape of complex ones."""
    return not (samples.flat[:64].imag.any() or samples.imag.any()) and bool(samples.any())


def wrapped_bits(values: Array) -> int | None:
    """The codes' width, if they keep to both ends of its range and leave the middle empty.

    So do signed codes that are read as unsigned, and offset-binary ones that are read as signed.
    """
    low, high = float(values.min()), float(values.max())
    if not (np.isfinite(high - low) and low.is_integer() and high.is_integer()):
        return None
    bits = int(high - min(low, 0)).bit_length()
    first = -(2 ** (bits - 1)) if low < 0 else 0
    if bits not in CODE_BITS:
        return None
    last = first + 2**bits - 1
    places = (values[(values > first) & (values < last)] - float(first)) / 2**bits  # unclipped
    if len(places) < _LEAST_CODES or not (places.min() < 1 / 8 and places.max() > 7 / 8):
        return None
    return bits if np.mean(np.abs(places - 0.5) < 1 / 8) < _MOST_IN_THE_MIDDLE else None


def as_signed(values: Array, bits: int) -> Array:
    """Of floats. Those that are signed already stay as they are."""
    return np.where(values >= 2 ** (bits - 1), values - 2**bits, values)
