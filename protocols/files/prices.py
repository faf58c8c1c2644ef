"""Price files: a day-ahead price, and a pair of imbalance prices or a single one, for each time."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import tzinfo
from itertools import chain
from pathlib import Path

import numpy as np

from ..errors import notice
from ..fields import MAX_PRICE_PER_MWH
from ..terms import PRICES, Schedule, Terms
from .hints import NO_HINTS, FileHints
from .tables.cells import bare_key, column_key
from .tables.formats import Holds
from .tables.layout import Layout, find_layout
from .tables.repeats import order_and_clashes
from .tables.table import Table, most_blemishes, tell
from .tables.time_columns import find_time_columns, is_time
from .tables.times import read_timed_table, read_times

# Version 1 is the first release's reading, which the periods that were settled under it keep.
PRICE_VERSION = 2
DOUBTFUL = "doubtful"
PRICE_HEADER = "day_ahead_per_mwh, shortfall_per_mwh and surplus_per_mwh (or one imbalance_per_mwh)"

DAY_AHEAD, SHORTFALL, SURPLUS = PRICES
_KEYS: dict[Holds, list[str]] = {
    "day_ahead": ["day_ahead_per_mwh", "day_ahead_price", "day_ahead"],
    "shortfall": ["shortfall_per_mwh", "shortfall_price"],
    "surplus": ["surplus_per_mwh", "surplus_price"],
    "imbalance": ["imbalance_per_mwh", "imbalance_price"],
}
_CURRENCIES = {"€": "EUR", "£": "GBP"}
_LONGEST_ROW_S = 3600.0


@dataclass(frozen=True)
class PriceColumn:
    """`values` is NaN where a cell is missing, and where it was passed over, which `mended` marks."""

    values: np.ndarray
    mended: np.ndarray


@dataclass(frozen=True)
class PriceFile:
    """`columns` names the column of each of day_ahead, shortfall, surplus and imbalance that was used."""

    schedules: list[Schedule]
    format: str
    columns: dict[Holds, str]
    time_columns: list[str]
    zone: tzinfo | None


def read_prices(
    paths: Iterable[Path | str], currency: str, hints: FileHints = NO_HINTS, version: int = PRICE_VERSION
) -> list[Schedule]:
    """Each file's prices, and if any of them were mended, a schedule named DOUBTFUL that is 1 at their times.

    Raises InputError.
    """
    files = [read_price_file(Path(path), currency, hints, version).schedules for path in paths]
    schedules = []
    for index, own in enumerate(files):
        names = {schedule.name for schedule in own} - {DOUBTFUL}
        later = Terms(chain.from_iterable(files[index + 1 :]))
        schedules += [_without_replaced(schedule, names, later) for schedule in own]
    return schedules


def read_price_file(path: Path, currency: str, hints: FileHints = NO_HINTS, version: int = PRICE_VERSION) -> PriceFile:
    layout = price_layout(path, hints.for_prices())
    columns = price_columns(layout, currency, version)
    if not columns:
        flags = [f"{hints.flag(f'{holds}_column')} NAME" for holds in _KEYS]
        raise layout.refusal(
            f"has no price column in {currency}. It needs {PRICE_HEADER}. "
            f"Name others with {', '.join(flags[:-1])} or {flags[-1]}"
        )
    _check_currency(layout, columns, currency)
    could_be_released = layout.format.single_price_from or any(layout.find(*keys) for keys in _KEYS.values())
    literal = version == 1 and bool(could_be_released) and any(is_time(column_key(name)) for name in layout.columns)

    when = find_time_columns(layout, literal=literal)
    table = read_timed_table(layout, when, columns.values())
    read: dict[Holds, PriceColumn] = {}
    for holds, column in columns.items():
        read[holds] = per_mwh(table, column, allow_missing=True, column_flag=hints.flag(f"{holds}_column"))
    times = read_times(table, when, np.column_stack([own.values for own in read.values()]), literal=literal)
    prices, doubtful = _three_prices(table, read, times.seconds, version)
    if SHORTFALL in prices:
        doubtful |= _mend_pair(table, prices[SHORTFALL], prices[SURPLUS])

    # With no zone, a time that comes twice is the clock's change, and then all of the times would be wrong.
    rows, clashes = order_and_clashes(table, times.seconds, np.column_stack(list(prices.values())), bool(times.zone))
    doubtful[clashes] = True
    for name, values in prices.items():
        if np.isnan(values).all():
            notice(f"{path}: every {name} is missing.")
    if doubtful.any():
        prices[DOUBTFUL] = np.where(doubtful, 1.0, np.nan)
    time_s = times.seconds[rows]
    step_s = step_of(time_s)
    if version > 1:
        time_s, copies = _at_one_step(time_s, step_s)
        rows = rows[copies]
    schedules = [Schedule(name, time_s, step_s, values[rows]) for name, values in prices.items()]
    return PriceFile(schedules, layout.format.title, _in_use(layout, columns, time_s), times.columns, times.zone)


def price_layout(path: Path, hints: FileHints) -> Layout:
    def is_expected(keys: list[str]) -> bool:
        return any(map(is_time, keys)) or any(key in keys for own in _KEYS.values() for key in own)

    return find_layout(path, is_expected, hints)


def price_columns(layout: Layout, currency: str, version: int = PRICE_VERSION) -> dict[Holds, str]:
    """The user's word counts first, then gridtick's own names, then the format's."""
    given = _given_columns(layout)
    found: dict[Holds, str] = {}
    for holds, keys in _KEYS.items():
        declared = layout.format.holding(holds, layout.columns, currency)
        # Among columns that all have gridtick's own name, the format picks the one in the right currency.
        preferred = next((name for name in declared if version > 1 and bare_key(name) in keys), None)
        if column := given.get(holds) or preferred or layout.find(*keys):
            if holds not in given:
                layout.check_not_repeated(column)
            found[holds] = column
        elif len(declared) == 1:
            found[holds] = declared[0]
        elif declared:
            flag = layout.hints.flag(f"{holds}_column")
            names = ", ".join(f"'{name}'" for name in declared)
            raise layout.refusal(f"several columns could be one price. Pick one with {flag}: {names}")
    # A column that the user has named for one price is not also found for another.
    found = {holds: name for holds, name in found.items() if holds in given or name not in given.values()}

    has_pair = "shortfall" in found or "surplus" in found
    names_pair = "shortfall" in given or "surplus" in given
    if "imbalance" in given and not names_pair:
        return {holds: name for holds, name in found.items() if holds in ("day_ahead", "imbalance")}
    if has_pair and (names_pair or version == 1 or not layout.format.single_price_from):
        found.pop("imbalance", None)
    if ("shortfall" in found) != ("surplus" in found):
        flag = layout.hints.flag
        absent = "surplus" if "shortfall" in found else "shortfall"
        raise layout.refusal(
            f"has only one of the two imbalance prices. Name the other with {flag(f'{absent}_column')} NAME, "
            f"or one for both with {flag('imbalance_column')} NAME"
        )
    return found


