"""Wind files: NREL MIDC exports, and any table with a time and a speed column."""

import re
from datetime import UTC
from pathlib import Path

import numpy as np

from .clock import rfc3339
from .errors import InputError
from .messages import MAX_WIND_M_S
from .tables import Table, column_key, read_table
from .times import DateOrder, is_time, read_times
from .trace import Trace

_UNITS_M_S = {"m_s|mps|ms": 1.0, "km_h|kmh|kph": 1 / 3.6, "knots?|kts?|kn": 1852 / 3600, "mph": 0.44704}
_MISSING_AT_OR_BELOW = -999  # MIDC writes -7999 and -99999.


def read_wind(path: Path | str, column: str | None = None, date_order: DateOrder | None = None) -> Trace:
    """`column` picks the speed column by its name, or a part of it. Raises InputError."""
    table = read_table(
        Path(path),
        lambda keys: any(map(is_time, keys)) and (column is not None or any(map(_is_speed, keys))),
        "a time column and a wind speed column, such as 'time,speed'. Name another speed column with --column",
    )
    column = _speed_column(table, column)
    speed = table.numbers(column, allow_missing=True)
    valid = speed > _MISSING_AT_OR_BELOW
    speed *= _unit_m_s(table, column)
    table.refuse(
        valid & ((speed < 0) | (speed > MAX_WIND_M_S)),
        column,
        f"is not a wind speed from 0 to {MAX_WIND_M_S:g} m/s. Leave the cell empty if it is missing",
    )
    if not valid.any():
        raise InputError(f"{path}: {column}: every value is missing")
    times, zone = read_times(table, date_order)

    rows = np.flatnonzero(valid)[np.argsort(times[valid], kind="stable")]
    repeated = np.diff(times[rows]) == 0
    if (clash := np.flatnonzero(repeated & (np.diff(speed[rows]) != 0))).size:
        raise table.fault(
            int(rows[clash[0] + 1]),
            f"has the time of line {table.cells.index[rows[clash[0]]]} and another speed. "
            "Remove one, or give the times a zone if the clock changed",
        )
    rows = rows[np.append(True, ~repeated)]

    notices = [] if zone else [f"{path} gives no time zone, so its times are read as UTC."]
    if missing := np.count_nonzero(~valid):
        notices.append(f"{path} has {missing:,} missing values; the sample before each holds.")
    steps = np.diff(times[rows])
    if steps.size and steps.max() > 5 * np.median(steps):
        since = rfc3339(float(times[rows[steps.argmax()]]), zone or UTC)
        notices.append(
            f"{path} has gaps, the longest {steps.max() / 60:,.1f} minutes from {since}; the last sample holds."
        )
    return Trace(times[rows], speed[rows], Path(path).name, zone or UTC, tuple(notices))


def _is_speed(key: str) -> bool:
    other = re.search(r"peak|gust|std|dev|dir|max|min|vertical", key)
    return bool(re.search(r"speed|^wind(_m_s)?$|^ws(pd)?($|_)", key)) and not other


def _speed_column(table: Table, wanted: str | None) -> str:
    if wanted is None:
        found = [name for name in table.columns if _is_speed(column_key(name))]
    else:
        found = [name for name in table.columns if wanted.casefold() in name.casefold()]
        found = [name for name in found if len(name) == len(wanted)] or found
    if len(found) != 1:
        problem = "several columns could be the wind speed" if found else f"no column is named like '{wanted}'"
        names = ", ".join(f"'{name}'" for name in found or table.columns)
        raise InputError(f"{table.path}: {problem}. Pick one with --column: {names}")
    return found[0]


def _unit_m_s(table: Table, column: str) -> float:
    for spellings, factor in _UNITS_M_S.items():
        if re.search(rf"(?<![ck]m)_({spellings})($|_)", column_key(column)):
            return factor
    if unit := re.search(r"[\[(]([^\d\])]+)[\])]|\w+/\w+", column):
        raise InputError(f"{table.path}: {column}: the unit {unit[0]} is not one of m/s, km/h, knots and mph")
    return 1.0
