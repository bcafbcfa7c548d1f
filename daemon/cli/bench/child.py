"""Runs a daemon in a child process, to measure its time and memory. It ends with its parent."""

import logging
import pickle
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from thetamle.daemon.config.schema import Config
from thetamle.daemon.runtime import interpreter
from thetamle.daemon.runtime.service import Service


@contextmanager
def child_daemon(settings: Config, endpoint: str) -> Iterator[tuple[str, int]]:
    """Yields the output endpoint and the process id of a daemon that reads from `endpoint`."""
    command = [sys.executable, "-P", "-m", __name__]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdin
        assert process.stdout
        process.stdin.write(pickle.dumps(settings.on_free_ports(endpoint)))
        process.stdin.flush()
        if not (output := process.stdout.readline().decode().strip()):
            raise ChildProcessError("the daemon under test did not start")
        yield output, process.pid


def _serve() -> None:
    logging.disable(logging.WARNING)  # the trials overload it on purpose
    with Service(pickle.load(sys.stdin.buffer)) as service:
        service.start()
        interpreter.settle()
        print(service.output.endpoint, flush=True)
        sys.stdin.buffer.read()


if __name__ == "__main__":
    _serve()
