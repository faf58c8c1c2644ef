"""A table's time columns as Unix seconds."""

import re
import warnings
from dataclasses import replace
from datetime import UTC, timezone, tzinfo

import numpy as np
import pandas as pd

from ..errors import InputError, notice
from .headers import column_key
from .hints import parse_zone
from .tables import Table
from .zones import ZONE_HOURS, to_utc, zone_of

_DATES, _CLOCKS = ("date", "datum", "dato", "fecha"), ("time", "zeit", "uhrzeit", "tid", "hora", "heure")
_PARTS = {
    "year": ("year", "yyyy", "yy", "yr"),
    "month": ("month", "mo", "mon", "mm"),
    "day": ("day", "dd", "dy"),
    "doy": ("doy", "day_of_year"),
    "hour": ("hour", "hh", "hr"),
    "minute": ("minute", "mn", "min", "mm"),
    "second": ("second", "sec", "ss"),
}
_OTHERS = ("timestamp", "ts", "datetime", "zeitstempel", "hour", "hourutc", "timeutc", "start", "period", "seconds")
_TIME_WORDS = {*_DATES, *_CLOCKS, *_OTHERS, *_PARTS["year"], *ZONE_HOURS}
_YEAR_LAST = r"^(\d\d?)([/. -])(\d\d?)[/. -](\d{4}|\d\d)\b(.*)"
_ZONED = r"\d:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AP]M)? ?(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)$"
_EXAMPLE = "Write it like 2024-03-16T14:05:00Z"


def is_time(key: str) -> bool:
    return not _TIME_WORDS.isdisjoint(key.split("_"))


def is_timing(key: str) -> bool:
    """A plain word for the time or a part of it, which no member would be called."""
    return key in (*_DATES, *_CLOCKS, *_OTHERS[:4], *(words[0] for words in _PARTS.values()))


def same_time(table: Table, row: int, other: int, fault: str) -> InputError:
    """For two rows that cannot both hold."""
    texts = table.cells.iloc[[row, other]]
    keys = [n for n in table.columns if texts[n].nunique() > 1 and table.cells[n].nunique() < len(table.cells) / 4]
    key = next((n for n in keys if re.search("id|name|turbine|area|station|unit|site", n.lower())), None)
    cure = f"Remove one, or add {table.hints.flag('zone')} ZONE if the clock changed"
    if key:
        cure = f"Pick one {key} with {table.hints.flag('where')} {key}={texts[key].iloc[0].strip()}"
    return table.fault(row, f"{fault.format(table.cells.index[other])}. {cure}")


def in_time_order(table: Table, times: np.ndarray) -> np.ndarray:
    """The rows' positions by time. Two rows with one time are refused."""
    order = np.argsort(times, kind="stable")
    if (same := np.flatnonzero(np.diff(times[order]) == 0)).size:
        raise same_time(table, int(order[same[0] + 1]), int(order[same[0]]), "has the same time as line {}")
    return order


def read_times(table: Table, zone_matters: bool = True) -> tuple[np.ndarray, tzinfo | None]:
    """Each row's time, and the file's zone. Where that is None the file gives none, and is read as UTC."""
    hints, columns = table.hints, [name for name in table.columns if is_time(column_key(name))]
    if not columns:
        if not hints.step_s:
            raise InputError(
                f"{table.path}: has no time column. Add one, or give its step with {hints.flag('step_s')} TIME"
            )
        return hints.step_s * np.arange(len(table.cells)), UTC
    clock = table.find(*ZONE_HOURS, *_CLOCKS) or next((n for n in columns if column_key(n).startswith("time_")), None)
    date = next((name for name in columns if column_key(name).split("_")[0] in _DATES), None)
    in_utc = next((name for name in columns if column_key(name).endswith("utc")), None)
    column, parts = clock or in_utc or columns[0], _parts(table)
    if clock and date and clock != date and re.match(r"\s*\d\d?:\d\d", table.cells[clock].iloc[0]):
        joined = table.cells[date].str.strip() + " " + table.cells[clock].str.strip()
        column = f"{date} {clock}"
        seconds, own_zone = _parse(replace(table, cells=joined.to_frame(column)), column)
        column = clock
    elif "year" in parts and ("doy" in parts or {"month", "day"} <= parts.keys()) and not date:
        seconds, own_zone = _from_parts(table, parts, clock), None
    else:
        column = in_utc or column
        seconds, own_zone = _parse(table, column)

    if own_zone:
        return seconds, parse_zone(hints.zone) if hints.zone else own_zone
    if zone := zone_of(table, column):
        return to_utc(table, column, seconds, zone), zone
    if zone_matters:
        notice(f"{table.path} gives no zone, so its times are read as UTC. For another, add {hints.flag('zone')} ZONE.")
    return seconds, None


def _parts(table: Table) -> dict[str, str]:
    """Of two columns called MM, the first is the month."""
    parts: dict[str, str] = {}
    for name in table.columns:
        if part := next((p for p, keys in _PARTS.items() if column_key(name) in keys and p not in parts), None):
            parts[part] = name
    return parts


