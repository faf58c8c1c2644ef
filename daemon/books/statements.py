"""A period's sheet, which holds all that its settlement depends on, and each account's statement of it."""

from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from ...protocols.clock import rfc3339
from ...protocols.messages import Statement
from ...settlement import OPERATOR, Period, Settlement
from ...settlement.delivery import delivered
from ...settlement.money import to_cents
from .metering import Layout
from .metering.members import Finding
from .metering.registers import Register

PriceSource = Literal["market", "site file", "market and site file"]


@dataclass(frozen=True)
class Heading:
    """Which period this is. `covered_s` is how much of it the daemon was running for."""

    site: str
    start_s: int
    end_s: int
    covered_s: float
    currency: str


@dataclass(frozen=True)
class Sheet:
    """`metering` and `price_reading` are the versions of the rules by which its energies and prices were found.

    `findings` go by account. `registers` go by source, and are as the next period opens with them.
    """

    heading: Heading
    period: Period
    prices_from: PriceSource
    layout: Layout
    metering: int = 1
    price_reading: int = 1
    doubtful_prices: bool = False
    findings: dict[str, Finding] = field(default_factory=dict)
    registers: dict[str, dict[str, Register]] = field(default_factory=dict)


def notes_for(account: str, sheet: Sheet, settlement: Settlement) -> list[str]:
    """Those of the period, and then those on the account's own meter."""
    notes = list(settlement.notes)
    if sheet.doubtful_prices:
        notes.append("A price of this period is doubtful: its row in the price file was impossible, and was mended.")
    if account in sheet.findings:
        notes += sheet.findings[account].notes
    return notes


def write_statements(sheet: Sheet, settlement: Settlement, now_s: float, earlier: list[Statement]) -> list[Statement]:
    """`earlier` are the statements of the period's last revision, if it has one."""
    heading = sheet.heading
    period = sheet.period
    before = {statement.account: statement.total_micro for statement in earlier}
    details = _details(sheet, settlement)
    for account, finding in sheet.findings.items():
        details[account]["metering"] = finding.metering
    micro: dict[str, dict[str, int]] = {account: {} for account in details if account != OPERATOR}
    for line, entries in settlement.entries.items():
        for account, amount in entries.items():
            micro.setdefault(account, {})[line] = amount
    # Totals are rounded first, since they are what is paid, and then each statement's lines to fit.
    totals = to_cents({account: sum(amounts.values()) for account, amounts in micro.items()})
    statements = []
    for account, amounts in micro.items():
        lines = to_cents(amounts, totals[account])
        total_micro = sum(amounts.values())
        statements.append(
            Statement(
                ts=now_s,
                account=account,
                period_start=rfc3339(heading.start_s),
                period_end=rfc3339(heading.end_s),
                covered_s=heading.covered_s,
                currency=heading.currency,
                lines={line: amount / 100 for line, amount in lines.items()},
                total=sum(lines.values()) / 100,
                total_micro=total_micro,
                revision=earlier[0].revision + 1 if earlier else 0,
                change_micro=total_micro - before.get(account, 0),
                prices=asdict(period.prices),
                prices_from=sheet.prices_from,
                rule=settlement.rule,
                in_core=settlement.in_core,
                worst_excess=round(settlement.worst_excess, 6),
                would_leave=list(settlement.would_leave),
                notes=notes_for(account, sheet, settlement),
                **details.get(account, {}),
            )
        )
    return statements


def _details(sheet: Sheet, settlement: Settlement) -> dict[str, dict[str, Any]]:
    def rounded(**figures: float | None) -> dict[str, Any]:
        return {name: round(value, 6) + 0.0 for name, value in figures.items() if value is not None}

    period = sheet.period
    batteries = {unit.id for unit in sheet.layout.units if unit.kind == "battery"}
    details = {}
    members, operator = delivered(period.members, period.operator)
    if operator:
        details[OPERATOR] = rounded(traded_kwh=operator.traded_kwh, moved_kwh=operator.moved_kwh)
    for member in members:
        details[member.id] = {"estimated": member.estimated} | rounded(
            contract_kwh=member.contract_kwh,
            traded_kwh=member.traded_kwh,
            undelivered_kwh=member.undelivered_kwh + member.unraised_kwh,
            moved_kwh=settlement.moved_kwh[member.id],
            metered_kwh=member.metered_kwh,
            deviation_kwh=settlement.deviation_kwh[member.id],
            imbalance_alone=settlement.imbalance_alone[member.id],
            imbalance_standard_error=settlement.standard_error.get(member.id),
        )
        if member.id in batteries:
            details[member.id] |= rounded(charged_kwh=member.raised_kwh)
        elif member.raised_kwh:
            details[member.id] |= rounded(curtailed_kwh=member.raised_kwh)
        for tenant in member.tenants:
            figures = rounded(metered_kwh=tenant.metered_kwh, expected_cost=settlement.expected_cost[tenant.id])
            details[tenant.id] = {"estimated": tenant.estimated, "host": member.id} | figures
    for event in period.events:
        for party, share in zip(event.parties, event.shares().tolist(), strict=True):
            own = details.setdefault(party.account, {"estimated": False, "events": []})
            figures = {name: value for name, value in asdict(party).items() if name not in ("account", "estimated")}
            own["events"].append(
                {"start": rfc3339(event.start_s), "end": rfc3339(event.end_s)} | rounded(**figures, share=share)
            )
            own["estimated"] |= party.estimated
    return details
