"""One period's entries, from its energies and prices. They sum to exactly zero over the accounts."""

import math
from dataclasses import dataclass, field

import numpy as np

from .core import check_core
from .delivery import delivered
from .events import Event
from .imbalance import Penalties
from .money import MICRO, apportion, in_micro
from .parties import Member, Operator
from .rules import Allocation, Rule, RuleError, allocate
from .tenants import share_bill

OPERATOR = "operator"  # Takes the difference between what buyers pay and what sellers get, and may trade too.
SUPPLIER = "supplier"  # Upstream of the feeder: is paid for the coalition's deviation.


@dataclass(frozen=True)
class Prices:
    day_ahead_per_mwh: float
    shortfall_per_mwh: float
    surplus_per_mwh: float

    @property
    def penalties(self) -> Penalties:
        """What a deviation costs beyond its energy at the day-ahead price."""
        return Penalties(self.shortfall_per_mwh - self.day_ahead_per_mwh, self.day_ahead_per_mwh - self.surplus_per_mwh)


@dataclass(frozen=True)
class Period:
    """Everything that a settlement depends on. `operator` is None unless the operator is in the market."""

    members: tuple[Member, ...]
    prices: Prices
    rule: Rule = "cost-causation"
    events: tuple[Event, ...] = ()
    operator: Operator | None = None


@dataclass(frozen=True)
class Settlement:
    """`entries` is micro-units by line and account. `rule` is the one that was used; `notes` say what fell back."""

    entries: dict[str, dict[str, int]]
    moved_kwh: dict[str, float]
    deviation_kwh: dict[str, float]
    imbalance_alone: dict[str, float]
    rule: Rule
    in_core: bool | None
    worst_excess: float
    would_leave: tuple[str, ...]
    standard_error: dict[str, float] = field(default_factory=dict)
    expected_cost: dict[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


def settle_period(period: Period) -> Settlement:
    """A period must settle, so a rule that cannot take its prices gives way to cost-causation, with a note."""
    members, operator = delivered(period.members, period.operator)
    penalties = period.prices.penalties
    day_ahead = period.prices.day_ahead_per_mwh
    ids = [member.id for member in members]
    moved = np.array([member.moved_kwh or 0.0 for member in members])
    # To the milliwatt-hour, so that following dispatch leaves a deviation of exactly zero.
    deviation_kwh = np.round([member.contract_kwh - member.metered_kwh for member in members] + moved, 6) + 0.0
    deviation = deviation_kwh / 1000
    rule = period.rule
    notes = []
    try:
        allocation = allocate(deviation, penalties, rule) if members else Allocation(deviation)
    except RuleError as error:
        rule = "cost-causation"
        allocation = allocate(deviation, penalties)
        notes.append(f"Settled by cost-causation, because {error}.")
    core = check_core(deviation, allocation.shares, penalties)

    # Rounded in the member's favour, so that no seller gets less than its bid and no buyer pays more.
    trades = [math.floor(round(member.trade_cost * MICRO, 3)) for member in members]
    entries = {
        "trades": _balanced(ids, trades, OPERATOR),
        "energy": _balanced(ids, in_micro(-deviation * day_ahead, -deviation.sum() * day_ahead).tolist(), SUPPLIER),
        "imbalance": _balanced(ids, in_micro(allocation.shares, float(penalties(deviation.sum()))).tolist(), SUPPLIER),
    }
    if operator:
        _bill_operator(operator, period.prices, entries)
    expected_cost = _bill_tenants([member for member in members if member.tenants], day_ahead, entries, notes)

    for event in period.events:
        line = entries.setdefault("events", {})
        line |= {account: line.get(account, 0) + micro for account, micro in event.pool_micro().items()}

    def by_member(values: np.ndarray | None) -> dict[str, float]:
        return {} if values is None else dict(zip(ids, values.tolist(), strict=True))

    return Settlement(
        entries=entries,
        moved_kwh=by_member(moved),
        deviation_kwh=by_member(deviation_kwh),
        imbalance_alone=by_member(penalties(deviation)),
        rule=rule,
        in_core=core.in_core,
        worst_excess=core.worst_excess,
        would_leave=tuple(ids[index] for index in core.would_leave),
        standard_error=by_member(allocation.standard_error),
        expected_cost=expected_cost,
        notes=tuple(notes),
    )


def operator_price_per_mwh(operator: Operator, prices: Prices) -> float:
    """It draws nothing, so contract energy moved to it is a surplus, and energy moved from it is a shortfall."""
    return prices.surplus_per_mwh if operator.moved_kwh > 0 else prices.shortfall_per_mwh


def _bill_operator(operator: Operator, prices: Prices, entries: dict[str, dict[str, int]]) -> None:
    """Part its own trades from the rent, and settle its moved energy with the supplier, outside the coalition."""
    own_micro = round(operator.trade_cost * MICRO)
    entries["congestion_rent"] = {OPERATOR: entries["trades"][OPERATOR] - own_micro}
    entries["trades"][OPERATOR] = own_micro
    energy_micro = round(-operator.moved_kwh / 1000 * operator_price_per_mwh(operator, prices) * MICRO)
    entries["energy"][OPERATOR] = energy_micro
    entries["energy"][SUPPLIER] -= energy_micro


def _bill_tenants(
    hosts: list[Member], day_ahead: float, entries: dict[str, dict[str, int]], notes: list[str]
) -> dict[str, float]:
    """Add each host's day-ahead purchase, and pass its whole bill on. Returns the expected shares that were used."""
    if not hosts:
        return {}
    purchases = [round(host.contract_kwh / 1000 * day_ahead * MICRO) for host in hosts]
    entries["day_ahead"] = _balanced([host.id for host in hosts], purchases, SUPPLIER)
    passed_on = {}
    used = {}
    for host in hosts:
        ids = [tenant.id for tenant in host.tenants]
        expected = [tenant.expected_cost for tenant in host.tenants if tenant.expected_cost is not None]
        if len(expected) < len(ids):
            expected = [tenant.metered_kwh / 1000 * day_ahead for tenant in host.tenants]
            notes.append(
                f"{host.id} had no joint bid, so a tenant's expected share is its energy at the day-ahead price."
            )
        bill_micro = sum(line.get(host.id, 0) for line in entries.values())
        shares, method = share_bill(bill_micro / MICRO, expected)
        if method != "proportional":
            notes.append(
                f"The expected shares of {host.id}'s tenants differ in sign or are zero, so each pays its expected "
                "share and a part of the surprise."
            )
        passed_on |= _balanced(ids, apportion(shares * MICRO, bill_micro).tolist(), host.id)
        used |= dict(zip(ids, expected, strict=True))
    entries["tenants"] = passed_on
    return used


def _balanced(ids: list[str], amounts: list[int], counterparty: str) -> dict[str, int]:
    return {**dict(zip(ids, amounts, strict=True)), counterparty: -sum(amounts)}
