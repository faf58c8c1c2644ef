"""Clears the book whenever it or the network has changed, and ramps the positions to the result."""

from collections.abc import Sequence

import numpy as np

from ...grid import Network
from ...market import Auction, Clearing, Positions, SolverFailure
from ...market.award import Award, Floats, floats_in
from ...market.positions import FewPositions
from ...market.program import FEW
from ...protocols import Site
from .book import NEVER, OrderBook
from .holdings import Holdings


class Exchange:
    """`cleared_at` is the last cycle in which anything had to be cleared. `due` is the next in which something must
    be, even with no change. `unmet` is for the status. `factors` are what each leg's kW is worth at the head."""

    def __init__(self, site: Site, book: OrderBook, holdings: Holdings) -> None:
        self._site, self._book, self._holdings = site, book, holdings
        sides = np.array([leg.side for leg in book.legs], dtype=str)
        self.is_cover = sides == "cover"
        self.is_lower = sides == "lower"
        self.is_raise = sides == "raise"
        self._legs = book.legs
        kind = FewPositions if len(book.legs) <= FEW else Positions
        self.positions = kind((~self.is_lower).tolist(), [leg.lot_kw for leg in book.legs], self._ramp_kw())
        self.network: Network | None = None
        self.award: Award | None = None
        self.fault: str | None = None
        self.unmet: str | None = None
        self.cleared_at = -1
        self.due = NEVER
        self._cleared: bytes | None = None
        self.factors = [1.0] * len(book.legs)

    @property
    def clearing(self) -> Clearing | None:
        return self.award.as_clearing(len(self.network.room)) if self.award and self.network else None

    @property
    def cover_ratio(self) -> float:
        """The least contract energy that a covered kWh moves to its buyer: its L over the seller's."""
        cover = [factor for factor, leg in zip(self.factors, self._legs, strict=True) if leg.side == "cover"]
        sellers = [factor for factor, leg in zip(self.factors, self._legs, strict=True) if leg.side == "lower"]
        return min(cover) / max(sellers) if cover and sellers else 1.0

    def receive_network(self, network: Network) -> None:
        if network is not self.network:
            self.network = network
            self.award = None
            self._open_auction(network)
        self._clear_anew()

    def start_at(self, held_kw: np.ndarray, price_per_mwh: np.ndarray) -> None:
        """Cover is held only while someone sells."""
        if not held_kw[self.is_lower].any():
            held_kw = np.where(self.is_cover, 0.0, held_kw)
        self.positions.start_at(held_kw, price_per_mwh)
        self._clear_anew()
        self._holdings.clear()

    def step(self, cycle: int, halted: bool) -> None:
        """Leaves the cycle's positions in the holdings."""
        book, positions = self._book, self.positions
        if self._must_clear(cycle):
            book.changed = False
            if len(book.leg_of) != self._columns and self.network:
                self._open_auction(self.network)
            self._clear_if_new(cycle, halted)
        if positions.moving:
            positions.step()
        legs = len(self._legs)
        self._holdings.kw[:legs] = positions.held_kw
        self._holdings.price_per_mwh[:legs] = positions.price_per_mwh

    def balance(self) -> None:
        """After the participants have put the deliveries that they expect in the holdings."""

    def operators_trade(self) -> tuple[float, float]:
        """The kW that it buys, and what that costs in an hour."""
        return 0.0, 0.0

    def _ramp_kw(self) -> float | np.ndarray:
        return self._site.market.ramp_kw_per_cycle

    def _must_clear(self, cycle: int) -> bool:
        return self._book.changed

    def _make_auction(self, network: Network, buses: list[int], buys: list[bool]) -> Auction:
        return Auction(network, buses, buys, self._site.market.mode)

    def _open_auction(self, network: Network) -> None:
        legs = [self._legs[leg] for leg in self._book.leg_of]
        self._columns = len(legs)
        self.auction = self._make_auction(network, [leg.bus + 1 for leg in legs], [leg.side != "lower" for leg in legs])
        self.factors = self.auction.factor[: len(self._legs)].tolist()
        self._leg_of = np.array(self._book.leg_of, dtype=int)
        self._clear_anew()

    def _clear_anew(self) -> None:
        self._cleared = None
        self._book.changed = True

    def _clear_if_new(self, cycle: int, halted: bool) -> None:
        bids = self._book.price.tobytes() + (b"" if halted else self._book.quantity_kw.tobytes())
        if bids != self._cleared:
            self._cleared = bids
            self._aim(cycle, halted)

    def _clear(self, cycle: int, quantity_kw: Sequence[float], halted: bool) -> Award:
        return self.auction.award(self._book.price, quantity_kw)

    def _aim(self, cycle: int, halted: bool) -> None:
        self.cleared_at = cycle
        try:
            self.award = award = self._clear(cycle, [0.0] * self._columns if halted else self._book.quantity_kw, halted)
            self.fault = None
        except SolverFailure as failure:
            self.award = None
            self.fault = str(failure)
            award = Award([0.0] * self._columns, [0.0] * self._columns, 0.0, None)
        legs = len(self._legs)
        if self._columns > legs:
            award = Award(self._by_leg(award.position_kw), award.price_per_mwh[:legs], award.energy_per_mwh, None)
        self.positions.aim(award, self._book.price[:legs])

    def _by_leg(self, kw: Floats) -> Floats:
        """Sums what goes by column."""
        if self._columns > FEW:
            return floats_in(np.bincount(self._leg_of, kw))
        by_leg = list(kw[: len(self._legs)])
        for column in range(len(by_leg), self._columns):
            by_leg[self._book.leg_of[column]] += kw[column]
        return by_leg
