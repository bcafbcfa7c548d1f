"""What has to happen before NumPy is imported and starts its threads."""

import io
import os
import sys

from thetamle.daemon.cli import signals


def main() -> None:
    signals.take_over()
    # The matrices are small, and the detector has its own threads: BLAS's would only compete.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # θ and ° on a terminal that lacks them

    from thetamle.daemon.cli.app import app

    app(prog_name="thetamle")
