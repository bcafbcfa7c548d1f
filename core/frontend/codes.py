"""ADC codes: whether they are real, and whether they were read with the wrong signedness."""

import numpy as np

from thetamle.core.arrays import Array, Complexes

CODE_BITS = range(8, 33)

_LEAST_CODES = 32
_MOST_IN_THE_MIDDLE = 0.03  # even a full-scale sine spends 16% of its time in the middle quarter


def is_real(samples: Complexes) -> bool:
    """Whether all imaginary parts are 0. A frame of zeros counts as complex, to keep its shape."""
    is_complex = samples.flat[:64].imag.any() or samples.imag.any()  # the first few usually tell
    return not is_complex and bool(samples.any())


def wrapped_bits(values: Array) -> int | None:
    """The codes' width in bits, if they crowd both ends of their range and leave the middle empty.

    That happens when signed codes are read as unsigned, or offset-binary codes as signed.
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
    """Read codes, held as floats, as two's complement. Codes that are signed already are kept."""
    return np.where(values >= 2 ** (bits - 1), values - 2**bits, values)


def as_complex(values: Array) -> Complexes:
    """Numbers as native complex64 or complex128 in C order, copied only if need be."""
    single = np.can_cast(values.dtype, np.complex64)
    return np.require(values, np.complex64 if single else np.complex128, ["C", "A", "E"])
