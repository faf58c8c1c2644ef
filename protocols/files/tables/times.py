"""A table's time columns as Unix seconds, each the start of its row's step."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo

import numpy as np

from ...errors import notice
from ..hints import parse_zone
from .cells import column_key, kind_of
from .layout import Layout
from .local_time import to_utc, zone_of
from .numbers import pc, to_numbers
from .repeats import spread_shared_stamps
from .stamps import Stamps, days_s, read_clocks, read_formatted, read_stamps
from .table import Table, read_table, tell
from .time_columns import COMPACT, COUNTS_S, TimeColumns, says_end
from .typical import STAND_IN_YEAR, as_one_year, year_of

_LAST_S = 4e9
_MOST_EDGE_ROWS = 50
_PIECE_ROWS = 2**17
_EXCEL_EPOCH_DAYS = 25_569
_HOURS_A_YEAR = 8760
_SUMMARIES = ("total", "totals", "sum", "mean", "average", "min", "max")
_PART_RANGES = {"year": (0, 2200), "month": (1, 12), "day": (1, 31), "doy": (1, 366), "hour": (0, 25)}


@dataclass(frozen=True)
class Times:
    """`seconds` is NaN in rows that are passed over. Where `zone` is None the file gives none, and is read as UTC."""

    seconds: np.ndarray
    zone: tzinfo | None
    columns: list[str]


def read_timed_table(layout: Layout, when: TimeColumns, columns: Iterable[str], strict: bool = False) -> Table:
    """These columns and the time's, without the rows of metadata or totals before the first time and after the last."""
    if not when.names:
        return _without_totals(read_table(layout, [layout.columns[0], *columns], strict))
    table = read_table(layout, [*when.names, *columns], strict)
    # Files that were joined end to end have their header again.
    again = np.asarray(pc.equal(table.cells[when.names[0]], when.names[0]))
    if again.any() and not again.all():
        tell(table.path, table.lines[again], "is the header again", "Such lines are passed over")
        table = table.only(~again)

    def untimed(rows: Iterable[int]) -> int:
        for count, row in enumerate(rows):
            cell = table.text(when.names[0], row)
            if cell[:1].isdigit() or kind_of(cell) in ("date", "number"):
                return count
        return 0

    edge = min(len(table), _MOST_EDGE_ROWS)
    first = untimed(range(edge))
    end = len(table) - untimed(range(len(table) - 1, len(table) - 1 - edge, -1))
    if strict or "%" in (layout.hints.time_format or "") or (first, end) == (0, len(table)):
        return table
    lines = np.concatenate([table.lines[:first], table.lines[end:]])
    tell(table.path, lines, "has no time, and is no sample", "Such lines are passed over")
    return table.only(slice(first, end))


def read_times(
    table: Table,
    when: TimeColumns,
    values: np.ndarray | None = None,
    zone_matters: bool = True,
    literal: bool = False,
) -> Times:
    """A row whose `values` are all missing need not have a time. The table forgets these columns. Raises InputError.

    `literal` keeps the first release's reading, under which bills were settled: what a name or a title says about
    seasonal zones and the ends of steps does not count, and hour 24 of a year, month and day is the next midnight.
    """
    if not when.names:
        return _stepped(table)
    needed: np.ndarray = np.ones(len(table), bool)
    if values is not None:
        needed[:] = ~np.isnan(values).reshape(len(table), -1).all(axis=1)
    column = when.clock or when.names[0]
    stamps, is_dated = _as_written(table, when, needed)
    literal = literal and not stamps.are_intervals
    is_end = not stamps.are_intervals and _marks_end(table, when, literal)
    seconds = stamps.seconds

    hours = _part(table, when, "hour", needed) if "hour" in when.parts else None
    if hours is not None:
        if _are_numbered_from_1(table, when, hours, is_end, literal):
            hours -= 1
            is_end = False
        seconds += hours * 3600
    table.forget(*when.names)
    is_yearless = is_dated and year_of(np.nanmin(seconds, initial=_LAST_S)) == 1900  # strptime's default.
    if is_dated and (moved := as_one_year(seconds, table.layout.format.typical_year or is_yearless)) is not None:
        seconds = moved
        notice(f"{table.path} is a typical year, so its rows keep their order, in {year_of(np.nanmin(seconds) + 1)}.")
    outside = (seconds < 0) | (seconds >= _LAST_S)
    table.pass_over(outside & needed, when.names[0], "is not a time from 1970 to 2090", _time_cure(table))
    seconds[outside] = np.nan

    if not is_dated:
        zone = UTC
    elif stamps.zone:
        zone = parse_zone(table.hints.zone) if table.hints.zone else stamps.zone
    elif zone := zone_of(table, [column] if literal else when.names, literal):
        seconds = to_utc(table, column, seconds, zone, needed, None if literal else hours)
    elif zone_matters:
        flag = table.hints.flag("zone")
        notice(f"{table.path} gives no zone, so its times are read as UTC. For another, add {flag} ZONE.")
    if np.isnan(seconds).all():
        raise table.layout.refusal(f"{when.names[0]}: no row has both a time and a value")
    seconds = spread_shared_stamps(table, seconds, values if values is not None and values.ndim == 1 else None)
    if is_end and len(steps := np.diff(np.unique(seconds[~np.isnan(seconds)]))):
        step_s = round(float(np.median(steps)), 6)
        seconds = np.maximum(seconds - step_s, 0)
        if not table.hints.stamps and not table.layout.format.stamps:
            notice(f"{table.path} stamps the end of each step, so its samples start {step_s:g} s earlier.")
    return Times(seconds, zone, when.names)


