"""A joint bid and its shares, and producers' contracts."""

from collections.abc import Iterator
from typing import Any

from ..blocks import Block, figure, table, text
from ..charts import bars


def bids_headline(plan: dict[str, Any]) -> str:
    together = figure(plan["expected_cost"])
    apart = figure(plan["standalone_cost"])
    return f"With one bid the tenants expect to pay {together}, against {apart} bidding alone."


def show_bids(plan: dict[str, Any]) -> Iterator[Block]:
    costs = {"Share": [*plan["shares"].values()], "Bidding alone": [*plan["standalone"].values()]}
    yield bars("Each tenant's expected cost", "Cost", list(plan["shares"]), costs)
    if len(hours := plan["hours"]) > 1:
        yield bars("The joint bid", "MW", [h["hour"] for h in hours], {"Bid": [h["bid_mw"] for h in hours]}, "Hour")
    rows = [
        [str(h["hour"]), figure(h["bid_mw"], 3), figure(h["expected_cost"]), figure(sum(h["standalone"].values()))]
        for h in plan["hours"]
    ]
    yield table(
        f"Joint bid, from {plan['fewest_days']} days or more",
        ["Hour", "Bid MW", "Expected cost", "Bidding alone"],
        rows,
    )
    pairs = {name: (share, plan["standalone"][name]) for name, share in plan["shares"].items()}
    pairs_and_total = [*pairs.items(), ("Total", (plan["expected_cost"], plan["standalone_cost"]))]
    rows = [
        [
            name,
            figure(share),
            figure(alone),
            figure(alone - share),
            f"{(alone - share) / abs(alone) + 1e-12:.1%}" if alone else "",
        ]
        for name, (share, alone) in pairs_and_total
    ]
    yield table("Expected cost over those hours", ["Tenant", "Share", "Bidding alone", "Saving", ""], rows)
    when = "over those hours" if plan["coalitions_hour"] is None else f"in hour {plan['coalitions_hour']}"
    rows = [
        [", ".join(c["members"]), *(figure(c[key]) for key in ("cost", "shares", "excess"))] for c in plan["coalitions"]
    ]
    yield table(f"Coalitions {when}", ["Coalition", "Cost alone", "Sum of shares", "Excess"], rows)
    yield text("Excess is what a coalition saves by staying.")
    if len(plan["coalitions"]) < 2 ** len(pairs) - 1:
        yield text("With so many tenants, only each alone and all together are listed.")


def show_contracts(result: dict[str, Any]) -> Iterator[Block]:
    rows = []
    for hour in result["hours"]:
        prices = [figure(hour[key]) for key in ("day_ahead_per_mwh", "shortfall_penalty", "surplus_penalty")]
        contracts = [figure(mw, 3) for mw in hour["contract_mw"].values()]
        rows.append([str(hour["hour"]), *prices, *contracts])
    headings = ["Hour", "Day-ahead", "Shortfall", "Surplus", *result["hours"][0]["contract_mw"]]
    yield table("The price, the expected penalties a MWh, and each producer's best contract in MW", headings, rows)
