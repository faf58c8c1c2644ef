"""The clearing where the feeder's operator trades.

The operator says by how much the real moves must lower head power, and how much relief the limits need. Cover is then
only a matter of who pays: buyers take over from the operator whatever they bid enough for, at the auction's price.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..grid import Network
from .auction import Auction, Mode
from .award import Award
from .bounds import greater, lesser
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


@dataclass(eq=False, slots=True)
class OperatedAward(Award):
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
        cover: Sequence[bool],
        mode: Mode,
        bid_per_mwh: float,
    ) -> None:
        own = len(_OWN_BUYS)
        self.auction = Auction(network, [*buses, *[0] * own], [*buys, *_OWN_BUYS], mode, [*cover, *[True] * own])
        self._count = len(buses)
        self._bid = bid_per_mwh
        self.factors: list[float] = self.auction.factor[: self._count].tolist()
        self._cover = [column for column, is_cover in enumerate(cover) if is_cover]
        self._real = [column for column, is_cover in enumerate(cover) if not is_cover]
        self._sellers = [column for column, buying in enumerate(buys) if not buying]
        self._sign = np.where(buys, 1.0, -1.0)
        self._is_open = mode != "off"
        self._own_prices = [bid_per_mwh, -bid_per_mwh, 0.0, 0.0, -bid_per_mwh / 2, bid_per_mwh / 2]
        self.set_room(network.room)

    def set_room(self, room: np.ndarray) -> None:
        """By row, with no market. Where it is negative, relief is bought."""
        self._room = room
        self._free_kw = self.auction.free_kw(room)
        self.auction.set_room(room)

    def award(
        self,
        bid_per_mwh: Sequence[float],
        quantity_kw: Sequence[float],
        least_kw: float,
        most_kw: float,
        given_kw: Mapping[int, float] | None = None,
    ) -> OperatedAward:
        """The real moves are to lower head power by `least_kw` to `most_kw`.

        `given_kw` are further moves, by column, that are settled already. They only take room from the limits.
        """
        count, factors = self._count, self.factors
        prices = [*bid_per_mwh, *self._own_prices]
        wanted_kw = quantity_kw if self._is_open else [0.0] * count
        quantities = [*wanted_kw, *[0.0] * len(_OWN_BUYS)]
        floor = self._cheapest_ask(prices, quantities)
        for column in self._cover:
            quantities[column] = 0.0
        from_kw = greater(0.0, least_kw)
        if most_kw > from_kw:
            self._offer_beyond_the_need(prices, wanted_kw, floor, from_kw, most_kw, quantities)
        needed_kw = lesser(from_kw, most_kw)
        quantities[count + _NEEDS + (needed_kw < 0)] = abs(needed_kw)

        if self._reach_kw(quantities, given_kw) <= self._free_kw:
            result = _operated(self.auction.award(prices, quantities))
        else:
            result = self._near_limits(prices, quantities, least_kw - needed_kw, most_kw - needed_kw, given_kw)

        own_kw = result.position_kw[count:]
        result.short_kw = needed_kw - (own_kw[_NEEDS] - own_kw[_NEEDS + 1]) - (own_kw[_YIELDS] - own_kw[_YIELDS + 1])
        result.position_kw = position_kw = result.position_kw[:count]
        result.price_per_mwh = price = result.price_per_mwh[:count]
        energy = result.energy_per_mwh
        cover_price = greater(energy, floor)
        for column in self._cover:
            if prices[column] / factors[column] >= cover_price:
                position_kw[column] += wanted_kw[column] - quantities[column]
            price[column] = (cover_price if floor < math.inf else energy) * factors[column]
        return result

    def _cheapest_ask(self, prices: list[float], quantities: list[float]) -> float:
        """At the head. The operator sells no cover for less, and none at all if there is no real seller."""
        cheapest = math.inf
        for column in self._sellers:
            ask = prices[column] / self.factors[column]
            if quantities[column] > 0 and ask < cheapest:
                cheapest = ask
        return greater(0.0, cheapest)

    def _offer_beyond_the_need(
        self,
        prices: list[float],
        wanted_kw: Sequence[float],
        floor: float,
        least_kw: float,
        most_kw: float,
        quantities: list[float],
    ) -> None:
        """Put in `quantities` the cover that calls for moves of its own. The highest bids fall within the need."""
        factors = self.factors
        at_head_kw = 0.0
        before_kw = least_kw
        for column in sorted(self._cover, key=lambda column: -prices[column] / factors[column]):
            if prices[column] / factors[column] < floor:
                break
            at_head_kw += wanted_kw[column] * factors[column]
            after_kw = min(max(at_head_kw, least_kw), most_kw)
            quantities[column] = min((after_kw - before_kw) / factors[column], wanted_kw[column])
            before_kw = after_kw

    def _reach_kw(self, quantities: list[float], given_kw: Mapping[int, float] | None) -> float:
        """All the real moves that there could be."""
        reach_kw = sum(given_kw.values()) if given_kw else 0.0
        for column in self._real:
            reach_kw += quantities[column]
        return reach_kw

    def _near_limits(
        self,
        prices: list[float],
        quantities: list[float],
        least_kw: float,
        most_kw: float,
        given_kw: Mapping[int, float] | None,
    ) -> OperatedAward:
        """For the limits' sake, head power may move by `least_kw` to `most_kw` beyond the need at no cost."""
        room = self._room
        if given_kw:
            room = room - self.auction.limit_per_kw[:, list(given_kw)].dot(list(given_kw.values()))
        broken = (room < 0).nonzero()[0]
        try:
            if broken.size:
                result = self._with_relief(prices, quantities, least_kw, most_kw, room, broken)
            else:
                self.auction.set_room(room)
                result = _operated(self.auction.award(prices, quantities))
        finally:
            self.auction.set_room(self._room)
        if result.limit_prices is not None:
            result.rent_per_h = float(result.limit_prices @ np.maximum(room, 0.0)) / 1000
            result.buys_relief = bool(result.limit_prices[broken].any())
        return result

    def _with_relief(
        self,
        prices: list[float],
        quantities: list[float],
        least_kw: float,
        most_kw: float,
        room: np.ndarray,
        broken: np.ndarray,
    ) -> OperatedAward:
        count = self._count
        affordable = -self._sign * prices[:count] <= self._bid * self.auction.factor[:count]
        relief = np.maximum(-self.auction.limit_per_kw[broken, :count], 0.0) * (affordable * quantities[:count])
        asked = np.minimum(-room[broken], _WITHIN_REACH * relief.sum(axis=1))
        helps = relief.any(axis=0)
        if (helps & (self._sign < 0)).any():
            quantities[count + _ALLOWS] = min(most_kw, _ANY_KW)
            quantities[count + _YIELDS] = _ANY_KW
        if (helps & (self._sign > 0)).any():
            quantities[count + _ALLOWS + 1] = min(-least_kw, _ANY_KW)
            quantities[count + _YIELDS + 1] = _ANY_KW

        for share in _RELIEF_TRIED:
            tried = room.copy()
            tried[broken] = -share * asked
            self.auction.set_room(tried)
            try:
                result = _operated(self.auction.award(prices, quantities))
            except SolverFailure:
                continue
            result.unrelieved = tuple(broken[tried[broken] > room[broken]].tolist())
            return result
        raise SolverFailure("HiGHS found no optimum, even with no relief asked for")


def _operated(award: Award) -> OperatedAward:
    return OperatedAward(award.position_kw, award.price_per_mwh, award.energy_per_mwh, award.limit_prices)
