"""What a study finds: tables of estimates, each of which becomes a CSV file."""

import csv
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from thetamle.core.arrays import Floats
from thetamle.sim_source.evaluation.intervals import Estimate, crossing

Keys = Mapping[str, Any]


@dataclass(frozen=True)
class Plot:
    along: str  # the key on the other axis: numeric values give curves, and text gives rows of dots
    along_label: str
    value_label: str
    logarithmic: bool = False
    band: tuple[float, float] | None = None  # a range of values to shade


@dataclass(frozen=True)
class Table:
    name: str  # the stem of its file names
    title: str
    quantity: str
    series: tuple[str, ...] = ()  # the keys that tell its curves, or its printed columns, apart
    plot: Plot | None = None
    printed_as: str | None = None  # a number format; a table without one is too long to print
    entries: list[tuple[Keys, Estimate]] = field(default_factory=list)

    def add(self, estimate: Estimate, **keys: Any) -> None:
        self.entries.append((keys, estimate))

    def series_of(self, keys: Keys) -> str:
        return ", ".join(
            keys[key] if key in ("detector", "tracker") else f"{key} = {keys[key]}"
            for key in self.series
        )

    def write_csv(self, folder: Path) -> Path:
        path = folder / f"{self.name}.csv"
        with path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow([*self.entries[0][0], self.quantity, "low_95", "high_95"])
            for keys, estimate in self.entries:
                writer.writerow([*keys.values(), *(f"{number:.5g}" for number in estimate)])
        return path


def detection_table(name: str, title: str, *series: str) -> Table:
    return Table(name, title, "pd", series, Plot("snr_db", "SNR (dB)", "Probability of detection"))


def needed_snr_table() -> Table:
    title = "SNR per element needed for each probability of detection, in dB"
    return Table("snr-needed", title, "snr_db", ("pd",), printed_as=".1f")


def add_curve(table: Table, snrs_db: Floats, curve: Iterable[Estimate], **keys: Any) -> None:
    for snr_db, estimate in zip(snrs_db.tolist(), curve, strict=True):
        table.add(estimate, **keys, snr_db=snr_db)


def add_needed_snr(table: Table, snrs_db: Floats, curve: list[Estimate], **keys: Any) -> None:
    for pd in (0.5, 0.9):
        table.add(crossing(snrs_db, curve, pd), **keys, pd=pd)
