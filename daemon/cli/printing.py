"""Reports as text. Each line stands alone, so that the output suits a pipe as well as a screen."""

import csv
import json
import os
import sys
from collections import Counter
from collections.abc import Sequence
from typing import Any

import msgspec

from thetamle.core.checks import require
from thetamle.core.messages import Detection, Report, Target, Track
from thetamle.daemon.config.operation import Limits
from thetamle.daemon.parsing.text import plain
from thetamle.daemon.transport.topics import TopicTable

_COLUMNS = {  # the width and the format of each column of the table
    "id": (4, "d"),
    "range_m": (8, ".2f"),
    "velocity_mps": (13, "+z.2f"),
    "angle_deg": (10, "+z.1f"),
    "elevation_deg": (14, "+z.1f"),
    "power_db": (9, "z.1f"),
    "seq": (7, "d"),
    "x_m": (7, "+z.2f"),
    "y_m": (7, "+z.2f"),
    "vx_mps": (7, "+z.2f"),
    "vy_mps": (7, "+z.2f"),
    "missed_frames": (14, "d"),
    "ghost_of": (9, "d"),
    "p_value": (8, ".1e"),
    "cell": (7, "z.1f"),
    "doppler": (8, "z.1f"),
    "size": (5, "d"),
    "statistic": (10, ".4f"),
    "phase_rad": (10, "+.4f"),
    "sector": (7, "s"),
    "topic": (6, "s"),
}
_STAND_INS = {"range_m": "cell", "velocity_mps": "doppler"}  # where the scale is not known


class TrackTally:
    """Counts the tracks of a run. One that was ever shown as an object counts as one."""

    def __init__(self, with_ghosts: bool = False) -> None:
        self.with_ghosts = with_ghosts
        self._living: TopicTable[dict[int, bool]] = TopicTable(Limits.streams)
        self._counts: Counter[bool] = Counter()  # like `_living`, by whether they are real

    def add(self, report: Report, topic: str) -> None:
        rule = "the daemon publishes no tracks: set tracks.enabled = true there, and restart it"
        require(report.tracks is not None, "--tracks", None, rule)
        before, now = self._living.get(topic) or {}, {}
        for track in report.tracks or ():
            now[track.id] = track.ghost_of is None or before.get(track.id, False)
            if track.id in before:
                self._counts[before[track.id]] -= 1
            self._counts[now[track.id]] += 1
        self._living.put(topic, now)

    @property
    def summary(self) -> str:
        ghosts = f", and {self._counts[False]} ghost(s)" if self._counts[False] else ""
        hidden = " hidden, which --ghosts shows" if ghosts and not self.with_ghosts else ""
        return f"{self._counts[True]} track(s) in all{ghosts}{hidden}"


def tracks_to_list(targets: bool, tracks: bool, ghosts: bool) -> TrackTally | None:
    """A tally, if the options of these names ask for tracks."""
    if not (tracks or ghosts):
        return None
    require(not targets, "--tracks" if tracks else "--ghosts", None, "cannot go with --targets")
    return TrackTally(ghosts)


class Printer:
    """Prints reports as a table, as JSON lines or as CSV. With `tracks`, the rows are tracks."""

    def __init__(
        self, as_json: bool, as_csv: bool, of_targets: bool, tracks: TrackTally | None = None
    ) -> None:
        require(not (as_json and as_csv), "--csv", None, "cannot go with --json")
        self._as_json, self._as_csv = as_json, as_csv
        self._of_targets, self._tracks = of_targets, tracks
        self._heading: list[str] = []

    def print(self, report: Report, topic: str | None = None) -> None:
        if self._as_json:
            keys = ({} if topic is None else {"topic": topic}) | msgspec.structs.asdict(report)
            if report.tracks is None:
                del keys["tracks"]  # as on the wire
            line = msgspec.json.format(msgspec.json.encode(keys), indent=0).decode()
            print(line if line.isascii() else json.dumps(json.loads(line)))
        else:
            rows = rows_of(report, topic, self._of_targets, self._tracks)
            (self._print_csv if self._as_csv else self._print_table)(rows)
        sys.stdout.flush()

    def _print_csv(self, rows: list[dict[str, Any]]) -> None:
        kind = Track if self._tracks else Target if self._of_targets else Detection
        keys = kind.__struct_fields__  # new keys come last
        writer = csv.DictWriter(sys.stdout, ["seq", "time_ns", "topic", *keys], lineterminator="\n")
        if not self._heading:
            self._heading = list(writer.fieldnames)
            writer.writeheader()
        writer.writerows({key: _defused(value) for key, value in row.items()} for row in rows)

    def _print_table(self, rows: list[dict[str, Any]]) -> None:
        """Print the columns that have values, with a new heading whenever those change."""
        for row in rows:
            texts = texts_of(row, self._tracks)
            if list(texts) != self._heading:
                self._heading = list(texts)
                print(_line({key: key for key in texts}))
            print(_line(texts))


def rows_of(
    report: Report, topic: str | None, of_targets: bool, tracks: TrackTally | None
) -> list[dict[str, Any]]:
    shared = {"seq": report.seq, "time_ns": report.time_ns, "topic": topic}
    found: Sequence[Detection | Track] = report.targets if of_targets else report.detections
    if tracks:
        found = [each for each in report.tracks or () if tracks.with_ghosts or not each.ghost_of]
    return [_escaped(shared | msgspec.structs.asdict(each)) for each in found]


def texts_of(row: dict[str, Any], tracks: TrackTally | None) -> dict[str, str]:
    """The table's columns that this row has values for."""
    row = row | (_track_columns(row, tracks.with_ghosts) if tracks else _echo_columns(row))
    keys = (_STAND_INS.get(key, key) if row.get(key) is None else key for key in _COLUMNS)
    return {
        key: value if isinstance(value, str) else format(value, _COLUMNS[key][1])
        for key in keys
        if (value := row.get(key)) is not None
    }


def _track_columns(row: dict[str, Any], with_ghosts: bool) -> dict[str, Any]:
    """Among ghosts, a real track has a dash, so that the heading need not change."""
    cell = row["fine_cell"] if row["range_m"] is None else None
    return {"cell": cell, "ghost_of": (row["ghost_of"] or "-") if with_ghosts else None}


def _echo_columns(row: dict[str, Any]) -> dict[str, Any]:
    """Doppler is signed, as in the console. There is no room for x and y."""
    doppler = row["doppler"] if row["signed_doppler"] is None else row["signed_doppler"]
    columns = {"x_m": None, "y_m": None, "doppler": doppler, "cell": row.get("fine_cell")}
    if row["elevation_deg"] is not None:  # a single phase describes only a linear array
        columns["phase_rad"] = None
    if columns["cell"] is None:
        columns |= {"doppler": f"{doppler:.0f}", "cell": str(row["cell"])}
    return columns


def discard_output() -> None:
    """Send standard output to the null device after it fails, since Python flushes it at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _line(texts: dict[str, str]) -> str:
    return " ".join(text.rjust(_COLUMNS[key][0]) for key, text in texts.items())


def _escaped(row: dict[str, Any]) -> dict[str, Any]:
    return {key: plain(v) if isinstance(v, str) else v for key, v in row.items()}


def _defused(value: object) -> object:
    """Quote text that starts like a formula, which a spreadsheet would otherwise run."""
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value
