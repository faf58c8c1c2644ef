"""What a deviation from contract costs. A deviation is injection minus contract in MWh, so a surplus is positive."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

# The cost of each net deviation in an array, zero at zero. `Penalties` is the usual one.
Cost = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Penalties:
    """The cost of a MWh of shortfall (q) and of surplus (lambda). Either may be negative."""

    shortfall: float
    surplus: float

    def __call__(self, deviation_mwh: ArrayLike) -> np.ndarray:
        deviation = np.asarray(deviation_mwh, dtype=float)
        return np.where(deviation > 0, self.surplus * deviation, -self.shortfall * deviation)

    @property
    def subadditive(self) -> bool:
        """Whether netting deviations never costs more than leaving them apart."""
        return self.shortfall + self.surplus >= -1e-12 * abs(self.surplus)

    def marginal(self, net_mwh: float) -> float:
        """The cost of one more MWh of deviation. At zero it is the point of [-q, lambda] nearest to 0."""
        if net_mwh == 0:
            return min(max(0.0, -self.shortfall), self.surplus)
        return self.surplus if net_mwh > 0 else -self.shortfall


def net(deviation_mwh: np.ndarray) -> float:
    """The sum, which is exactly zero where only rounding keeps it from that: its sign picks the price."""
    total = float(deviation_mwh.sum())
    return total if abs(total) > 1e-11 * abs(deviation_mwh).sum() else 0.0


def tolerance(deviation_mwh: np.ndarray, cost: Cost) -> float:
    """Amounts of money closer than this are equal."""
    extremes = np.array([deviation_mwh.clip(max=0).sum(), deviation_mwh.clip(min=0).sum()])
    return 1e-9 * float(abs(cost(extremes)).sum()) + 1e-12
