"""The clearing: a linear program, and the prices that support its optimum.

    maximise    sum(bid x) over buyers - sum(bid x) over sellers,     0 <= x <= quantity
    subject to  sum(L x) over buyers = sum(L x) over sellers          head power stays at the reference
                the network's line and voltage limits

With few bids, a merit order is tried first, and stands if it breaks no limit.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from ..grid import Network
from .merit import KW, PRICE, clear_by_merit, next_kw_price
from .program import FEW, Program
from .ties import share_ties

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


@dataclass(frozen=True, eq=False)
class Clearing:
    """The optimum. `position_kw` and `price_per_mwh` go by participant, `limit_prices` by row of the network."""

    position_kw: np.ndarray
    price_per_mwh: np.ndarray
    energy_per_mwh: float
    limit_prices: np.ndarray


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
        at = np.asarray(buses, dtype=int) - 1
        self.network = network
        self._open = mode != "off"
        self.bus_factor = network.head_per_kw if mode == "loss-aware" else np.ones_like(network.head_per_kw)
        self.factor = np.where(at < 0, 1.0, self.bus_factor[at])
        self._buys = np.asarray(buys, dtype=bool)
        self._sign = np.where(self._buys, 1.0, -1.0)
        self._zeros = np.zeros(len(at))
        self._by_merit = len(at) <= FEW and bool((self.factor > 0).all())
        self._factor_list = self.factor.tolist()
        self._buys_list = self._buys.tolist()

        # Row 0 is the balance. Every row is scaled to kW, so that one tolerance suits volts and amperes alike.
        # They are kept by place, as many bidders can share one.
        seen = (at >= 0) if financial is None else (at >= 0) & ~np.asarray(financial, dtype=bool)
        _, first, self._place_of = np.unique(2 * at + seen, return_index=True, return_inverse=True)
        limits = np.zeros((len(network.room), len(first)))
        limits[:, seen[first]] = network.limits_at(at[first][seen[first]])
        rows = np.vstack([self.factor[first], limits])
        largest = abs(rows).max(axis=1, initial=0.0)
        self._scale = np.where(largest > 1e-12, largest, 1.0)
        self._noise = KW * self._scale[1:]
        self._rows = rows / self._scale[:, None]
        self._no_limit_prices = np.zeros(len(network.room))
        self._program = Program(self._rows, self._place_of, self._sign)
        self.set_room(network.room)

    @cached_property
    def limit_per_kw(self) -> np.ndarray:
        """How much of each limit's room a kW of each position takes."""
        return self._rows[1:, self._place_of] * self._sign * self._scale[1:, None]

    def set_room(self, room: np.ndarray) -> None:
        """In place of the network's. Where it is negative, the trades must bring that much relief."""
        self._room = np.concatenate(([0.0], room)) / self._scale
        self._most_used = room + self._noise

    def clear(self, bid_per_mwh: np.ndarray, quantity_kw: np.ndarray) -> Clearing:
        """A bid is the most that a buyer will pay, or the least that a seller will take."""
        quantity_kw = quantity_kw if self._open else self._zeros
        if self._by_merit:
            result = clear_by_merit(bid_per_mwh.tolist(), quantity_kw.tolist(), self._factor_list, self._buys_list)
            if result:
                position = np.array(result[0])
                energy = result[1]
                if not np.count_nonzero(self.limit_per_kw.dot(position) > self._most_used):
                    return Clearing(position, energy * self.factor, energy, self._no_limit_prices)
        return self._clear_within_limits(bid_per_mwh, quantity_kw)

    def _clear_within_limits(self, bid_per_mwh: np.ndarray, quantity_kw: np.ndarray) -> Clearing:
        position, by_place, duals = self._program.solve(bid_per_mwh, quantity_kw, self._room)
        holds = position > KW
        has_spare = position + KW < quantity_kw
        floors = np.where(self._buys, has_spare, holds)
        caps = np.where(self._buys, holds, has_spare)

        # The duals are not unique when a limit is met exactly, as a widened one is by trading nothing. So limits get a
        # price only if the result cannot be explained without, and energy gets the cost of the next kW.
        limit_prices = self._no_limit_prices
        limit_part = self._zeros
        binding = [0]
        low, high = _energy_range(bid_per_mwh / self.factor, floors, caps)
        if low > high + PRICE:
            limits = self._program.in_model[1:]
            binding += [row for row, dual in zip(limits, duals.tolist(), strict=True) if dual > PRICE]
            limit_part = (duals @ self._rows[limits])[self._place_of]
            limit_prices = np.bincount(limits, duals / self._scale[limits], len(self._room))[1:]
            low, high = _energy_range((bid_per_mwh - limit_part) / self.factor, floors, caps)
        energy = next_kw_price(low, high)
        price = energy * self.factor + limit_part

        # Each binding row has one participant at the margin. Only more than that leave a choice.
        tied = (abs(price - bid_per_mwh) < PRICE) & (holds | has_spare)
        if np.count_nonzero(tied) > len(binding):
            rows = self._rows[:, self._place_of[tied]] * self._sign[tied]
            position[tied] = share_ties(
                position[tied], quantity_kw[tied], rows, self._room - self._rows @ by_place, binding
            )
        return Clearing(position, price, energy, limit_prices)

    def nodal_prices(self, clearing: Clearing) -> NodalPrices:
        network, energy = self.network, clearing.energy_per_mwh
        return NodalPrices(
            energy=np.full_like(self.bus_factor, energy),
            loss=energy * (self.bus_factor - 1),
            congestion=network.priced(clearing.limit_prices * ~network.is_voltage),
            voltage=network.priced(clearing.limit_prices * network.is_voltage),
        )


def _energy_range(at_head: np.ndarray, floors: np.ndarray, caps: np.ndarray) -> tuple[float, float]:
    """The energy prices at which everyone is content with its position."""
    # On short arrays, argmax takes a fifth of the time of max.
    above, below = at_head[floors], at_head[caps]
    low = above.item(above.argmax()) if above.size else -math.inf
    high = below.item(below.argmin()) if below.size else math.inf
    return low, high
