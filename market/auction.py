"""The clearing: a linear program on HiGHS, kept and edited from cycle to cycle.

    maximise    sum(bid x) over buyers - sum(bid x) over sellers,     0 <= x <= quantity
    subject to  sum(L x) over buyers = sum(L x) over sellers          head power stays at the reference
                the network's line and voltage limits

A limit joins the model only once a solution breaks it, because few of them ever bind.
"""

import math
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
_FEW = 64  # Up to this many columns, setting them all is quicker than finding those that changed.
_OPTIMAL = highspy.HighsModelStatus.kOptimal
# The rows are few and already scaled, so a warm start needs none of these aids.
_OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "simplex_scale_strategy": 0,
    "dual_simplex_cost_perturbation_multiplier": 0.0,
}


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
        self._columns, self._zeros = np.arange(len(at), dtype=np.int32), np.zeros(len(at))
        self._cost_sign, self._cost, self._most = -self._sign, self._zeros, self._zeros

        # Row 0 is the balance. Every row is scaled to kW, so that one tolerance suits volts and amperes alike.
        # They are kept by bus, as many bidders can share one.
        used, self._bus_of = np.unique(at, return_inverse=True)
        rows = np.vstack([self._bus_factor[used], network.limits_at(used)])
        largest = abs(rows).max(axis=1, initial=0.0)
        self._scale = np.where(largest > 1e-12, largest, 1.0)
        self._rows = rows / self._scale[:, None]
        self._room = np.concatenate([[0.0], network.room]) / self._scale
        self._tightest = self._room.argsort(kind="stable")
        self._tightest_rows, self._rising_room = self._rows[self._tightest], self._room[self._tightest]
        self._no_limit_prices = np.zeros(len(network.room))

        self._highs = highspy.Highs()
        for option, value in _OPTIONS.items():
            self._highs.setOptionValue(option, value)
        self._highs.addVars(len(at), self._zeros, self._zeros)
        self._in_model: list[int] = []
        self._room_outside = self._room + _KW  # Infinite for the rows that the model has.
        self._add_row(0, lower=0.0)

    def clear(self, bid_per_mwh: np.ndarray, quantity_kw: np.ndarray) -> Clearing:
        """Bids are magnitudes: the most that a buyer will pay, the least that a seller will take."""
        quantity_kw = quantity_kw if self._open else self._zeros
        position, by_bus, row_duals = self._solve(bid_per_mwh, quantity_kw)
        holds, has_spare = position > _KW, position + _KW < quantity_kw
        floors, caps = np.where(self._buys, has_spare, holds), np.where(self._buys, holds, has_spare)

        # The duals are not unique when a limit is met exactly, as a widened one is by trading nothing. So limits get a
        # price only if the result cannot be explained without, and energy gets the cost of the next kW.
        limit_prices, limit_part, binding = self._no_limit_prices, self._zeros, [0]
        low, high = _energy_range(bid_per_mwh / self._factor, floors, caps)
        if low > high + _PRICE:
            limits, duals = self._in_model[1:], np.negative(row_duals[1:])
            binding += [row for row, dual in zip(limits, duals.tolist(), strict=True) if dual > _PRICE]
            limit_part = (duals @ self._rows[limits])[self._bus_of]
            limit_prices = np.bincount(limits, duals / self._scale[limits], len(self._room))[1:]
            low, high = _energy_range((bid_per_mwh - limit_part) / self._factor, floors, caps)
        energy = high if high < math.inf else low if low > -math.inf else 0.0
        price = energy * self._factor + limit_part

        # Each binding row has one participant at the margin. Only more than that leave a choice.
        tied = (abs(price - bid_per_mwh) < _PRICE) & (holds | has_spare)
        if np.count_nonzero(tied) > len(binding):
            rows = self._rows[:, self._bus_of[tied]] * self._sign[tied]
            position[tied] = share_ties(
                position[tied], quantity_kw[tied], rows, self._room - self._rows @ by_bus, binding
            )
        return Clearing(position, price, energy, limit_prices)

    def nodal_prices(self, clearing: Clearing) -> NodalPrices:
        network, energy = self.network, clearing.energy_per_mwh
        return NodalPrices(
            energy=np.full_like(self._bus_factor, energy),
            loss=energy * (self._bus_factor - 1),
            congestion=network.priced(clearing.limit_prices * ~network.is_voltage),
            voltage=network.priced(clearing.limit_prices * network.is_voltage),
        )

    def _solve(self, bid: np.ndarray, quantity: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[float]]:
        """The positions, their net at each bus, and the duals of the rows in the model."""
        highs, count = self._highs, len(self._columns)
        if not count:
            return self._zeros, self._zeros, [0.0]
        columns, cost, most = self._columns, self._cost_sign * bid, quantity
        if count > _FEW:
            columns = ((cost != self._cost) | (quantity != self._most)).nonzero()[0].astype(np.int32)
            self._cost, self._most, cost, most = cost, quantity.copy(), cost[columns], quantity[columns]
        highs.changeColsCost(len(columns), columns, cost)
        highs.changeColsBounds(len(columns), columns, self._zeros, most)
        while True:
            highs.run()
            if highs.getModelStatus() != _OPTIMAL:
                raise SolverFailure(f"HiGHS ended with '{highs.modelStatusToString(highs.getModelStatus())}'")
            solution = highs.getSolution()
            position = np.minimum(np.maximum(np.fromiter(solution.col_value, float, count), 0.0), quantity)
            by_bus, rows = np.bincount(self._bus_of, self._sign * position), self._tightest
            if count > _FEW:  # No scaled coefficient is over 1, so a row with more room than this cannot be broken.
                rows = rows[: self._rising_room.searchsorted(abs(by_bus).sum()) + 1]
            excess = self._tightest_rows[: len(rows)] @ by_bus - self._room_outside[rows]
            if excess[worst := int(excess.argmax())] <= 0:
                return position, by_bus, solution.row_dual
            self._add_row(int(rows[worst]), lower=-highspy.kHighsInf)

    def _add_row(self, row: int, lower: float) -> None:
        values = self._rows[row][self._bus_of] * self._sign
        self._highs.addRow(lower, self._room[row], len(self._columns), self._columns, values)
        self._in_model.append(row)
        self._room_outside[row] = math.inf


def _energy_range(at_head: np.ndarray, floors: np.ndarray, caps: np.ndarray) -> tuple[float, float]:
    """The energy prices at which everyone is content with its position."""
    # On short arrays, argmax takes a fifth of the time of max.
    above, below = at_head[floors], at_head[caps]
    return above.item(above.argmax()) if above.size else -math.inf, below.item(
        below.argmin()
    ) if below.size else math.inf
