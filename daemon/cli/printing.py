"""Reports as text. Each line stands alone, so that the output suits a pipe as well as a screen."""

import csv
import json
import os
import sys
from typing import Any

import msgspec

from thetamle.core.checks import require
from thetamle.core.messages import Detection, Report, Target
from thetamle.daemon.parsing.text import plain

_COLUMNS = {  # the width and the format of each column of the table
    "range_m": (8, ".2f"),
    "velocity_mps": (13, "+z.2f"),
    "angle_deg": (10, "+.1f"),
    "elevation_deg": (14, "+z.1f"),
    "power_db": (9, "z.1f"),
    "seq": (7, "d"),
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


class Printer:
    """Prints reports as a table, as JSON lines or as CSV."""

    def __init__(self, as_json: bool, as_csv: bool, of_targets: bool) -> None:
        require(not (as_json and as_csv), "--csv", None, "cannot go with --json")
        self._as_json, self._as_csv, self._of_targets = as_json, as_csv, of_targets
        self._heading: list[str] = []

    def print(self, report: Report, topic: str | None = None) -> None:
        if self._as_json:
            keys = ({} if topic is None else {"topic": topic}) | msgspec.structs.asdict(report)
            line = msgspec.json.format(msgspec.json.encode(keys), indent=0).decode()
            print(line if line.isascii() else json.dumps(json.loads(line)))
        else:
            rows = rows_of(report, topic, self._of_targets)
            (self._print_csv if self._as_csv else self._print_table)(rows)
        sys.stdout.flush()

    def _print_csv(self, rows: list[dict[str, Any]]) -> None:
        keys = (Target if self._of_targets else Detection).__struct_fields__  # new keys come last
        writer = csv.DictWriter(sys.stdout, ["seq", "time_ns", "topic", *keys], lineterminator="\n")
        if not self._heading:
            self._heading = list(writer.fieldnames)
            writer.writeheader()
        writer.writerows({key: _defused(value) for key, value in row.items()} for row in rows)

    def _print_table(self, rows: list[dict[str, Any]]) -> None:
        """Print the columns that have values, with a new heading whenever those change."""
        for texts in map(texts_of, rows):
            if list(texts) != self._heading:
                self._heading = list(texts)
                print(_line({key: key for key in texts}))
            print(_line(texts))


def rows_of(report: Report, topic: str | None, of_targets: bool) -> list[dict[str, Any]]:
    shared = {"seq": report.seq, "time_ns": report.time_ns, "topic": topic}
    found = report.targets if of_targets else report.detections
    return [_escaped(shared | msgspec.structs.asdict(each)) for each in found]


def texts_of(row: dict[str, Any]) -> dict[str, str]:
    """The table's columns that this row has values for. Doppler is signed, as in the console."""
    doppler = row["doppler"] if row["signed_doppler"] is None else row["signed_doppler"]
    if row["elevation_deg"] is not None:  # a single phase describes only a linear array
        row = row | {"phase_rad": None}
    if row.get("fine_cell") is None:
        row = row | {"doppler": f"{doppler:.0f}", "cell": str(row["cell"])}
    else:
        row = row | {"doppler": doppler, "cell": row["fine_cell"]}
    keys = (_STAND_INS.get(key, key) if row.get(key) is None else key for key in _COLUMNS)
    return {
        key: value if isinstance(value, str) else format(value, _COLUMNS[key][1])
        for key in keys
        if (value := row.get(key)) is not None
    }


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
