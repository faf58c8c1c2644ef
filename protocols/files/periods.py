"""The input of `gridtick settle`: a row for each member in each period."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...settlement import Penalties
from ..errors import InputError
from ..terms import PRICES, Schedule, Terms
from .hints import NO_HINTS, FileHints
from .schedules import PRICE_HEADER, per_mwh, price_columns, step_of
from .tables import Table, read_table
from .times import in_time_order, read_times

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
    expected, fixed = f"the columns {', '.join(_COLUMNS)}", fixed or {}
    table = read_table(path, lambda keys: len(set(_COLUMNS) & set(keys)) > 1, expected, hints)
    period_column, member_column, contract, actual = (_column(table, key) for key in _COLUMNS)
    (period, labels), (member, members) = table.labels(period_column), table.labels(member_column)
    deviations = table.numbers_in("MWh", actual) - table.numbers_in("MWh", contract)
    first = np.unique(period, return_index=True)[1]
    _check_complete(table, period, member, labels, members, first)
    deviation = np.empty((len(labels), len(members)))
    deviation[period, member] = deviations

    def one_a_period(values: np.ndarray, name: str) -> np.ndarray:
        if (rows := np.flatnonzero(values != values[first][period])).size:
            row, other = int(rows[0]), first[period[rows[0]]]
            before = f"{values[other]:g} on line {table.cells.index[other]}"
            raise table.fault(row, f"{name} is {values[row]:g} here and {before}. A period has one price")
        return values[first]

    day_ahead = None
    if not (schedules or fixed) and any(table.find(key) for key in _PENALTIES):
        shortfall, surplus = (one_a_period(per_mwh(table, _column(table, key)), key) for key in _PENALTIES)
    else:
        if schedules:
            market = _look_up(table.only([period_column], first), schedules, fixed)
        elif fixed:
            market = [np.full(len(labels), fixed[name]) for name in PRICES]
        elif len(own := price_columns(table, "", allow_missing=False)) == len(PRICES):
            market = [one_a_period(own[name], name) for name in PRICES]
        else:
            raise InputError(
                f"{path}: has no prices. Add the columns {' and '.join(_PENALTIES)}, or {PRICE_HEADER}; "
                "or give --prices FILE, or --day-ahead, --shortfall and --surplus"
            )
        day_ahead, shortfall, surplus = market[0], market[1] - market[0], market[0] - market[2]

    most = abs(deviation).sum(axis=1) * np.max(
        np.abs([shortfall, surplus, shortfall if day_ahead is None else day_ahead]), axis=0
    )
    if (huge := np.flatnonzero(~(most <= _MAX_AMOUNT))).size:
        raise table.fault(
            int(first[huge[0]]), "this period's amounts pass 4 billion. Check that the energies are in MWh"
        )
    penalties = [Penalties(*pair) for pair in zip(shortfall.tolist(), surplus.tolist(), strict=True)]
    return Periods(path, labels, table.cells.index.to_numpy()[first].tolist(), members, deviation, penalties, day_ahead)


def _column(table: Table, key: str) -> str:
    bare = table.find(key.removesuffix("_mwh"))
    if (name := table.find(key, key.replace("_mwh", "_kwh")) or (bare if bare and table.unit(bare) else None)) is None:
        raise InputError(f"{table.path}: the column {key} is missing; the header has {', '.join(table.columns)}")
    return name


def _check_complete(
    table: Table, period: np.ndarray, member: np.ndarray, labels: list[str], members: list[str], first: np.ndarray
) -> None:
    cell = period * len(members) + member
    order = np.argsort(cell, kind="stable")
    if (twice := np.flatnonzero(np.diff(cell[order]) == 0)).size:
        row, earlier = int(order[twice[0] + 1]), table.cells.index[order[twice[0]]]
        raise table.fault(row, f"{members[member[row]]} in {labels[period[row]]} is also on line {earlier}. Remove one")
    if (short := np.flatnonzero(np.bincount(period) < len(members))).size:
        absent = int(np.setdiff1d(np.arange(len(members)), member[period == short[0]])[0])
        seen = table.cells.index[np.argmax(member == absent)]
        raise table.fault(
            int(first[short[0]]),
            f"the period {labels[short[0]]} has no row for {members[absent]}, who is on line {seen}. "
            "Add one (with zeros if it took no part), or check the spelling",
        )


def _look_up(periods: Table, schedules: Sequence[Schedule], fixed: Mapping[str, float]) -> list[np.ndarray]:
    """Each price's mean over each period."""
    start_s, _ = read_times(periods)
    length_s = step_of(start_s[in_time_order(periods, start_s)])
    market = [Terms(schedules).by_minute(name, start_s, length_s).mean(axis=1) for name in PRICES]
    for name, values in zip(PRICES, market, strict=True):
        values[np.isnan(values)] = fixed.get(name, np.nan)
        cure = f"Add it, give --{name.removesuffix('_per_mwh').replace('_', '-')} for such periods, or drop the period"
        periods.refuse(np.isnan(values), periods.columns[0], f"has no {name} in the price files. {cure}")
    return market
