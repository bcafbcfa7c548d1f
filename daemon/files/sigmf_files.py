"""SigMF recordings, as one array of (samples, channels)."""

import json
import posixpath
import re
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from thetamle.core.arrays import Array
from thetamle.daemon.files import sigmf_archives
from thetamle.daemon.parsing.unpacking import reading_with_a_library
from thetamle.daemon.parsing.variables import Variable, holds_complex

Find = Callable[[str], sigmf_archives.Member]

_KIND = "a SigMF recording"
_NAME = re.compile(r"(.*)\.sigmf(-meta|-data|-collection|\.gz|\.xz|\.zip|)", re.IGNORECASE)


def has_sigmf_name(path: Path) -> bool:
    return _NAME.fullmatch(path.name) is not None


def variables(path: Path, opened: ExitStack) -> list[Variable]:
    """List one variable, or several if an archive has recordings that no collection joins."""
    with reading_with_a_library(_KIND):
        find, groups = _groups(path, opened)
        found = {name: _Samples([_load(find, stem) for stem in groups[name]]) for name in groups}
    return [
        Variable(
            name if len(found) > 1 else "",
            each.shape,
            each.dtype.name,
            partial(_aligned, each),
            holds_complex(each.dtype),
        )
        for name, each in found.items()
    ]


def _groups(path: Path, opened: ExitStack) -> tuple[Find, dict[str, list[str]]]:
    """Group the recordings whose channels belong side by side in one array."""
    stem, ending = _NAME.findall(path.name)[0]
    find = sigmf_archives.beside(path)
    if ending.lower() == "-collection":
        return find, {stem: _streams(find, path.name)}
    if ending.lower() in ("-meta", "-data"):
        return find, {stem: [stem]}
    archive = sigmf_archives.Archive(path, opened)
    named = [match for name in archive.members if (match := _NAME.fullmatch(name))]
    named = [each for each in named if "/._" not in f"/{each[0]}"]  # skip macOS's metadata files
    joined = {m[1]: _streams(archive.find, m[0]) for m in named if m[2].lower() == "-collection"}
    alone = {each[1]: [each[1]] for each in named if each[2].lower() == "-meta"}
    if not alone:
        raise ValueError("it holds no .sigmf-meta file")
    return archive.find, joined or alone


def _streams(find: Find, collection: str) -> list[str]:
    streams = json.loads(find(collection).text())["collection"]["core:streams"]
    return [each["name"] if isinstance(each, dict) else each[0] for each in streams]


def _load(find: Find, stem: str) -> Any:
    from sigmf import SigMFFile  # slow to import, and the daemon does not need it

    metadata = json.loads(find(f"{stem}.sigmf-meta").text())  # bytes may have a byte-order mark
    about, captures = metadata["global"], metadata.get("captures") or [{}]
    other_name = about.get("core:dataset")
    folder = posixpath.dirname(stem)
    data = find(posixpath.join(folder, other_name) if other_name else f"{stem}.sigmf-data")
    header_bytes = captures[0].get("core:header_bytes", 0)
    size_bytes = data.size_bytes - header_bytes - about.get("core:trailing_bytes", 0)
    recording = SigMFFile(metadata)
    recording.set_data_file(
        data.path,
        None if data.path else data.loaded(),
        skip_checksum=True,
        offset=header_bytes + (data.offset if data.path else 0),
        size_bytes=size_bytes,
    )
    return recording


def _aligned(samples: "_Samples") -> "_Samples":
    """Raises ValueError for anything that would silently misalign frames or channels."""
    recordings = samples.recordings
    with reading_with_a_library(_KIND):
        starts = [_starts(each) for each in recordings]
        firsts = sorted({min(each) for each in starts})
        captures = [capture for each in recordings for capture in each.get_captures()[1:]]
        rates = {each.get_global_field("core:sample_rate") for each in recordings} - {None}
        checks = {
            "core:global_index shows lost samples: split the recording there": any(
                len(each) > 1 for each in starts
            ),
            "has headers between its captures": any(c.get("core:header_bytes") for c in captures),
            f"its recordings start at different indices, {firsts[:8]}, and so are not aligned: "
            "cut them to the samples that they share": len(firsts) > 1,
            "its recordings differ in length": len({each.sample_count for each in recordings}) > 1,
            "its recordings differ in core:sample_rate": len(rates) > 1,
        }
    if problem := next((text for text, present in checks.items() if present), None):
        raise ValueError(problem)
    return samples


def _starts(recording: Any) -> set[int]:
    """Find the file's start in the original stream, according to each capture. All should agree."""
    offset = recording.get_global_field("core:offset", 0)
    return {
        offset + each.get("core:global_index", start) - start
        for each in recording.get_captures() or [{}]
        for start in [each.get("core:sample_start", 0)]
    }


class _Samples:
    """The channels of one or more recordings, side by side."""

    def __init__(self, recordings: list[Any]) -> None:
        self.recordings = recordings
        types = [each.get_global_field("core:datatype") for each in recordings]
        for recording, datatype in zip(recordings, types, strict=True):
            recording.autoscale = datatype[1] == "u"  # scaling also takes mid-scale as zero
        self.dtype = np.dtype(np.complex64 if all(t[0] == "c" for t in types) else np.float32)
        self.shape = recordings[0].sample_count, sum(each.num_channels for each in recordings)

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        start, stop, _ = index[0].indices(self.shape[0])
        with reading_with_a_library(_KIND):
            parts = [each.read_samples(start, stop - start) for each in self.recordings]
        return np.hstack([part.reshape(stop - start, -1) for part in parts])[:, index[1]]
