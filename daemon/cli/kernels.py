"""Loads or compiles the Numba kernels before a command starts its work."""

import logging
import os
import subprocess
import sys
import threading
from typing import Any

from numba.core import event

from thetamle.core.kernels import jit
from thetamle.core.warm_up import compile_kernels

_log = logging.getLogger(__name__)

_COMPILE = f"from {__name__} import compile_kernels_for_parent as run; run({{}})"


def load_kernels(with_tracks: bool) -> None:
    """A child process fills an empty cache, since the compiler never gives its 90 MB back."""
    if jit.uncached:
        _log.info("compiling the kernels, which takes about a minute, and cannot be cached")
        compile_kernels(with_tracks)
        return
    try:
        with event.install_listener("numba:compile", _RefuseToCompile()):
            compile_kernels(with_tracks)
    except _NotCachedError:
        command = [sys.executable, "-P", "-c", _COMPILE.format(with_tracks)]
        with subprocess.Popen(command, stdin=subprocess.PIPE) as child:
            child.wait()
        compile_kernels(with_tracks)


def compile_kernels_for_parent(with_tracks: bool) -> None:
    """Run in the child. It exits when its standard input closes, as it does if the parent ends."""

    def end_with_parent() -> None:
        os.read(sys.stdin.fileno(), 1)
        os._exit(1)

    logging.disable()  # the parent has said why it waits
    threading.Thread(target=end_with_parent, daemon=True).start()
    compile_kernels(with_tracks)


class _NotCachedError(Exception):
    pass


class _RefuseToCompile(event.Listener):  # type: ignore[misc]
    def on_start(self, _: Any) -> None:
        raise _NotCachedError

    def on_end(self, _: Any) -> None:
        pass
