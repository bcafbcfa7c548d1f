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

overruled_blas_settings: list[str] = []  # the environment variables that asked for more threads

_GIL_SWITCH_S = 0.001  # with Python's default, a scrape could delay each kernel call by 5 ms


def keep_blas_to_one_thread() -> None:
    """Call this before NumPy is imported."""
    for name in _BLAS_SETTINGS:
        if (value := os.environ.get(name)) not in (None, "", "1"):
            overruled_blas_settings.append(f"{name}={value}")
        os.environ[name] = "1"


def settle() -> None:
    """End start-up. Later garbage collections, which pause every thread, skip what is loaded."""
    gc.collect()
    gc.freeze()
    sys.setswitchinterval(_GIL_SWITCH_S)
