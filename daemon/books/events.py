"""Decides demand-response events from the retailers' instructions, and meters them when they are over."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...market import Cluster, Instruction, Shift, SolverFailure, Unservable
from ...protocols import Packet, Site
from ...protocols.clock import rfc3339, time_of
from ...protocols.messages import Decision, Message, Route
from ...protocols.terms import fill
from ...settlement.events import CLUSTER, Event, Party, event_shapley
from ...settlement.rules import Allocation
from ..control.tally import Slice
from .records import Call, Reading

MAX_WHOLE_SERVER_RETAILERS = 6
_GATHER_S = 10.0  # However late the first instruction, the others get this long to follow.


@dataclass(frozen=True)
class Decided:
    """An event as it is stored. It runs from `from_s`, which is later than it was called for if the decision was.

    `pools` names the pool of each site that is on the daemon's feeder. With no `routes`, the baseline is in force.
    """

    start_s: float
    end_s: float
    from_s: float
    cluster: Cluster
    pools: dict[str, str]
    instructions: dict[str, Instruction]
    routes: dict[str, Route]
    decision: Decision

    def packets(self) -> list[Packet[Message]]:
        return [Packet("", self.decision), *(Packet(name, route) for name, route in self.routes.items())]


def shapley_shares(shift: Shift, total: float, seed: int = 0) -> Allocation:
    """For the retailers in the order of their instructions, and last the cluster.

    With many retailers, the coalitions short of everyone are valued with fractions of servers. That errs by a few
    servers' energy, which is far less than sampling would in the same time.
    """
    names = list(shift.instructions)

    def value(members: tuple[int, ...]) -> float:
        return shift.respond({names[index] for index in members}, len(names) <= MAX_WHOLE_SERVER_RETAILERS).total_profit

    return event_shapley(value, len(names), total, seed)


def silences(cluster: Cluster, instructions: Mapping[str, Instruction]) -> list[str]:
    return [
        f"{s.name}'s retailer gave no instruction, so it stays at its baseline"
        for s in cluster.sites
        if s.name not in instructions
    ]


def decision_time(site: Site, calls: Sequence[Call]) -> float:
    """When everyone has spoken, or else when the notice runs out."""
    assert site.cluster
    if len({call.retailer for call in calls}) >= len(site.cluster.sites):
        return calls[-1].received_s
    return max(calls[0].start_s - site.cluster.notice_s, calls[0].received_s + _GATHER_S)


def decide(site: Site, calls: Sequence[Call], others: Sequence[Decided], now_s: float) -> Decided:
    """`calls` are for one stretch of time, in the order of their arrival. `others` are the events that overlap it."""
    assert site.cluster
    cluster = site.data_centers
    start_s, end_s = calls[0].start_s, calls[0].end_s
    from_s = max(start_s, math.ceil(now_s))
    latest = {call.retailer: call.instruction for call in calls}
    instructions = {own.name: latest[own.name] for own in cluster.sites if own.name in latest}
    reasons = silences(cluster, instructions)
    routes = {}
    changes = {}
    profit = 0.0
    clash = next((other for other in others if other.routes or (other.start_s, other.end_s) == (start_s, end_s)), None)
    try:
        if clash:
            raise Unservable(
                f"the event from {rfc3339(clash.start_s)} to {rfc3339(clash.end_s)} is already decided, and stands"
            )
        if from_s >= end_s:
            raise Unservable("the event was over before it could be decided")
        shift = Shift(cluster, instructions, (end_s - start_s) / 3600)
        outcome = shift.respond()
        if outcome.total_profit <= 0:
            raise Unservable("no change would gain anything")
    except (Unservable, SolverFailure) as cause:
        reasons = [str(cause), *(() if others else reasons)]
    else:
        part = (end_s - from_s) / (end_s - start_s)
        routing = outcome.routing
        profit = outcome.total_profit * part
        for k, own in enumerate(cluster.sites):
            changes[own.name] = round(float(outcome.change_kwh[k]) * part, 3)
            routes[own.name] = Route(
                ts=now_s,
                start=from_s,
                end=end_s,
                active_servers=routing.active_servers[k].tolist(),
                requests_per_s=routing.requests_per_s[k].tolist(),
                p_kw=round(float(routing.power_kw[k]), 6),
            )
    decision = Decision(
        ts=now_s,
        start=start_s,
        end=end_s,
        shifted=bool(routes),
        reasons=reasons,
        change_kwh=changes,
        total_profit=round(profit, 6),
    )
    pools = {own.name: own.pool for own in site.cluster.sites if own.pool}
    return Decided(start_s, end_s, from_s, cluster, pools, instructions, routes, decision)


def planned_event(decided: Decided) -> Event:
    """With each party's Shapley share, and nothing metered yet."""
    shift = Shift(decided.cluster, decided.instructions, (decided.end_s - decided.start_s) / 3600)
    part = (decided.end_s - decided.from_s) / (decided.end_s - decided.start_s)
    shares = shapley_shares(shift, decided.decision.total_profit / part).shares * part
    names = [*decided.instructions, CLUSTER]
    parties = (Party(name, 0.0, round(share, 6)) for name, share in zip(names, shares.tolist(), strict=True))
    return Event(decided.from_s, decided.end_s, tuple(parties))


def meter_event(
    event: Event,
    decided: Decided,
    readings: Sequence[Reading],
    slices: Sequence[Slice],
    max_gap_s: float,
    metered_kwh: Callable[[list[Reading], np.ndarray, np.ndarray, float], np.ndarray],
) -> Event:
    """A minute without readings counts as routed, and is marked."""
    edges = np.append(np.arange(event.start_s, event.end_s, 60.0), event.end_s)
    sites = {site.name: site for site in decided.cluster.sites}
    parties = []
    saving = 0.0
    for party in event.parties[:-1]:
        site = sites[party.account]
        pool = decided.pools.get(party.account)
        own = [reading for reading in readings if reading.source == f"pool/{pool or site.name}"]
        measured = metered_kwh(own, edges[:-1], edges[1:], max_gap_s)
        sold = sum((_sold_kwh(part, edges) for part in slices if part.member == pool), np.zeros(len(measured)))
        metered = float(fill(measured, decided.routes[site.name].p_kw * np.diff(edges) / 3600 - sold).sum())
        baseline = (site.baseline_kw or 0.0) * (event.end_s - event.start_s) / 3600
        change = metered + float(sold.sum()) - baseline
        saving -= change * site.retail_price_per_kwh
        figures = (round(float(value), 6) + 0.0 for value in (baseline, metered, sold.sum()))
        profit = round(decided.instructions[site.name].profit(change), 6) + 0.0
        parties.append(Party(site.name, profit, party.shapley, *figures, estimated=bool(np.isnan(measured).any())))
    return replace(event, parties=(*parties, replace(event.parties[-1], profit=round(saving, 6) + 0.0)))


def _sold_kwh(part: Slice, edges: np.ndarray) -> np.ndarray:
    start_s, end_s = time_of(part.start_cycle), time_of(part.end_cycle)
    return -part.traded_kwh * np.diff(edges.clip(start_s, end_s)) / (end_s - start_s)
