"""`thetamle` as a fork of a process that has imported it, which saves each command a second.

A fork is a real process, with its own signals and sockets. It does not show what start-up does with
the environment, or what an import costs in memory: such tests start the program itself.
"""

import atexit
import multiprocessing
import multiprocessing.forkserver
import os
import subprocess
import sys
import traceback
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from unittest import mock


def _environment():
    return {key: value for key, value in os.environ.items() if not key.startswith("PYTEST_")}


_before_the_test = []


@contextmanager
def watching_the_environment():
    """Around a test. Libraries set variables too, as they are imported, which do not count."""
    _before_the_test.append(_environment())
    yield
    _before_the_test.clear()


def can_fork(options):
    return options.keys() <= {"cwd", "prelude"} and _before_the_test in ([], [_environment()])


@cache
def _context():
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["pytest", "support.warm", __name__])
    paths = filter(None, [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH")])
    changes = {"PYTHONPATH": os.pathsep.join(paths), "OPENBLAS_NUM_THREADS": "1"}
    with mock.patch.dict(os.environ, changes):
        multiprocessing.forkserver.ensure_running()
    return context


def _become_thetamle(arguments, out, err, cwd, prelude):
    from thetamle.daemon.cli.entry import main

    os.chdir(cwd)
    for number, path in (1, out), (2, err):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND), number)
    sys.stdout.reconfigure(line_buffering=False)
    sys.argv = ["thetamle", *arguments]
    exec(prelude, {})
    try:
        main()
    except Exception:
        traceback.print_exc()  # before the exit functions, as in a process of its own
        sys.exit(1)
    finally:
        atexit._run_exitfuncs()  # noqa: SLF001  a fork would skip them


class Fork:
    """What the tests use of `subprocess.Popen`."""

    def __init__(self, arguments, out, err, cwd=None, prelude=""):
        self.args = arguments
        self._process = _context().Process(
            target=_become_thetamle, args=(arguments, out, err, cwd or Path.cwd(), prelude)
        )
        self._process.start()
        self.pid, self.terminate, self.kill = (
            self._process.pid,
            self._process.terminate,
            self._process.kill,
        )

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)
