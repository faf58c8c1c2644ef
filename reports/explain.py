"""One account's statement in words: inputs, rule and arithmetic."""

from collections.abc import Iterator

import numpy as np

from ..daemon.books.ledger import Revision
from ..daemon.books.metering import METERING_VERSION
from ..daemon.books.statements import Sheet, notes_for
from ..protocols.clock import rfc3339
from ..settlement import MICRO, OPERATOR, Event, Member, Operator, Period, Settlement, Tenant, settle_period
from ..settlement.delivery import delivered
from ..settlement.events import CLUSTER
from ..settlement.period import operator_price_per_mwh
from ..settlement.rules import robust_allowance
from .blocks import figure, line_name, span


def explain(revisions: list[Revision], account: str) -> Iterator[str]:
    sheet = revisions[-1].sheet
    heading = sheet.heading
    period = sheet.period
    prices = period.prices
    settlement = settle_period(period)
    when = f"{rfc3339(heading.start_s)} to {rfc3339(heading.end_s)}"
    yield f"{account} at {heading.site}, {when} ({span(heading.covered_s)} covered)"
    yield f"Amounts are in {heading.currency}; positive is paid, negative is received.\n"
    prices_line = (
        f"Prices a MWh, from the {sheet.prices_from}: day-ahead {prices.day_ahead_per_mwh:g}, "
        f"shortfall {prices.shortfall_per_mwh:g}, surplus {prices.surplus_per_mwh:g}"
    )
    amounts = {line: entries[account] / MICRO for line, entries in settlement.entries.items() if account in entries}
    members, operator = delivered(period.members, period.operator)
    member = next((member for member in members if member.id == account), None)
    tenant = next(((host, t) for host in period.members for t in host.tenants if t.id == account), None)
    if "events" not in amounts:
        yield prices_line
    yield from _metering(account, sheet)
    if member:
        yield from _member(member, period, settlement, amounts)
    elif tenant:
        yield from _tenant(*tenant, settlement, amounts["tenants"])
    elif operator and account == OPERATOR:
        yield from _operator(operator, period, settlement, amounts)
    elif "events" in amounts:
        yield from (line for event in period.events for line in _event(event, account))
    else:
        for line, amount in amounts.items():
            others = (f"{name} {_money(n / MICRO)}" for name, n in settlement.entries[line].items() if name != account)
            yield f"{line_name(line)}: the other side of {', '.join(others)} = {_money(amount)}"
    yield f"Total: {_money(sum(amounts.values()))}"
    yield from notes_for(account, sheet, settlement)
    yield ""
    for revision in revisions:
        for statement in (s for s in revision.statements if s.account == account):
            change = f", a change of {_money(statement.change_micro / MICRO)}" if revision.number else ""
            when = rfc3339(revision.settled_at)
            yield f"Revision {revision.number}, {when}: billed {figure(statement.total)}{change}"


def _metering(account: str, sheet: Sheet) -> Iterator[str]:
    if account in sheet.findings:
        yield f"Metering: {sheet.findings[account].metering}"
    elif sheet.metering < METERING_VERSION:
        yield f"Metering: by version {sheet.metering}. To compare with today's rules, run: gridtick ledger resettle"


def _operator(operator: Operator, period: Period, settlement: Settlement, amounts: dict[str, float]) -> Iterator[str]:
    yield f"Trades: {_traded(operator.traded_kwh)} at the feeder's head = {_money(amounts['trades'])}"
    paid = ", ".join(f"{name} {_money(micro / MICRO)}" for name, micro in settlement.entries["trades"].items())
    yield f"Congestion rent: the other side of the trades of {paid} = {_money(amounts['congestion_rent'])}"
    price = operator_price_per_mwh(operator, period.prices)
    moved = "moved to it, a surplus," if operator.moved_kwh > 0 else "moved from it, a shortfall,"
    yield f"Energy: {_kwh(abs(operator.moved_kwh))} of contract {moved} x {price:g} a MWh = {_money(amounts['energy'])}"


def _trades(member: Member, amount: float) -> Iterator[str]:
    if member.undelivered_kwh:
        yield f"Not delivered, and so not paid for: {_kwh(member.undelivered_kwh)}"
    if member.unraised_kwh:
        yield f"Not charged or curtailed, and so left out: {_kwh(member.unraised_kwh)}"
    rest_kwh = member.traded_kwh - member.raised_kwh
    parts = [
        f"{_kwh(kwh)} {what} x mean {figure(cost / kwh * 1000, 4)} a MWh"
        for kwh, cost, what in (
            (rest_kwh, member.trade_cost - member.raised_cost, "bought"),
            (member.raised_kwh, member.raised_cost, "charged or curtailed"),
        )
        if abs(kwh) > 1e-9
    ]
    if parts:
        yield f"Trades: {' + '.join(parts)} = {_money(amount)}"


def _traded(kwh: float) -> str:
    return f"{_kwh(abs(kwh))} {'sold' if kwh < 0 else 'bought'}"


