"""Array types, and the one place where a caller's snapshots are made fit for the kernels."""

import math
from typing import Any, TypeVarTuple, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
Booleans = NDArray[np.bool_]
Complexes = NDArray[np.complexfloating[Any, Any]]
Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Selection = Indices | slice
Arrays = TypeVarTuple("Arrays")

MIN_CHANNELS = 2  # of an array; one channel is served too, by adapting over its pulses
MAX_CHANNELS = 256
MAX_DIMENSIONS = 32  # the most that a covariance has; a projection reduces any more to these
GOLDEN_STEP = 0.6180339887  # its multiples spread evenly, and match no period in a frame
LEAST_AMPLITUDE = float(np.finfo(float).tiny / np.finfo(float).eps)  # below it, a snapshot is zero


def as_snapshots(values: ArrayLike, name: str, min_axes: int, in_place: bool = True) -> Complexes:
    """`values` as native complex64 or complex128, copied only if need be.

    If the kernels will read it `in_place`, it is also aligned and in C order.
    """
    array = np.asarray(values)
    if array.dtype.kind not in "cfiu":
        raise ValueError(f"{name} has dtype {array.dtype}: must be numbers")
    if array.ndim < min_axes:
        raise ValueError(f"{name} has shape {array.shape}: needs at least {min_axes} axes")
    if not MIN_CHANNELS <= array.shape[-1] <= MAX_CHANNELS:
        hint = ". thetamle.Radar takes the pulses of one channel" if array.shape[-1] == 1 else ""
        raise ValueError(
            f"{name} has shape {array.shape}: the last axis is the channels, "
            f"and must be {MIN_CHANNELS} to {MAX_CHANNELS} long{hint}"
        )
    single = np.can_cast(array.dtype, np.complex64)
    return np.require(
        array, np.complex64 if single else np.complex128, ["C", "A", "E"] if in_place else ["E"]
    )


def require_secondary_fits(cuts: Complexes, secondary: Complexes) -> None:
    if secondary.ndim != cuts.ndim + 1 or secondary.shape[:-2] + secondary.shape[-1:] != cuts.shape:
        wanted = ", ".join(map(str, (*cuts.shape[:-1], "k", cuts.shape[-1])))
        raise ValueError(
            f"secondary has shape {secondary.shape}: must be ({wanted}), one set per cell"
        )


def as_cube(frame: Complexes) -> Complexes:
    """The frame as (Doppler bins or pulses, cells or samples, N). A missing first axis is added."""
    return frame.reshape(math.prod(frame.shape[:-2]), *frame.shape[-2:])


def in_double(snapshots: Complexes) -> Complexes:
    if snapshots.dtype == np.complex128:
        return snapshots
    with np.errstate(invalid="ignore"):  # a signalling NaN is just another untestable cell
        return snapshots.astype(np.complex128)


def unit_scaled(snapshots: Complexes) -> Complexes:
    """Scale each snapshot, in float64, to a largest part of 1, so that squares cannot overflow."""
    parts = np.ascontiguousarray(snapshots, np.complex128).view(np.float64)
    scaled: Complexes = (parts / np.abs(parts).max(axis=-1, keepdims=True)).view(np.complex128)
    return scaled


def whitened(whiteners: Complexes, vectors: Complexes) -> Complexes:
    """W v for each cell. whiteners: (cells, N, N). vectors: (cells, N)."""
    products: Complexes = np.einsum("cij,cj->ci", whiteners, vectors)
    return products


def read_only(array: Array) -> Array:
    """A read-only view. numba would compile a kernel again for each mix of writable inputs."""
    view = array.view()
    view.setflags(write=False)
    return view


def as_inputs(*arrays: *Arrays) -> tuple[*Arrays]:
    """The arrays as a kernel takes them: read-only, and in C order."""
    inputs = tuple([read_only(np.ascontiguousarray(each)) for each in arrays])
    return cast("tuple[*Arrays]", inputs)
