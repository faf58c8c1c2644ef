"""Adds up what is held over time, by multiplication, so that quiet cycles cost nothing."""

from collections.abc import Sequence
from dataclasses import dataclass

from ...protocols.clock import CYCLES_PER_MINUTE, CYCLES_PER_S
from ...settlement import OPERATOR
from .book import Leg
from .holdings import Holdings

_CYCLES_PER_H = 3600 * CYCLES_PER_S
_Three = tuple[float, float, float]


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


@dataclass(slots=True)
class _Trades:
    """One member's, over all its legs."""

    kwh: float = 0.0
    cost: float = 0.0
    raised_kwh: float = 0.0
    raised_cost: float = 0.0
    moved_kwh: float = 0.0

    def add(self, kwh: float, cost: float, moved_kwh: float, is_raise: bool) -> None:
        self.kwh += kwh
        self.cost += cost
        self.moved_kwh += moved_kwh
        if is_raise:
            self.raised_kwh += kwh
            self.raised_cost += cost


@dataclass(frozen=True)
class Sums:
    """What the slices of a stretch are made from. On a large site this is far quicker than they are to take and to
    send to another process. `draws` go by member, `trades` by leg, and `operator` is None on a one-sided site."""

    members: list[str]
    owners: list[int]
    is_raise: list[bool]
    start_cycle: int
    end_cycle: int
    draws: list[_Three]
    trades: list[_Three]
    operator: _Three | None

    def slices(self) -> list[Slice]:
        if self.end_cycle <= self.start_cycle:
            return []
        trades = [_Trades() for _ in self.members]
        for owner, is_raise, sums in zip(self.owners, self.is_raise, self.trades, strict=True):
            trades[owner].add(*sums, is_raise=is_raise)
        slices = [
            self._slice(name, own, *draws) for name, own, draws in zip(self.members, trades, self.draws, strict=True)
        ]
        if self.operator:
            kwh, cost, _ = self.operator
            operators = _Trades(kwh, cost, moved_kwh=-sum(own.moved_kwh for own in trades))
            slices.append(self._slice(OPERATOR, operators, 0.0, 0.0, 0.0))
        return slices

    def _slice(self, name: str, trades: _Trades, contract_kwh: float, drawn_kwh: float, baseline_kwh: float) -> Slice:
        span = self.start_cycle, self.end_cycle
        sides = (trades.raised_kwh, trades.raised_cost, trades.moved_kwh) if self.operator else ()
        return Slice(name, *span, trades.kwh, trades.cost, contract_kwh, drawn_kwh, baseline_kwh, *sides)


class _Rates:
    """Three rates by the hour, which hold until they are set again, and their sums over the cycles."""

    def __init__(self) -> None:
        self._first = self._second = self._third = 0.0
        self.start_at(0)

    def start_at(self, cycle: int) -> None:
        self._first_sum = self._second_sum = self._third_sum = 0.0
        self._since = cycle

    def set(self, cycle: int, first: float, second: float, third: float) -> None:
        hours = (cycle - self._since) / _CYCLES_PER_H
        self._first_sum += self._first * hours
        self._second_sum += self._second * hours
        self._third_sum += self._third * hours
        self._first, self._second, self._third = first, second, third
        self._since = cycle

    def sums_at(self, cycle: int) -> _Three:
        hours = (cycle - self._since) / _CYCLES_PER_H
        return (
            self._first_sum + self._first * hours,
            self._second_sum + self._second * hours,
            self._third_sum + self._third * hours,
        )


class Tally:
    """Draws go by member, and trades by leg. Each holds from the cycle in which it is set. Where `two_sided`, slices
    also say what contract energy was moved, and the operator has one."""

    def __init__(self, members: list[str], legs: Sequence[Leg], two_sided: bool, start_cycle: int) -> None:
        self._members, self._legs, self._two_sided = members, legs, two_sided
        self._signs = [leg.sign for leg in legs]
        self._owners = [leg.owner for leg in legs]
        self._is_raise = [leg.side == "raise" for leg in legs]
        self._sellers = [number for number, leg in enumerate(legs) if leg.side == "lower"]
        self._draws = [_Rates() for _ in members]
        self._trades = [_Rates() for _ in legs]
        self._operator = _Rates()
        self.start_at(start_cycle)

    def start_at(self, cycle: int) -> None:
        """Open a slice here."""
        self._start = cycle
        for rates in (*self._draws, *self._trades, self._operator):
            rates.start_at(cycle)
        self.due = (cycle // CYCLES_PER_MINUTE + 1) * CYCLES_PER_MINUTE  # The end of the open slice's minute.

    def set_draw(self, cycle: int, member: int, contract_kw: float, draw_kw: float, baseline_kw: float) -> None:
        self._draws[member].set(cycle, contract_kw, draw_kw, baseline_kw)

    def set_trades(self, cycle: int, holdings: Holdings, factors: list[float]) -> None:
        """To what is paid for now. `factors` are what each leg's kW is worth at the head.

        A real move takes its own power of contract. Cover takes the power that the sellers must give for it, which is
        less where their kW is worth more at the head. So on a two-sided site, one trade changes them all.
        """
        paid_kw = holdings.paid_kw
        sellers_factor = self._sellers_factor(paid_kw, factors) if self._two_sided else 0.0
        for leg in range(len(self._legs)) if self._two_sided else holdings.newly_paid:
            moved_kw = bought_kw = self._signs[leg] * paid_kw[leg]
            if sellers_factor and self._legs[leg].side == "cover":
                moved_kw *= factors[leg] / sellers_factor
            self._trades[leg].set(cycle, bought_kw, bought_kw * holdings.paid_per_mwh[leg] / 1000, moved_kw)
        holdings.newly_paid.clear()

    def set_operators_trade(self, cycle: int, bought_kw: float, cost_per_h: float) -> None:
        self._operator.set(cycle, bought_kw, cost_per_h, 0.0)

    def advance(self, cycle: int) -> list[Slice]:
        """Returns the minutes that have ended before this cycle."""
        slices = []
        while self.due <= cycle:
            slices += self.cut(self.due)
        return slices

    def cut(self, cycle: int) -> list[Slice]:
        """End the open slice here."""
        slices = self.peek(cycle).slices()
        self.start_at(cycle)
        return slices

    def peek(self, cycle: int) -> Sums:
        """Of the open slice, if it ended here."""
        return Sums(
            self._members,
            self._owners,
            self._is_raise,
            self._start,
            cycle,
            draws=[rates.sums_at(cycle) for rates in self._draws],
            trades=[rates.sums_at(cycle) for rates in self._trades],
            operator=self._operator.sums_at(cycle) if self._two_sided else None,
        )

    def _sellers_factor(self, paid_kw: list[float], factors: list[float]) -> float:
        """The mean over what is sold, or with nothing sold the greatest."""
        sold_kw = at_head_kw = greatest = 0.0
        for leg in self._sellers:
            sold_kw += paid_kw[leg]
            at_head_kw += paid_kw[leg] * factors[leg]
            if factors[leg] > greatest:
                greatest = factors[leg]
        return at_head_kw / sold_kw if sold_kw else greatest or 1.0
