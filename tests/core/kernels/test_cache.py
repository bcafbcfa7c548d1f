"""The kernel cache of an installed copy, through upgrades and damage."""

import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from support import ROOT, copy_of_the_product, oracle
from support.processes import Command
from thetamle.core.kernels import tyler

pytestmark = pytest.mark.long

MAIN = "from thetamle.daemon.cli.entry import main; main()"
WOULD_IT_COMPILE = """
from numba.core import event
class Stop(event.Listener):
    def on_start(self, _): raise SystemExit("it compiles")
    def on_end(self, _): pass
event.register("numba:compile", Stop())
import numpy as np
from thetamle.core import Detector, Sector
cells = np.random.default_rng(0).standard_normal((33, 16)).view(complex)
Detector(Sector(0, 1)).test(cells[0], cells[1:])
"""


class Install:
    """A copy of the product, with the kernels that the tests have compiled."""

    def __init__(self, folder):
        self.folder, self.shared_cache = folder, folder / "cache"
        copy_of_the_product(folder)
        np.save(folder / "a.npy", oracle.frame(target=9))
        where = (
            "from thetamle.core.kernels.tyler import *; print(estimate_whiteners.stats.cache_path)"
        )
        self.cache = Path(self.python(where)[1].strip())
        for file in Path(tyler.estimate_whiteners.stats.cache_path).glob("*.nb[ci]"):
            shutil.copy(file, self.cache)

    def python(self, script, *arguments):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(self.shared_cache)}
        environment["PYTHONPATH"] = str(self.folder)
        options = {"program": [sys.executable, "-c", script], "env": environment}
        with Command(*arguments, cwd=self.folder, **options) as command:
            return command.wait(), command.output, command.log

    def thetamle(self, *arguments):
        status, output, log = self.python(MAIN, *arguments)
        assert status == 0, log
        return output, [line for line in log.splitlines() if "kernel" in line]


@pytest.fixture
def install(tmp_path):
    return Install(tmp_path)


def test_upgrade_of_anything_that_is_compiled_in_never_runs_the_old_kernels(install):
    assert install.python(WOULD_IT_COMPILE)[0] == 0
    for name in "kernels/peak.py", "kernels/lanes.py", "arrays.py":
        source = install.folder / "thetamle/core" / name
        before = source.read_bytes()
        source.write_bytes(before + b"NEW = 1\n")
        assert "it compiles" in install.python(WOULD_IT_COMPILE)[2], name
        source.write_bytes(before)
    newer = "import numba, llvmlite; llvmlite.__version__ += '.1'"
    assert "it compiles" in install.python(newer + WOULD_IT_COMPILE)[2]


def flip_a_bit(file):
    content = bytearray(file.read_bytes())
    content[content.index(b"\x7fELF") + 200] ^= 1  # in the machine code, where nothing else looks
    file.write_bytes(content)


@pytest.mark.parametrize(
    ("pattern", "damage"), [("*.nbi", lambda file: file.write_bytes(b"")), ("*.1.nbc", flip_a_bit)]
)
def test_damaged_cache_is_rebuilt_with_one_line(install, pattern, damage):
    detections, lines = install.thetamle("detect", "a.npy")
    assert (len(detections.splitlines()), lines) == (2, [])
    for kernel in "length", "power":
        damage(next(install.cache.glob(kernel + pattern)))
    again, (line,) = install.thetamle("detect", "a.npy")
    assert (again, "the kernel cache is damaged" in line) == (detections, True)
    assert install.thetamle("detect", "a.npy") == (detections, [])


def test_first_detect_says_that_it_compiles_and_leaves_only_what_is_current(install):
    for file in install.cache.glob("length*"):
        file.unlink()
    outdated = [
        install.cache / f"tyler.estimate_whiteners-282.py311.{end}" for end in ("nbi", "1.nbc")
    ]
    gone, other = (install.shared_cache / name / "thetamle-install" for name in ("gone", "other"))
    for file in *outdated, gone, other:
        file.parent.mkdir(exist_ok=True)
        file.write_text(str(ROOT if file == other else install.folder / "uninstalled"))
    _, (line,) = install.thetamle("detect", "a.npy", "--set=detector.threshold=fixed")
    assert "compiling the kernels" in line
    assert [each.exists() for each in (*outdated, gone.parent, other)] == [False] * 3 + [True]
    assert install.thetamle("evaluate", "--trials=100", "--channels=4")[1] == []


ON_ANOTHER_NUMBA = """
from numba.core import caching
{change}
from thetamle.core.kernels.jit import kernel
import thetamle.daemon.processing.dask_workers

@kernel
def twice(x):
    return 2 * x

print(twice(21))
"""


@pytest.mark.parametrize(
    "change",
    [
        "del caching.IndexDataCacheFile",
        "caching.IndexDataCacheFile.__init__ = lambda self: None",
        "del caching.Cache._load_overload",
        "del caching.Cache._save_overload",
    ],
)
def test_kernels_run_uncached_if_numbas_private_classes_change(cleanup, tmp_path, change):
    (script := tmp_path / "a.py").write_text(ON_ANOTHER_NUMBA.format(change=change))
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = cleanup(Command(script, program=[sys.executable], env=environment))
    assert (done.wait(), done.output) == (0, "42\n"), done.log
