"""Files with a row for each time and a column for each member: contracts, demand, requests and production."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from datetime import UTC, tzinfo
from pathlib import Path

import numpy as np

from ..errors import InputError, notice, suggest
from .hints import NO_HINTS, FileHints
from .prices import DOUBTFUL, PRICE_HEADER, PRICE_VERSION, read_prices, step_of
from .tables.cells import MISSING, column_key
from .tables.layout import Layout, find_layout
from .tables.numbers import distinct, like, pc
from .tables.repeats import in_time_order
from .tables.table import Table
from .tables.time_columns import find_time_columns, is_time, is_timing
from .tables.times import read_timed_table, read_times
from .tables.units import unit_named
from .zones import offsets_s

__all__ = [
    "DOUBTFUL",
    "PRICE_HEADER",
    "PRICE_VERSION",
    "History",
    "match_columns",
    "read_history",
    "read_prices",
    "step_of",
]

_FIGURE = r"\W{0,3}\d[\d.,' ]*\S{0,5}"  # A number, perhaps with a sign, a currency or a unit.


@dataclass(frozen=True, eq=False)
class History:
    """`values` has a row for each time, in order, and a column for each name. `lines` are the rows' line numbers."""

    time_s: np.ndarray
    names: list[str]
    values: np.ndarray
    zone: tzinfo
    lines: np.ndarray

    def by_hour_of_day(self, values: np.ndarray) -> dict[int, np.ndarray]:
        """For each hour of the day that has rows: a row for each day, with that hour's mean of `values`."""
        hours = (self.time_s + offsets_s(self.time_s, self.zone) % 3600) // 3600
        _, first, count = np.unique(hours, return_index=True, return_counts=True)
        means = np.add.reduceat(values, first) / count[:, None]
        hour = self.hour_of_day(self.time_s[first])
        return {int(h): means[hour == h] for h in np.unique(hour)}

    def hour_of_day(self, time_s: np.ndarray) -> np.ndarray:
        return ((time_s + offsets_s(time_s, self.zone)) // 3600 % 24).astype(int)


def read_history(path: Path, unit: str | None, hints: FileHints = NO_HINTS, for_contracts: bool = False) -> History:
    """Columns that give another unit of power are converted to `unit`. Raises InputError.

    Contracts may have empty cells, but no bad ones. Of other files, a few rows with either are left out.
    """
    layout = find_layout(path, lambda keys: any(map(is_time, keys)), hints)
    # A member may be called "day-time" or "hours", so with a step only the plain words and dates are times.
    plain = [name for name in layout.columns if is_timing(column_key(name)) or layout.kind(name) in ("date", "clock")]
    among = plain if hints.step_s and not hints.time_columns else None
    when = find_time_columns(layout, among, literal=for_contracts)
    columns = [name for name in layout.columns if name not in (*plain, *when.names) and layout.is_named(name)]
    table = read_timed_table(layout, when, columns, strict=for_contracts)
    columns = _members(layout, table, [name for name in columns if name not in _filtered_by(layout)])

    values = np.empty((len(table), len(columns)))
    for own, name in zip(values.T, columns, strict=True):
        if unit is None:
            own[:] = table.numbers(name, for_contracts) * table.scale(name)
        else:
            own[:] = table.numbers_in(unit, name, for_contracts, is_id=for_contracts)
        table.refuse(abs(own) > 1e12, name, "is too large", f"Check the unit, or add {hints.flag('scale')}")
    names = [re.sub(r"\s*[\[(](.*)[\])]$", lambda end: "" if unit_named(end[1]) else end[0], name) for name in columns]
    if len(set(names)) < len(names):
        raise layout.refusal("two columns differ only in their unit. Remove one")

    times = read_times(table, when, zone_matters=for_contracts, literal=for_contracts)
    time_s = times.seconds
    if not for_contracts:
        time_s = np.where(np.isnan(values).any(axis=1), np.nan, time_s)
    rows = in_time_order(table, time_s)
    if not rows.size:
        raise layout.refusal("no row has a number in every column. Fill them in")
    return History(time_s[rows], names, values[rows], times.zone or UTC, table.lines[rows])


def _filtered_by(layout: Layout) -> list[str | None]:
    return [layout.named(key) for key in layout.hints.where]


def _members(layout: Layout, table: Table, columns: list[str]) -> list[str]:
    """Without the columns of text, such as remarks."""
    texts = [name for name in columns if _holds_text(table, name)]
    if texts:
        line = (layout.header.line or 0) + 1
        names = ", ".join(f"'{name}'" for name in texts)
        notice(
            f"{table.path}, line {line}: {names}: holds no numbers. Such columns are passed over ({len(texts)} in all)."
        )
    members = [name for name in columns if name not in texts]
    if not members:
        raise layout.refusal("there is no named column of numbers beside the time. Add one for each member")
    table.check_names(members)
    for name in members:
        layout.check_not_repeated(name)
        if column_key(name) in ("total", "sum"):
            raise layout.refusal(f"the column '{name}' would be counted as one more member. Remove it")
    return members


def _holds_text(table: Table, column: str) -> bool:
    """A cell such as '12 kW' is a bad number, and no text. A member's contracts may all be empty."""
    if table.layout.kind(column) == "number":
        return False
    codes, texts = distinct(table.cells[column])
    filled = np.count_nonzero(~like(pc.utf8_lower(texts), "|".join(map(re.escape, MISSING)))[codes])
    figures = np.count_nonzero(like(texts, _FIGURE)[codes])
    return bool(2 * figures < filled or (filled == 0 and not table.strict))


def match_columns(path: Path, history: History, ids: Collection[str], what: str) -> None:
    for name in history.names:
        if name not in ids:
            raise InputError(f"{path}: the column '{name}' is no {what} of the site; {suggest(name, ids)}")
