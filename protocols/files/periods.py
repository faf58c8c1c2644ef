"""The input of `gridtick settle`: a row for each member in each period."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...settlement import Penalties
from ..terms import PRICES, Schedule, Terms
from .hints import NO_HINTS, FileHints
from .prices import DOUBTFUL, PRICE_HEADER, per_mwh, price_columns, step_of
from .tables.layout import Layout, find_layout
from .tables.repeats import in_time_order
from .tables.table import Table, read_table
from .tables.time_columns import find_time_columns
from .tables.times import read_times

_COLUMNS = ("period", "member", "contract_mwh", "actual_mwh")
_PENALTIES = ("shortfall_penalty", "surplus_penalty")
_MAX_AMOUNT = 4e9  # Past this, a float no longer holds every micro-unit.


@dataclass(frozen=True, eq=False)
class Periods:
    """`deviation_mwh` goes by period and member. `day_ahead` is None if only penalties were given."""

    path: Path
    labels: list[str]
    lines: list[int]
    members: list[str]
    deviation_mwh: np.ndarray
    penalties: list[Penalties]
    day_ahead: np.ndarray | None


def read_periods(
    path: Path,
    schedules: Sequence[Schedule] = (),
    fixed: Mapping[str, float] | None = None,
    hints: FileHints = NO_HINTS,
) -> Periods:
    """Production is positive. Price `schedules` and `fixed` prices replace any in the file. Raises InputError."""
    fixed = fixed or {}
    layout = find_layout(path, lambda keys: len(set(_COLUMNS) & set(keys)) > 1, hints)
    period_column, member_column, contract, actual = (_column(layout, key) for key in _COLUMNS)
    own_prices = {} if schedules or fixed else _own_price_columns(layout)
    table = read_table(layout, [period_column, member_column, contract, actual, *own_prices.values()], strict=True)
    period, labels = table.labels(period_column)
    member, members = table.labels(member_column)
    deviations = table.numbers_in("MWh", actual) - table.numbers_in("MWh", contract)
    first = np.unique(period, return_index=True)[1]
    _check_complete(table, period, member, labels, members, first)
    deviation = np.empty((len(labels), len(members)))
    deviation[period, member] = deviations

    def one_a_period(name: str) -> np.ndarray:
        prices = replace(table, layout=replace(layout, hints=hints.for_prices()))
        values = per_mwh(prices, own_prices[name]).values
        if (rows := np.flatnonzero(values != values[first][period])).size:
            row = int(rows[0])
            other = first[period[row]]
            before = f"{values[other]:g} on line {table.lines[other]}"
            raise table.fault(row, f"{name} is {values[row]:g} here and {before}. A period has one price")
        return values[first]

    if _PENALTIES[0] in own_prices:
        day_ahead = None
        shortfall, surplus = map(one_a_period, _PENALTIES)
    else:
        if schedules:
            market = _look_up(table.only(first), period_column, schedules, fixed)
        elif fixed:
            market = [np.full(len(labels), fixed[name]) for name in PRICES]
        else:
            market = [one_a_period(name) for name in PRICES]
        day_ahead, shortfall_price, surplus_price = market
        shortfall = shortfall_price - day_ahead
        surplus = day_ahead - surplus_price

    rates = [shortfall, surplus] if day_ahead is None else [shortfall, surplus, day_ahead]
    most = abs(deviation).sum(axis=1) * np.abs(rates).max(axis=0)
    if (huge := np.flatnonzero(~(most <= _MAX_AMOUNT))).size:
        raise table.fault(
            int(first[huge[0]]), "this period's amounts pass 4 billion. Check that the energies are in MWh"
        )
    penalties = [Penalties(*pair) for pair in zip(shortfall.tolist(), surplus.tolist(), strict=True)]
    return Periods(path, labels, table.lines[first].tolist(), members, deviation, penalties, day_ahead)


def _column(layout: Layout, key: str) -> str:
    """An energy may also be in kWh, or have its unit under its name."""
    if name := layout.find(key, key.replace("_mwh", "_kwh")):
        return name
    bare = layout.find(key.removesuffix("_mwh"))
    if bare and layout.unit(bare):
        return bare
    raise layout.refusal(f"the column {key} is missing. It needs {', '.join(_COLUMNS)}")


def _own_price_columns(layout: Layout) -> dict[str, str]:
    """The column of each of the two penalties, or else of each of PRICES."""
    if any(layout.find(key) for key in _PENALTIES):
        return {key: _column(layout, key) for key in _PENALTIES}
    found = price_columns(layout, "")
    columns = [
        found.get("day_ahead"),
        *(found.get(holds, found.get("imbalance")) for holds in ("shortfall", "surplus")),
    ]
    if None in columns:
        raise layout.refusal(
            f"has no prices. Add the columns {' and '.join(_PENALTIES)}, or {PRICE_HEADER}; "
            "or give --prices FILE, or --day-ahead, --shortfall and --surplus"
        )
    return {name: column for name, column in zip(PRICES, columns, strict=True) if column}


def _check_complete(
    table: Table, period: np.ndarray, member: np.ndarray, labels: list[str], members: list[str], first: np.ndarray
) -> None:
    cell = period * len(members) + member
    order = np.argsort(cell, kind="stable")
    if (twice := np.flatnonzero(np.diff(cell[order]) == 0)).size:
        row = int(order[twice[0] + 1])
        earlier = table.lines[order[twice[0]]]
        raise table.fault(row, f"{members[member[row]]} in {labels[period[row]]} is also on line {earlier}. Remove one")
    if (short := np.flatnonzero(np.bincount(period) < len(members))).size:
        absent = int(np.setdiff1d(np.arange(len(members)), member[period == short[0]])[0])
        seen = table.lines[np.argmax(member == absent)]
        raise table.fault(
            int(first[short[0]]),
            f"the period {labels[short[0]]} has no row for {members[absent]}, who is on line {seen}. "
            "Add one (with zeros if it took no part), or check the spelling",
        )


def _look_up(
    periods: Table, column: str, schedules: Sequence[Schedule], fixed: Mapping[str, float]
) -> list[np.ndarray]:
    """Each price's mean over each period. `periods` has a row for each."""
    start_s = read_times(periods, find_time_columns(periods.layout, among=[column])).seconds
    length_s = step_of(start_s[in_time_order(periods, start_s)])
    terms = Terms(schedules)
    market = [terms.by_minute(name, start_s, length_s).mean(axis=1) for name in PRICES]
    for name, values in zip(PRICES, market, strict=True):
        values[np.isnan(values)] = fixed.get(name, np.nan)
        cure = f"Add it, give --{name.removesuffix('_per_mwh').replace('_', '-')} for such periods, or drop the period"
        periods.refuse(np.isnan(values), column, f"has no {name} in the price files", cure)
    doubtful = (terms.by_minute(DOUBTFUL, start_s, length_s) == 1).any(axis=1)
    periods.tell(doubtful, column, "is settled on a doubtful price", "Check the price files for such periods")
    return market
