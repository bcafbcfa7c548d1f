"""Loads or compiles the Numba kernels before a command starts its work."""

import logging
import os
import sys
import threading
from contextlib import ExitStack
from subprocess import PIPE, Popen
from typing import Any

from numba.core import event

from thetamle.core.detection.workers import usable_cores
from thetamle.core.kernels import jit
from thetamle.core.warm_up import Needs, compile_kernels

_log = logging.getLogger(__name__)

_COMPILE = f"from {__name__} import Needs, compile_kernels_for_parent as run; run({{}}, {{}})"


def load_kernels(needs: Needs) -> None:
    """Child processes fill an empty cache, since the compiler never gives its 90 MB back."""
    if jit.uncached:
        _log.info("compiling the kernels, which takes up to a minute, and cannot be cached")
        compile_kernels(needs)
        return
    try:
        with event.install_listener("numba:compile", _RefuseToCompile()):
            compile_kernels(needs)
    except _NotCachedError:
        with ExitStack() as children:
            directions = (False, True)[: usable_cores()]
            commands = (
                [sys.executable, "-P", "-c", _COMPILE.format(needs, each)] for each in directions
            )
            started = [children.enter_context(Popen(each, stdin=PIPE)) for each in commands]
            for child in started:
                child.wait()
        compile_kernels(needs)


def compile_kernels_for_parent(needs: Needs, backward: bool) -> None:
    """Run in the child. It exits when its standard input closes, as it does if the parent ends."""

    def end_with_parent() -> None:
        os.read(sys.stdin.fileno(), 1)
        os._exit(1)

    logging.disable()  # the parent has said why it waits
    threading.Thread(target=end_with_parent, daemon=True).start()
    compile_kernels(needs, backward)


class _NotCachedError(Exception):
    pass


class _RefuseToCompile(event.Listener):  # type: ignore[misc]
    def on_start(self, _: Any) -> None:
        raise _NotCachedError

    def on_end(self, _: Any) -> None:
        pass
