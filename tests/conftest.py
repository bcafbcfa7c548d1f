import gc
import signal
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import settings

from support.forks import Fork, watching_the_environment
from support.processes import Command, Daemon, lacking, program
from thetamle.core.warm_up import compile_kernels

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="skip each test that starts a process")


def pytest_configure():
    """Under nohup, the commands that the tests start would ignore SIGHUP as well."""
    if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
        signal.signal(signal.SIGHUP, lambda *_: None)  # a handler, unlike SIG_IGN, is not inherited


@pytest.fixture(autouse=True)
def _quick(request, monkeypatch):
    if request.config.getoption("quick"):
        for starter in Fork, subprocess.Popen:
            monkeypatch.setattr(
                starter, "__init__", lambda *_, **__: pytest.skip("starts a process")
            )


@pytest.fixture(scope="session", autouse=True)
def _kernels():
    """Compiled once, so that every process a test starts finds them in the cache."""
    compile_kernels()
    gc.freeze()  # or each collection would go through all that the tests import


@pytest.fixture(autouse=True)
def _forks():
    with watching_the_environment():
        yield


@pytest.fixture(scope="session")
def recordings():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        what = "the real recordings in ../shared/data, which are not part of the project"
        lacking(what) if folder.parent.is_dir() else pytest.skip(f"needs {what}")
    return folder


@pytest.fixture(scope="session")
def system_python():
    """The interpreter that GNU Radio is installed for."""
    compiler = program("grcc", "gnuradio")
    return Path(compiler).read_text().splitlines()[0].removeprefix("#!").split()


@pytest.fixture
def cleanup():
    """Closes whatever is passed to it when the test ends."""
    with ExitStack() as stack:
        yield stack.enter_context


@pytest.fixture
def start(cleanup):
    return lambda *arguments: cleanup(Command(*arguments))


@pytest.fixture
def start_daemon(cleanup):
    return lambda *settings, **options: cleanup(Daemon(*settings, **options)).ready()