def per_mwh(table: Table, column: str, allow_missing: bool = False, column_flag: str = "") -> PriceColumn:
    """`column_flag` would pick another column."""
    flag = table.hints.flag("price_scale")
    if table.hints.scale is None and re.search(r"(?i)(/|per.)kwh", table.layout.under(column) + column):
        raise table.layout.refusal(
            f"{column}: is a price per kWh. Give it per MWh, or add {flag} 1000 for whole units or {flag} 10 for cents"
        )
    values, bad = table.numbers_and_blemishes(column, allow_missing, column_flag)
    values *= table.scale(column)
    huge = abs(values) > MAX_PRICE_PER_MWH
    table.pass_over(huge, column, "is over a million a MWh", f"Check the unit, and add {flag} if it is another")
    values[huge] = np.nan
    return PriceColumn(values, bad | huge)


def step_of(time_s: np.ndarray) -> float:
    """How long a row holds: until the next, and for an hour at most, so that a gap stays a gap."""
    return float(np.diff(time_s).min(initial=_LONGEST_ROW_S))


def _given_columns(layout: Layout) -> dict[Holds, str]:
    given: dict[Holds, str] = {}
    for holds in _KEYS:
        if wanted := getattr(layout.hints, f"{holds}_column", None):
            parts = [name for name in layout.columns if wanted.casefold() in name.casefold()]
            if column := layout.named(wanted) or (parts[0] if len(parts) == 1 else None):
                given[holds] = column
            elif parts:
                flag = layout.hints.flag(f"{holds}_column")
                raise layout.refusal(f"several columns are named like '{wanted}'. Give {flag} a whole name")
            else:  # One file may have the day-ahead price, and another the imbalance prices.
                notice(f"{layout.path} has no column '{wanted}'.")
    return given


def _check_currency(layout: Layout, columns: dict[Holds, str], currency: str) -> None:
    names = " ".join(f"{column} {layout.under(column)}" for column in columns.values())
    written = re.search(r"(\b[A-Z]{3}|[€£]) ?/ ?[kM]Wh", names)
    own = _CURRENCIES.get(written[1], written[1]) if written else layout.format.currency
    if own and currency and own != currency.upper() and layout.hints.scale is None:
        flag = layout.hints.flag("price_scale")
        notice(f"{layout.path} is in {own}, and its figures are taken as {currency}. To convert them, add {flag}.")


