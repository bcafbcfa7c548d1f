"""The on-disk cache of compiled kernels. An entry is used only if intact and up to date.

numba's own cache checks only one source file for each kernel, and trusts whatever it reads back.
"""

import logging
import pickle
import shutil
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.serialize import dumps

from thetamle.core.kernels.fingerprint import fingerprint

_log = logging.getLogger(__name__)

_HERE = Path(__file__).absolute().parent
# These are all the modules that the layers in pyproject.toml let a kernel import.
_IMPORTED = "arrays.py", "checks.py", "constants.py"
_SOURCES = *sorted(_HERE.glob("*.py")), *(_HERE.parent / name for name in _IMPORTED)
_OWNER = "thetamle-install"  # a file that names the install which a folder of kernels serves

_said: set[str] = set()


@cache
def _build() -> str:
    compilers = (each.__version__ for each in (numba, llvmlite, np))
    return f"{fingerprint(_SOURCES, compilers)}-{sys.implementation.cache_tag}"


class KernelCache(FunctionCache):  # type: ignore[misc]
    """Raises RuntimeError if no folder can be written to, and OSError if the source is absent."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}-{_build()}"
        self._cache_file = _CheckedFiles(Path(self.cache_path), name)

    def load_overload(self, *arguments: object) -> object:
        with self._doing_without("read from"):
            return super().load_overload(*arguments)

    def save_overload(self, *arguments: object) -> None:
        with self._doing_without("kept in"):
            super().save_overload(*arguments)

    @contextmanager
    def _doing_without(self, verb: str) -> Iterator[None]:
        """A full disk or a change in numba's private classes costs only the time to compile."""
        try:
            yield
        except Exception as error:
            text = f"the kernels cannot be {verb} {self.cache_path}: {error}"
            _say_once(verb, logging.WARNING, text)


class _CheckedFiles(IndexDataCacheFile):  # type: ignore[misc]
    """One kernel's index, and a file of machine code for each of its signatures."""

    def __init__(self, folder: Path, name: str) -> None:
        super().__init__(str(folder), name, source_stamp=_build())
        self._folder, self._name = folder, name

    def save(self, key: object, data: object) -> None:
        _remove_outdated(self._folder)
        packed = dumps((key, data))
        super().save(key, (zlib.crc32(packed), packed))

    def load(self, key: object) -> object:
        level, text = logging.INFO, "compiling the kernels, which takes up to a minute"
        try:
            if (data := self._checked(key)) is not None:
                return data
        except Exception:  # damaged pickles raise every sort
            level, text = logging.WARNING, f"the kernel cache is damaged: {text}"
            _remove(self._folder.glob(f"{self._name}.*"))
        _say_once("compiling", level, f"{text}, into {self._folder}")
        return None

    def _checked(self, key: object) -> object:
        if (entry := super().load(key)) is None:
            return None
        checksum, packed = entry
        if zlib.crc32(packed) != checksum:
            raise ValueError("the checksum is wrong")
        its_key, data = pickle.loads(packed)
        return data if its_key == key else None  # two compilers at once can take the same file


def _remove_outdated(folder: Path) -> None:
    """Remove other builds' files and, in a shared cache, the folders of installs that are gone."""
    _remove(each for each in folder.glob("*.nb[ci]*") if _build() not in each.name)
    if folder.parent == _HERE:
        return
    for owner in folder.parent.glob(f"*/{_OWNER}"):
        with suppress(OSError, ValueError):
            if owner.parent != folder and not Path(owner.read_text(encoding="utf-8")).exists():
                shutil.rmtree(owner.parent)
    (folder / _OWNER).write_text(str(_HERE), encoding="utf-8")


def _remove(files: Iterable[Path]) -> None:
    for file in list(files):
        with suppress(OSError):
            file.unlink()


def _say_once(subject: str, level: int, text: str) -> None:
    if subject not in _said:
        _said.add(subject)
        _log.log(level, text)
