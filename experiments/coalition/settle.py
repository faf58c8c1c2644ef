"""Shares a coalition's imbalance cost over many periods, by one rule or by each."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from rich.progress import Progress

from ...protocols import InputError
from ...protocols.errors import suggest
from ...protocols.fields import MAX_PRICE_PER_MWH
from ...protocols.files.hints import FileHints
from ...protocols.files.periods import Periods, read_periods
from ...protocols.files.schedules import read_prices
from ...protocols.terms import PRICES
from ...reports.terminal import console, output_file, write_csv
from ...settlement import MICRO, RULES, Prices, Rule, RuleError, allocate_series
from ...settlement.money import in_micro
from ...settlement.series import PeriodError, Series


def flag_prices(values: tuple[float | None, ...]) -> Prices:
    given = [value for value in values if value is not None and abs(value) <= MAX_PRICE_PER_MWH]
    if len(given) < 3:
        raise InputError("--day-ahead, --shortfall and --surplus: give all three, each at most a million in size")
    return Prices(*given)


def load_periods(
    file: Path,
    price_files: list[Path] | None,
    flags: tuple[float | None, ...],
    currency: str,
    hints: FileHints,
) -> Periods:
    """Beside price files, a flag stands in where they have no price."""
    fixed = {name: flag for name, flag in zip(PRICES, flags, strict=True) if flag is not None}
    if fixed:
        flag_prices(tuple(flag or 0.0 for flag in flags) if price_files else flags)
    return read_periods(file, read_prices(price_files or (), currency, hints), fixed, hints)


def periods_from_frames(deviation_mwh: pd.DataFrame, prices: pd.DataFrame) -> Periods:
    """`deviation_mwh` has a row for each period and a column for each member, in which a surplus is positive.

    `prices` has the same rows, with the columns of `price_frame`.
    """
    if missing := [name for name in PRICES if name not in prices.columns]:
        raise InputError(f"prices: has no column {missing[0]}. It needs {', '.join(PRICES)}")
    quoted = prices[list(PRICES)].reindex(deviation_mwh.index).to_numpy(float)
    deviation = deviation_mwh.to_numpy(float)
    if not deviation.size:
        raise InputError("deviation_mwh: is empty. It needs a row for each period and a column for each member")
    labels = [str(label) for label in deviation_mwh.index]
    for name, values in (("deviation_mwh", deviation), ("prices", quoted)):
        if (rows := np.flatnonzero(~np.isfinite(values).all(axis=1))).size:
            raise InputError(f"{name}: a value is missing for {labels[rows[0]]}. Fill it in, or drop that period")
    penalties = [Prices(*row).penalties for row in quoted.tolist()]
    members = [str(name) for name in deviation_mwh.columns]
    row_numbers = list(range(1, len(labels) + 1))
    return Periods(Path("deviation_mwh"), labels, row_numbers, members, deviation, penalties, quoted[:, 0])


def check_rule_name(rule: str) -> Rule:
    if rule not in RULES:
        raise InputError(f"--rule: there is no rule '{rule}'; {suggest(rule, RULES)}")
    return rule


def share_cost(periods: Periods, rule: Rule, axioms: bool, seed: int, out: Path | None = None) -> dict[str, Any]:
    """By one rule. `out` gets each member's share of each period, as CSV."""
    series = _allocate(periods, rule, axioms, seed)
    if out:
        header = ["period", "member", "deviation_mwh", "energy", "imbalance", "alone", "in_core"]
        with output_file(out, [periods.path]) as file:
            write_csv(file, header, _lines(periods, series))
    return {"rule": rule, **_common(periods), **_outcome(periods, series)}


def compare_rules(periods: Periods, axioms: bool = False, seed: int = 0) -> dict[str, Any]:
    """Each rule's shares and whether they are in the core, as `gridtick settle --compare --json` gives them."""
    by_rule = {}
    for rule in RULES:
        try:
            by_rule[rule] = _outcome(periods, _allocate(periods, rule, axioms, seed))
        except InputError as error:
            by_rule[rule] = {"refused": str(error)}
    return {**_common(periods), "by_rule": by_rule}


def _allocate(periods: Periods, rule: Rule, axioms: bool, seed: int) -> Series:
    errors = console(stderr=True)
    try:
        with Progress(console=errors, transient=True, disable=not errors.is_terminal) as progress:
            task = progress.add_task(rule, total=len(periods.labels))
            return allocate_series(
                periods.deviation_mwh, periods.penalties, rule, seed, axioms, lambda: progress.advance(task)
            )
    except RuleError as error:
        line = f", line {periods.lines[error.period]}" if isinstance(error, PeriodError) else ""
        raise InputError(f"{periods.path}{line}: {error}") from None


def _alone(periods: Periods) -> np.ndarray:
    return np.array([cost(deviation) for cost, deviation in zip(periods.penalties, periods.deviation_mwh, strict=True)])


def _energy_micro(periods: Periods) -> np.ndarray | None:
    if periods.day_ahead is None:
        return None
    return np.array([in_micro(row, row.sum()) for row in -periods.deviation_mwh * periods.day_ahead[:, None]])


def _by_member(periods: Periods, values: np.ndarray) -> dict[str, float]:
    return dict(zip(periods.members, (values.round(6) + 0.0).tolist(), strict=True))


def _common(periods: Periods) -> dict[str, Any]:
    energy = _energy_micro(periods)
    return {
        "periods": len(periods.labels),
        "alone": _by_member(periods, _alone(periods).sum(axis=0)),
        "energy": None if energy is None else _by_member(periods, energy.sum(axis=0) / MICRO),
    }


def _outcome(periods: Periods, series: Series) -> dict[str, Any]:
    verdicts = [check.in_core for check in series.core]
    worst = int(np.argmin([check.worst_excess for check in series.core]))
    return {
        "total": sum(series.micro.sum(axis=1).tolist()) / MICRO,
        "members": _by_member(periods, series.micro.sum(axis=0) / MICRO),
        "standard_error": None if series.standard_error is None else _by_member(periods, series.standard_error),
        "in_core": False if False in verdicts else None if None in verdicts else True,
        "periods_outside_core": verdicts.count(False),
        "periods_unproven": verdicts.count(None),
        "worst_excess": round(sum(check.worst_excess for check in series.core), 6),
        "worst_excess_is_exact": all(check.exact for check in series.core),
        "worst_period": periods.labels[worst] if False in verdicts else None,
        "would_leave": [periods.members[index] for index in series.core[worst].would_leave],
        "axiom_failures": series.axiom_failures,
    }


def _lines(periods: Periods, series: Series) -> Iterator[list[object]]:
    energy = _energy_micro(periods)
    alone = _alone(periods).round(6) + 0.0
    for p, label in enumerate(periods.labels):
        for m, member in enumerate(periods.members):
            money = ["" if energy is None else energy[p, m] / MICRO, series.micro[p, m] / MICRO, alone[p, m]]
            yield [label, member, periods.deviation_mwh[p, m].round(9), *money, series.core[p].in_core]
