"""Files with a row for each time: prices, and a column for each member (contracts, demand, workloads, production)."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from datetime import UTC, tzinfo
from functools import partial
from pathlib import Path

import numpy as np

from ..errors import InputError, suggest
from ..fields import MAX_PRICE_PER_MWH
from ..terms import PRICES, Schedule
from .headers import column_key
from .hints import NO_HINTS, FileHints
from .tables import Table, read_table
from .times import in_time_order, is_time, is_timing, read_times
from .units import unit_named
from .zones import offsets_s

# Each price's column, by preference. The last names are Energinet's, which end with the currency.
_PRICE_COLUMNS = {
    "day_ahead_per_mwh": ["day_ahead_per_mwh", "day_ahead_price", "day_ahead", "spotprice{}", "dayaheadprice{}"],
    "shortfall_per_mwh": ["shortfall_per_mwh", "shortfall_price", "balancingpowerpriceup{}"],
    "surplus_per_mwh": ["surplus_per_mwh", "surplus_price", "balancingpowerpricedown{}"],
    "single": ["imbalance_per_mwh", "imbalance_price", "imbalanceprice{}"],
}
PRICE_VERSION = 2
DOUBTFUL = "doubtful"
PRICE_HEADER = "day_ahead_per_mwh, shortfall_per_mwh and surplus_per_mwh (or one imbalance_per_mwh)"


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
        means, hour = np.add.reduceat(values, first) / count[:, None], self.hour_of_day(self.time_s[first])
        return {int(h): means[hour == h] for h in np.unique(hour)}

    def hour_of_day(self, time_s: np.ndarray) -> np.ndarray:
        return ((time_s + offsets_s(time_s, self.zone)) // 3600 % 24).astype(int)


def read_history(path: Path, unit: str | None, hints: FileHints = NO_HINTS, for_contracts: bool = False) -> History:
    """Columns that give another unit of power are converted to `unit`. Only contracts may have empty cells."""
    expected = f"a time column (or {hints.flag('step_s')} TIME), and a column for each member"
    table = read_table(path, lambda keys: bool(hints.step_s) or any(map(is_time, keys)), expected, hints)
    # A member may be called "day-time", so other names count only where the plain words are absent.
    timing = [name for name in table.columns if is_timing(column_key(name))]
    timing = timing or [name for name in table.columns if is_time(column_key(name)) and not hints.step_s][:1]
    columns = [name for name in table.columns if name not in timing]
    if not columns:
        raise InputError(f"{path}: there is no column but the time. Add one for each member")
    table.check_names(columns)
    for name in columns:
        if column_key(name) in ("total", "sum"):
            raise InputError(f"{path}: the column '{name}' would be counted as one more member. Remove it")
    times, zone = read_times(table.only(timing), zone_matters=for_contracts)
    read = table.numbers if unit is None else partial(table.numbers_in, unit, is_id=for_contracts)
    values = np.column_stack([read(name, for_contracts) for name in columns])
    for name, column in zip(columns, values.T, strict=True):
        table.refuse(abs(column) > 1e12, name, "is too large. Check the unit")
    names = [re.sub(r"\s*[\[(](.*)[\])]$", lambda end: "" if unit_named(end[1]) else end[0], name) for name in columns]
    if len(set(names)) < len(names):
        raise InputError(f"{path}: two columns differ only in their unit. Remove one")
    order = in_time_order(table, times)
    return History(times[order], names, values[order], zone or UTC, table.cells.index.to_numpy()[order])


def match_columns(path: Path, history: History, ids: Collection[str], what: str) -> None:
    for name in history.names:
        if name not in ids:
            raise InputError(f"{path}: the column '{name}' is no {what} of the site; {suggest(name, ids)}")


def per_mwh(table: Table, column: str, allow_missing: bool = False) -> np.ndarray:
    unit = table.header.units.get(column, "") + column
    if re.search(r"(?i)(/|per.)kwh", unit):
        raise InputError(f"{table.path}: {column}: is a price per kWh. Give whole units of the currency per MWh")
    return table.numbers(column, allow_missing)


def price_columns(table: Table, currency: str, allow_missing: bool) -> dict[str, np.ndarray]:
    """Those of PRICES that the table has. One imbalance price stands for both."""
    found = {name: table.find(*(key.format(currency.lower()) for key in keys)) for name, keys in _PRICE_COLUMNS.items()}
    single, pair = found.pop("single"), PRICES[1:]
    if single and not any(found[name] for name in pair):
        found |= dict.fromkeys(pair, single)
    if len({found[name] is None for name in pair}) > 1:
        raise InputError(f"{table.path}: has only one of the two imbalance prices. It needs {PRICE_HEADER}")
    prices = {}
    for name, column in found.items():
        if column:
            prices[name] = per_mwh(table, column, allow_missing)
            table.refuse(abs(prices[name]) > MAX_PRICE_PER_MWH, column, "is over a million a MWh. Check the unit")
    return prices


def read_prices(
    paths: Iterable[Path | str], currency: str, hints: FileHints = NO_HINTS, version: int = 2
) -> list[Schedule]:
    schedules = []
    for path in map(Path, paths):
        table = read_table(path, lambda keys: any(map(is_time, keys)), f"a time column, and {PRICE_HEADER}", hints)
        prices = price_columns(table, currency, allow_missing=True)
        if not prices:
            raise InputError(f"{path}: has no price column in {currency}. It needs {PRICE_HEADER}")
        if PRICES[1] in prices:
            shortfall, surplus = prices[PRICES[1]], prices[PRICES[2]]
            if (rows := np.flatnonzero(shortfall < surplus)).size:
                both = f"shortfall price ({shortfall[rows[0]]:g}) is below the surplus price ({surplus[rows[0]]:g})"
                raise table.fault(int(rows[0]), f"the {both}. Check that the columns are not swapped")
            shortfall[np.isnan(surplus)] = np.nan
            surplus[np.isnan(shortfall)] = np.nan
        times, _ = read_times(table)
        order = in_time_order(table, times)
        schedules += [Schedule(name, times[order], step_of(times[order]), v[order]) for name, v in prices.items()]
    return schedules


def step_of(time_s: np.ndarray) -> float:
    """How long a row holds: until the next, and for an hour at most, so that a gap stays a gap."""
    return float(np.diff(time_s).min(initial=3600.0))
