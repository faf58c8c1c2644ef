"""One demand-response event: the routing, the fund pool, and what each party ends with."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..blocks import Block, figure, in_cents, table, text
from ..charts import bars

_SITES_ACROSS = 8


def shift_headline(result: dict[str, Any]) -> str:
    return f"Moving work between the sites gains {figure(result['total_profit'])} in all."


def show_shift(result: dict[str, Any]) -> Iterator[Block]:
    yield bars(
        "Change in each site's energy", "kWh", list(result["change_kwh"]), {"Change": [*result["change_kwh"].values()]}
    )
    gains = {
        "Profit": [*result["profit"].values()],
        "Shapley share": [result["shapley"][name] for name in result["profit"]],
    }
    yield bars("Before and after the fund pool", "Gain", list(result["profit"]), gains)
    rows = [
        [
            name,
            *(figure(kwh, 0) for kwh in (baseline, result["change_kwh"][name])),
            f"{sum(result['active_servers'][name]):,}",
            *(figure(rate, 0) for rate in result["requests_per_s"][name]),
        ]
        for name, baseline in result["baseline_kwh"].items()
    ]
    front_ends = [f"From {number}" for number in range(1, len(rows[0]) - 3)]
    yield table(
        "Routing, in requests a second from each front end",
        ["Site", "Baseline kWh", "Change kWh", "Servers", *front_ends],
        rows,
    )

    profits, shares = in_cents(result["profit"]), in_cents(result["shapley"])
    columns = {"Profit": profits, "Pays the pool": np.subtract(profits, shares).tolist(), "Share": shares}
    if errors := result["shapley_standard_error"]:
        columns["Standard error"] = [*errors.values(), 0.0]
    rows = [
        [name, *map(figure, row)] for name, *row in zip([*result["profit"], "Total"], *columns.values(), strict=True)
    ]
    yield table("The fund pool turns each party's profit into its Shapley share", ["Party", *columns], rows)

    grid = [["Scenario", *result["profit"], "Total"]]
    grid += [[name, *(figure(amount, 0) for amount in in_cents(gains))] for name, gains in result["scenarios"].items()]
    if len(result["profit"]) > _SITES_ACROSS:
        grid = [[row[0], row[-2], row[-1]] for row in grid]
    yield table("What each ends with", grid[0], grid[1:])
    yield text("Alone, a retailer pays the cluster half of its own gain.")
    yield text(
        f"Paid for reduction, the cluster gets {result['traditional_reward_per_kwh']:g} a kWh from a site's retailer."
    )
    for note in result["notes"]:
        yield text(f"Note: {note}.")
