"""A table's time columns as Unix seconds."""

import re
import warnings
from datetime import UTC, timedelta, timezone
from typing import Literal

import numpy as np
import pandas as pd

from .errors import InputError
from .tables import Table, column_key

DateOrder = Literal["dmy", "mdy"]

# NREL's MIDC names the time column after the station's standard time, which has no summer time.
_ZONE_HOURS = {"utc": 0, "gmt": 0, "est": -5, "cst": -6, "mst": -7, "pst": -8, "akst": -9, "hst": -10}
_TIME_WORDS = {
    "time",
    "timestamp",
    "ts",
    "date",
    "datetime",
    "hour",
    "hourutc",
    "timeutc",
    "start",
    "period",
    *_ZONE_HOURS,
}
_YEAR_LAST = r"^(\d\d?)([/.-])(\d\d?)\2(\d{4})"
_ZONE = r"\d:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AP]M)? ?(Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)$"
_EXAMPLE = "Write it like 2024-03-16T14:05:00Z"


def is_time(key: str) -> bool:
    return not _TIME_WORDS.isdisjoint(key.split("_"))


def in_time_order(table: Table, times: np.ndarray) -> np.ndarray:
    """The rows' positions by time. Two rows with one time are refused."""
    order = np.argsort(times, kind="stable")
    if (same := np.flatnonzero(np.diff(times[order]) == 0)).size:
        raise table.fault(
            int(order[same[0] + 1]),
            f"has the same time as line {table.cells.index[order[same[0]]]}. "
            "Remove one, or give the times a zone if the clock changed",
        )
    return order


def read_times(table: Table, date_order: DateOrder | None = None) -> tuple[np.ndarray, timezone | None]:
    """Each row's time, and the file's own zone. Where that is None the file gives none, and is read as UTC."""
    columns = [name for name in table.columns if is_time(column_key(name))]
    year, day = table.find("year"), table.find("doy")
    clock = table.find(*_ZONE_HOURS, "time") or next((n for n in columns if column_key(n).startswith("time_")), None)
    date = next((name for name in columns if column_key(name).split("_")[0] == "date"), None)
    in_utc = next((name for name in columns if column_key(name).endswith("utc")), None)
    column = clock or in_utc or columns[0]
    words = column_key(column).replace("utc", "_utc").split("_")
    hours = [_ZONE_HOURS[word] for word in words if word in _ZONE_HOURS]
    zone = timezone(timedelta(hours=hours[0])) if hours else None

    if year and day and clock:
        seconds, own_zone = _day_of_year(table, year, day, clock), None
    elif date and clock and re.match(r"\s*\d\d?:", table.cells[clock].iloc[0]):
        column = f"{date} {clock}"
        joined = (table.cells[date].str.strip() + " " + table.cells[clock].str.strip()).to_frame(column)
        seconds, own_zone = _parse(Table(table.path, joined, table.separator), column, date_order)
    else:
        seconds, own_zone = _parse(table, column, date_order)
    if own_zone or not zone:
        return seconds, own_zone
    return seconds - zone.utcoffset(None).total_seconds(), zone


def _day_of_year(table: Table, year: str, day: str, clock: str) -> np.ndarray:
    years, days = table.numbers(year), table.numbers(day)
    hours, minutes = np.divmod(table.numbers(clock), 100)
    table.refuse((years < 1970) | (years > 2090), year, "is not a year from 1970 to 2090")
    table.refuse((days < 1) | (days > 366), day, "is not a day of the year")
    table.refuse((hours < 0) | (hours > 24) | (minutes > 59), clock, "is not a time of day, as HHMM")
    new_year = (years - 1970).astype(int).astype("datetime64[Y]").astype("datetime64[s]").astype(float)
    return new_year + (days - 1) * 86_400 + hours * 3600 + minutes * 60


def _parse(table: Table, column: str, date_order: DateOrder | None) -> tuple[np.ndarray, timezone | None]:
    codes, texts = table.distinct(column)
    if re.fullmatch(r"\d+([.,]\d*)?", texts.iloc[0]):
        seconds = table.numbers(column)
        unix = (seconds >= 1e8) & (seconds < 4e9)
        counted = (seconds >= 0) & (seconds < 1e8) & (seconds[0] == 0) & column_key(column).endswith(("time", "_s"))
        table.refuse(~(unix | counted), column, f"is neither Unix seconds nor seconds counted from 0. {_EXAMPLE}")
        return seconds, UTC

    texts = _year_first(table, column, texts.str.upper(), date_order)
    table.refuse(~texts.str.contains(r"\d{4}").to_numpy(bool)[codes], column, f"has no four-digit year. {_EXAMPLE}")
    zoned = texts.str.extract(_ZONE, expand=False).notna().to_numpy()
    table.refuse(zoned[codes] != zoned[0], column, "differs from the first row in giving a zone. Give all one, or none")
    midnight = texts.str.contains(r"[ T]24:00").to_numpy(bool)
    texts = texts.str.replace(r"([ T])24:00", r"\g<1>00:00", regex=True)
    times = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
    # Month names and AM or PM. A zone's abbreviation is refused, because most are ambiguous.
    spelt = times.isna() & texts.str.match(r"\d{4}-\d|.*[A-Z]{3}") & ~texts.str.contains(r":\d\d *(?!UTC|GMT)[A-Z]{3,}")
    if spelt.any():
        with warnings.catch_warnings(action="ignore"):
            times[spelt] = pd.to_datetime(texts[spelt], format="mixed", utc=True, errors="coerce")
    seconds = (times - pd.Timestamp(0, tz=UTC)).dt.total_seconds().to_numpy() + 86_400 * midnight
    table.refuse(~((seconds >= 0) & (seconds < 4e9))[codes], column, f"is not a time from 1970 to 2090. {_EXAMPLE}")
    offset = pd.to_datetime(texts.iloc[0]).utcoffset()
    return seconds[codes], None if offset is None else timezone(offset)


def _year_first(table: Table, column: str, texts: pd.Series, date_order: DateOrder | None) -> pd.Series:
    """Rewrite 16/03/2024 and 03/16/2024 as 2024-03-16, by the flag, the column's name or the dates themselves."""
    parts = texts.str.extract(_YEAR_LAST).dropna()
    if parts.empty:
        return texts
    first, second, key = parts[0].astype(int), parts[2].astype(int), column_key(column)
    if date_order:
        day_first = date_order == "dmy"
    elif (first > 12).any() != (second > 12).any():
        day_first = (first > 12).any()
    elif "dd_mm" in key or "mm_dd" in key:
        day_first = "dd_mm" in key
    elif (parts[1] == ".").all() or (first == second).all():
        day_first = True
    else:
        raise InputError(
            f"{table.path}: {column}: dates such as {texts[(first != second).idxmax()]!r} could be day first or "
            "month first. Add --date-order dmy or --date-order mdy, or write the year first"
        )
    return texts.str.replace(_YEAR_LAST, r"\4-\3-\1" if day_first else r"\4-\1-\3", regex=True)
