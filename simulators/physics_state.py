"""What every solver of the simulated feeder takes and gives."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

LoadShares = Sequence[float]  # Of constant impedance, constant current and constant power.
CONSTANT_POWER = (0.0, 0.0, 1.0)


@dataclass(eq=False, slots=True)
class Solved:
    """One row for each state. It unpacks as `head_kw, voltage_pu`.

    `phase_pu` has every phase of every bus. The other tables go by bus.
    """

    head_kw: np.ndarray
    voltage_pu: np.ndarray
    drawn_kw: np.ndarray
    drawn_kvar: np.ndarray
    phase_pu: np.ndarray

    @property
    def lowest_pu(self) -> np.ndarray:
        return self.phase_pu.min(axis=1)

    @property
    def highest_pu(self) -> np.ndarray:
        return self.phase_pu.max(axis=1)

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.head_kw, self.voltage_pu))


class Solver(Protocol):
    def solve(
        self, load_kw: np.ndarray, dependent_kw: np.ndarray | None = None, kvar: np.ndarray | None = None
    ) -> Solved:
        """Solve each row of consumption by bus. Raises NotConverged.

        `load_kw` is drawn whatever the voltage. `dependent_kw` is further load, as drawn at 1 p.u., which follows the
        voltage by the solver's load shares. With it, so does `kvar`, which by default is the feeder's own.
        """
        ...


def share_drawn(voltage_pu: np.ndarray, shares: LoadShares) -> np.ndarray:
    """What a load draws at this voltage, over what it draws at 1 p.u."""
    impedance, current, power = shares
    return (impedance * voltage_pu + current) * voltage_pu + power
