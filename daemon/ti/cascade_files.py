"""The files of TI's four-chip cascade: a data file and an index for each chip."""

import itertools
import re
import struct
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from thetamle.core.arrays import Array, Complexes, Floats
from thetamle.core.messages import Frame
from thetamle.daemon.advice import Log
from thetamle.daemon.ti.adc_layout import Layout
from thetamle.daemon.transport.events import Entry, Lost, Received

_log = Log(__name__)

CHIPS = "master", "slave1", "slave2", "slave3"

_NAME = re.compile(r"(?:master|slave[123])_(\d{4})_(?:data|idx)\.bin")
_INDEX_HEADER = struct.Struct("<12xI8x")  # the number of valid frames
_INDEX_ENTRY = np.dtype([("", "V32"), ("time", "<u8"), ("offset", "<u8")])
_CHIP_RECEIVERS = 4


def parts_of(path: Path) -> list[Path]:
    """The master's data file of each part that `path` names, which is all of them for a folder."""
    names = [each.name for each in path.iterdir()] if path.is_dir() else [path.name]
    numbers = sorted({found[1] for found in map(_NAME.fullmatch, names) if found})
    folder = path if path.is_dir() else path.parent
    return [folder / f"{CHIPS[0]}_{number}_data.bin" for number in numbers]


def read(path: Path, layout: Layout) -> Iterator[Entry]:
    """Check every file, and then yield one frame at a time. Raises OSError or ValueError."""
    of_a_chip = layout.of_one_chip(_CHIP_RECEIVERS)
    parts = {each: _frames_of_a_part(each, of_a_chip.frame_bytes) for each in parts_of(path)}
    _require_no_gap([*parts])
    if not path.is_dir() and len(others := parts_of(path.parent)) > 1:
        _log.info("the folder has %d numbered parts: give the folder to read them all", len(others))
    total, done, first_seq = sum(len(set().union(*each)) for each in parts.values()), 0, 0
    for master, places in parts.items():
        numbers = sorted(set().union(*places))
        with ExitStack() as opened:
            files = [opened.enter_context(_of_chip(master, chip).open("rb")) for chip in CHIPS]
            for number in numbers:
                done, seq = done + 1, first_seq + number
                lacking = [CHIPS[chip] for chip, its in enumerate(places) if number not in its]
                if lacking:
                    cause = f"the index of {lacking[0]} does not have it"
                    yield Entry(Lost(path.name, seq, "incomplete", cause), done / total)
                    continue
                channels = []
                for file, its in zip(files, places, strict=True):
                    file.seek(its[number] * of_a_chip.frame_bytes)
                    channels.append(of_a_chip.decode(file.read(of_a_chip.frame_bytes)))
                frame = Frame(seq, _joined(channels, layout))
                yield Entry(Received(path.name, frame), done / total)
        first_seq += max(numbers, default=-1) + 1


def _require_no_gap(masters: list[Path]) -> None:
    """Frames are numbered on from part to part, so those of a missing part would go uncounted."""
    numbers = [int(_NAME.findall(each.name)[0]) for each in masters]
    for number, following in itertools.pairwise(numbers):
        if following > number + 1:
            raise ValueError(f"its part {number + 1:04} is missing: give one part's file at a time")


def _joined(by_chip: list[Complexes], layout: Layout) -> Complexes:
    """Put the chips' receivers side by side in each chirp."""
    by_chirp = [each.reshape(*layout.shape[:2], layout.slots, -1) for each in by_chip]
    return np.concatenate(by_chirp, axis=-1).reshape(layout.shape)


def _of_chip(master: Path, chip: str, kind: str = "data") -> Path:
    return master.with_name(master.name.replace(CHIPS[0], chip).replace("data", kind))


def _frames_of_a_part(master: Path, frame_bytes: int) -> list[dict[int, int]]:
    """For each chip, each frame's place in the data file, by the frame's number."""
    indices: list[Array] = []
    for chip in CHIPS:
        data, index = _of_chip(master, chip), _of_chip(master, chip, "idx")
        size_bytes = data.stat().st_size
        if indices and not index.exists():
            _log.warning("%s is missing, so the master's index is used in its place", index)
            index = _of_chip(master, CHIPS[0], "idx")
        indices.append(entries := _read_index(index, frame_bytes))
        if size_bytes < len(entries) * frame_bytes:
            raise ValueError(
                f"{data.name} is short: it has {size_bytes} bytes, and the {len(entries)} frames "
                f"of {index.name} take {len(entries) * frame_bytes}. It was cut, or the profile "
                "is wrong"
            )
    return _numbered([each["time"].astype(float) for each in indices])


def _numbered(times: list[Floats]) -> list[dict[int, int]]:
    """The recorder drops frames when its disk is slow, and each chip's time stamps show where."""
    steps = np.concatenate([np.diff(each) for each in times])
    if not (len(steps) and steps.min() > 0):
        return [{place: place for place in range(len(each))} for each in times]
    period = np.quantile(steps, 0.5, method="lower")
    starts = [each[0] if len(each) else np.inf for each in times]
    # Starts that lie further apart than the capture is long cannot be on one clock.
    has_own_clocks = len(set(map(len, times))) == 1 and np.ptp(starts) > len(times[0]) * period
    numbered = []
    for each, start in zip(times, starts, strict=True):
        # Each step is rounded by itself, so that a clock's drift does not add up.
        numbers = np.rint(np.diff(each, prepend=start if has_own_clocks else min(starts)) / period)
        numbers[1:] = numbers[1:].clip(1)
        numbered.append({int(number): place for place, number in enumerate(numbers.cumsum())})
    return numbered


def _read_index(path: Path, frame_bytes: int) -> Array:
    content = path.read_bytes()
    count = _INDEX_HEADER.unpack_from(content.ljust(_INDEX_HEADER.size, b"\0"))[0]
    needed = _INDEX_HEADER.size + count * _INDEX_ENTRY.itemsize
    if len(content) < needed:
        raise ValueError(f"{path.name} is short: it has {len(content)} bytes, and needs {needed}")
    entries = np.frombuffer(content, _INDEX_ENTRY, count, _INDEX_HEADER.size)
    for size_bytes in np.diff(entries["offset"][:2].astype(np.int64)):
        if size_bytes not in (0, frame_bytes):
            raise ValueError(
                f"{path.name} has frames of {size_bytes} bytes for each chip, and the profile's "
                f"have {frame_bytes}: is it this capture's profile?"
            )
    return entries
