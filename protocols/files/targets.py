"""Target files: the head power wanted, or a regulation signal."""

import re
from dataclasses import replace
from pathlib import Path

from ..errors import noticed
from .hints import NO_HINTS, FileHints
from .series import as_trace, has_column, pick_column
from .tables import read_table
from .trace import Trace
from .units import UNITS, unit_named


def _is_target(key: str) -> bool:
    return bool(re.search(r"target|reg|signal|power|(^|_)[km]w$", key))


def read_target(path: Path | str, column: str | None = None, hints: FileHints = NO_HINTS) -> Trace:
    """Signed values, in kW if the file gives a unit. The caller applies the scale. Raises InputError."""
    with noticed() as notices:
        table = read_table(
            Path(path), lambda keys: has_column(keys, column) if column else any(map(_is_target, keys)), "kW", hints
        )
        column = pick_column(table, column, _is_target, "the target")
        known = unit_named(table.unit(column) or "")
        values = table.numbers(column, allow_missing=True) * (UNITS[known][1] if known else 1)
        trace = as_trace(table, values, "kW" if known else "", column, known)
    return replace(trace, notices=tuple(notices))
