"""The exchange of a site whose operator trades."""

import math
from collections.abc import Sequence

import numpy as np

from ...grid import Network
from ...grid.network import in_short
from ...market import Auction, Clearing
from ...market.operated import OperatedAuction, OperatedClearing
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
        self._lasting = LastingPart.of(book.legs, consumers)
        self._margins: np.ndarray | None = None
        self._halted = False
        self._position_kw = self._cost_per_h = 0.0

    def start_at(self, held_kw: np.ndarray, price_per_mwh: np.ndarray) -> None:
        super().start_at(held_kw, price_per_mwh)
        self._position_kw = self._cost_per_h = 0.0

    def step(self, cycle: int, halted: bool) -> None:
        self._halted = halted
        super().step(cycle, halted)

    def balance(self) -> None:
        """The operator holds what the others leave, and pays what they get beyond each other's payments."""
        bought_kw, cost_per_h = self.trades(self._holdings.table)
        self._position_kw = -float(bought_kw @ self._factor)
        self._cost_per_h = -float(cost_per_h.sum())
        price = 0.0
        if isinstance(clearing := self.clearing, OperatedClearing):
            self._cost_per_h += clearing.rent_per_h
            price = clearing.energy_per_mwh
            if (clearing.buys_relief or clearing.short_kw) and abs(self._position_kw) >= 1:
                price = 1000 * self._cost_per_h / self._position_kw
        self._holdings.kw[-1], self._holdings.price_per_mwh[-1] = self._position_kw, price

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
        cover = self.is_cover[self._book.leg_of]
        self._operated = OperatedAuction(network, buses, buys, cover, site.market.mode, site.operator.bid_per_mwh)
        self._margins = None
        self._room = network.room
        return self._operated.auction

    def _clear_if_new(self, cycle: int, price: np.ndarray, quantity_kw: np.ndarray) -> None:
        self._aim(cycle, price, quantity_kw)

    def _clear(self, cycle: int, price: np.ndarray, quantity_kw: np.ndarray) -> Clearing:
        margins, operated = self._operator.margins, self._operated
        if margins is not None and margins is not self._margins:
            self._margins, self._room = margins, self._room_from(margins)
            operated.set_room(self._room)
        need = Need() if self._halted else self._operator.need
        if self._lasting and need.least_kw == need.most_kw:
            clearing = self._lasting.clear(
                cycle, operated, self._book.leg_of, price, quantity_kw, need.least_kw, self._room, self._holdings.kw
            )
            self.due = self._lasting.due
        else:
            if self._lasting:
                self._lasting.pause()
                self.due = NEVER
                operated.set_room(self._room)
            clearing = operated.clear(price, quantity_kw, *need)
        self.unmet = None if self._halted else self._why_unmet(clearing, quantity_kw)
        return clearing

    def _room_from(self, margins: np.ndarray) -> np.ndarray:
        """A limit that is not held is widened: trades do not make it worse than it would be with no market."""
        assert self.network
        if self._site.operator.hold_voltage:
            return margins - _SPARE_PU * self.network.is_voltage
        return np.maximum(margins, 0.0)

    def _why_unmet(self, clearing: OperatedClearing, quantity_kw: np.ndarray) -> str | None:
        assert self.network
        reasons = []
        names = self.network.names
        if self._operator.lacks_target:
            reasons.append("there is no target: give target_kw or a file, or publish one on the topic 'target'")
        if abs(clearing.short_kw) > _MET_KW:
            side = "above" if clearing.short_kw > 0 else "below"
            cause = self._cause(clearing, quantity_kw)
            reasons.append(f"head power stays {math.ceil(abs(clearing.short_kw)):,} kW {side} what is wanted: {cause}")
        if broken := [names[row] for row in clearing.unrelieved if self._margins is None or self._margins[row] < 0]:
            reasons.append(f"too little relief is on offer at the operator's bid for {in_short(broken)}")
        return "; ".join(reasons) or None

    def _cause(self, clearing: OperatedClearing, quantity_kw: np.ndarray) -> str:
        assert self.network
        if self._site.market.mode == "off":
            return "the market is off"
        if binding := [self.network.names[row] for row in np.flatnonzero(clearing.limit_prices > 0)]:
            return f"a limit binds ({in_short(binding)})"
        helpers = (self.is_lower if clearing.short_kw > 0 else self.is_raise)[self._book.leg_of]
        spare_kw = (quantity_kw - clearing.position_kw)[helpers].sum()
        if spare_kw > _MET_KW:
            return "the rest is offered only above the operator's bid_per_mwh"
        if clearing.short_kw > 0:
            return "the sellers have nothing more to give"
        return "nothing more can raise it, since a pool can only shed"
