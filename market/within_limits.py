"""The clearing where a limit may bind: the linear program's optimum, and the prices that support it."""

import math

import numpy as np

from ..grid import Network
from .award import Award, floats_in
from .merit import KW, PRICE, next_kw_price
from .program import Program
from .ties import share_ties


class WithinLimits:
    """The arrays go by column. `at` is its bus's index, and the limits count it only if it is `seen`."""

    def __init__(
        self, network: Network, at: np.ndarray, seen: np.ndarray, buys: np.ndarray, factor: np.ndarray
    ) -> None:
        self._buys, self._factor = buys, factor
        self._sign = np.where(buys, 1.0, -1.0)

        # Row 0 is the balance. Every row is scaled to kW, so that one tolerance suits volts and amperes alike.
        # They are kept by place, as many bidders can share one.
        _, first, self._place_of = np.unique(2 * at + seen, return_index=True, return_inverse=True)
        limits = np.zeros((len(network.room), len(first)))
        limits[:, seen[first]] = network.limits_at(at[first][seen[first]])
        rows = np.vstack([factor[first], limits])
        self._scale = row_scales(rows)
        self._rows = rows / self._scale[:, None]
        self._program = Program(self._rows, self._place_of, self._sign)
        self._given_room: np.ndarray | None = None

    def award(self, bid_per_mwh: np.ndarray, quantity_kw: np.ndarray, room: np.ndarray) -> Award:
        """Raises SolverFailure."""
        if room is not self._given_room:
            self._given_room = room
            self._room = np.concatenate(([0.0], room)) / self._scale
        position, by_place, duals = self._program.solve(bid_per_mwh, quantity_kw, self._room)
        holds = position > KW
        has_spare = position + KW < quantity_kw
        floors = np.where(self._buys, has_spare, holds)
        caps = np.where(self._buys, holds, has_spare)

        # The duals are not unique when a limit is met exactly, as a widened one is by trading nothing. So limits get a
        # price only if the result cannot be explained without, and energy gets the cost of the next kW.
        limit_prices = None
        limit_part = 0.0
        binding = [0]
        low, high = _energy_range(bid_per_mwh / self._factor, floors, caps)
        if low > high + PRICE:
            limits = self._program.in_model[1:]
            binding += [row for row, dual in zip(limits, duals.tolist(), strict=True) if dual > PRICE]
            limit_part = (duals @ self._rows[limits])[self._place_of]
            limit_prices = np.bincount(limits, duals / self._scale[limits], len(self._room))[1:]
            low, high = _energy_range((bid_per_mwh - limit_part) / self._factor, floors, caps)
        energy = next_kw_price(low, high)
        price = energy * self._factor + limit_part

        # Each binding row has one participant at the margin. Only more than that leave a choice.
        tied = (abs(price - bid_per_mwh) < PRICE) & (holds | has_spare)
        if np.count_nonzero(tied) > len(binding):
            rows = self._rows[:, self._place_of[tied]] * self._sign[tied]
            position[tied] = share_ties(
                position[tied], quantity_kw[tied], rows, self._room - self._rows @ by_place, binding
            )
        return Award(floats_in(position), floats_in(price), energy, limit_prices)


def row_scales(rows: np.ndarray) -> np.ndarray:
    """The most that a kW can move each row, or 1 for a row that nothing moves."""
    largest = abs(rows).max(axis=1, initial=0.0)
    return np.where(largest > 1e-12, largest, 1.0)


def _energy_range(at_head: np.ndarray, floors: np.ndarray, caps: np.ndarray) -> tuple[float, float]:
    """The energy prices at which everyone is content with its position."""
    # On short arrays, argmax takes a fifth of the time of max.
    above, below = at_head[floors], at_head[caps]
    low = above.item(above.argmax()) if above.size else -math.inf
    high = below.item(below.argmin()) if below.size else math.inf
    return low, high
