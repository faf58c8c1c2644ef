"""Prices and contracts over time, from files and from messages."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..settlement import Prices

PRICES = ("day_ahead_per_mwh", "shortfall_per_mwh", "surplus_per_mwh")
TARGET = "target"  # The name of the operator's schedule.


@dataclass(frozen=True)
class Quote:
    """One value for a stretch of time. `name` is one of PRICES, `contract/<id>`, `plan/<id>` or `share/<tenant>`."""

    name: str
    start_s: float
    end_s: float
    value: float


@dataclass(frozen=True, eq=False)
class Schedule:
    """A file's column. Each value holds from its time for `step_s`; NaN is missing."""

    name: str
    time_s: np.ndarray
    step_s: float
    values: np.ndarray

    def at(self, times_s: np.ndarray) -> np.ndarray:
        row = self.time_s.searchsorted(times_s, side="right") - 1
        return np.where((row >= 0) & (times_s < self.time_s[row] + self.step_s), self.values[row], np.nan)


class Terms:
    """A quote outranks a file. Among quotes, and among files, the later one counts."""

    def __init__(self, schedules: Iterable[Schedule] = (), quotes: Iterable[Quote] = ()) -> None:
        self._schedules: dict[str, list[Schedule]] = {}
        self._quotes: dict[str, dict[tuple[float, float], float]] = {}
        for schedule in schedules:
            self._schedules.setdefault(schedule.name, []).append(schedule)
        for quote in quotes:
            self.add(quote)

    def add(self, quote: Quote) -> None:
        spans = self._quotes.setdefault(quote.name, {})
        spans.pop((quote.start_s, quote.end_s), None)
        spans[quote.start_s, quote.end_s] = quote.value

    def forget(self, before_s: float) -> None:
        self._quotes = {
            name: {s: v for s, v in spans.items() if s[1] > before_s} for name, spans in self._quotes.items()
        }

    def __contains__(self, name: str) -> bool:
        return name in self._schedules or bool(self._quotes.get(name))

    def at(self, name: str, times_s: np.ndarray) -> np.ndarray:
        """NaN where nothing is known."""
        values = np.full(times_s.shape, np.nan)
        for schedule in self._schedules.get(name, ()):
            values = fill(schedule.at(times_s), values)
        for (start_s, end_s), value in self._quotes.get(name, {}).items():
            values[(start_s <= times_s) & (times_s < end_s)] = value
        return values

    def by_minute(self, name: str, start_s: float | np.ndarray, length_s: float) -> np.ndarray:
        """The value in each minute of each stretch, on a new last axis."""
        return self.at(name, np.add.outer(start_s, np.arange(30.0, max(length_s, 31), 60)))


def fill(values: np.ndarray, otherwise: np.ndarray | float) -> np.ndarray:
    return np.where(np.isnan(values), otherwise, values)


def complete_prices(known: np.ndarray, fixed: Prices) -> Prices:
    """The means of `known`, which has a row for each of PRICES with NaN for the unknown. Where only the day-ahead price
    is known, the fixed penalties go around it."""
    day_ahead = fill(known[0], fixed.day_ahead_per_mwh)
    shortfall = fill(known[1], day_ahead + fixed.penalties.shortfall)
    surplus = fill(known[2], day_ahead - fixed.penalties.surplus)
    return Prices(*(round(float(values.mean()), 9) for values in (day_ahead, shortfall, surplus)))
