"""Converting the numbers that a file holds to complex samples."""

import logging

import numpy as np

from thetamle.core.arrays import Array, Complexes, as_snapshots
from thetamle.core.frontend.codes import as_signed, wrapped_bits

_log = logging.getLogger(__name__)


class Converter:
    """Use one converter for all of a file's frames, since it learns what unsigned codes mean."""

    def __init__(self, has_iq_axis: bool, q_first: bool = False) -> None:
        self._has_iq_axis, self._q_first = has_iq_axis, q_first
        self._bits: int | None = None  # the word length, if the codes are two's complement
        self._zero: float | None = None  # the code for zero, if they are offset binary

    def __call__(self, values: Array) -> Complexes:
        if values.dtype.names:
            parts = np.stack([values["real"], values["imag"]], axis=-1)
        elif self._has_iq_axis:
            parts = values[..., ::-1] if self._q_first else values
        elif values.dtype.kind == "u":
            return as_snapshots(self._floats(values), "a frame", min_axes=2)
        else:
            return as_snapshots(values, "a frame", min_axes=2)
        floats = self._floats(parts)
        return floats.view(np.result_type(floats, np.complex64))[..., 0]

    def _floats(self, values: Array) -> Array:
        single = np.can_cast(values.dtype, np.float32)
        floats: Array = np.array(values, np.float32 if single else np.float64, order="C")
        if values.dtype.kind != "u" or not floats.any():
            return floats
        if self._bits is None and (bits := wrapped_bits(floats.ravel())):
            self._bits = bits
            _log.info("its unsigned numbers are taken for signed codes of %d bits", bits)
        if self._bits:
            return as_signed(floats, self._bits)
        if self._zero is None:
            self._zero = 2.0 ** round(np.log2(floats.mean(dtype=float)))
            _log.info("its unsigned numbers are taken for codes whose zero is %d", self._zero)
        return floats - self._zero
