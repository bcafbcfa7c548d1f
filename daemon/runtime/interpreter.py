"""Settings of Python and of the BLAS that keep a daemon's latency down. It imports no NumPy."""

import gc
import os
import sys

# The matrices are small, and the detector has its own threads: BLAS's would only compete.
_BLAS_SETTINGS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)

overruled_blas_settings: list[str] = []
"""The settings of the environment that asked for more."""

_GIL_TURN_S = 0.001  # Python's own 5 ms would let a scrape hold up each kernel call that long


def keep_blas_to_one_thread() -> None:
    """Call it before NumPy is imported."""
    for name in _BLAS_SETTINGS:
        if (value := os.environ.get(name)) not in (None, "", "1"):
            overruled_blas_settings.append(f"{name}={value}")
        os.environ[name] = "1"


def settle() -> None:
    """Call it once all is loaded. Later collections, which pause every thread, skip all that."""
    gc.collect()
    gc.freeze()
    sys.setswitchinterval(_GIL_TURN_S)
