"""The order book: who is in the market, at what prices and for how much.

A participant trades through one or two legs, and each step of a leg's bid is one column of the auction.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

NEVER = 2**62  # A cycle.
Side = Literal["cover", "lower", "raise"]


@dataclass(frozen=True)
class Leg:
    """One way in which a participant trades. Cover is bought against a shortage, and moves no power. The other two
    lower and raise the draw at `bus`, which is an index. `lot_kw` is the unit in which it delivers, or 0 for any."""

    owner: int
    bus: int
    side: Side
    lot_kw: float = 0.0


class Step(NamedTuple):
    """The most that a buyer pays, or the least that a seller takes. To raise, a negative price asks to be paid."""

    price_per_mwh: float
    quantity_kw: float = math.inf


class OrderBook:
    """`available_kw` goes by leg, and `price` and `leg_of` by column. A leg's first column has the leg's own number.

    `changed` is set by every change. `expiry` is no later than the first cycle in which a bid that was sent runs out.
    """

    def __init__(self, legs: Sequence[Leg]) -> None:
        self.legs = legs
        self.available_kw = np.zeros(len(legs))
        self.leg_of = np.arange(len(legs))
        self.price = np.zeros(len(legs))
        self.changed = True
        self.expiry = NEVER
        self._columns = [[leg] for leg in range(len(legs))]
        self._asked_kw = np.zeros(len(legs))
        self._ahead_kw = np.zeros(len(legs))  # What the leg's better steps take first. -inf where there is no cap.

    def set_available(self, leg: int, kw: float) -> None:
        if kw != self.available_kw.item(leg):
            self.available_kw[leg] = kw
            self.changed = True

    def place(self, leg: int, steps: Sequence[tuple[float, float]], capped: bool = True) -> None:
        """Replace the leg's bid. The best step comes first. If `capped`, all together are cut to what is available."""
        columns = self._columns[leg]
        if len(steps) > len(columns):
            self._widen(leg, len(steps) - len(columns))
        price = self.price
        asked_kw = self._asked_kw
        ahead_kw = self._ahead_kw
        before_kw = 0.0 if capped else -math.inf
        for column, (step_price, step_kw) in zip(columns, steps, strict=False):
            price[column] = step_price
            asked_kw[column] = step_kw
            ahead_kw[column] = before_kw
            before_kw += step_kw
        for column in columns[len(steps) :]:
            asked_kw[column] = 0.0
        self.changed = True

    def place_one(self, leg: int, price: float, kw: float, capped: bool) -> None:
        """The same for one step, which is the usual bid, and much the most frequent call."""
        if len(self._columns[leg]) > 1:
            self.place(leg, [(price, kw)], capped)
            return
        self.price[leg], self._asked_kw[leg] = price, kw
        self._ahead_kw[leg] = 0.0 if capped else -math.inf
        self.changed = True

    def quantities(self) -> np.ndarray:
        """By column."""
        left_kw = self.available_kw[self.leg_of] - self._ahead_kw
        return np.minimum(self._asked_kw, np.maximum(left_kw, 0.0))

    def by_leg(self, kw: np.ndarray) -> np.ndarray:
        """Sums what goes by column."""
        return kw if len(kw) == len(self.legs) else np.bincount(self.leg_of, kw)

    def _widen(self, leg: int, more: int) -> None:
        self._columns[leg] += range(len(self.leg_of), len(self.leg_of) + more)
        self.leg_of = np.append(self.leg_of, [leg] * more)
        self.price = np.append(self.price, np.zeros(more))
        self._asked_kw = np.append(self._asked_kw, np.zeros(more))
        self._ahead_kw = np.append(self._ahead_kw, np.zeros(more))
