"""Real `thetamle` processes on loopback."""

import contextlib
import itertools
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.request
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from support import ROOT
from support.forks import Fork, can_fork

THETAMLE = str(Path(sys.executable).with_name("thetamle"))
PATIENCE_S = 60  # only a failing test waits this long
ANY_PORT = "tcp://127.0.0.1:0"


def lacking(what):
    """Skip the test. Under .ci/run, which installs everything, fail it."""
    (pytest.fail if os.environ.get("THETAMLE_NO_SKIPS") else pytest.skip)(f"needs {what}")


def program(name, package):
    return shutil.which(name) or lacking(f"{name}, from the package {package}")


def thetamle(*arguments, check=False, **options):
    command = [THETAMLE, *map(str, arguments)]
    if not can_fork(options):
        options |= {"capture_output": True, "text": True, "timeout": PATIENCE_S}
        return subprocess.run(command, check=check, **options)
    with Command(*arguments, **options) as fork:
        done = subprocess.CompletedProcess(command, fork.wait(), fork.output, fork.log)
    if check:
        done.check_returncode()
    return done


def capped(memory_bytes):
    """The option that starts `thetamle` with this much address space."""
    return {"program": [program("prlimit", "util-linux"), f"--as={memory_bytes}", THETAMLE]}


def wait_for(condition, patience_s=PATIENCE_S):
    deadline = time.monotonic() + patience_s
    while not (outcome := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return outcome


# Each worker has its own ports, below those that the system may give to another test meanwhile.
_PORTS_EACH, _WORKER = 500, int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]) % 20
_PORTS = itertools.cycle(20_000 + _WORKER * _PORTS_EACH + n for n in range(_PORTS_EACH))


def free_endpoint(scheme="tcp"):
    """For a program that cannot say which port it was given."""
    kind = socket.SOCK_STREAM if scheme == "tcp" else socket.SOCK_DGRAM
    for port in itertools.islice(_PORTS, _PORTS_EACH):
        with socket.socket(type=kind) as free, contextlib.suppress(OSError):
            free.bind(("127.0.0.1", port))
            return f"{scheme}://127.0.0.1:{port}"
    raise OSError("none of this worker's ports is free")


def overriding(*settings):
    return [f"--set={setting}" for setting in settings]


def as_theta_mle(secondary, pfa=1e-2):
    """The settings under which the recordings' statistics are listed."""
    window = f"window.secondary={secondary}", "window.guard=3"
    return overriding(
        "detector.method=theta-mle", "detector.threshold=learned", f"detector.pfa={pfa}", *window
    )


def get(url, method="GET", **headers):
    """The status and the text of a reply."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        request = urllib.request.Request(url, headers=headers, method=method)
        with direct.open(request, timeout=PATIENCE_S) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read().decode()


class Command:
    def __init__(self, *arguments, program=None, **options):
        self._folder = tempfile.TemporaryDirectory()
        self._out, self._err = (Path(self._folder.name, name) for name in ("out", "err"))
        arguments = list(map(str, arguments))
        with self._out.open("w") as out, self._err.open("w") as err:
            if program is None and can_fork(options):
                self.process = Fork(arguments, self._out, self._err, **options)
            else:
                command = [*(program or [THETAMLE]), *arguments]
                self.process = subprocess.Popen(command, stdout=out, stderr=err, **options)

    @property
    def output(self):
        return self._out.read_text()

    @property
    def log(self):
        return self._err.read_text()

    def wait_for_log(self, pattern, patience_s=PATIENCE_S):
        wait_for(
            lambda: re.search(pattern, self.log) or self.process.poll() is not None, patience_s
        )
        match = re.search(pattern, self.log)
        assert match, self.log
        return match

    def logged(self, text):
        """How often the log has this, once it does. A daemon's lines may lag behind its answers."""
        self.wait_for_log(re.escape(text))
        return self.log.count(text)

    def wait(self):
        return self.process.wait(PATIENCE_S)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        self._folder.cleanup()


class Daemon(Command):
    """`thetamle run` on free ports. It binds its input, unless the settings say otherwise."""

    def __init__(self, *settings, config=None, **options):
        ports = (
            f"input.endpoint={ANY_PORT}",
            f"output.endpoint={ANY_PORT}",
            "http.listen=127.0.0.1:0",
        )
        file = ["--config", config] if config else []
        super().__init__("run", *file, *overriding(*ports, "input.bind=true", *settings), **options)

    def ready(self, patience_s=PATIENCE_S):
        found = self.wait_for_log(
            r"ready: frames from (\S+), detections to (\S+), .* (\S+)/metrics", patience_s
        )
        self.input_endpoint, self.output_endpoint, self.url = found.groups()
        return self

    def metric(self, name, **labels):
        """The sum of the series that have these labels, as read over HTTP."""
        families = text_string_to_metric_families(get(f"{self.url}/metrics")[1])
        values = [
            sample.value
            for family in families
            for sample in family.samples
            if sample.name == f"thetamle_{name}" and labels.items() <= sample.labels.items()
        ]
        assert values, f"no series {name} {labels}"
        return sum(values)


def run_isolated(tests, folder, monkeypatch, selection=""):
    """Run a file of tests as root of new namespaces, whose network has only what they give it."""
    monkeypatch.setenv("PATH", "/usr/sbin", prepend=os.pathsep)
    program("ip", "iproute2")
    isolated = [program("unshare", "util-linux"), "--map-root-user", "--net", "--mount"]
    if subprocess.run([*isolated, "true"]).returncode:
        lacking("the right to make a network namespace")
    monkeypatch.setenv("THETAMLE_ISOLATED", "1")
    options = "-k", selection, "--basetemp", folder / "t", "-p", "no:cacheprovider"
    done = subprocess.run([*isolated, sys.executable, "-m", "pytest", tests, *options], cwd=ROOT)
    assert done.returncode == 0
