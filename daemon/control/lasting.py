"""Splits the operator's need between slow pools, which take the lasting part, and quick storage, which takes the rest.

The auction runs twice. Once a second it clears the need's recent mean among the slow sellers, with storage offering
only what brings it back to half full. Then, whenever anything changes, it clears what the slow sellers are not yet
delivering among everyone else.
"""

import math
from collections.abc import Sequence
from typing import Self

from ...market.bounds import lesser
from ...market.operated import OperatedAuction, OperatedAward
from ...protocols.clock import CYCLES_PER_S, time_of
from .book import OrderBook
from .participants.base import Consumer

_SLOW_S = 0.5  # A seller is slow from this time constant on, if some storage is quicker.
_MEAN_S = 10.0
_CUSHION = 0.2  # The share of storage's power that may go to making up for the slow sellers' lag.
_RECHARGE_H = 0.25  # The time constant with which storage returns to half full.


class LastingPart:
    def __init__(self, book: OrderBook, slow: Sequence[Consumer], storage: Sequence[Consumer]) -> None:
        self._book, self._slow, self._storage = book, slow, storage
        self._delivered_kw = {one.slots[0]: 0.0 for one in slow}  # By leg.
        self._mean_kw = math.nan
        self._mean_cycle = 0
        self._lasting: OperatedAward | None = None
        self._lasting_kw = 0.0
        self._sort_columns()
        self.due = 0

    @classmethod
    def of(cls, book: OrderBook, consumers: Sequence[Consumer]) -> Self | None:
        """None unless the site has both kinds."""
        storage = [one for one in consumers if one.stored_over_half_kwh is not None]
        quickest_s = min((one.response_s for one in storage), default=math.inf)
        slow = [one for one in consumers if one not in storage and one.response_s >= max(_SLOW_S, 2 * quickest_s)]
        return cls(book, slow, storage) if slow else None

    def pause(self) -> None:
        """While the operator wants no particular head power, everyone is cleared together."""
        self._lasting = None
        self._mean_kw = math.nan
        for one in self._slow:
            one.rely_on_storage(0.0)

    def is_moving(self, held_kw: Sequence[float]) -> bool:
        """Whether the slow sellers' delivery has changed since the last clearing."""
        return self._lasting is not None and any(held_kw[leg] != kw for leg, kw in self._delivered_kw.items())

    def clear(
        self,
        cycle: int,
        auction: OperatedAuction,
        price: Sequence[float],
        quantity_kw: Sequence[float],
        need_kw: float,
        held_kw: Sequence[float],
    ) -> OperatedAward:
        """`price` and `quantity_kw` go by column, and `held_kw`, the delivery that is expected, by leg."""
        if len(price) != self._columns:
            self._sort_columns()
        lasting = self._clear_lasting(cycle, auction, price, quantity_kw, need_kw)

        factors = auction.factors
        rest_kw = need_kw
        for leg in self._delivered_kw:
            self._delivered_kw[leg] = held_kw[leg]
            rest_kw -= held_kw[leg] * factors[leg]
        quick_kw = list(quantity_kw)
        for column in self._slow_columns:
            quick_kw[column] = 0.0
        award = auction.award(price, quick_kw, rest_kw, rest_kw, self._delivered_kw)

        for column in self._slow_columns:
            award.position_kw[column] = lesser(lasting.position_kw[column], quantity_kw[column])
            award.price_per_mwh[column] = lasting.price_per_mwh[column]
        if award.short_kw:
            under_way_kw = _at_head_kw(award.position_kw, factors, self._slow_columns) - (need_kw - rest_kw)
            if award.short_kw * under_way_kw > 0 and abs(under_way_kw) + 1 >= abs(award.short_kw):
                award.short_kw = 0.0  # It will soon be met.
        if award.unrelieved:
            award.unrelieved = tuple(row for row in award.unrelieved if row in lasting.unrelieved)
        return award

    def _clear_lasting(
        self, cycle: int, auction: OperatedAuction, price: Sequence[float], quantity_kw: Sequence[float], need_kw: float
    ) -> OperatedAward:
        """The last result stands for a second, unless the quick sellers cannot make up the rest."""
        factors = auction.factors
        mean_kw = self._mean(cycle, need_kw)
        least_kw = need_kw - _at_head_kw(quantity_kw, factors, self._lowering_columns)
        most_kw = need_kw + _at_head_kw(quantity_kw, factors, self._raising_columns)
        standing = self._lasting if cycle < self.due else None
        if standing and least_kw <= self._lasting_kw <= most_kw:
            return standing

        slow_kw = _at_head_kw(quantity_kw, factors, self._slow_columns)
        wanted_kw = min(max(mean_kw, least_kw), most_kw)
        # A little is left unsold, or the operator's bid would set the price while storage still has more to give.
        wanted_kw = min(max(wanted_kw, 0.0), slow_kw if least_kw >= slow_kw else 0.999 * slow_kw)
        if standing and wanted_kw == self._lasting_kw:
            return standing

        recharge_kw = self._recharge_kw()
        offered_kw = [
            kw if leg in self._delivered_kw else min(kw, recharge_kw.get(leg, 0.0))
            for leg, kw in zip(self._book.leg_of, quantity_kw, strict=True)
        ]
        self._lasting = auction.award(price, offered_kw, wanted_kw, wanted_kw)
        self._lasting_kw = wanted_kw
        self.due = cycle + CYCLES_PER_S
        for one in self._slow:
            one.rely_on_storage(_CUSHION * min(need_kw - least_kw, most_kw - need_kw) / len(self._slow))
        return self._lasting

    def _sort_columns(self) -> None:
        """Into the slow sellers', and the quick ones that lower and that raise head power."""
        book = self._book
        sides = ["slow" if leg in self._delivered_kw else book.legs[leg].side for leg in book.leg_of]
        self._slow_columns = [column for column, side in enumerate(sides) if side == "slow"]
        self._lowering_columns = [column for column, side in enumerate(sides) if side == "lower"]
        self._raising_columns = [column for column, side in enumerate(sides) if side == "raise"]
        self._columns = len(sides)
        self._lasting = None

    def _mean(self, cycle: int, need_kw: float) -> float:
        if math.isnan(self._mean_kw):
            self._mean_kw = need_kw
        # After a quiet spell, the need has not had its new value for all that time.
        seconds = lesser(time_of(cycle - self._mean_cycle), 1.0)
        self._mean_kw += (need_kw - self._mean_kw) * (1 - math.exp(-seconds / _MEAN_S))
        self._mean_cycle = cycle
        return self._mean_kw

    def _recharge_kw(self) -> dict[int, float]:
        """By leg, the power that steers storage back to half full."""
        kw = {}
        for one in self._storage:
            over_kw = (one.stored_over_half_kwh or 0.0) / _RECHARGE_H
            for leg, slot in zip(one.legs, one.slots, strict=True):
                kw[slot] = max(over_kw if leg.side == "lower" else -over_kw, 0.0)
        return kw


def _at_head_kw(kw: Sequence[float], factors: list[float], columns: list[int]) -> float:
    total_kw = 0.0
    for column in columns:
        total_kw += kw[column] * factors[column]
    return total_kw
