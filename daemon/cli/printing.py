"""Reports as text. Each line stands alone, so that the output suits a pipe as well as a screen."""

import csv
import json
import os
import sys
from typing import Any

import msgspec

from thetamle.core.checks import require
from thetamle.core.messages import Detection, Report, Target
from thetamle.daemon.cli.logs import plain

_COLUMNS = {  # of the table: each one's width and format
    "seq": (7, "d"),
    "doppler": (8, "z.1f"),
    "cell": (7, "z.1f"),
    "size": (5, "d"),
    "range_m": (10, ".2f"),
    "velocity_mps": (13, "+z.2f"),
    "statistic": (10, ".4f"),
    "threshold": (10, ".4f"),
    "phase_rad": (10, "+.4f"),
    "angle_deg": (10, "+.1f"),
    "snr_db": (7, ".1f"),
    "p_value": (8, ".1e"),
    "sector": (7, "s"),
    "topic": (6, "s"),
}


class Printer:
    """A table, JSON lines or CSV."""

    def __init__(self, as_json: bool, as_csv: bool, of_targets: bool) -> None:
        require(not (as_json and as_csv), "--csv", None, "cannot go with --json")
        self._as_json, self._as_csv, self._of_targets = as_json, as_csv, of_targets
        self._heading: list[str] = []

    def print(self, report: Report, topic: str | None = None) -> None:
        named = {} if topic is None else {"topic": topic}
        if self._as_json:
            print(json.dumps(named | msgspec.to_builtins(report)))
        else:
            found = report.targets if self._of_targets else report.detections
            shared = {"seq": report.seq, "time_ns": report.time_ns, **named}
            rows = [_escaped(shared | msgspec.structs.asdict(each)) for each in found]
            (self._print_csv if self._as_csv else self._print_table)(rows)
        sys.stdout.flush()

    def _print_csv(self, rows: list[dict[str, Any]]) -> None:
        keys = (Target if self._of_targets else Detection).__struct_fields__
        writer = csv.DictWriter(sys.stdout, ["seq", "time_ns", "topic", *keys], lineterminator="\n")
        if not self._heading:
            self._heading = list(writer.fieldnames)
            writer.writeheader()
        writer.writerows({key: _inert(value) for key, value in row.items()} for row in rows)

    def _print_table(self, rows: list[dict[str, Any]]) -> None:
        """It has the columns that have values, and a new heading if those change."""
        for row in rows:
            for key in ("doppler", "cell"):
                row[key] = str(row[key]) if row.get(f"fine_{key}") is None else row[f"fine_{key}"]
            keys = [key for key in _COLUMNS if row.get(key) is not None]
            if keys != self._heading:
                self._heading = keys
                print(_line({key: key for key in keys}))
            print(_line({key: row[key] for key in keys}))


def discard_output() -> None:
    """Once standard output has failed. Python would flush it again at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _line(values: dict[str, Any]) -> str:
    texts = {
        key: value if isinstance(value, str) else format(value, _COLUMNS[key][1])
        for key, value in values.items()
    }
    return " ".join(text.rjust(_COLUMNS[key][0]) for key, text in texts.items())


def _escaped(row: dict[str, Any]) -> dict[str, Any]:
    return {key: plain(v) if isinstance(v, str) else v for key, v in row.items()}


def _inert(value: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value
