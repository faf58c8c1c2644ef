"""What is paid for and commanded in this cycle."""

from collections.abc import Iterable

import numpy as np

from ...market.award import floats_in


class Holdings:
    """The rows go by slot: one for each leg, and a last one for the operator. A change in any is dispatched.

    `kw` and `price_per_mwh` start each cycle as the ramp has them. A participant that lags puts the delivery that it
    expects in their place. `command` is whatever else its dispatch depends on. `table` has these three as an array.

    `paid_kw` and `paid_per_mwh` have each slot as it was when it was last dispatched. So nobody pays or is paid for a
    position before it has been told. `newly_paid` gathers the slots in which they are set. `bid_in` is the cycle in
    which the slot's owner last sent a bid.
    """

    def __init__(self, slots: int) -> None:
        self.table = np.zeros((3, slots))
        self.kw, self.price_per_mwh, self.command = map(floats_in, self.table)
        self.paid_kw = [0.0] * slots
        self.paid_per_mwh = [0.0] * slots
        self.newly_paid: list[int] = []
        self.bid_in = floats_in(np.full(slots, -np.inf))

    def clear(self) -> None:
        self.table[0] = 0.0
        self.pay(range(len(self.kw)))

    def pay(self, slots: Iterable[int]) -> None:
        for slot in slots:
            self.paid_kw[slot] = self.kw[slot]
            self.paid_per_mwh[slot] = self.price_per_mwh[slot]
            self.newly_paid.append(slot)

    def told(self, slot: int) -> tuple[float, float]:
        """The power and the price in whole millionths, as a dispatch has them. Anything smaller is a solver's noise."""
        # `millionths` is written out, since calling it for every dispatch would add nearly 1% to a small cycle.
        return round(self.kw[slot] * 1e6) / 1e6, round(self.price_per_mwh[slot] * 1e6) / 1e6
