"""The files of a SigMF recording, whether they lie in a folder or in an archive."""

import io
import tarfile
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple

_MAX_METADATA_BYTES = 2**28


class Member(NamedTuple):
    """One file. Unless it is compressed, its bytes can be read in place, at `offset` in `path`."""

    size_bytes: int
    open: Callable[[], IO[bytes]]
    path: Path | None = None
    offset: int = 0

    def text(self) -> bytes:
        if self.size_bytes > _MAX_METADATA_BYTES:
            raise ValueError(f"its metadata have {self.size_bytes} bytes")
        return self.loaded().getvalue()

    def loaded(self) -> io.BytesIO:
        with self.open() as file:
            return io.BytesIO(file.read())


def beside(path: Path) -> Callable[[str], Member]:
    """Make a function that finds a file next to `path`, ignoring the case of its extension."""

    def find(name: str) -> Member:
        wanted = path.parent / name
        alike = (each for each in sorted(wanted.parent.iterdir()) if _same(each.name, wanted.name))
        found = wanted if wanted.exists() else next(alike, wanted)
        return Member(found.stat().st_size, lambda: found.open("rb"), found)

    return find


class Archive:
    def __init__(self, path: Path, opened: ExitStack) -> None:
        members_in = _in_zip if path.suffix.lower() == ".zip" else _in_tar
        self.members = members_in(path, opened)

    def find(self, name: str) -> Member:
        """Find a member in any folder, since a collection does not name its recordings' folders."""
        if name in self.members:
            return self.members[name]
        base = PurePosixPath(name).name
        alike = [each for each in self.members if _same(PurePosixPath(each).name, base)]
        if not alike and base.endswith("-data") and len(self._ending_in(".sigmf-meta")) == 1:
            alike = self._ending_in(".sigmf-data")  # a lone data file may have any name
        if len(alike) != 1:
            raise ValueError(f"it holds {len(alike)} files called {base}")
        return self.members[alike[0]]

    def _ending_in(self, suffix: str) -> list[str]:
        return [each for each in self.members if PurePosixPath(each).suffix.lower() == suffix]


def _same(name: str, other: str) -> bool:
    (stem, _, ending), (other_stem, _, other_ending) = name.rpartition("."), other.rpartition(".")
    return (stem, ending.lower()) == (other_stem, other_ending.lower())


def _in_zip(path: Path, opened: ExitStack) -> dict[str, Member]:
    archive = opened.enter_context(zipfile.ZipFile(path))
    return {
        each.filename: Member(each.file_size, partial(archive.open, each))
        for each in archive.infolist()
    }


def _in_tar(path: Path, opened: ExitStack) -> dict[str, Member]:
    archive = opened.enter_context(tarfile.open(path))  # noqa: SIM115
    plain = isinstance(archive.fileobj, io.BufferedReader)

    def member(entry: tarfile.TarInfo) -> Member:
        in_place = path if plain and not entry.issparse() else None
        return Member(entry.size, partial(_extracted, archive, entry), in_place, entry.offset_data)

    return {each.name: member(each) for each in archive if each.isfile()}


def _extracted(archive: tarfile.TarFile, entry: tarfile.TarInfo) -> IO[bytes]:
    file = archive.extractfile(entry)
    assert file, "only regular files are listed"
    return file
