"""What is paid for and commanded in this cycle."""

import numpy as np


class Holdings:
    """The arrays go by slot: one for each leg, and a last one for the operator. A change in any is dispatched.

    `kw` and `price_per_mwh` start each cycle as the ramp has them. A participant that lags puts the delivery that it
    expects in their place. `command` is whatever else its dispatch depends on.

    `paid` has the same rows as `table`, each slot as it was when it was last dispatched. So nobody pays or is paid for
    a position before it has been told. `bid_in` is the cycle in which the slot's owner last sent a bid.
    """

    def __init__(self, slots: int) -> None:
        self.table = np.zeros((3, slots))
        self.kw, self.price_per_mwh, self.command = self.table
        self.paid = self.table.copy()
        self.bid_in = np.full(slots, -np.inf)
        self._millionths = self.table.copy()

    def clear(self) -> None:
        self.kw[:] = self.paid[0] = self._millionths[0] = 0.0

    def in_millionths(self) -> np.ndarray:
        """The table, rounded as it is told. Anything smaller is the solver's noise."""
        self._millionths = np.rint(self.table * 1e6) + 0.0
        return self._millionths

    def told(self, slot: int) -> tuple[float, float]:
        """The power and the price, as of the last rounding."""
        return self._millionths.item(0, slot) / 1e6, self._millionths.item(1, slot) / 1e6
