"""What is paid for and commanded in this cycle."""

import numpy as np


class Holdings:
    """The arrays go by slot: one for each leg, and a last one for the operator. A change in any is dispatched.

    `kw` and `price_per_mwh` start each cycle as the ramp has them. A participant that lags puts the delivery that it
    expects in their place. `command` is whatever else its dispatch depends on.
    """

    def __init__(self, slots: int) -> None:
        self.table = np.zeros((3, slots))
        self.kw, self.price_per_mwh, self.command = self.table

    def told(self, slot: int) -> tuple[float, float]:
        """The power and the price, for a dispatch. Below a millionth is the solver's noise."""
        return round(self.kw.item(slot) * 1e6) / 1e6, round(self.price_per_mwh.item(slot) * 1e6) / 1e6
