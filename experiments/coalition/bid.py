"""Tenants' joint day-ahead bid, and each one's share of its cost."""

from pathlib import Path
from typing import Any

import numpy as np

from ...market import joint_bid
from ...protocols import InputError, load_site
from ...protocols.clock import rfc3339
from ...protocols.errors import notice
from ...protocols.files.hints import FileHints
from ...protocols.files.schedules import History, match_columns, read_history
from ...protocols.files.trace import Trace
from ...settlement import Prices
from ...settlement.games import players_of

_TENANTS_TABLED = 8  # 255 coalitions.


def load_demand(file: Path, site: str | None, trace: Trace | None, hints: FileHints) -> tuple[History, np.ndarray]:
    """The file, and the net demand in MW that each of its cells stands for."""
    history = read_history(file, None if site else "MW", hints)
    if site is None:
        if trace:
            raise InputError("--wind: needs --site, which describes the tenants' servers and turbines")
        return history, history.values

    tenants = {tenant.id: tenant for tenant in load_site(site).tenants}
    if not tenants:
        raise InputError(f"--site: {site} has no tenants. See: gridtick init --example colocation")
    match_columns(file, history, tenants, "tenant")
    notices = list(trace.notices) if trace else []
    demand_mw = np.empty_like(history.values)
    for index, name in enumerate(history.names):
        tenant = tenants[name]
        requests = history.values[:, index]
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
                f"{trace.source}: has no wind for {rfc3339(history.time_s[0], history.zone)}, when {file} starts"
            )
        if trace and times[-1] >= trace.end_s:
            notices.append(f"{trace.source} is too short for {name}, so its wind wraps to the start.")
        speed = [trace.at(time_s)[0] for time_s in times.tolist()] if trace else 0.0
        demand_mw[:, index] = tenant.net_kw(requests, speed, bool(trace and trace.unit == "kW")) / 1000
    for text in notices:
        notice(text)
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
    if len(names) <= _TENANTS_TABLED:
        groups = [players_of(n) for n in range(1, 2 ** len(names))]
    else:
        groups = [*((tenant,) for tenant in everyone), tuple(everyone)]
    coalitions = []
    for group in sorted(groups, key=lambda group: (len(group), group)):
        cost = sum(joint_bid(samples[hour][:, group], *terms).expected_cost for hour in tabled)
        shares = sum(float(joint[hour].shares[list(group)].sum()) for hour in tabled)
        figures = {"cost": cost, "shares": shares, "excess": cost - shares}
        coalitions.append({"members": [names[i] for i in group]} | {k: round(v, 9) + 0.0 for k, v in figures.items()})
    together = sum(bid.expected_cost for bid in joint.values())
    apart = float(np.sum(list(alone.values())))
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


def plan_from_history(history: History, demand_mw: np.ndarray, prices: Prices, hour: int | None) -> dict[str, Any]:
    if min(prices.penalties.shortfall, prices.penalties.surplus) < 0:
        raise InputError(
            f"--surplus ({prices.surplus_per_mwh:g}) <= --day-ahead ({prices.day_ahead_per_mwh:g}) <= --shortfall "
            f"({prices.shortfall_per_mwh:g}) does not hold, so an endless bid would pay. Check their order"
        )
    samples = history.by_hour_of_day(demand_mw)
    if hour is not None and hour not in samples:
        raise InputError(f"--hour: the file has no rows in hour {hour}. It has {', '.join(map(str, samples))}")
    return plan_bids(history.names, samples, prices, hour)
