"""The entry point. It does what must happen before NumPy is imported and starts its threads."""

import io
import sys

from thetamle.daemon.cli import signals
from thetamle.daemon.runtime import interpreter


def main() -> None:
    signals.take_over()
    interpreter.keep_blas_to_one_thread()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # θ and ° on a terminal that lacks them

    from thetamle.daemon.cli.app import app

    app(prog_name="thetamle")