def _from_parts(table: Table, parts: dict[str, str], clock: str | None) -> np.ndarray:
    ranges = {"year": (1970, 2090), "month": (1, 12), "day": (1, 31), "doy": (1, 366), "hour": (0, 24)}
    value = dict.fromkeys(_PARTS, np.zeros(len(table.cells)))
    for part, name in parts.items():
        value[part], (low, high) = table.numbers(name), ranges.get(part, (0, 59.9999))
        table.refuse((value[part] < low) | (value[part] > high), name, f"is not from {low} to {high:.0f}")
    if clock and "hour" not in parts:
        digits = replace(table, cells=table.cells[clock].str.replace(r"^(\d+):(\d\d)$", r"\1\2", regex=True).to_frame())
        value["hour"], value["minute"] = np.divmod(digits.numbers(clock), 100)
        table.refuse(
            (value["hour"] < 0) | (value["hour"] > 24) | (value["minute"] > 59), clock, "is not a time, as HHMM"
        )
    by_month = {"month", "day"} <= parts.keys()
    month = ((value["year"] - 1970) * 12 + (value["month"] - 1) * by_month).astype(int).astype("datetime64[M]")
    day = month.astype("datetime64[D]") + (value["day" if by_month else "doy"] - 1).astype(int)
    if by_month:
        table.refuse(day.astype("datetime64[M]") != month, parts["day"], "is not a day of that month")
    return day.astype("datetime64[s]").astype(float) + value["hour"] * 3600 + value["minute"] * 60 + value["second"]


def _parse(table: Table, column: str) -> tuple[np.ndarray, timezone | None]:
    """Times with no zone of their own come as if they were in UTC."""
    codes, texts = table.distinct(column)

    def has(pattern: str) -> np.ndarray:
        return texts.str.contains(pattern).to_numpy(bool)

    if has(r"^(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d(?:[0-2]\d(?:[0-5]\d){0,2})?$").all():
        digits = texts.str.pad(14, "right", "0")
        texts = digits.str.replace(r"(....)(..)(..)(..)(..)(..)", r"\1-\2-\3 \4:\5:\6", regex=True)
    elif re.fullmatch(r"\d+([.,]\d*)?", texts.iloc[0]):
        seconds = table.numbers(column)
        seconds = seconds / 1000 if (seconds >= 6e11).all() else seconds
        key, unix = column_key(column), (seconds >= 1e8) & (seconds < 4e9)
        counted = (
            (seconds >= 0) & (seconds < 1e8) & (seconds[0] == 0) & key.endswith(("time", "timestamp", "_s", "seconds"))
        )
        table.refuse(~(unix | counted), column, f"is neither Unix seconds nor seconds counted from 0. {_EXAMPLE}")
        return seconds, UTC

    texts = _year_first(table, column, texts.str.upper())
    table.refuse(~has(r"\d{4}")[codes], column, f"has no four-digit year. {_EXAMPLE}")
    zoned, midnight = has(_ZONED), has(r"[ T]24:00")
    table.refuse(zoned[codes] != zoned[0], column, "differs from the first row in giving a zone. Give all one, or none")
    texts = (
        texts.str.replace(r"([ T])24(:00)", r"\1@\2", regex=True)
        .str.replace("@", "00")
        .str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    )
    times = pd.to_datetime(texts.astype(object), format="ISO8601", utc=True, errors="coerce", cache=False)
    # Month names and AM or PM. A zone's abbreviation is refused, because most are ambiguous.
    spelt = times.isna() & has(r"^\d{4}-\d|[A-Z]{3}") & (~has(r":\d\d *[A-Z]{3,}") | zoned)
    if spelt.any():
        with warnings.catch_warnings(action="ignore"):
            times[spelt] = pd.to_datetime(texts[spelt].astype(object), format="mixed", utc=True, errors="coerce")
    seconds = (times - pd.Timestamp(0, tz=UTC)).dt.total_seconds().to_numpy() + 86_400 * midnight
    table.refuse(~((seconds >= 0) & (seconds < 4e9))[codes], column, f"is not a time from 1970 to 2090. {_EXAMPLE}")
    offset = pd.to_datetime(texts.iloc[0]).utcoffset()
    return seconds[codes], None if offset is None else timezone(offset)


def _year_first(table: Table, column: str, texts: pd.Series) -> pd.Series:
    """Rewrite 16/03/2024 and 03/16/2024 as 2024-03-16, by the hint, the column's name or the dates themselves."""
    dates = pd.Series(texts.loc[texts.str.match(_YEAR_LAST)].str.replace(_YEAR_LAST, r"\1\2\3 \4", regex=True).unique())
    if dates.empty:
        return texts
    parts = dates.str.extract(_YEAR_LAST)
    first, second, key = (
        parts[0].astype(int),
        parts[2].astype(int),
        column_key(column + table.header.units.get(column, "")),
    )
    short, doubt = (parts[3].str.len() == 2).any(), "could be day first or month first"
    if table.hints.date_order:
        day_first = table.hints.date_order == "dmy"
    elif "dd_mm" in key or "mm_dd" in key:
        day_first = "dd_mm" in key if (first > 12).any() == (second > 12).any() else (first > 12).any()
    elif (first > 12).any() != (second > 12).any() and not short:
        day_first = (first > 12).any()
    elif (parts[1] == ".").all() or ((first == second).all() and not short):
        day_first = True
    else:
        flag, example = table.hints.flag("date_order"), texts.loc[texts.str.match(_YEAR_LAST)].iloc[0]
        raise InputError(
            f"{table.path}: {column}: dates such as {example!r} {'have a two-digit year' if short else doubt}. "
            f"Add {flag} dmy or {flag} mdy, or write the year first"
        )
    texts = texts.str.replace(_YEAR_LAST, r"\4-\3-\1\5" if day_first else r"\4-\1-\3\5", regex=True)
    return (
        texts.str.replace(r"^([0-6]\d-)", r"20\1", regex=True).str.replace(r"^([7-9]\d-)", r"19\1", regex=True)
        if short
        else texts
    )
