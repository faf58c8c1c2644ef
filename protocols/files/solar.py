"""Solar files: a column of power, of irradiance, or of values with no unit."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import noticed
from .hints import NO_HINTS, FileHints
from .series import as_trace, has_column, pick_column
from .tables import read_table
from .trace import Trace
from .units import UNITS, unit_named


def _is_solar(key: str) -> bool:
    return bool(re.search(r"power|solar|pv|ghi|irradiance|global", key)) and "accumulated" not in key


def read_solar(
    path: Path | str, column: str | None = None, unit: str | None = None, hints: FileHints = NO_HINTS
) -> Trace:
    """In kW, in W/m2, or with no unit. Negative night values are 0. Raises InputError."""
    with noticed() as notices:
        table = read_table(
            Path(path), lambda keys: has_column(keys, column) if column else any(map(_is_solar, keys)), "sun", hints
        )
        column = pick_column(table, column, _is_solar, "the sun")
        values = np.maximum(table.numbers(column, allow_missing=True), 0)
        written = unit or table.unit(column) or ""
        if known := unit_named(written):
            trace = as_trace(table, values * UNITS[known][1], "kW", column, written)
        else:
            trace = as_trace(table, values, "W/m2" if "W/m" in written + column else "", column, written)
    return replace(trace, notices=tuple(notices))
