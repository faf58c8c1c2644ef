"""`gridtick settle`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from rich.progress import Progress

from ..protocols import InputError
from ..protocols.errors import suggest
from ..protocols.fields import MAX_PRICE_PER_MWH
from ..protocols.files.hints import FileHints
from ..protocols.files.periods import Periods, read_periods
from ..protocols.files.schedules import read_prices
from ..protocols.terms import PRICES
from ..reports.blocks import Block, figure, in_cents, table, text
from ..reports.charts import bars
from ..reports.terminal import console, output_file, write_csv
from ..settlement import MICRO, RULES, Prices, Rule, RuleError, allocate_series
from ..settlement.money import in_micro
from ..settlement.series import PeriodError, Series
from .answer import Answer

_MEMBERS_ACROSS = 8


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


def run_settle(
    periods: Periods, rule: str, compare: bool, axioms: bool, seed: int, out: Path | None, answer: Answer
) -> None:
    if rule not in RULES:
        raise InputError(f"--rule: there is no rule '{rule}'; {suggest(rule, RULES)}")
    if compare and out:
        raise InputError("--out: writes one rule's shares. Leave out --compare, and name the rule with --rule")
    if compare:
        result = compare_rules(periods, axioms, seed)
        stable = [rule for rule, outcome in result["by_rule"].items() if outcome.get("in_core")]
        answer.give(
            result, show_comparison, f"{len(stable)} of the {len(RULES)} rules stay in the core in every period."
        )
        return
    series = _allocate(periods, rule, axioms, seed)
    if out:
        with output_file(out, [periods.path]) as file:
            write_csv(
                file,
                ["period", "member", "deviation_mwh", "energy", "imbalance", "alone", "in_core"],
                _lines(periods, series),
            )
    result = {"rule": rule, **_common(periods), **_outcome(periods, series)}
    together, apart = figure(result["total"]), figure(sum(result["alone"].values()))
    answer.give(
        result, _show_rule, f"Together the members pay {together} for imbalance, against {apart} standing alone."
    )


def compare_rules(periods: Periods, axioms: bool = False, seed: int = 0) -> dict[str, Any]:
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
    energy, alone = _energy_micro(periods), _alone(periods).round(6) + 0.0
    for p, label in enumerate(periods.labels):
        for m, member in enumerate(periods.members):
            money = ["" if energy is None else energy[p, m] / MICRO, series.micro[p, m] / MICRO, alone[p, m]]
            yield [label, member, periods.deviation_mwh[p, m].round(9), *money, series.core[p].in_core]


def _title(result: dict[str, Any]) -> str:
    return f"Imbalance cost over {result['periods']:,} period{'s' * (result['periods'] != 1)}"


def _show_rule(result: dict[str, Any]) -> Iterator[Block]:
    shares = {"Share": [*result["members"].values()], "Alone": [*result["alone"].values()]}
    yield bars("Each member's imbalance cost", "Paid", list(result["members"]), shares)
    columns = {"Share": in_cents(result["members"])}
    if errors := result["standard_error"]:
        columns["Standard error"] = [*errors.values(), 0.0]
    columns["Alone"] = in_cents(result["alone"])
    columns["Saving"] = np.subtract(columns["Alone"], columns["Share"]).tolist()
    if result["energy"]:
        columns["Energy"] = in_cents(result["energy"])
        columns["Share + energy"] = np.add(columns["Share"], columns["Energy"]).tolist()
    rows = [
        [name, *map(figure, row)] for name, *row in zip([*result["members"], "Total"], *columns.values(), strict=True)
    ]
    yield table(f"{_title(result)}, by {result['rule']} (positive is paid)", ["Member", *columns], rows)

    if result["in_core"]:
        yield text("\nIn the core in every period: no coalition would pay less alone.")
    if result["periods_outside_core"]:
        names = result["would_leave"]
        leaving = ", ".join(names[:12]) + (f" and {len(names) - 12} more" if len(names) > 12 else "")
        yield text(f"\nOutside the core in {result['periods_outside_core']:,} of {result['periods']:,} periods.")
        yield text(f"Summed worst excess: {_excess(result)}. In {result['worst_period']}, {leaving} would leave.")
    if result["periods_unproven"]:
        yield text(
            f"\nIn {result['periods_unproven']:,} periods no coalition was found to leave, but there may be one."
        )
    yield from _show_axioms({result["rule"]: result})


def _excess(outcome: dict[str, Any]) -> str:
    return ("" if outcome["worst_excess_is_exact"] else "at most ") + figure(outcome["worst_excess"])


def show_comparison(result: dict[str, Any]) -> Iterator[Block]:
    worked = {rule: outcome for rule, outcome in result["by_rule"].items() if "refused" not in outcome}
    if len(result["alone"]) <= 6:
        shares = {
            name: [alone, *(own["members"][name] for own in worked.values())] for name, alone in result["alone"].items()
        }
        yield bars("Each member's share by each rule", "Paid", ["standing alone", *worked], shares)
    else:
        outside = [outcome["periods_outside_core"] for outcome in worked.values()]
        yield bars("Periods outside the core", "Periods", list(worked), {"Outside": outside})
    grid = [["Rule", *result["alone"], "Total", "Worst excess", "Outside core"]]
    grid.append(["standing alone", *map(figure, in_cents(result["alone"])), "", ""])
    for rule, outcome in worked.items():
        unproven = f" (+{outcome['periods_unproven']:,} unproven)" * bool(outcome["periods_unproven"])
        outside = f"{outcome['periods_outside_core']:,}{unproven}"
        grid.append([rule, *map(figure, in_cents(outcome["members"])), _excess(outcome), outside])
    if len(result["alone"]) > _MEMBERS_ACROSS:
        grid = [list(row) for row in zip(*grid, strict=True)]
    yield table(f"{_title(result)} (positive is paid)", grid[0], grid[1:])
    yield text("Worst excess is summed over the periods; outside core counts them.")
    for rule, outcome in result["by_rule"].items():
        if rule not in worked:
            yield text(f"Left out: {outcome['refused']}.")
        elif errors := outcome["standard_error"]:
            yield text(f"{rule} is sampled, with standard errors of up to {figure(max(errors.values()))}.")
    yield from _show_axioms(worked)


def _show_axioms(outcomes: dict[str, dict[str, Any]]) -> Iterator[Block]:
    if counts := {rule: outcome["axiom_failures"] for rule, outcome in outcomes.items() if outcome["axiom_failures"]}:
        axioms = list(next(iter(counts.values())))
        rows = [[rule, *(f"{count:,}" for count in failures.values())] for rule, failures in counts.items()]
        yield table("Periods in which each axiom fails", ["Rule", *map(str, range(1, len(axioms) + 1))], rows)
        yield text(", ".join(f"{number} {axiom}" for number, axiom in enumerate(axioms, start=1)))