def _without_totals(table: Table) -> Table:
    """With no times to show where the samples end, a last row of sums is known by its first cell."""
    end = len(table)
    while end > 1 and column_key(table.text(table.layout.columns[0], end - 1)) in _SUMMARIES:
        end -= 1
    tell(table.path, table.lines[end:], "sums up the rows above, and is no sample", "Such lines are passed over")
    return table.only(slice(end))


def _time_cure(table: Table) -> str:
    flag = table.hints.flag
    return (
        f"Write it like 2024-03-16T14:05:00Z, or add {flag('time_format')} with codes like '%d.%m.%Y %H:%M' or one of "
        f"unix, excel, {', '.join(COUNTS_S)}. For other columns add {flag('time_columns')} NAME"
    )


def _stepped(table: Table) -> Times:
    """For a table with no time column. A format may give the step and the year."""
    layout = table.layout
    step_s = table.hints.step_s
    if step_s is None and layout.format.typical_year and len(table) % _HOURS_A_YEAR == 0:
        step_s = 3600 * _HOURS_A_YEAR / len(table)
    elif step_s is None and re.fullmatch(r"\d*\.?\d+", layout.facts.get("step_h", "")):
        step_s = round(3600 * float(layout.facts["step_h"]))
    start_s = 0.0
    zone = UTC
    if re.fullmatch(r"(19[7-9]|20\d)\d", year := layout.facts.get("year", "")):
        zone = zone_of(table, [], literal=False)
        start_s = datetime(int(year), 1, 1, tzinfo=zone or UTC).timestamp()
    return Times(start_s + (step_s or layout.format.step_s or 0) * np.arange(len(table), dtype=float), zone, [])


def _as_written(table: Table, when: TimeColumns, needed: np.ndarray) -> tuple[Stamps, bool]:
    """All of the time but a column of hours, and whether it has dates."""
    cure = _time_cure(table)
    stamps = None
    is_dated = True
    if when.stamp:
        stamps, is_dated = _stamp_column(table, when, needed)
    elif when.parts:
        stamps = Stamps(_days_from_parts(table, when, needed), np.zeros(len(table), bool))
    if when.clock:
        clocks = read_clocks(table, when.clock)
        table.pass_over(np.isnan(clocks.seconds) & needed, when.clock, "is not a time of day", cure)
        if stamps is None:  # A new day starts where the clock goes back.
            is_dated = False
            known = ~np.isnan(clocks.seconds)
            clocks.seconds[known] += 86_400 * np.cumsum(np.diff(clocks.seconds[known], prepend=0) < -43_200)
        else:
            clocks.seconds[:] += stamps.seconds
        stamps = clocks
    assert stamps is not None
    for part, size_s in (("minute", 60), ("second", 1)):
        if part in when.parts:
            stamps.seconds[:] += _part(table, when, part, needed) * size_s
    differs = (stamps.zoned != (stamps.zone is not None)) & ~np.isnan(stamps.seconds)
    why = "differs from the first row in giving a zone"
    table.pass_over(differs & needed, when.clock or when.names[0], why, "Give all one, or none")
    stamps.seconds[differs] = np.nan
    return stamps, is_dated


def _stamp_column(table: Table, when: TimeColumns, needed: np.ndarray) -> tuple[Stamps, bool]:
    column = when.stamp or ""
    time_format = table.hints.time_format or ""
    is_number = table.layout.kind(column) == "number"
    stamps = None
    is_dated = True
    why = "is not a time"
    if "%" in time_format:
        stamps = read_formatted(table, [column, *when.joined], time_format)
        why = f"is not a time in the format '{time_format}'"
    elif time_format and time_format not in ("unix", "excel", *COUNTS_S):
        raise table.layout.refusal(f"'{time_format}' is no time format. {_time_cure(table)}")
    elif is_number:
        stamps, is_dated, why = _numeric_stamps(table, column, time_format or when.count)
    # A flag goes to every file of its command, and another file may be the one with the odd format.
    is_iso = not is_number and re.match(r"\d{4}-\d\d-", table.text(column, 0))
    if stamps is None or (is_iso and np.isnan(stamps.seconds).all()):
        stamps = read_stamps(table, column)
    table.pass_over(np.isnan(stamps.seconds) & needed, column, why, _time_cure(table))
    return stamps, is_dated


