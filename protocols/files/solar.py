"""Solar files: a column of power, of irradiance, or of values with no unit."""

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
from .tables.times import read_timed_table, read_times
from .tables.units import UNITS
from .trace import Trace, TraceUnit

_OTHER = f"{NOT_THE_MEAN}|temp|volt|current|angle|zenith|azimuth|elevation|clear|reactive|factor|wind|capacity|illum"
_IRRADIANCE = r"ghi|poa|irradian|radiation|strahlung|global"
is_panels = named_like(r"(^|_)(solar|pv|ac_power|p_?ac)(\d|_|$)", but_not=f"{_OTHER}|{_IRRADIANCE}|w_m")
is_irradiance = named_like(f"{_IRRADIANCE}|solar", but_not=f"{_OTHER}|direct|diffuse|dni|dhi|extra|terrestrial|long")
_is_output = named_like(r"power|leistung|generation|yield", but_not=f"{_OTHER}|load|demand|consum")
SOLAR = Quantity("solar", "the sun", (is_panels, _is_output, is_irradiance))

_TRACE_UNITS: dict[str, TraceUnit] = {"power": "kW", "energy": "kW", "irradiance": "W/m2", "irradiation": "W/m2"}
_MOST_W_M2 = 2000.0  # Beside the edge of a cloud, irradiance passes the 1,361 W/m2 of space for a moment.
# At night a pyranometer reads a little below 0, and an inverter draws a little.
_NIGHT_W_M2 = 50.0
_NIGHT_SHARE_OF_PEAK = 0.05


def read_solar(
    path: Path | str, column: str | None = None, unit: str | None = None, hints: FileHints = NO_HINTS
) -> Trace:
    """In kW, in W/m2, or with no unit. Slightly negative values, as at night, are 0. Raises InputError."""
    with noticed() as notices:
        layout = series_layout(path, SOLAR, column, hints)
        when = find_time_columns(layout)
        column = pick_column(layout, when, column, SOLAR)
        written = known_unit(layout, column, unit, tuple(_TRACE_UNITS))
        table = read_timed_table(layout, when, [column])
        values = column_values(table, column)
        values *= table.scale(column) * (UNITS[written].size if written else 1)
        times = read_times(table, when, values)
        if written and UNITS[written].kind in ("energy", "irradiation"):
            values = per_hour(table, times, column, values)
        trace_unit = _TRACE_UNITS[UNITS[written].kind] if written else ""
        _mend(table, column, values, trace_unit)
        trace = as_trace(table, times, values, trace_unit, column, written)
    return with_notices(trace, notices)


def _mend(table: Table, column: str, values: np.ndarray, unit: TraceUnit) -> None:
    flag = table.hints.flag
    most = {"W/m2": _MOST_W_M2, "kW": MAX_KW}.get(unit, np.inf)
    cure = f"Check {flag('column')}, {flag('unit')} and {flag('scale')}"
    table.pass_over(values > most, column, f"is over {most:,.0f} {unit}", cure)
    values[values > most] = np.nan
    least = -_NIGHT_W_M2 if unit == "W/m2" else -_NIGHT_SHARE_OF_PEAK * np.nanmax(values, initial=0)
    cure = f"If production is written as negative, add {flag('scale')} -1. Otherwise check {flag('column')}"
    table.pass_over(values < least, column, "is far below 0", cure)
    values[values < least] = np.nan
    table.tell(values < 0, column, "is a little below 0, as at night", "Such values are read as 0")
    values[values <= 0] = 0.0
