"""The clearing: a linear program on HiGHS, kept and edited from cycle to cycle.

    maximise    sum(bid x) over buyers - sum(bid x) over sellers,     0 <= x <= quantity
    subject to  sum(L x) over buyers = sum(L x) over sellers          head power stays at the reference
                the network's line and voltage limits

A limit joins the model only once a solution breaks it, because few of them ever bind.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import highspy
import numpy as np

from ..grid import Network
from .ties import share_ties

Mode = Literal["loss-aware", "one-to-one", "off"]

_KW = 1e-6  # Smaller differences in power, or in price, are the solver's noise.
_PRICE = 1e-6


class SolverFailure(ArithmeticError):
    """HiGHS found no optimum, though trading nothing is always feasible."""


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

    `buses` counts the network's columns from 1.
    """

    def __init__(self, network: Network, buses: Sequence[int], buys: Sequence[bool], mode: Mode = "loss-aware") -> None:
        at = np.asarray(buses, dtype=int) - 1
        self.network = network
        self._open = mode != "off"
        self._bus_factor = network.head_per_kw if mode == "loss-aware" else np.ones_like(network.head_per_kw)
        self._factor = self._bus_factor[at]
        self._buys = np.asarray(buys, dtype=bool)
        self._sign = np.where(self._buys, 1.0, -1.0)
        self._columns = np.arange(len(at), dtype=np.int32)

        # Row 0 is the balance. Every row is scaled to kW, so that one tolerance suits volts and amperes alike.
        rows = np.vstack([self._factor, network.limit_per_kw[:, at]]) * self._sign
        largest = abs(rows).max(axis=1, initial=0.0)
        self._scale = np.where(largest > 1e-12, largest, 1.0)
        self._rows = rows / self._scale[:, None]
        self._room = np.concatenate([[0.0], network.room]) / self._scale

        self._highs = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("presolve", "off")
        self._highs.addVars(len(at), np.zeros(len(at)), np.zeros(len(at)))
        self._in_model: list[int] = []
        self._add_row(0, lower=0.0)

    def clear(self, bid_per_mwh: np.ndarray, quantity_kw: np.ndarray) -> Clearing:
        """Bids are magnitudes: the most that a buyer will pay, the least that a seller will take."""
        quantity_kw = quantity_kw if self._open else np.zeros_like(quantity_kw)
        position, duals = self._solve(bid_per_mwh, quantity_kw)

        # The duals are not unique when a limit is met exactly, as a widened one is by trading nothing. So limits get a
        # price only if the result cannot be explained without, and energy gets the cost of the next kW.
        limit_part = np.zeros(len(position))
        low, high = self._energy_range(bid_per_mwh, position, quantity_kw)
        if low > high + _PRICE:
            limit_part = duals[1:] @ self._rows[1:] * self._sign
            low, high = self._energy_range(bid_per_mwh - limit_part, position, quantity_kw)
        else:
            duals[1:] = 0.0
        energy = high if np.isfinite(high) else low if np.isfinite(low) else 0.0
        price = energy * self._factor + limit_part

        tied = (abs(price - bid_per_mwh) < _PRICE) & (quantity_kw > _KW)
        if np.count_nonzero(tied) > 1:
            binding = duals > _PRICE
            binding[0] = True
            position = share_ties(position, quantity_kw, tied, self._rows, self._room, binding)
        return Clearing(position, price, energy, duals[1:] / self._scale[1:])

    def nodal_prices(self, clearing: Clearing) -> NodalPrices:
        network, energy = self.network, clearing.energy_per_mwh
        return NodalPrices(
            energy=np.full_like(self._bus_factor, energy),
            loss=energy * (self._bus_factor - 1),
            congestion=(clearing.limit_prices * ~network.is_voltage) @ network.limit_per_kw,
            voltage=(clearing.limit_prices * network.is_voltage) @ network.limit_per_kw,
        )

    def _solve(self, bid: np.ndarray, quantity: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        highs, count = self._highs, len(self._columns)
        if not count:
            return np.zeros(0), np.zeros(len(self._room))
        highs.changeColsCost(count, self._columns, -self._sign * bid)
        highs.changeColsBounds(count, self._columns, np.zeros(count), quantity)
        while True:
            highs.run()
            if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
                raise SolverFailure(f"HiGHS ended with '{highs.modelStatusToString(highs.getModelStatus())}'")
            solution = highs.getSolution()
            position = np.array(solution.col_value).clip(0, quantity)
            excess = self._rows @ position - self._room
            excess[self._in_model] = 0.0
            worst = int(excess.argmax())
            if excess[worst] <= _KW:
                duals = np.zeros(len(self._room))
                duals[self._in_model] = np.negative(solution.row_dual)
                return position, duals
            self._add_row(worst, lower=-highspy.kHighsInf)

    def _add_row(self, row: int, lower: float) -> None:
        self._highs.addRow(lower, self._room[row], len(self._columns), self._columns, self._rows[row])
        self._in_model.append(row)

    def _energy_range(self, bid: np.ndarray, position: np.ndarray, quantity: np.ndarray) -> tuple[float, float]:
        """The energy prices at which everyone is content with its position."""
        at_head = bid / self._factor
        holds, has_spare = position > _KW, position < quantity - _KW
        low = at_head[np.where(self._buys, has_spare, holds)].max(initial=-np.inf)
        high = at_head[np.where(self._buys, holds, has_spare)].min(initial=np.inf)
        return float(low), float(high)
