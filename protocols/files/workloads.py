"""Workload files: a column of requests or utilisation, in any unit, with or without times."""

from pathlib import Path

import numpy as np

from ..errors import noticed
from .hints import FileHints
from .series import Quantity, as_trace, column_values, named_like, pick_column, series_layout, with_notices
from .tables.time_columns import find_time_columns
from .tables.times import read_timed_table, read_times
from .trace import Trace

is_workload = named_like(r"cpu|requests|workload|utili[sz]ation", but_not="flag")
WORKLOAD = Quantity("workload", "the workload", (named_like(r"cpu|requests|load|utili[sz]ation", but_not="flag"),))


def read_workload(path: Path, column: str | None, hints: FileHints) -> Trace:
    with noticed() as notices:
        layout = series_layout(path, WORKLOAD, column, hints)
        when = find_time_columns(layout)
        column = pick_column(layout, when, column, WORKLOAD)
        table = read_timed_table(layout, when, [column])
        values = column_values(table, column) * table.scale(column)
        cure = f"Leave the cell empty if it is missing, or check {hints.flag('column')}"
        table.pass_over(values < 0, column, "is negative", cure)
        values[values < 0] = np.nan
        trace = as_trace(table, read_times(table, when, values), values, "", column, layout.unit(column))
    return with_notices(trace, notices)
