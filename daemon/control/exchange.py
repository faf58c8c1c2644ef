"""Clears the book whenever it or the network has changed, and ramps the positions to the result."""

import numpy as np

from ...grid import Network
from ...market import Auction, Clearing, Positions, SolverFailure
from ...protocols import Site
from .book import NEVER, OrderBook
from .holdings import Holdings


class Exchange:
    """`cleared_at` is the last cycle in which anything had to be cleared. `due` is the next in which something must
    be, even with no change. `unmet` is for the status."""

    def __init__(self, site: Site, book: OrderBook, holdings: Holdings) -> None:
        self._site, self._book, self._holdings = site, book, holdings
        sides = np.array([leg.side for leg in book.legs], dtype=str)
        self.is_cover = sides == "cover"
        self.is_lower = sides == "lower"
        self.is_raise = sides == "raise"
        self._sign = np.where(self.is_lower, -1.0, 1.0)
        self._bus = np.array([leg.bus for leg in book.legs], dtype=int)
        self.positions = Positions((~self.is_lower).tolist(), [leg.lot_kw for leg in book.legs], self._ramp_kw())
        self.network: Network | None = None
        self.clearing: Clearing | None = None
        self.fault: str | None = None
        self.unmet: str | None = None
        self.cleared_at = -1
        self.due = NEVER
        self._cleared: bytes | None = None
        self._factor = np.ones(len(book.legs))
        self._legs = slice(len(book.legs))

    @property
    def cover_ratio(self) -> float:
        """The least contract energy that a covered kWh moves to its buyer: its L over the seller's."""
        if not (self.is_cover.any() and self.is_lower.any()):
            return 1.0
        return float(self._factor[self.is_cover].min() / self._factor[self.is_lower].max())

    def receive_network(self, network: Network) -> None:
        self.network = network
        self.clearing = None
        self._open_auction(network)

    def start_at(self, held_kw: np.ndarray, price_per_mwh: np.ndarray) -> None:
        """Cover is held only while someone sells."""
        if not held_kw[self.is_lower].any():
            held_kw = np.where(self.is_cover, 0.0, held_kw)
        self.positions.start_at(held_kw, price_per_mwh)
        self._cleared = None
        self._book.changed = True
        self._holdings.clear()

    def step(self, cycle: int, halted: bool) -> None:
        """Leaves the cycle's positions in the holdings."""
        book, positions = self._book, self.positions
        if self._must_clear(cycle):
            book.changed = False
            if len(book.leg_of) != self._columns and self.network:
                self._open_auction(self.network)
            quantity_kw = np.zeros(self._columns) if halted else book.quantities()
            self._clear_if_new(cycle, book.price, quantity_kw)
        if positions.moving:
            positions.step()
        self._holdings.kw[self._legs] = positions.held_kw
        self._holdings.price_per_mwh[self._legs] = positions.price_per_mwh

    def balance(self) -> None:
        """After the participants have put the deliveries that they expect in the holdings."""

    def trades(self, holdings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By leg: the kW that is bought, and what that costs in an hour. `holdings` is one of their tables."""
        bought_kw = holdings[0, self._legs] * self._sign
        return bought_kw, bought_kw * holdings[1, self._legs] / 1000

    def operators_trade(self) -> tuple[float, float]:
        return 0.0, 0.0

    def moved_kw(self, bought_kw: np.ndarray) -> np.ndarray:
        """By leg, the contract that is moved to it. A real move takes its own power. Cover takes the power that the
        sellers must give for it, which is less where their kW is worth more at the head."""
        sold_kw = float(bought_kw @ self.is_lower)
        sellers_factor = float(bought_kw @ self._sellers_factor) / sold_kw if sold_kw else self._greatest_factor
        return bought_kw * (self._cover_factor / sellers_factor + self._is_real)

    def _ramp_kw(self) -> float | np.ndarray:
        return self._site.market.ramp_kw_per_cycle

    def _must_clear(self, cycle: int) -> bool:
        return self._book.changed

    def _make_auction(self, network: Network, buses: list[int], buys: list[bool]) -> Auction:
        return Auction(network, buses, buys, self._site.market.mode)

    def _open_auction(self, network: Network) -> None:
        leg_of = self._book.leg_of
        self._columns = len(leg_of)
        self.auction = self._make_auction(network, (self._bus[leg_of] + 1).tolist(), (~self.is_lower[leg_of]).tolist())
        self._factor = self.auction.factor[self._legs]
        self._sellers_factor = self._factor * self.is_lower
        self._cover_factor = self._factor * self.is_cover
        self._greatest_factor = float(self._sellers_factor.max(initial=0.0)) or 1.0
        self._is_real = 1.0 * ~self.is_cover
        self._cleared = None
        self._book.changed = True

    def _clear_if_new(self, cycle: int, price: np.ndarray, quantity_kw: np.ndarray) -> None:
        if (bids := price.tobytes() + quantity_kw.tobytes()) != self._cleared:
            self._cleared = bids
            self._aim(cycle, price, quantity_kw)

    def _clear(self, cycle: int, price: np.ndarray, quantity_kw: np.ndarray) -> Clearing:
        return self.auction.clear(price, quantity_kw)

    def _aim(self, cycle: int, price: np.ndarray, quantity_kw: np.ndarray) -> None:
        self.cleared_at = cycle
        try:
            self.clearing = result = self._clear(cycle, price, quantity_kw)
            self.fault = None
        except SolverFailure as failure:
            self.clearing = None
            self.fault = str(failure)
            result = Clearing(0 * price, 0 * price, 0.0, 0 * price)
        if len(price) > len(self._sign):
            by_leg = self._book.by_leg(result.position_kw)
            result = Clearing(by_leg, result.price_per_mwh[self._legs], result.energy_per_mwh, result.limit_prices)
        self.positions.aim(result, price[self._legs])
