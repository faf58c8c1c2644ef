"""What a deviation from contract costs. A deviation is injection minus contract in MWh, so a surplus is positive."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Penalties:
    """The cost of a MWh of shortfall (q) and of surplus (lambda). Either may be negative."""

    shortfall: float
    surplus: float

    def __call__(self, deviation_mwh: ArrayLike) -> np.ndarray:
        deviation = np.asarray(deviation_mwh, dtype=float)
        return np.where(deviation > 0, self.surplus * deviation, -self.shortfall * deviation)

    def marginal(self, net_mwh: float) -> float:
        """The cost of one more MWh of deviation. At zero it is the point of [-q, lambda] nearest to 0."""
        if net_mwh == 0:
            return min(max(0.0, -self.shortfall), self.surplus)
        return self.surplus if net_mwh > 0 else -self.shortfall
