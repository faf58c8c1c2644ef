"""Trades as they count: nobody is paid for energy that it did not deliver, and its counterparties do not pay for it."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .parties import Member, Operator


def delivered(
    members: Sequence[Member], operator: Operator | None = None
) -> tuple[tuple[Member, ...], Operator | None]:
    """Each member comes back with its `moved_kwh`, and those sum to zero with the operator's."""
    if all(member.moved_kwh is None for member in members):
        return with_moved_contracts(_shrink_pro_rata(members)), operator
    kept = [_scaled(member, sales=_sales_kept(member), raises=_raises_kept(member)) for member in members]
    if operator and (operator.traded_kwh or operator.trade_cost):
        kept = _shrink_cover(members, kept)
        return tuple(kept), _take_the_rest(operator, members, kept)
    kept = _match_sides(members, kept)
    if operator:
        operator = replace(operator, moved_kwh=-sum(member.moved_kwh or 0.0 for member in kept))
    return tuple(kept), operator


def with_moved_contracts(members: Sequence[Member]) -> tuple[Member, ...]:
    """Sellers' contracts fall by the energy they gave up, and buyers' rise by it, pro rata to what they bought."""
    traded_kwh = np.array([member.traded_kwh for member in members])
    bought = traded_kwh.clip(min=0)
    sold = traded_kwh.clip(max=0)
    moved = sold - sold.sum() * (bought / bought.sum()) if bought.sum() else np.zeros_like(traded_kwh)
    return tuple(replace(member, moved_kwh=kwh) for member, kwh in zip(members, moved.tolist(), strict=True))


def _shrink_pro_rata(members: Sequence[Member]) -> list[Member]:
    """Where pools sell to buyers and nobody else trades, the buyers keep the share of the sales' value that is left."""
    sellers = [member for member in members if member.traded_kwh < 0]
    value = sum(-seller.trade_cost for seller in sellers)
    value_kept = sum(-seller.trade_cost * _sales_kept(seller) for seller in sellers)
    buyers_keep = value_kept / value if value else 1.0
    shrunk = []
    for member in members:
        share = buyers_keep if member.traded_kwh > 0 else _sales_kept(member)
        shrunk.append(replace(member, traded_kwh=member.traded_kwh * share, trade_cost=member.trade_cost * share))
    return shrunk


def _match_sides(agreed: Sequence[Member], kept: list[Member]) -> list[Member]:
    """With no operator trading between them, the side that has the larger share left shrinks to the other's."""

    def share_left(kwh_of: Callable[[Member], float]) -> float:
        agreed_kwh = sum(map(kwh_of, agreed))
        return sum(map(kwh_of, kept)) / agreed_kwh if agreed_kwh else 1.0

    sold = share_left(lambda member: member.sold_kwh)
    bought = share_left(lambda member: member.raised_kwh + _cover_moved_kwh(member))
    if bought > sold:
        return [_scaled(member, cover=sold / bought, raises=sold / bought) for member in kept]
    if sold > bought:
        return [_scaled(member, sales=bought / sold) for member in kept]
    return kept


def _shrink_cover(agreed: Sequence[Member], kept: Sequence[Member]) -> list[Member]:
    """Cover shrinks as the sales did, but for the part of it that the operator sold."""
    sold = sum(member.sold_kwh for member in agreed)
    undelivered = sold - sum(member.sold_kwh for member in kept)
    supply = max(sold, sum(map(_cover_moved_kwh, agreed)))
    share = 1 - undelivered / supply if supply else 1.0
    return [_scaled(member, cover=share) for member in kept]


def _take_the_rest(operator: Operator, agreed: Sequence[Member], kept: Sequence[Member]) -> Operator:
    """The operator is the other side of all that is left. Congestion rent and losses shrink with the energy."""
    agreed_kwh = sum(member.sold_kwh + member.raised_kwh for member in agreed)
    kept_kwh = sum(member.sold_kwh + member.raised_kwh for member in kept)
    if kept_kwh == agreed_kwh:
        return operator
    share = kept_kwh / agreed_kwh
    rent = operator.trade_cost + sum(member.trade_cost for member in agreed)
    losses_kwh = operator.traded_kwh - operator.moved_kwh
    moved_kwh = -sum(member.moved_kwh or 0.0 for member in kept)
    cost = rent * share - sum(member.trade_cost for member in kept)
    return Operator(moved_kwh + losses_kwh * share, cost, moved_kwh)


def _sales_kept(member: Member) -> float:
    return 1 - member.undelivered_kwh / member.sold_kwh if member.undelivered_kwh else 1.0


def _raises_kept(member: Member) -> float:
    return 1 - member.unraised_kwh / member.raised_kwh if member.unraised_kwh else 1.0


def _cover_moved_kwh(member: Member) -> float:
    return 0.0 if member.sold_kwh else (member.moved_kwh or 0.0) - member.raised_kwh


def _scaled(member: Member, sales: float = 1.0, cover: float = 1.0, raises: float = 1.0) -> Member:
    """Besides what it raised, a member has either sales or cover, and never both."""
    rest = sales if member.sold_kwh else cover
    if rest == raises == 1:
        return member
    raised_kwh = member.raised_kwh * raises
    raised_cost = member.raised_cost * raises
    return replace(
        member,
        traded_kwh=(member.traded_kwh - member.raised_kwh) * rest + raised_kwh,
        trade_cost=(member.trade_cost - member.raised_cost) * rest + raised_cost,
        moved_kwh=((member.moved_kwh or 0.0) - member.raised_kwh) * rest + raised_kwh,
        raised_kwh=raised_kwh,
        raised_cost=raised_cost,
    )
