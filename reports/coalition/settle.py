"""A coalition's imbalance cost, shared by one rule or by each."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..blocks import Block, counted, figure, in_cents, table, text
from ..charts import bars

_MEMBERS_ACROSS = 8


def shares_headline(result: dict[str, Any]) -> str:
    together = figure(result["total"])
    apart = figure(sum(result["alone"].values()))
    return f"Together the members pay {together} for imbalance, against {apart} standing alone."


def comparison_headline(result: dict[str, Any]) -> str:
    stable = [rule for rule, outcome in result["by_rule"].items() if outcome.get("in_core")]
    return f"{len(stable)} of the {len(result['by_rule'])} rules stay in the core in every period."


def _title(result: dict[str, Any]) -> str:
    return f"Imbalance cost over {counted(result['periods'], 'period')}"


def show_shares(result: dict[str, Any]) -> Iterator[Block]:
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
        outside = f"{outcome['periods_outside_core']:,}"
        if outcome["periods_unproven"]:
            outside += f" (+{outcome['periods_unproven']:,} unproven)"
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
