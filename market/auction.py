"""The clearing: a linear program, and the prices that support its optimum.

    maximise    sum(bid x) over buyers - sum(bid x) over sellers,     0 <= x <= quantity
    subject to  sum(L x) over buyers = sum(L x) over sellers          head power stays at the reference
                the network's line and voltage limits

With few bids, a merit order is tried first, and stands if it breaks no limit.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from ..grid import Network
from .award import Award, Clearing, floats_in
from .merit import KW, clear_by_merit
from .program import FEW
from .within_limits import WithinLimits, row_scales

Mode = Literal["loss-aware", "one-to-one", "off"]


@dataclass(frozen=True, eq=False)
class NodalPrices:
    """The price of one more MWh consumed at each bus, in four parts."""

    energy: np.ndarray
    loss: np.ndarray
    congestion: np.ndarray
    voltage: np.ndarray

    @property
    def total(self) -> np.ndarray:
        return self.energy + self.loss + self.congestion + self.voltage


class Auction:
    """Clears the bids of a fixed set of participants against one linear model of the feeder.

    `buses` counts the network's columns from 1. Bus 0 is upstream of the head, where a kW is worth a kW. The limits do
    not see a position there, nor one that is marked `financial`.
    """

    def __init__(
        self,
        network: Network,
        buses: Sequence[int],
        buys: Sequence[bool],
        mode: Mode = "loss-aware",
        financial: Sequence[bool] | None = None,
    ) -> None:
        self._at = at = np.asarray(buses, dtype=int) - 1
        self._seen = (at >= 0) if financial is None else (at >= 0) & ~np.asarray(financial, dtype=bool)
        self.network = network
        self._open = mode != "off"
        self.bus_factor = network.head_per_kw if mode == "loss-aware" else np.ones_like(network.head_per_kw)
        self.factor = np.where(at < 0, 1.0, self.bus_factor[at])
        self._factors: list[float] = self.factor.tolist()
        self._buys = [bool(buying) for buying in buys]
        self._sign = np.where(self._buys, 1.0, -1.0)
        self._by_merit = len(at) <= FEW and min(self._factors, default=1.0) > 0
        self.set_room(network.room)

    @cached_property
    def limit_per_kw(self) -> np.ndarray:
        """How much of each limit's room a kW of each position takes."""
        limits = np.zeros((len(self.network.room), len(self._at)))
        limits[:, self._seen] = self.network.limits_at(self._at[self._seen])
        return limits * self._sign

    def set_room(self, room: np.ndarray) -> None:
        """In place of the network's. Where it is negative, the trades must bring that much relief."""
        self._room = room
        self._strains: list[tuple[int, float]] | None = None

    def free_kw(self, room: np.ndarray) -> float:
        """Moves that add up to less than this can use up no limit's room, wherever they are."""
        return float((room / self._scales).min(initial=np.inf))

    def clear(self, bid_per_mwh: np.ndarray, quantity_kw: np.ndarray) -> Clearing:
        """A bid is the most that a buyer will pay, or the least that a seller will take."""
        bids, quantities = (floats_in(np.array(given, dtype=float)) for given in (bid_per_mwh, quantity_kw))
        return self.award(bids, quantities).as_clearing(len(self._room))

    def award(self, bid_per_mwh: Sequence[float], quantity_kw: Sequence[float]) -> Award:
        """As `clear`, in floats."""
        if not self._open:
            quantity_kw = [0.0] * len(quantity_kw)
        award = clear_by_merit(bid_per_mwh, quantity_kw, self._factors, self._buys) if self._by_merit else None
        if award and self._keeps_the_limits(award.position_kw):
            return award
        return self._within_limits.award(np.array(bid_per_mwh), np.array(quantity_kw), self._room)

    def nodal_prices(self, clearing: Clearing) -> NodalPrices:
        network, energy = self.network, clearing.energy_per_mwh
        return NodalPrices(
            energy=np.full_like(self.bus_factor, energy),
            loss=energy * (self.bus_factor - 1),
            congestion=network.priced(clearing.limit_prices * ~network.is_voltage),
            voltage=network.priced(clearing.limit_prices * network.is_voltage),
        )

    def _keeps_the_limits(self, position_kw: Sequence[float]) -> bool:
        """For balanced positions. Most are so far inside that a bound shows it, with no look at each limit."""
        if self._strains is None:
            self._strains = self._worst_strains()
        share = 0.0
        for column, per_kw in self._strains:
            share += position_kw[column] * per_kw
        if self._strains and share <= 1:
            return True
        return not (self.limit_per_kw.dot(position_kw) > self._room + KW * self._scales).any()

    def _worst_strains(self) -> list[tuple[int, float]]:
        """For each buyer, the largest share of any limit's room that its kW can take, whichever seller serves it.

        There are none where a limit is broken already.
        """
        most_used = self._room + KW * self._scales
        if all(self._buys) or most_used.min(initial=1.0) <= 0:
            return []
        at_head = self.limit_per_kw / self.factor
        worst_seller = at_head[:, self._sign < 0].max(axis=1, keepdims=True)
        shares = (at_head + worst_seller) / most_used[:, None]
        per_kw = (shares.max(axis=0, initial=0.0) * self.factor).tolist()
        return [(column, per_kw[column]) for column, buying in enumerate(self._buys) if buying]

    @cached_property
    def _scales(self) -> np.ndarray:
        return row_scales(self.limit_per_kw)

    @cached_property
    def _within_limits(self) -> WithinLimits:
        return WithinLimits(self.network, self._at, self._seen, self._sign > 0, self.factor)
