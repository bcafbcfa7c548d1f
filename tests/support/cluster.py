"""A real Dask scheduler and its workers, each in a process of its own."""

import os
import signal
import sys
from contextlib import ExitStack
from pathlib import Path

from support.processes import Command, free_endpoint

DASK = Path(sys.executable).with_name("dask")
NO_DASHBOARD = "--no-dashboard", "--dashboard-address=127.0.0.1:0"


def freeze(worker):
    """Stop it, and wait until every one of its threads has stopped."""
    worker.process.send_signal(signal.SIGSTOP)
    os.waitid(os.P_PID, worker.process.pid, os.WSTOPPED)


class Dask(ExitStack):
    def __init__(self, host="127.0.0.1", scheme="tcp"):
        super().__init__()
        self.address = f"{scheme}://{host}:{free_endpoint().rpartition(':')[2]}"
        self.setting = f"cluster.scheduler={self.address}"

    def start_scheduler(self):
        return self._start(["scheduler", f"--host={self.address}"])

    def start_workers(self, count=1, host="127.0.0.1", within=(), **variables):
        """`within` is a command that runs each, as in another network namespace."""
        arguments = ["worker", self.address, f"--host={host}", "--nthreads=1", "--no-nanny"]
        workers = [self._start(arguments, within, **variables) for _ in range(count)]
        for worker in workers:
            worker.address = worker.wait_for_log(r"(?s)Start worker at: +(\S+).*Registered to")[1]
        return workers

    def _start(self, arguments, within=(), **variables):
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"} | variables
        command = Command(*arguments, *NO_DASHBOARD, program=[*within, DASK], env=environment)
        return self.enter_context(command)
