"""What the fork server loads once, for all its forks."""

import gc
import io
from contextlib import redirect_stdout

import matplotlib.backends.backend_agg
import matplotlib.figure  # noqa: F401

import thetamle.sim_source.evaluation.plots  # noqa: F401
from thetamle.core.warm_up import compile_kernels
from thetamle.daemon.cli.app import app

with redirect_stdout(io.StringIO()):
    app(["--version"], standalone_mode=False)  # typer imports much of itself on first use
compile_kernels()
gc.freeze()
