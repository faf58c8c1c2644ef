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
        self._by_merit = len(at) <= FEW and min(self._factors, default=1.0) > 0
        self.set_room(network.room)

    @cached_property
    def limit_per_kw(self) -> np.ndarray:
        """How much of each limit's room a kW of each position takes."""
        limits = np.zeros((len(self.network.room), len(self._at)))
        limits[:, self._seen] = self.network.limits_at(self._at[self._seen])
        return limits * np.where(self._buys, 1.0, -1.0)

    def set_room(self, room: np.ndarray) -> None:
        """In place of the network's. Where it is negative, the trades must bring that much relief."""
        self._room = room
        self._most_used = room + KW * self._scales if self._by_merit else room

    def free_kw(self, room: np.ndarray) -> float:
        """Moves that add up to less than this can use up no limit's room, wherever they are."""
        return float((room / self._scales).min(initial=np.inf))

    def clear(self, bid_per_mwh: np.ndarray, quantity_kw: np.ndarray) -> Clearing:
        """A bid is the most that a buyer will pay, or the least that a seller will take."""
        bids, quantities = (floats_in(np.array(given, dtype=float)) for given in (bid_per_mwh, quantity_kw))
        return self.award(bids, quantities).as_clearing(len(self._room))

    def award(self, bid_per_mwh: Sequence[float], quantity_kw: Sequence[float], is_free: bool = False) -> Award:
        """As `clear`. If `is_free`, the caller knows that the quantities are within `free_kw`."""
        if not self._open:
            quantity_kw = [0.0] * len(quantity_kw)
        if self._by_merit and (result := clear_by_merit(bid_per_mwh, quantity_kw, self._factors, self._buys)):
            position_kw, energy = result
            if is_free or not np.count_nonzero(self.limit_per_kw.dot(position_kw) > self._most_used):
                return Award(position_kw, [energy * factor for factor in self._factors], energy, None)
        return self._within_limits.award(np.array(bid_per_mwh), np.array(quantity_kw), self._room)

    def nodal_prices(self, clearing: Clearing) -> NodalPrices:
        network, energy = self.network, clearing.energy_per_mwh
        return NodalPrices(
            energy=np.full_like(self.bus_factor, energy),
            loss=energy * (self.bus_factor - 1),
            congestion=network.priced(clearing.limit_prices * ~network.is_voltage),
            voltage=network.priced(clearing.limit_prices * network.is_voltage),
        )

    @cached_property
    def _scales(self) -> np.ndarray:
        return row_scales(self.limit_per_kw)

    @cached_property
    def _within_limits(self) -> WithinLimits:
        return WithinLimits(self.network, self._at, self._seen, np.array(self._buys, dtype=bool), self.factor)
