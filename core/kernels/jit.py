"""The compiler options of every kernel."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

Function = TypeVar("Function", bound=Callable[..., Any])

# No fast-math: a NaN has to reach the end of its lane, where it marks the cell as untestable.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}

uncached: list[str] = []
"""For each kernel that every process has to compile for itself, the reason."""


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk with all that it calls."""
    dispatcher = njit(**_OPTIONS)(function)
    try:  # the cache is built on numba's private classes, which any release may change
        from thetamle.core.kernels.cache import KernelCache

        dispatcher._cache = KernelCache(function)  # noqa: SLF001  numba has no other way in
    except RuntimeError:
        uncached.append("the install and the home folder are read-only; set NUMBA_CACHE_DIR")
    except Exception as error:
        uncached.append(f"their cache does not work with this numba or install: {error!r}")
    return cast(Function, dispatcher)


def subkernel(function: Function) -> Function:
    """Compile a function that only kernels call. It is inlined, as passing an array is costly."""
    return cast(Function, njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))
