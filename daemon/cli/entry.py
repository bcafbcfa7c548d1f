"""What has to happen before NumPy is imported and starts its threads."""

import io
import os
import sys

from thetamle.daemon.cli import signals

# The matrices are small, and the detector has its own threads: BLAS's would only compete.
_BLAS_SETTINGS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)

overruled: list[str] = []
"""The settings of the environment that asked for more."""


def main() -> None:
    signals.take_over()
    for name in _BLAS_SETTINGS:
        if (value := os.environ.get(name)) not in (None, "", "1"):
            overruled.append(f"{name}={value}")
        os.environ[name] = "1"
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # θ and ° on a terminal that lacks them

    from thetamle.daemon.cli.app import app

    app(prog_name="thetamle")
