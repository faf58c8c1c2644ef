"""Adds up what is held over time, by multiplication, so that quiet cycles cost nothing."""

from dataclasses import dataclass

import numpy as np

from ...protocols.clock import CYCLES_PER_MINUTE, CYCLES_PER_S


@dataclass(frozen=True)
class Slice:
    """A member's or tenant's part of one minute, or less. Consumption, purchases and costs are positive.

    `estimated_kwh` is the controller's own view of the member's draw, for when readings are missing.
    `baseline_kwh` is what a pool would have drawn had it sold nothing.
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
    def __init__(self, members: list[str], start_cycle: int) -> None:
        self._members = members
        self._start = self._counted = start_cycle
        self._per_hour = np.zeros((5, len(members)))
        self._sums = np.zeros_like(self._per_hour)

    @property
    def due(self) -> int:
        """The end of the open slice's minute."""
        return (self._start // CYCLES_PER_MINUTE + 1) * CYCLES_PER_MINUTE

    def hold(
        self,
        traded_kw: np.ndarray,
        price_per_mwh: np.ndarray,
        contract_kw: np.ndarray,
        draw_kw: np.ndarray,
        baseline_kw: np.ndarray,
    ) -> None:
        """These hold from the cycle last advanced to. The first two are for the traders, who come first.

        `draw_kw` is an estimate, and `baseline_kw` is a pool's draw before it sells.
        """
        rates, traders = self._per_hour, len(traded_kw)
        rates[0, :traders], rates[1, :traders] = traded_kw, traded_kw * price_per_mwh / 1000
        rates[2], rates[3], rates[4] = contract_kw, draw_kw, baseline_kw

    def advance(self, cycle: int) -> list[Slice]:
        """Count every cycle before this one, and return the minutes that have ended."""
        slices = []
        while self.due <= cycle:
            slices += self.cut(self.due)
        self._sums, self._counted = self._at(cycle), cycle
        return slices

    def cut(self, cycle: int) -> list[Slice]:
        """End the open slice here."""
        slices = self.peek(cycle)
        self._start = self._counted = cycle
        self._sums = np.zeros_like(self._sums)
        return slices

    def peek(self, cycle: int) -> list[Slice]:
        """The open slice, if it ended here."""
        rows = zip(self._members, self._at(cycle).T.tolist(), strict=True)
        return [Slice(name, self._start, cycle, *row) for name, row in rows] if cycle > self._start else []

    def _at(self, cycle: int) -> np.ndarray:
        return self._sums + self._per_hour * ((cycle - self._counted) / (3600 * CYCLES_PER_S))
