"""The clearing where the feeder's operator trades.

The operator says by how much the real moves must lower head power, and how much relief the limits need. Cover is then
only a matter of who pays: buyers take over from the operator whatever they bid enough for, at the auction's price.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..grid import Network
from .auction import Auction, Clearing, Mode
from .program import SolverFailure

_ANY_KW = 1e8
_WITHIN_REACH = 0.999  # Relief is asked for up to this share of what is on offer, so that an offer sets its price.
_RELIEF_TRIED = (1.0, 0.5, 0.25, 0.0)  # Limits can need moves that undo each other.
# The operator's own columns, upstream of the head, each as a buyer and as a seller. It needs the first, does not mind
# the second, and would rather avoid the third: those two are there for the moves that limits need.
_NEEDS = 0
_ALLOWS = 2
_YIELDS = 4
_OWN_BUYS = [True, False] * 3


@dataclass(frozen=True, eq=False)
class OperatedClearing(Clearing):
    """`short_kw` is what the moves lack of the need: positive where head power stays too high. `unrelieved` are the
    rows that stay broken. `rent_per_h` is what the limits that had room to give earn."""

    short_kw: float = 0.0
    unrelieved: tuple[int, ...] = ()
    buys_relief: bool = False
    rent_per_h: float = 0.0


class OperatedAuction:
    """The columns are the participants'. Those that are `cover` move no power, so the limits do not see them."""

    def __init__(
        self,
        network: Network,
        buses: Sequence[int],
        buys: Sequence[bool],
        cover: np.ndarray,
        mode: Mode,
        bid_per_mwh: float,
    ) -> None:
        own = len(_OWN_BUYS)
        self.auction = Auction(network, [*buses, *[0] * own], [*buys, *_OWN_BUYS], mode, [*cover, *[True] * own])
        self._count = len(buses)
        self._bid = bid_per_mwh
        self._factor = self.auction.factor[: self._count]
        self._cover = np.flatnonzero(cover)
        self._sellers = np.flatnonzero(~np.asarray(buys, dtype=bool))
        self._sign = np.where(buys, 1.0, -1.0)
        self._is_open = mode != "off"
        own_prices = [bid_per_mwh, -bid_per_mwh, 0.0, 0.0, -bid_per_mwh / 2, bid_per_mwh / 2]
        self._prices = np.append(np.zeros(self._count), own_prices)
        self.set_room(network.room)

    @property
    def limit_per_kw(self) -> np.ndarray:
        return self.auction.limit_per_kw[:, : self._count]

    def set_room(self, room: np.ndarray) -> None:
        """By row, with no market. Where it is negative, relief is bought."""
        self._room = room
        self._broken = np.flatnonzero(room < 0)
        self.auction.set_room(room)

    def clear(
        self, bid_per_mwh: np.ndarray, quantity_kw: np.ndarray, least_kw: float, most_kw: float
    ) -> OperatedClearing:
        """The real moves are to lower head power by `least_kw` to `most_kw`."""
        count, cover = self._count, self._cover
        quantities = np.zeros(len(self._prices))
        if self._is_open:
            quantities[:count] = quantity_kw
        self._prices[:count] = bid_per_mwh
        floor = self._cheapest_ask(bid_per_mwh, quantities)

        cover_bids = bid_per_mwh[cover] / self._factor[cover]
        wanted_kw = quantities[cover]
        in_auction_kw = 0.0
        if most_kw > max(least_kw, 0.0):
            in_auction_kw = self._beyond_the_need(cover_bids, wanted_kw * (cover_bids >= floor), least_kw, most_kw)
        quantities[cover] = in_auction_kw
        needed_kw = min(max(least_kw, 0.0), most_kw)
        quantities[count + _NEEDS + (needed_kw < 0)] = abs(needed_kw)

        unrelieved: tuple[int, ...] = ()
        if self._broken.size:
            clearing, unrelieved = self._with_relief(quantities, least_kw - needed_kw, most_kw - needed_kw)
        else:
            clearing = self.auction.clear(self._prices, quantities)

        own_kw = clearing.position_kw[count:].tolist()
        position_kw = clearing.position_kw[:count]
        price = clearing.price_per_mwh[:count]
        cover_price = max(clearing.energy_per_mwh, floor)
        position_kw[cover] += (wanted_kw - in_auction_kw) * (cover_bids >= cover_price)
        price[cover] = (cover_price if floor < math.inf else clearing.energy_per_mwh) * self._factor[cover]
        short_kw = needed_kw - (own_kw[_NEEDS] - own_kw[_NEEDS + 1]) - (own_kw[_YIELDS] - own_kw[_YIELDS + 1])
        rent_per_h = float(clearing.limit_prices @ np.maximum(self._room, 0.0)) / 1000
        buys_relief = bool(self._broken.size and clearing.limit_prices[self._broken].any())
        return OperatedClearing(
            position_kw,
            price,
            clearing.energy_per_mwh,
            clearing.limit_prices,
            short_kw,
            unrelieved,
            buys_relief,
            rent_per_h,
        )

    def _cheapest_ask(self, bid_per_mwh: np.ndarray, quantity_kw: np.ndarray) -> float:
        """At the head. The operator sells no cover for less, and none at all if there is no real seller."""
        sellers = self._sellers
        asks = (bid_per_mwh[sellers] / self._factor[sellers])[quantity_kw[sellers] > 0]
        return max(asks.item(asks.argmin()), 0.0) if asks.size else math.inf

    def _beyond_the_need(self, bids: np.ndarray, wanted_kw: np.ndarray, least_kw: float, most_kw: float) -> np.ndarray:
        """The part of each buyer's cover that calls for moves of its own. The highest bids fall within the need."""
        order = (-bids).argsort(kind="stable")
        factor = self._factor[self._cover]
        at_head_kw = np.append(0.0, (wanted_kw * factor)[order].cumsum()).clip(max(least_kw, 0.0), most_kw)
        beyond_kw = np.empty(len(order))
        beyond_kw[order] = np.diff(at_head_kw)
        return np.minimum(beyond_kw / factor, wanted_kw)

    def _with_relief(self, quantities: np.ndarray, least_kw: float, most_kw: float) -> tuple[Clearing, tuple[int, ...]]:
        """Head power may move by `least_kw` to `most_kw` beyond the need at no cost."""
        count, broken = self._count, self._broken
        affordable = -self._sign * self._prices[:count] <= self._bid * self._factor
        relief = np.maximum(-self.limit_per_kw[broken], 0.0) * (quantities[:count] * affordable)
        asked = np.minimum(-self._room[broken], _WITHIN_REACH * relief.sum(axis=1))
        helps = relief.any(axis=0)
        if (helps & (self._sign < 0)).any():
            quantities[count + _ALLOWS] = min(most_kw, _ANY_KW)
            quantities[count + _YIELDS] = _ANY_KW
        if (helps & (self._sign > 0)).any():
            quantities[count + _ALLOWS + 1] = min(-least_kw, _ANY_KW)
            quantities[count + _YIELDS + 1] = _ANY_KW

        room = self._room.copy()
        for share in _RELIEF_TRIED:
            room[broken] = -share * asked
            self.auction.set_room(room)
            try:
                clearing = self.auction.clear(self._prices, quantities)
            except SolverFailure:
                continue
            return clearing, tuple(broken[room[broken] > self._room[broken]].tolist())
        raise SolverFailure("HiGHS found no optimum, even with no relief asked for")
