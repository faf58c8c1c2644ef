"""Workload files: a column of requests or utilisation, in any unit, with or without times."""

import re
from dataclasses import replace
from pathlib import Path

from ..errors import noticed
from .hints import FileHints
from .series import as_trace, has_column, pick_column
from .tables import read_table
from .trace import Trace


def _is_load(key: str) -> bool:
    return bool(re.search(r"cpu|requests|load|utili[sz]ation", key))


def read_workload(path: Path, column: str | None, hints: FileHints) -> Trace:
    with noticed() as notices:
        table = read_table(
            path,
            lambda keys: has_column(keys, column) if column else any(map(_is_load, keys)),
            f"a column of requests or utilisation. Name it with {hints.flag('column')} NAME",
            hints,
        )
        column = pick_column(table, column, _is_load, "the workload")
        values = table.numbers(column, allow_missing=True)
        table.refuse(values < 0, column, "is negative. Leave the cell empty if it is missing")
        trace = as_trace(table, values, "", column, table.unit(column))
    return replace(trace, notices=tuple(notices))
