"""The compiler options of every kernel."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

from thetamle.core.kernels.cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# No fast-math: a NaN has to reach the end of its lane, where it marks the cell as untestable.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}

uncached: list[str] = []
"""The kernels that every process has to compile for itself."""


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk with all that it calls."""
    dispatcher = njit(**_OPTIONS)(function)
    try:
        dispatcher._cache = KernelCache(function)  # noqa: SLF001  numba has no other way in
    except (RuntimeError, OSError):
        uncached.append(function.__name__)
    return cast(Function, dispatcher)


def subkernel(function: Function) -> Function:
    """Compile a function that only kernels call. It is inlined, as passing an array is costly."""
    return cast(Function, njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))
