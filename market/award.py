"""An auction's result: as arrays for callers, and as plain floats for the cycle.

On a handful of numbers, one NumPy call takes as long as a whole loop in Python. So the cycle passes sequences of
floats, and uses NumPy only where there are many.
"""

from collections.abc import MutableSequence
from dataclasses import dataclass
from typing import cast

import numpy as np

Floats = MutableSequence[float]


def floats_in(array: np.ndarray) -> Floats:
    """The array's own memory, read and written as Python's floats. `np.asarray` turns it back without a copy."""
    return cast(Floats, array.data)


@dataclass(frozen=True, eq=False)
class Clearing:
    """The optimum. `position_kw` and `price_per_mwh` go by participant, `limit_prices` by row of the network."""

    position_kw: np.ndarray
    price_per_mwh: np.ndarray
    energy_per_mwh: float
    limit_prices: np.ndarray


@dataclass(eq=False, slots=True)
class Award:
    """A `Clearing` in floats. `limit_prices` is None where no limit has a price."""

    position_kw: Floats
    price_per_mwh: Floats
    energy_per_mwh: float
    limit_prices: np.ndarray | None

    def as_clearing(self, limits: int) -> Clearing:
        limit_prices = np.zeros(limits) if self.limit_prices is None else self.limit_prices
        return Clearing(np.array(self.position_kw), np.array(self.price_per_mwh), self.energy_per_mwh, limit_prices)
