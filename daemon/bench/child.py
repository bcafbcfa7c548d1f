"""A daemon in a process of its own, so that its time and memory are its own. It ends with us."""

import gc
import math
import pickle
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from typing import Self

from thetamle.daemon.config.operation import Security
from thetamle.daemon.config.schema import Config, Http
from thetamle.daemon.service import Service

_ANY_PORT = "127.0.0.1:0"


class Child:
    """It has these settings, but takes the wire format from `endpoint`, and uses free ports."""

    def __init__(self, settings: Config, endpoint: str) -> None:
        link = replace(settings.input, kind="zmq", endpoint=endpoint, bind=False)
        output = replace(settings.output, endpoint=f"tcp://{_ANY_PORT}", bind=True)
        local = replace(
            settings, input=link, output=output, http=Http(_ANY_PORT), security=Security()
        )
        command = [sys.executable, "-P", "-m", __name__]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        assert self._process.stdin
        assert self._process.stdout
        self._process.stdin.write(pickle.dumps(local))
        self._process.stdin.flush()
        self.output = self._process.stdout.readline().decode().strip()
        if not self.output:
            self.__exit__()
            raise ChildProcessError("the daemon under test did not start")

    @property
    def peak_bytes(self) -> float:
        """NaN where there is no /proc."""
        status = Path(f"/proc/{self._process.pid}/status")
        found = re.search(r"VmHWM:\s+(\d+)", status.read_text()) if status.exists() else None
        return 1024 * int(found[1]) if found else math.nan

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._process.communicate()


def _serve() -> None:
    with Service(pickle.load(sys.stdin.buffer)) as service:
        service.start()
        gc.freeze()
        print(service.output.endpoint, flush=True)
        sys.stdin.buffer.read()


if __name__ == "__main__":
    _serve()
