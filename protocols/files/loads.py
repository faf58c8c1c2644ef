"""Load files: a column of power, or of a profile with no unit, for each consumer."""

import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from ..errors import noticed
from .hints import NO_HINTS, FileHints
from .series import as_trace, has_column, pick_column
from .tables import read_table
from .trace import Trace
from .units import UNITS, unit_named


def _is_load(key: str) -> bool:
    return bool(re.search(r"load|demand|power|profile|(^|_)[km]w$", key))


def read_load(path: Path | str, column: str | None = None, hints: FileHints = NO_HINTS) -> Trace:
    """In kW if the file gives a unit, and otherwise as it is written. Raises InputError."""
    with noticed() as notices:
        table = read_table(
            Path(path), lambda keys: has_column(keys, column) if column else any(map(_is_load, keys)), "a load", hints
        )
        column = pick_column(table, column, _is_load, "the load")
        known = unit_named(table.unit(column) or "")
        values = table.numbers(column, allow_missing=True) * (UNITS[known][1] if known else 1)
        trace = as_trace(table, values, "kW" if known else "", column, known)
    return replace(trace, notices=tuple(notices))


def read_loads(path: Path | str, columns: Iterable[str], hints: FileHints = NO_HINTS) -> dict[str, Trace]:
    """Several columns of one file, by the names that were asked for."""
    return {column: read_load(path, column, hints) for column in columns}
