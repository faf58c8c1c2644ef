"""Load files: a column of power, of energy in each step, or of a profile with no unit, for each consumer."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..errors import noticed
from ..fields import MAX_KW
from .hints import NO_HINTS, FileHints
from .series import (
    NOT_THE_MEAN,
    Quantity,
    as_trace,
    column_values,
    known_unit,
    named_like,
    per_hour,
    pick_column,
    series_layout,
    with_notices,
)
from .tables.table import Table
from .tables.time_columns import find_time_columns
from .tables.times import Times, read_timed_table, read_times
from .tables.units import UNITS
from .trace import Trace

_OTHER = f"{NOT_THE_MEAN}|reactive|apparent|factor|forecast|area"
is_load = named_like(r"(^|_)(load|last|demand|consumption|verbrauch|profile)(\d|_|$)", _OTHER)
LOAD = Quantity("load", "the load", (is_load, named_like(r"power|leistung|^p$|(^|_)[km]wh?$", _OTHER)))


def read_load(path: Path | str, column: str | None = None, hints: FileHints = NO_HINTS) -> Trace:
    """In kW if the file gives a unit, and otherwise as it is written. Raises InputError."""
    return read_powers(path, [column], LOAD, hints)[0]


def read_loads(path: Path | str, columns: Sequence[str], hints: FileHints = NO_HINTS) -> dict[str, Trace]:
    """Several columns of one file, which is parsed once, by the names that were asked for."""
    wanted = list(dict.fromkeys(columns))
    return dict(zip(wanted, read_powers(path, wanted, LOAD, hints), strict=True)) if wanted else {}


def read_powers(path: Path | str, wanted: Sequence[str | None], quantity: Quantity, hints: FileHints) -> list[Trace]:
    """A trace of signed values for each column that is wanted."""
    with noticed() as common:
        layout = series_layout(path, quantity, wanted[0], hints)
        when = find_time_columns(layout)
        columns = [pick_column(layout, when, name, quantity) for name in wanted]
        table = read_timed_table(layout, when, columns)
        values = np.column_stack([column_values(table, column) for column in columns])
        times = read_times(table, when, values[:, 0] if len(columns) == 1 else values)
    traces = []
    for column, own in zip(columns, values.T, strict=True):
        with noticed() as notices:
            trace = _power_trace(table, times, column, own)
        traces.append(with_notices(trace, common + notices))
    return traces


def _power_trace(table: Table, times: Times, column: str, values: np.ndarray) -> Trace:
    written = known_unit(table.layout, column, None, ("power", "energy"))
    values = values * (table.scale(column) * (UNITS[written].size if written else 1))
    if written is None:
        return as_trace(table, times, values, "", column, table.layout.unit(column))
    if UNITS[written].kind == "energy":
        values = per_hour(table, times, column, values)
    # The load of a whole country may lend its shape to a feeder, so only what stands out is impossible.
    usual = np.nanmedian(abs(values)) if not np.isnan(values).all() else 0
    huge = abs(values) > max(MAX_KW, 100 * usual)
    table.pass_over(huge, column, "is over 10 GW", f"Check {table.hints.flag('column')}")
    values[huge] = np.nan
    return as_trace(table, times, values, "kW", column, written)
