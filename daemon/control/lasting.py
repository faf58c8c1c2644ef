"""Splits the operator's need between slow pools, which take the lasting part, and quick storage, which takes the rest.

The auction runs twice. Once a second it clears the need's recent mean among the slow sellers, with storage offering
only what brings it back to half full. Then, whenever anything changes, it clears what the slow sellers are not yet
delivering among everyone else.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from ...market.operated import OperatedAuction, OperatedClearing
from ...protocols.clock import CYCLES_PER_S, time_of
from .book import Leg
from .participants.base import Consumer

_SLOW_S = 0.5  # A seller is slow from this time constant on, if some storage is quicker.
_MEAN_S = 10.0
_CUSHION = 0.2  # The share of storage's power that may go to making up for the slow sellers' lag.
_RECHARGE_H = 0.25  # The time constant with which storage returns to half full.


class LastingPart:
    def __init__(self, legs: Sequence[Leg], slow: Sequence[Consumer], storage: Sequence[Consumer]) -> None:
        self._slow, self._storage = slow, storage
        self._is_slow = np.zeros(len(legs), dtype=bool)
        self._is_slow[[one.slots[0] for one in slow]] = True
        self._is_lower = np.array([leg.side == "lower" for leg in legs])
        self._is_raise = np.array([leg.side == "raise" for leg in legs])
        self._slow_legs = np.flatnonzero(self._is_slow)
        self._delivered_kw = np.zeros(len(self._slow_legs))
        self._mean_kw = math.nan
        self._mean_cycle = 0
        self._lasting: OperatedClearing | None = None
        self._lasting_kw = 0.0
        self.due = 0

    @classmethod
    def of(cls, legs: Sequence[Leg], consumers: Sequence[Consumer]) -> Self | None:
        """None unless the site has both kinds."""
        storage = [one for one in consumers if one.stored_over_half_kwh is not None]
        quickest_s = min((one.response_s for one in storage), default=math.inf)
        slow = [one for one in consumers if one not in storage and one.response_s >= max(_SLOW_S, 2 * quickest_s)]
        return cls(legs, slow, storage) if slow else None

    def pause(self) -> None:
        """While the operator wants no particular head power, everyone is cleared together."""
        self._lasting = None
        self._mean_kw = math.nan
        for one in self._slow:
            one.rely_on_storage(0.0)

    def is_moving(self, held_kw: np.ndarray) -> bool:
        """Whether the slow sellers' delivery has changed since the last clearing."""
        return self._lasting is not None and bool(np.count_nonzero(held_kw[self._slow_legs] != self._delivered_kw))

    def clear(
        self,
        cycle: int,
        auction: OperatedAuction,
        leg_of: np.ndarray,
        price: np.ndarray,
        quantity_kw: np.ndarray,
        need_kw: float,
        room: np.ndarray,
        held_kw: np.ndarray,
    ) -> OperatedClearing:
        """`price` and `quantity_kw` go by column, and `held_kw`, the delivery that is expected, by leg."""
        is_slow = self._is_slow[leg_of]
        factor = auction.auction.factor[: len(leg_of)]
        quick_kw = quantity_kw * ~is_slow
        at_head_kw = quick_kw * factor
        least_kw = need_kw - float(at_head_kw @ self._is_lower[leg_of])
        most_kw = need_kw + float(at_head_kw @ self._is_raise[leg_of])
        slow_kw = float((quantity_kw * is_slow) @ factor)
        wanted_kw = min(max(self._mean(cycle, need_kw), least_kw), most_kw)
        # A little is left unsold, or the operator's bid would set the price while storage still has more to give.
        wanted_kw = min(max(wanted_kw, 0.0), slow_kw if least_kw >= slow_kw else 0.999 * slow_kw)

        lasting = self._lasting
        is_enough = least_kw <= self._lasting_kw <= most_kw or wanted_kw == self._lasting_kw
        if lasting is None or cycle >= self.due or len(lasting.position_kw) != len(leg_of) or not is_enough:
            auction.set_room(room)
            offered_kw = np.where(is_slow, quantity_kw, np.minimum(quantity_kw, self._recharge_kw()[leg_of]))
            self._lasting = lasting = auction.clear(price, offered_kw, wanted_kw, wanted_kw)
            self._lasting_kw = wanted_kw
            self.due = cycle + CYCLES_PER_S
            for one in self._slow:
                one.rely_on_storage(_CUSHION * min(need_kw - least_kw, most_kw - need_kw) / len(self._slow))

        self._delivered_kw = held_kw[self._slow_legs]
        rest_kw = need_kw - float(self._delivered_kw @ factor[self._slow_legs])
        auction.set_room(room - auction.limit_per_kw[:, self._slow_legs] @ self._delivered_kw)
        quick = auction.clear(price, quick_kw, rest_kw, rest_kw)
        position_kw = np.where(is_slow, np.minimum(lasting.position_kw, quantity_kw), quick.position_kw)
        under_way_kw = float((position_kw * is_slow) @ factor) - (need_kw - rest_kw)
        is_met_soon = quick.short_kw * under_way_kw > 0 and abs(under_way_kw) + 1 >= abs(quick.short_kw)
        return replace(
            quick,
            position_kw=position_kw,
            price_per_mwh=np.where(is_slow, lasting.price_per_mwh, quick.price_per_mwh),
            short_kw=0.0 if is_met_soon else quick.short_kw,
            unrelieved=tuple(row for row in quick.unrelieved if row in lasting.unrelieved),
        )

    def _mean(self, cycle: int, need_kw: float) -> float:
        if math.isnan(self._mean_kw):
            self._mean_kw = need_kw
        # After a quiet spell, the need has not had its new value for all that time.
        seconds = min(time_of(cycle - self._mean_cycle), 1.0)
        self._mean_kw += (need_kw - self._mean_kw) * (1 - math.exp(-seconds / _MEAN_S))
        self._mean_cycle = cycle
        return self._mean_kw

    def _recharge_kw(self) -> np.ndarray:
        """By leg, the power that steers storage back to half full."""
        kw = np.zeros(len(self._is_slow))
        for one in self._storage:
            over_kw = (one.stored_over_half_kwh or 0.0) / _RECHARGE_H
            for leg, slot in zip(one.legs, one.slots, strict=True):
                kw[slot] = max(over_kw if leg.side == "lower" else -over_kw, 0.0)
        return kw
