"""The exchange of a site whose operator trades."""

import math
from collections.abc import Sequence

import numpy as np

from ...grid import Network
from ...grid.network import in_short
from ...market import Auction
from ...market.award import Award
from ...market.operated import OperatedAuction, OperatedAward
from ...protocols import Site
from .book import NEVER, OrderBook
from .exchange import Exchange
from .holdings import Holdings
from .lasting import LastingPart
from .participants.base import Consumer
from .participants.operator import Need, Operator

_SPARE_PU = 0.0005  # A held voltage is kept this far inside its limit, so that it does not dip out between readings.
_MET_KW = 0.5


class OperatorExchange(Exchange):
    def __init__(
        self, site: Site, book: OrderBook, holdings: Holdings, operator: Operator, consumers: Sequence[Consumer]
    ) -> None:
        super().__init__(site, book, holdings)
        self._operator = operator
        self._lasting = LastingPart.of(book, consumers)
        self._margins: np.ndarray | None = None
        self._signs = [leg.sign for leg in book.legs]
        self._holds_voltage = site.operator.hold_voltage
        self._position_kw = self._cost_per_h = 0.0

    def start_at(self, held_kw: np.ndarray, price_per_mwh: np.ndarray) -> None:
        super().start_at(held_kw, price_per_mwh)
        self._position_kw = self._cost_per_h = 0.0

    def balance(self) -> None:
        """The operator holds what the others leave, and pays what they get beyond each other's payments."""
        holdings = self._holdings
        position_kw = cost_per_h = price = 0.0
        for leg, sign in enumerate(self._signs):
            bought_kw = sign * holdings.kw[leg]
            position_kw -= bought_kw * self.factors[leg]
            cost_per_h -= bought_kw * holdings.price_per_mwh[leg] / 1000
        if isinstance(award := self.award, OperatedAward):
            cost_per_h += award.rent_per_h
            price = award.energy_per_mwh
            if (award.buys_relief or award.short_kw) and abs(position_kw) >= 1:
                price = 1000 * cost_per_h / position_kw
        self._position_kw, self._cost_per_h = position_kw, cost_per_h
        holdings.kw[-1], holdings.price_per_mwh[-1] = position_kw, price

    def operators_trade(self) -> tuple[float, float]:
        return self._position_kw, self._cost_per_h

    def _ramp_kw(self) -> np.ndarray:
        """Cover moves no power here, so it need not ramp."""
        return np.where(self.is_cover, 1e12, self._site.market.ramp_kw_per_cycle)

    def _must_clear(self, cycle: int) -> bool:
        if self._lasting is None:
            return self._book.changed
        return self._book.changed or cycle >= self.due or self._lasting.is_moving(self._holdings.kw)

    def _make_auction(self, network: Network, buses: list[int], buys: list[bool]) -> Auction:
        site = self._site
        cover = self.is_cover[self._book.leg_of].tolist()
        self._operated = OperatedAuction(network, buses, buys, cover, site.market.mode, site.operator.bid_per_mwh)
        self._margins = None
        return self._operated.auction

    def _clear_if_new(self, cycle: int, halted: bool) -> None:
        self._aim(cycle, halted)

    def _clear(self, cycle: int, quantity_kw: Sequence[float], halted: bool) -> Award:
        margins, operated, book = self._operator.margins, self._operated, self._book
        if margins is not None and margins is not self._margins:
            self._margins = margins
            operated.set_room(self._room_from(margins))
        least_kw, most_kw = Need() if halted else self._operator.need
        if self._lasting and least_kw == most_kw:
            award = self._lasting.clear(cycle, operated, book.price, quantity_kw, least_kw, self._holdings.kw)
            self.due = self._lasting.due
        else:
            if self._lasting:
                self._lasting.pause()
                self.due = NEVER
            award = operated.award(book.price, quantity_kw, least_kw, most_kw)
        self.unmet = None if halted else self._why_unmet(award, quantity_kw)
        return award

    def _room_from(self, margins: np.ndarray) -> np.ndarray:
        """A limit that is not held is widened: trades do not make it worse than it would be with no market."""
        assert self.network
        if self._holds_voltage:
            return margins - _SPARE_PU * self.network.is_voltage
        return np.maximum(margins, 0.0)

    def _why_unmet(self, award: OperatedAward, quantity_kw: Sequence[float]) -> str | None:
        assert self.network
        if not (award.short_kw or award.unrelieved or self._operator.lacks_target):
            return None
        reasons = []
        names = self.network.names
        if self._operator.lacks_target:
            reasons.append("there is no target: give target_kw or a file, or publish one on the topic 'target'")
        if abs(award.short_kw) > _MET_KW:
            side = "above" if award.short_kw > 0 else "below"
            cause = self._cause(award, quantity_kw)
            reasons.append(f"head power stays {math.ceil(abs(award.short_kw)):,} kW {side} what is wanted: {cause}")
        if broken := [names[row] for row in award.unrelieved if self._margins is None or self._margins[row] < 0]:
            reasons.append(f"too little relief is on offer at the operator's bid for {in_short(broken)}")
        return "; ".join(reasons) or None

    def _cause(self, award: OperatedAward, quantity_kw: Sequence[float]) -> str:
        assert self.network
        if self._site.market.mode == "off":
            return "the market is off"
        rows = () if award.limit_prices is None else np.flatnonzero(award.limit_prices > 0)
        if binding := [self.network.names[row] for row in rows]:
            return f"a limit binds ({in_short(binding)})"
        helpers = (self.is_lower if award.short_kw > 0 else self.is_raise)[self._book.leg_of]
        spare_kw = np.subtract(quantity_kw, award.position_kw)[helpers].sum()
        if spare_kw > _MET_KW:
            return "the rest is offered only above the operator's bid_per_mwh"
        if award.short_kw > 0:
            return "the sellers have nothing more to give"
        return "nothing more can raise it, since a pool can only shed"
