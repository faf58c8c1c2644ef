"""A column of dates and times as seconds, on the clock on which they are written."""

import contextlib
import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import timedelta, timezone
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ...errors import notice
from .cells import LOOSE_DATE, Date, column_key, parse_clock, parse_date
from .numbers import distinct, pc
from .table import Table

_MOST_FAILURES = 100
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_ORDER_IN_NAME = {"dmy": "dd_mm", "mdy": "mm_dd"}


@dataclass(frozen=True)
class Stamps:
    """`seconds` is NaN where a cell is no time. Those in the `zoned` rows are in UTC, and `zone` is the first's."""

    seconds: np.ndarray
    zoned: np.ndarray
    zone: timezone | None = None
    are_intervals: bool = False


def days_s(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """The start of each day, or NaN if the calendar has no such day. Two-digit years run from 1970 to 2069."""
    possible = (year >= 0) & (year <= 9999) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    year = np.where(year < 70, year + 2000, np.where(year < 100, year + 1900, year))
    months = np.where(possible, (year - 1970) * 12 + month - 1, 0).astype(np.int64).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + np.where(possible, day - 1, 0).astype(np.int64)
    return np.where(possible & (days.astype("datetime64[M]") == months), days.astype(np.int64) * 86_400.0, np.nan)


def read_stamps(table: Table, column: str) -> Stamps:
    """Dates, with or without a time of day, in any of the usual spellings. The table forgets the column."""
    if iso := _iso_stamps(table.cells[column]):
        table.forget(column)
        return iso
    # Cut at the first colon, even millions of stamps have few different halves. Only those are parsed.
    heads, head_texts = _half(table.cells[column], 0)
    tails, tail_texts = _half(table.cells[column], 1)
    table.forget(column)
    dates = [parse_date(text) for text in head_texts]
    hour_codes, hours = pd.factorize(np.array([date.rest if date else "?" for date in dates], dtype=object))
    clock_codes, pairs = pd.factorize(hour_codes[heads] * len(tail_texts) + tails)
    clock_texts = []
    for hour, tail in zip(*np.divmod(pairs, len(tail_texts)), strict=True):
        clock_texts.append(_rejoined(str(hours[hour]), tail_texts[tail]))
    stamps = _clock_stamps(clock_texts, clock_codes, alone=False)
    del clock_codes
    stamps.seconds[:] += _dates_s(table, column, dates, heads, several_a_day=len(clock_texts) > 1)[heads]
    unread = np.flatnonzero(np.isnan(stamps.seconds))
    texts = (_rejoined(head_texts[heads[row]], tail_texts[tails[row]]) for row in unread)
    return _with_loose_dates(stamps, unread, texts)


def read_clocks(table: Table, column: str) -> Stamps:
    """Times of day, written with a colon or as HHMM."""
    codes, texts = distinct(table.cells[column])
    table.forget(column)
    padded = [text.zfill(4 if len(text) <= 4 else 6) if text.isdigit() else text or "?" for text in texts.to_pylist()]
    return _clock_stamps(padded, codes, alone=True)


def read_formatted(table: Table, columns: list[str], time_format: str) -> Stamps:
    """By the codes of `strptime`. The cells of several columns are joined by a space."""
    trimmed = [pc.utf8_trim_whitespace(table.cells[name]) for name in columns]
    codes, texts = distinct(pc.binary_join_element_wise(*trimmed, " "))
    try:
        times = pd.to_datetime(texts.to_pylist(), format=time_format, utc=True, errors="coerce", cache=False)
    except (ValueError, re.error) as error:
        raise table.layout.refusal(f"{table.hints.flag('time_format')} '{time_format}': {error}") from None
    seconds = np.array((times - pd.Timestamp(0, tz="UTC")).total_seconds())
    is_zoned = "%z" in time_format.lower() or time_format.endswith("Z")
    return Stamps(seconds[codes], np.full(len(codes), is_zoned), _zone(0) if is_zoned else None)


def _zone(offset_s: float | None) -> timezone | None:
    return None if offset_s is None else timezone(timedelta(seconds=offset_s))


def _iso_stamps(cells: pa.ChunkedArray) -> Stamps | None:
    """The quick way, for a column in which every cell is ISO 8601."""
    date = parse_date(cells[0].as_py())
    clock = parse_clock(date.rest) if date else None
    if clock is None:
        return None
    zone = _zone(clock.offset_s)
    seconds = np.empty(len(cells))
    start = 0
    for chunk in cells.chunks:
        try:
            nanoseconds = np.asarray(chunk.cast(pa.timestamp("ns", "UTC" if zone else None)).cast(pa.int64()))
        except pa.ArrowInvalid:
            return None
        whole, fraction = np.divmod(nanoseconds, 10**9)
        seconds[start : start + len(chunk)] = whole + fraction / 1e9
        start += len(chunk)
    return Stamps(seconds, np.full(len(cells), zone is not None), zone)


def _half(cells: pa.ChunkedArray, index: int) -> tuple[np.ndarray, list[str]]:
    """Of the text before the first colon (0) or after it (1): each row's code, and the codes' texts."""
    known: dict[str, int] = {}
    codes = np.empty(len(cells), np.int32)
    start = 0
    for chunk in cells.chunks:
        halves = pc.split_pattern(pc.binary_join_element_wise(chunk, "", ":"), ":", max_splits=1)
        encoded = pc.dictionary_encode(pc.list_element(halves, index))
        own = [known.setdefault(text, len(known)) for text in encoded.dictionary.to_pylist()]
        codes[start : start + len(chunk)] = np.array(own, np.int32)[np.asarray(encoded.indices)]
        start += len(chunk)
    return codes, [text.removesuffix(":") for text in known]


def _rejoined(head: str, tail: str) -> str:
    return f"{head}:{tail}" if tail else head


def _clock_stamps(texts: list[str], codes: np.ndarray, alone: bool) -> Stamps:
    clocks = [parse_clock(text, alone) for text in texts]
    seconds = np.array([clock.seconds - (clock.offset_s or 0) if clock else np.nan for clock in clocks], dtype=float)
    zoned = np.array([clock is not None and clock.offset_s is not None for clock in clocks])
    first = next((clock for clock in clocks if clock), None)
    return Stamps(seconds[codes], zoned[codes], _zone(first and first.offset_s), bool(first and first.is_interval))


def _dates_s(table: Table, column: str, dates: list[Date | None], codes: np.ndarray, several_a_day: bool) -> np.ndarray:
    """The start of each date, in the order of day, month and year that fits."""
    year, month, day = np.array([(d.year, d.month, d.day) if d else (0, 0, 0) for d in dates]).T
    is_open = np.array([bool(date and date.mark) for date in dates])
    as_written = days_s(year, month, day)
    if not is_open.any():
        return as_written
    readings = {"dmy": as_written, "mdy": np.where(is_open, days_s(year, day, month), as_written)}
    if (year[is_open] < 100).all():
        readings["ymd"] = np.where(is_open, days_s(day, month, year), as_written)
    if table.hints.date_order in readings:
        return readings[table.hints.date_order]

    rows = np.bincount(codes, minlength=len(dates))
    impossible = {order: rows[np.isnan(days)].sum() for order, days in readings.items()}
    orders = [order for order in readings if impossible[order] == min(impossible.values())]
    name = column_key(column + table.layout.under(column))
    said = [table.layout.format.date_order, *(order for order in _ORDER_IN_NAME if _ORDER_IN_NAME[order] in name)]
    if "ymd" in readings and name.find("yy") in range(name.find("mm_dd")):
        said.insert(0, "ymd")
    if all(date.mark == "." for date in dates if date and date.mark):
        said.append("dmy")
    for order in said:
        if order is not None and order in orders:
            return readings[order]
    if all(np.array_equal(readings[order], readings[orders[0]], equal_nan=True) for order in orders):
        return readings[orders[0]]

    # In the wrong order, the next day is a month or a year away. A row a day could really be a row a month.
    daily = [order for order in orders if _follow_daily(readings[order])]
    flag = table.hints.flag("date_order")
    if len(daily) == 1 and (several_a_day or not {"dmy", "mdy"} <= set(orders)):
        notice(f"{table.path}: {column}: is read {_ORDER_NAMES[daily[0]]}, by which its days follow one another.")
        return readings[daily[0]]
    example = table.text(column, int(np.argmax(is_open[codes])))
    raise table.layout.refusal(
        f"{column}: dates such as {example!r} could be {' or '.join(_ORDER_NAMES[order] for order in orders)}. "
        f"Add {' or '.join(f'{flag} {order}' for order in orders)}"
    )


def _follow_daily(days: np.ndarray) -> bool:
    steps = np.diff(np.unique(days[~np.isnan(days)]))
    return steps.size > 0 and np.median(steps) == 86_400


def _with_loose_dates(stamps: Stamps, rows: np.ndarray, texts: Iterable[str]) -> Stamps:
    """Tries pandas, which is slow, on the `texts` of `rows` that are still unread. It gives up if they keep failing."""
    zone = stamps.zone
    failures = 0
    for row, text in zip(rows, texts, strict=True):
        time = _loose_date(text)
        failures = failures + 1 if time is None else 0
        if failures > _MOST_FAILURES:
            break
        if time is not None:
            stamps.seconds[row] = time.timestamp()
            if (offset := time.utcoffset()) is not None:
                stamps.zoned[row] = True
                zone = zone or timezone(offset)
    return replace(stamps, zone=zone)


def _loose_date(text: str) -> Any:
    """A pandas Timestamp, or None."""
    if LOOSE_DATE.match(text.strip().upper()):
        # pandas only warns of a zone that it does not know.
        with warnings.catch_warnings(action="error"), contextlib.suppress(ValueError, OverflowError, Warning):
            return pd.Timestamp(text)
    return None
