"""`gridtick bid`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..market import joint_bid
from ..protocols import InputError, load_site
from ..protocols.clock import rfc3339
from ..protocols.files.schedules import History, match_columns, read_history
from ..reports.blocks import Block, figure, table, text
from ..reports.charts import bars
from ..reports.terminal import console
from ..settlement import Prices
from ..settlement.games import players_of
from .answer import Answer
from .file_flags import FileFlags, WindFlags
from .settle import flag_prices

_TENANTS_TABLED = 8  # 255 coalitions.


def load_demand(file: Path, site: str | None, wind: WindFlags, flags: FileFlags) -> tuple[History, np.ndarray]:
    """The file, and the net demand in MW that each of its cells stands for."""
    history = read_history(file, None if site else "MW", flags.hints())
    if site is None:
        if wind.wind:
            raise InputError("--wind: needs --site, which describes the tenants' servers and turbines")
        return history, history.values

    tenants = {tenant.id: tenant for tenant in load_site(site).tenants}
    if not tenants:
        raise InputError(f"--site: {site} has no tenants. See: gridtick init --example colocation")
    match_columns(file, history, tenants, "tenant")
    trace = wind.read(flags)
    notices = list(trace.notices) if trace else []
    demand_mw = np.empty_like(history.values)
    for index, name in enumerate(history.names):
        tenant, requests = tenants[name], history.values[:, index]
        if (rows := np.flatnonzero((requests < 0) | (requests > tenant.model.capacity_per_s))).size:
            raise InputError(
                f"{file}, line {history.lines[rows[0]]}: {name}: {requests[rows[0]]:,.0f} requests a second is outside "
                f"0 to {tenant.model.capacity_per_s:,.0f}, which is what its servers take within max_delay_s"
            )
        if tenant.peak_wind_kw and not trace:
            raise InputError(f"--wind: {name} has a turbine. Give a wind file, or set its turbine_kw to 0")
        times = history.time_s + tenant.wind_offset_days * 86_400
        if trace and not trace.start_s <= history.time_s[0] < trace.end_s:
            raise InputError(
                f"{wind.wind}: has no wind for {rfc3339(history.time_s[0], history.zone)}, when {file} starts"
            )
        if trace and times[-1] >= trace.end_s:
            notices.append(f"{wind.wind} is too short for {name}, so its wind wraps to the start.")
        speed = [trace.at(time_s)[0] for time_s in times.tolist()] if trace else 0.0
        demand_mw[:, index] = tenant.net_kw(requests, speed, bool(trace and trace.unit == "kW")) / 1000
    for notice in notices:
        console(stderr=True).print(notice, style="yellow")
    return history, demand_mw


def plan_bids(
    names: list[str], samples: dict[int, np.ndarray], prices: Prices, tabled_hour: int | None = None
) -> dict[str, Any]:
    """`samples` has each hour of the day's net demand in MW, by day and tenant."""
    terms = prices.day_ahead_per_mwh, prices.penalties.shortfall, prices.penalties.surplus

    def named(values: Any) -> dict[str, float]:
        return dict(zip(names, (np.round(values, 9) + 0.0).tolist(), strict=True))

    joint = {hour: joint_bid(demand, *terms) for hour, demand in samples.items()}
    alone = {
        hour: [joint_bid(own[:, None], *terms).expected_cost for own in demand.T] for hour, demand in samples.items()
    }
    hours = [
        {
            "hour": hour,
            "bid_mw": round(bid.bid_mw, 9),
            "expected_cost": round(bid.expected_cost, 9),
            "shares": named(bid.shares),
            "standalone": named(alone[hour]),
        }
        for hour, bid in joint.items()
    ]
    tabled = list(samples) if tabled_hour is None else [tabled_hour]
    everyone = range(len(names))
    groups = (
        [players_of(n) for n in range(1, 2 ** len(names))]
        if len(names) <= _TENANTS_TABLED
        else [*zip(everyone), tuple(everyone)]
    )
    coalitions = []
    for group in sorted(groups, key=lambda group: (len(group), group)):
        cost = sum(joint_bid(samples[hour][:, group], *terms).expected_cost for hour in tabled)
        shares = sum(float(joint[hour].shares[list(group)].sum()) for hour in tabled)
        figures = {"cost": cost, "shares": shares, "excess": cost - shares}
        coalitions.append({"members": [names[i] for i in group]} | {k: round(v, 9) + 0.0 for k, v in figures.items()})
    together, apart = sum(bid.expected_cost for bid in joint.values()), float(np.sum(list(alone.values())))
    return {
        "hours": hours,
        "expected_cost": round(together, 9),
        "standalone_cost": round(apart, 9),
        "saving": round(apart - together, 9),
        "saving_fraction": round((apart - together) / abs(apart), 9) if apart else None,
        "shares": named(np.sum([bid.shares for bid in joint.values()], axis=0)),
        "standalone": named(np.sum(list(alone.values()), axis=0)),
        "fewest_days": min(map(len, samples.values())),
        "coalitions_hour": tabled_hour,
        "coalitions": coalitions,
    }


def run_bid(
    history: History, demand_mw: np.ndarray, flags: tuple[float, ...], hour: int | None, answer: Answer
) -> None:
    prices = flag_prices(flags)
    if min(prices.penalties.shortfall, prices.penalties.surplus) < 0:
        raise InputError(
            f"--surplus ({prices.surplus_per_mwh:g}) <= --day-ahead ({prices.day_ahead_per_mwh:g}) <= --shortfall "
            f"({prices.shortfall_per_mwh:g}) does not hold, so an endless bid would pay. Check their order"
        )
    samples = history.by_hour_of_day(demand_mw)
    if hour is not None and hour not in samples:
        raise InputError(f"--hour: the file has no rows in hour {hour}. It has {', '.join(map(str, samples))}")
    plan = plan_bids(history.names, samples, prices, hour)
    together, apart = figure(plan["expected_cost"]), figure(plan["standalone_cost"])
    answer.give(plan, show_bids, f"With one bid the tenants expect to pay {together}, against {apart} bidding alone.")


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
    if len(pairs) > _TENANTS_TABLED:
        yield text(f"Past {_TENANTS_TABLED} tenants, only each alone and all together are listed.")