def _numeric_stamps(table: Table, column: str, unit: str | None) -> tuple[Stamps, bool, str]:
    """The times, whether they have dates, and what is wrong with a cell that gives none."""
    numbers = to_numbers(table.cells[column], table.layout.header.separator).values
    table.forget(column)
    unzoned = np.zeros(len(table), bool)
    cells = [cell for cell in table.layout.sample(column) if cell[:1].isdigit()]
    compact = [cell for cell in cells if re.fullmatch(COMPACT, cell)]
    if unit is None and len(compact) > 0.9 * len(cells):
        numbers *= 10 ** (14 - len(compact[0]))
        return Stamps(_in_pieces(_compact_s, numbers), unzoned), True, "is not a time"
    if unit == "excel":
        return Stamps(np.round((numbers - _EXCEL_EPOCH_DAYS) * 86_400, 2), unzoned), True, "is not a day's number"
    usual = np.nanmedian(numbers[:1000]) if not np.isnan(numbers[:1000]).all() else 0.0
    if unit in COUNTS_S and usual * COUNTS_S[unit] < 1e8:
        numbers *= COUNTS_S[unit]
        numbers[numbers >= 1e8] = np.nan
        return Stamps(numbers - np.nanmin(numbers, initial=1e8), unzoned), False, f"is not a count of {unit}"
    if unit is None and numbers[0] == 0:
        return Stamps(numbers, unzoned), False, "is not a count of seconds"
    numbers /= next((size for size in (1e9, 1e6, 1e3) if usual >= 6e8 * size), 1)
    numbers[numbers < 1e8] = np.nan
    return Stamps(numbers, ~unzoned, UTC), True, "is neither Unix seconds nor seconds counted from 0"


def _in_pieces(work: Callable[..., np.ndarray], *columns: np.ndarray) -> np.ndarray:
    """The calendar's arithmetic would take much memory on a long file's whole columns."""
    results = np.empty(len(columns[0]))
    for start in range(0, len(results), _PIECE_ROWS):
        piece = slice(start, start + _PIECE_ROWS)
        results[piece] = work(*(column[piece] for column in columns))
    return results


def _compact_s(numbers: np.ndarray) -> np.ndarray:
    """From YYYYMMDDHHMMSS."""
    digits = np.nan_to_num(numbers).clip(0, 1e15).astype(np.int64)
    dates = digits // 10**6
    seconds = days_s(np.where(dates < 10**7, -1, dates // 10**4), dates // 100 % 100, dates % 100)
    for place, size_s, most in ((10**4, 3600, 24), (100, 60, 59), (1, 1, 59)):
        part = digits // place % 100
        seconds += part * size_s
        seconds[part > most] = np.nan
    return seconds


def _part(table: Table, when: TimeColumns, part: str, needed: np.ndarray) -> np.ndarray:
    column = when.parts[part]
    low, high = _PART_RANGES.get(part, (0, 60))
    values = to_numbers(table.cells[column], table.layout.header.separator).values
    table.forget(column)
    bad = ~((values >= low) & (values <= high))
    cure = f"Name the columns that make the time with {table.hints.flag('time_columns')} A,B"
    table.pass_over(bad & needed, column, f"is not from {low} to {high}", cure)
    values[bad] = np.nan
    return values.astype(np.float32) if part in ("year", "month", "day") else values  # Whole numbers, in less memory.


def _days_from_parts(table: Table, when: TimeColumns, needed: np.ndarray) -> np.ndarray:
    if "year" in when.parts:
        year = _part(table, when, "year", needed)
    else:
        notice(f"{table.path} gives no year, so its days are read as those of {STAND_IN_YEAR}.")
        year = np.full(len(table), STAND_IN_YEAR)
    if not {"month", "day"} <= when.parts.keys():
        return days_s(year, np.ones(1), np.ones(1)) + (_part(table, when, "doy", needed) - 1) * 86_400
    month = _part(table, when, "month", needed)
    day = _part(table, when, "day", needed)
    seconds = _in_pieces(days_s, year, month, day)
    impossible = np.isnan(seconds) & ~(np.isnan(year) | np.isnan(month) | np.isnan(day))
    cure = f"Name the columns of year, month and day with {table.hints.flag('time_columns')} A,B,C"
    table.pass_over(impossible & needed, when.parts["day"], "is not a day of that month", cure)
    return seconds


def _marks_end(table: Table, when: TimeColumns, literal: bool) -> bool:
    if table.hints.stamps or literal:
        return table.hints.stamps == "end"
    if table.layout.format.stamps:
        return table.layout.format.stamps == "end"
    in_title = re.search(r"(?i)time ?stamps? (indicate|mark)s? the end", "\n".join(table.layout.titles))
    return bool(in_title) or any(map(says_end, when.names))


def _are_numbered_from_1(table: Table, when: TimeColumns, hours: np.ndarray, is_end: bool, literal: bool) -> bool:
    """Whether hour 1 is the hour that ends at 01:00."""
    if table.hints.stamps == "start" or (literal and not when.stamp and not is_end):
        return False
    if is_end and "minute" not in when.parts:
        return True
    if np.nanmin(hours, initial=24) < 1 or np.nanmax(hours, initial=0) < 24:
        return False
    flag = table.hints.flag("stamps")
    notice(f"{table.path} has hours 1 to 24, so hour 1 starts at midnight. If it starts at 01:00, add {flag} start.")
    return True