def _member(member: Member, period: Period, settlement: Settlement, amounts: dict[str, float]) -> Iterator[str]:
    penalties = period.prices.penalties
    day_ahead = period.prices.day_ahead_per_mwh
    own_kwh = settlement.deviation_kwh[member.id]
    net_kwh = sum(settlement.deviation_kwh.values())
    yield f"Penalties a MWh: {penalties.shortfall:g} for shortfall, {penalties.surplus:g} for surplus"
    yield (
        f"Deviation: contract {_kwh(member.contract_kwh)} + moved by trades {_kwh(settlement.moved_kwh[member.id])} "
        f"- {'partly estimated' if member.estimated else 'metered'} {_kwh(member.metered_kwh)} = {_kwh(own_kwh)}"
    )
    everyone = ", ".join(f"{name} {figure(kwh, 3)}" for name, kwh in settlement.deviation_kwh.items())
    yield f"Coalition: {everyone}; net {_kwh(net_kwh)}, costing {_money(float(penalties(net_kwh / 1000)))}\n"

    yield from _trades(member, amounts["trades"])
    if "day_ahead" in amounts:
        yield f"Day-ahead: contract {_kwh(member.contract_kwh)} x {day_ahead:g} a MWh = {_money(amounts['day_ahead'])}"
    yield f"Energy: {_kwh(-own_kwh)} over contract x {day_ahead:g} a MWh = {_money(amounts['energy'])}"
    yield f"Imbalance, by {settlement.rule}: {_share(member.id, period, settlement)} = {_money(amounts['imbalance'])}"
    yield f"  Alone it would pay {_money(settlement.imbalance_alone[member.id])}. {_core(settlement)}"
    if "tenants" in amounts:
        yield f"Tenants: the whole bill is passed on = {_money(amounts['tenants'])}"


def _share(member: str, period: Period, settlement: Settlement) -> str:
    penalties = period.prices.penalties
    own = settlement.deviation_kwh[member]
    deviations = np.array(list(settlement.deviation_kwh.values()))
    net = round(float(deviations.sum()), 6)
    cost = _money(float(penalties(net / 1000)))
    causing = own * net > 0
    match settlement.rule:
        case "proportional":
            alone = settlement.imbalance_alone
            return f"{cost} x its cost alone {_money(alone[member])} / everyone's {_money(sum(alone.values()))}"
        case "cost-causation-zero-reward" | "statistically-robust" if not causing:
            return "it did not deviate in the net's direction"
        case "cost-causation-zero-reward":
            return f"{cost} x its {_kwh(own)} / {_kwh(deviations[deviations * net > 0].sum())} in the net's direction"
        case "statistically-robust":
            sizes = abs(deviations[deviations * net > 0])
            allowance = robust_allowance(sizes, abs(net))
            return f"max(0, {_kwh(abs(own))} - allowance {_kwh(allowance)}) x {abs(penalties.marginal(net)):g} a MWh"
        case "shapley":
            error = settlement.standard_error.get(member)
            orders = "every order" if error is None else f"sampled orders (standard error {_money(error)})"
            return f"the mean of what it adds to the penalty, over {orders} in which the members can join"
        case "nucleolus":
            return f"its part of the split of {cost} that leaves the least satisfied coalition best off, then the next"
        case _:
            return f"{_kwh(own)} x the coalition's marginal penalty of {penalties.marginal(net):g} a MWh"


def _core(settlement: Settlement) -> str:
    if settlement.in_core is False:
        leaving = ", ".join(settlement.would_leave)
        return f"Outside the core: {leaving} would save {_money(-settlement.worst_excess)} by leaving."
    return "In the core: no coalition would pay less alone." if settlement.in_core else "Not proved to be in the core."


def _tenant(host: Member, tenant: Tenant, settlement: Settlement, amount: float) -> Iterator[str]:
    lines = {line: entries[host.id] / MICRO for line, entries in settlement.entries.items() if host.id in entries}
    del lines["tenants"]
    expected = {other.id: settlement.expected_cost[other.id] for other in host.tenants}
    own = expected[tenant.id]
    bill = sum(lines.values())
    size = sum(map(abs, expected.values()))
    yield f"{'Partly estimated' if tenant.estimated else 'Metered'}: {_kwh(tenant.metered_kwh)}"
    parts = " + ".join(f"{line_name(line).lower()} {_money(part)}" for line, part in lines.items())
    yield f"{host.id}'s bill: {parts} = {_money(bill)}"
    shares = ", ".join(f"{name} {_money(share)}" for name, share in expected.items())
    surprise = bill - sum(expected.values())
    yield f"Expected shares: {shares}; sum {_money(bill - surprise)}\n"
    weight = f"{_money(abs(own))} / {_money(size)}" if size > 1e-6 else f"1 / {len(expected)}"
    yield f"Tenants: expected {_money(own)} + surprise {_money(surprise)} x {weight} = {_money(amount)}"


def _event(event: Event, account: str) -> Iterator[str]:
    gain = sum(party.profit for party in event.parties)
    planned = sum(party.shapley for party in event.parties)
    for party, share in zip(event.parties, event.shares().tolist(), strict=True):
        if party.account != account:
            continue
        yield f"\nEvent from {rfc3339(event.start_s)} to {rfc3339(event.end_s)}"
        if account == CLUSTER:
            yield f"Profit: what the sites' retail bills fell by = {_money(party.profit)}"
        else:
            metered = f"{'partly estimated' if party.estimated else 'metered'} {_kwh(party.metered_kwh)}"
            change = party.metered_kwh + party.sold_kwh - party.baseline_kwh
            others = f"sold {_kwh(party.sold_kwh)} - baseline {_kwh(party.baseline_kwh)}"
            yield f"Change: {metered} + {others} = {_kwh(change)}"
            rate = figure(party.profit / abs(change) if change else 0.0, 4)
            yield f"Profit: {_kwh(abs(change))} x {rate} a kWh, by its instruction = {_money(party.profit)}"
        yield f"Share: gain {_money(gain)} x Shapley {_money(party.shapley)} / {_money(planned)} = {_money(share)}"
        yield f"Events: profit - share = {_money(event.pool_micro()[account] / MICRO)}"


def _money(amount: float) -> str:
    return figure(amount, 6)


def _kwh(energy: float) -> str:
    return f"{figure(energy, 3)} kWh"
