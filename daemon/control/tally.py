"""Adds up what is held over time, by multiplication, so that quiet cycles cost nothing."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...protocols.clock import CYCLES_PER_MINUTE, CYCLES_PER_S
from ...settlement import OPERATOR
from .book import Leg

_OPERATORS_DRAWS = np.zeros((3, 1))


@dataclass(frozen=True)
class Slice:
    """A member's or tenant's part of one minute, or less. Consumption, purchases and costs are positive.

    `estimated_kwh` is the controller's own view of the member's draw, for when readings are missing.
    `baseline_kwh` is what a pool or an exporting buyer would have drawn had it sold nothing.
    `raised_kwh` is the part of its purchases by which it really drew more, by charging or by curtailing, and
    `raised_cost` is that part of `trade_cost`. Other purchases are cover, which moves no power.
    `moved_kwh` is the contract energy that trades moved to it. Where that is None, it follows from the period's trades.
    """

    member: str
    start_cycle: int
    end_cycle: int
    traded_kwh: float
    trade_cost: float
    contract_kwh: float
    estimated_kwh: float
    baseline_kwh: float = 0.0
    raised_kwh: float = 0.0
    raised_cost: float = 0.0
    moved_kwh: float | None = None


class Tally:
    """Draws go by member, and trades by leg. Where `two_sided`, slices also say what contract energy was moved, and the
    operator has one."""

    def __init__(self, members: list[str], legs: Sequence[Leg], two_sided: bool, start_cycle: int) -> None:
        self._members, self._two_sided = members, two_sided
        # The operator's trade takes the last column, and owns it under the index after the members'.
        self._owner = np.array([*(leg.owner for leg in legs), len(members)])
        self._is_raise = np.array([*(leg.side == "raise" for leg in legs), False])
        self._per_hour = np.zeros((3, len(members) + len(legs) + 1))
        self._sums = np.zeros_like(self._per_hour)
        self.contract_kw, self.draw_kw, self.baseline_kw = self._per_hour[:, : len(members)]
        self.bought_kw, self.cost_per_h, self.moved_kw = self._per_hour[:, len(members) :]
        self.start_at(start_cycle)

    def start_at(self, cycle: int) -> None:
        """Open a slice here. The rates, which the controller writes, hold from the cycle last advanced to."""
        self._start = self._counted = cycle
        self._sums = np.zeros_like(self._sums)
        self.due = (cycle // CYCLES_PER_MINUTE + 1) * CYCLES_PER_MINUTE  # The end of the open slice's minute.

    def advance(self, cycle: int) -> list[Slice]:
        """Count every cycle before this one, and return the minutes that have ended."""
        slices = []
        while self.due <= cycle:
            slices += self.cut(self.due)
        self._sums += self._since_counted(cycle)
        self._counted = cycle
        return slices

    def cut(self, cycle: int) -> list[Slice]:
        """End the open slice here."""
        slices = self.peek(cycle)
        self.start_at(cycle)
        return slices

    def peek(self, cycle: int) -> list[Slice]:
        """The open slice, if it ended here."""
        if cycle <= self._start:
            return []
        sums = self._sums + self._since_counted(cycle)
        count = len(self._members)
        contract, estimated, baseline = np.hstack([sums[:, :count], _OPERATORS_DRAWS])
        bought, cost, moved = sums[:, count:]
        columns = [self._by_owner(bought), self._by_owner(cost), contract, estimated, baseline]
        names = self._members
        if self._two_sided:
            moved[-1] = -moved[:-1].sum()
            columns += [self._by_owner(one) for one in (bought * self._is_raise, cost * self._is_raise, moved)]
            names = [*names, OPERATOR]
        return [
            Slice(name, self._start, cycle, *row)
            for name, row in zip(names, np.transpose(columns).tolist(), strict=False)
        ]

    def _by_owner(self, by_leg: np.ndarray) -> np.ndarray:
        return np.bincount(self._owner, by_leg)

    def _since_counted(self, cycle: int) -> np.ndarray:
        return self._per_hour * ((cycle - self._counted) / (3600 * CYCLES_PER_S))
