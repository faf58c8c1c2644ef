"""A settled period as each account's statement."""

from dataclasses import dataclass
from typing import Any

from ..protocols.clock import rfc3339
from ..protocols.messages import Statement
from ..settlement import Period, Settlement
from ..settlement.money import to_cents


@dataclass(frozen=True)
class Heading:
    """Which period this is. `covered_s` is how much of it the daemon was running for."""

    site: str
    start_s: int
    end_s: int
    covered_s: float
    currency: str
    settled_at: float


def write_statements(heading: Heading, period: Period, settlement: Settlement) -> list[Statement]:
    cents = {line: to_cents(entries) for line, entries in settlement.entries.items()}
    members = {member.id: member for member in period.members}
    accounts = dict.fromkeys(account for entries in settlement.entries.values() for account in entries)
    statements = []
    for account in accounts:
        lines = {line: amounts[account] for line, amounts in cents.items() if account in amounts}
        energies: dict[str, Any] = {}
        if member := members.get(account):
            figures = {
                "contract_kwh": member.contract_kwh,
                "traded_kwh": member.traded_kwh,
                "moved_kwh": settlement.moved_kwh[account],
                "metered_kwh": member.metered_kwh,
                "deviation_kwh": settlement.deviation_kwh[account],
                "imbalance_alone": settlement.imbalance_alone[account],
            }
            energies = {name: round(value, 6) + 0.0 for name, value in figures.items()} | {
                "estimated": member.estimated
            }
        statements.append(
            Statement(
                ts=heading.settled_at,
                account=account,
                period_start=rfc3339(heading.start_s),
                period_end=rfc3339(heading.end_s),
                covered_s=heading.covered_s,
                currency=heading.currency,
                lines={line: amount / 100 for line, amount in lines.items()},
                total=sum(lines.values()) / 100,
                total_micro=sum(entries.get(account, 0) for entries in settlement.entries.values()),
                rule=period.rule,
                in_core=settlement.in_core,
                would_leave=list(settlement.would_leave),
                **energies,
            )
        )
    return statements
