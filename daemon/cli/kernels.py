"""Getting the kernels ready before a command starts its work."""

import logging
import subprocess
import sys
from typing import Any

from numba.core import event

from thetamle.core.detector import compile_kernels
from thetamle.core.kernels import jit
from thetamle.daemon.cli import signals

_log = logging.getLogger(__name__)

_COMPILE = "from thetamle.core.detector import compile_kernels; compile_kernels()"


class _NotCachedError(Exception):
    pass


class _RefuseToCompile(event.Listener):  # type: ignore[misc]
    def on_start(self, _: Any) -> None:
        raise _NotCachedError

    def on_end(self, _: Any) -> None:
        pass


def load_kernels() -> None:
    """A child process fills an empty cache, since the compiler never gives its 90 MB back."""
    if jit.uncached:
        _log.info("compiling the kernels, which takes under half a minute, with no cache to keep")
        compile_kernels()
        return
    try:
        with event.install_listener("numba:compile", _RefuseToCompile()):
            compile_kernels()
    except _NotCachedError:
        _log.info("compiling the kernels, which takes under half a minute, this once")
        with subprocess.Popen([sys.executable, "-P", "-c", _COMPILE]) as child:
            signals.before_exit(child.kill)
        compile_kernels()
