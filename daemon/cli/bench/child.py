"""Runs a daemon in a child process, to measure its time and memory. It ends with its parent."""

import logging
import pickle
import subprocess
import sys
from typing import Self

from thetamle.daemon import posix
from thetamle.daemon.config.schema import Config
from thetamle.daemon.runtime import interpreter
from thetamle.daemon.runtime.service import Service


class Child:
    def __init__(self, settings: Config, endpoint: str) -> None:
        command = [sys.executable, "-P", "-m", __name__]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        assert self._process.stdin
        assert self._process.stdout
        self._process.stdin.write(pickle.dumps(settings.on_free_ports(endpoint)))
        self._process.stdin.flush()
        self.output = self._process.stdout.readline().decode().strip()
        if not self.output:
            self.__exit__()
            raise ChildProcessError("the daemon under test did not start")

    @property
    def peak_bytes(self) -> int | None:
        return posix.peak_memory_bytes(self._process.pid)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._process.communicate()


def _serve() -> None:
    logging.disable(logging.WARNING)  # the trials overload it on purpose
    with Service(pickle.load(sys.stdin.buffer)) as service:
        service.start()
        interpreter.settle()
        print(service.output.endpoint, flush=True)
        sys.stdin.buffer.read()


if __name__ == "__main__":
    _serve()
