"""The order book: who is in the market, at what prices and for how much.

A participant trades through one or two legs, and each step of a leg's bid is one column of the auction.
"""

import math
from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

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

    @property
    def sign(self) -> float:
        """Of the purchase that its position is."""
        return -1.0 if self.side == "lower" else 1.0


class Step(NamedTuple):
    """The most that a buyer pays, or the least that a seller takes. To raise, a negative price asks to be paid."""

    price_per_mwh: float
    quantity_kw: float = math.inf


class OrderBook:
    """`available_kw` goes by leg. `price`, `quantity_kw` and `leg_of` go by column, and a leg's first column has the
    leg's own number.

    `changed` is set by every change. `expiry` is no later than the first cycle in which a bid that was sent runs out.
    """

    def __init__(self, legs: Sequence[Leg]) -> None:
        self.legs = legs
        self.available_kw = [0.0] * len(legs)
        self.leg_of = list(range(len(legs)))
        self.price = array("d", self.available_kw)
        self.quantity_kw = array("d", self.available_kw)
        self.changed = True
        self.expiry = NEVER
        self._columns = [[leg] for leg in range(len(legs))]
        self._asked_kw = [0.0] * len(legs)
        self._is_capped = [True] * len(legs)

    def set_available(self, leg: int, kw: float) -> None:
        if kw != self.available_kw[leg]:
            self.available_kw[leg] = kw
            self._cut(leg)

    def place(self, leg: int, steps: Sequence[tuple[float, float]], capped: bool = True) -> None:
        """Replace the leg's bid. The best step comes first. If `capped`, all together are cut to what is available."""
        columns = self._columns[leg]
        while len(columns) < len(steps):
            self._add_column(leg)
        for rank, column in enumerate(columns):
            if rank < len(steps):
                self.price[column], self._asked_kw[column] = steps[rank]
            else:
                self._asked_kw[column] = 0.0
        self._is_capped[leg] = capped
        self._cut(leg)

    def place_one(self, leg: int, price: float, kw: float, capped: bool = True) -> None:
        """The same for one step, which is the usual bid, and much the most frequent call."""
        if len(self._columns[leg]) > 1:
            self.place(leg, [(price, kw)], capped)
            return
        self.price[leg] = price
        self._asked_kw[leg] = kw
        self._is_capped[leg] = capped
        available_kw = self.available_kw[leg]
        self.quantity_kw[leg] = available_kw if capped and available_kw < kw else kw
        self.changed = True

    def _cut(self, leg: int) -> None:
        left_kw = self.available_kw[leg] if self._is_capped[leg] else math.inf
        for column in self._columns[leg]:
            asked_kw = self._asked_kw[column]
            if asked_kw < left_kw:
                self.quantity_kw[column] = asked_kw
                left_kw -= asked_kw
            else:
                self.quantity_kw[column] = left_kw
                left_kw = 0.0
        self.changed = True

    def _add_column(self, leg: int) -> None:
        self._columns[leg].append(len(self.leg_of))
        self.leg_of.append(leg)
        for by_column in (self.price, self.quantity_kw, self._asked_kw):
            by_column.append(0.0)