def _three_prices(
    table: Table, read: dict[Holds, PriceColumn], time_s: np.ndarray, version: int
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Those of PRICES that the file has, and the doubtful rows. A single imbalance price stands for both."""
    prices = {}
    doubtful = np.zeros(len(table), bool)
    if "day_ahead" in read:
        prices[DAY_AHEAD] = read["day_ahead"].values
        doubtful |= read["day_ahead"].mended
    since = table.layout.format.single_price_from
    is_single = np.full(len(table), "shortfall" not in read)
    if since and "shortfall" in read and version > 1 and not getattr(table.hints, "shortfall_column", None):
        is_single = time_s >= since.timestamp()
        if "imbalance" not in read:
            what = f"is from the time of the single imbalance price, since {since.date()}, and the file leaves that out"
            tell(table.path, table.lines[is_single], what, "Such rows have the up and down prices, which are doubtful")
            doubtful |= is_single
            is_single = np.zeros(len(table), bool)
    for name, side in ((SHORTFALL, read.get("shortfall")), (SURPLUS, read.get("surplus"))):
        if own := side or read.get("imbalance"):
            single = read.get("imbalance", own)
            prices[name] = np.where(is_single, single.values, own.values)
            doubtful |= np.where(is_single, single.mended, own.mended)
    return prices, doubtful


def _in_use(layout: Layout, columns: dict[Holds, str], time_s: np.ndarray) -> dict[Holds, str]:
    """A file with both a pair of prices and a single one may lie wholly before the change, or after it."""
    since = layout.format.single_price_from
    unused = []
    if since and "shortfall" in columns and "imbalance" in columns:
        if time_s[0] >= since.timestamp():
            unused = ["shortfall", "surplus"]
        elif time_s[-1] < since.timestamp():
            unused = ["imbalance"]
    return {holds: name for holds, name in columns.items() if holds not in unused}


def _mend_pair(table: Table, shortfall: np.ndarray, surplus: np.ndarray) -> np.ndarray:
    """Where a shortfall would cost less than a surplus earns, both become their mean. Gives those rows."""
    shortfall[np.isnan(surplus)] = np.nan
    surplus[np.isnan(shortfall)] = np.nan
    inverted = shortfall < surplus
    if (rows := np.flatnonzero(inverted)).size:
        what = f"the shortfall price ({shortfall[rows[0]]:g}) is below the surplus price ({surplus[rows[0]]:g})"
        priced = np.count_nonzero(~np.isnan(shortfall))
        if rows.size > most_blemishes(int(priced)) or 2 * rows.size >= priced:
            flag = table.hints.flag
            raise table.fault(
                int(rows[0]),
                f"{what}, as in {rows.size:,} of {priced:,} rows. Check that the columns are not swapped, "
                f"or name them with {flag('shortfall_column')} and {flag('surplus_column')}",
            )
        tell(table.path, table.lines[rows], what, "Such pairs are read as their mean, and are doubtful")
        mean = (shortfall[rows] + surplus[rows]) / 2
        shortfall[rows] = mean
        surplus[rows] = mean
    return inverted


def _at_one_step(time_s: np.ndarray, step_s: float) -> tuple[np.ndarray, np.ndarray]:
    """For a market that went from hours to quarters: the times at the shortest step, and the row for each.

    A row holds until the next if it is one of three or more in a row that are equally far apart.
    """
    apart = np.diff(time_s)
    first = np.flatnonzero(np.diff(apart, prepend=-1))
    run = np.diff(first, append=len(apart))
    is_regular = (np.repeat(run, run) >= 3) & (apart <= _LONGEST_ROW_S) & (apart % step_s == 0) & (step_s >= 60)
    counts = np.where(is_regular, apart // step_s, 1).astype(int)
    counts = np.append(counts, counts[-1] if counts.size else 1)
    rows = np.repeat(np.arange(len(time_s)), counts)
    rank = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
    return time_s[rows] + rank * step_s, rows


def _without_replaced(schedule: Schedule, names: set[str], later: Terms) -> Schedule:
    """A file's doubt ends where later files give all of its prices, whose `names` these are, anew."""
    if schedule.name != DOUBTFUL:
        return schedule
    replaced = np.all([~np.isnan(later.at(name, schedule.time_s)) for name in names], axis=0)
    return replace(schedule, values=np.where(replaced, np.nan, schedule.values))
