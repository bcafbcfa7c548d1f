"""A study's table as aligned text."""

import math
from collections import defaultdict

from thetamle.sim_source.evaluation.intervals import Estimate
from thetamle.sim_source.evaluation.tables import Table

_MOST_COLUMNS_WITH_INTERVALS = 2


def print_table(table: Table) -> None:
    if table.printed_as is None:
        return
    row_keys = [key for key in table.entries[0][0] if key not in table.series]
    rows: dict[tuple[str, ...], dict[str, Estimate]] = defaultdict(dict)
    for keys, estimate in table.entries:
        row = tuple(str(keys[key]) for key in row_keys)
        rows[row][table.series_of(keys) or table.quantity] = estimate
    columns = list(next(iter(rows.values())))
    intervals = len(columns) <= _MOST_COLUMNS_WITH_INTERVALS

    lines = [[*row_keys, *columns]]
    for row, estimates in rows.items():
        lines.append([*row, *(_shown(e, table.printed_as, intervals) for e in estimates.values())])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    print(f"\n{table.title}{', with 95% intervals' if intervals else ''}")
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())


def _shown(estimate: Estimate, number_format: str, with_interval: bool) -> str:
    if math.isinf(estimate.value):
        return "not reached" if estimate.value > 0 else "below the range"
    value, low, high = (format(each, "z" + number_format) for each in estimate)
    return f"{value} ({low} to {high})" if with_interval else value
