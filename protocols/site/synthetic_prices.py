"""Seeded prices for any time, which move as a quarter-hourly market with one imbalance price does.

The day-ahead price has a morning and an evening peak around the site file's. The system is short, long or balanced, and
tends to stay so. Its imbalance price is then above, below or at the day-ahead price, by an amount with a heavy tail.
"""

import functools
from dataclasses import dataclass

import numpy as np

from ..terms import PRICES, Schedule

_STEP_S = 900.0
_STEPS_A_DAY = 96
_STAYS = 0.7  # The chance that the system's state is kept from one quarter-hour to the next.
_DIRECTIONS, _CHANCES = (1.0, -1.0, 0.0), (0.35, 0.45, 0.2)  # Short, long and balanced.
_SHORT_MEDIAN, _LONG_MEDIAN = 80.0, 45.0  # How far the imbalance price is from the day-ahead price, a MWh.
_SHORT_SPREAD, _LONG_SPREAD = 1.2, 0.9  # Standard deviations of its logarithm.


@dataclass(frozen=True, eq=False)
class SyntheticSchedule(Schedule):
    """It has no rows: each day is drawn when it is asked for."""

    seed: int = 0
    day_ahead_per_mwh: float = 0.0

    def at(self, times_s: np.ndarray) -> np.ndarray:
        days, quarters = np.divmod((times_s // _STEP_S).astype(int), _STEPS_A_DAY)
        values = np.empty(times_s.shape)
        for day in np.unique(days).tolist():
            day_ahead, imbalance = _draw_day(self.seed, abs(day), self.day_ahead_per_mwh)
            prices = day_ahead if self.name == PRICES[0] else imbalance
            values[days == day] = prices[quarters[days == day]]
        return values


def synthetic_prices(seed: int, day_ahead_per_mwh: float) -> list[Schedule]:
    no_rows = np.zeros(0)
    return [SyntheticSchedule(name, no_rows, _STEP_S, no_rows, seed, day_ahead_per_mwh) for name in PRICES]


@functools.lru_cache(maxsize=64)
def _draw_day(seed: int, day: int, mean_per_mwh: float) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng([seed, day])
    hour = np.arange(_STEPS_A_DAY) // 4
    shape = 1 + 0.3 * np.cos(2 * np.pi * (hour - 7) / 12)
    day_ahead = mean_per_mwh * shape * random.lognormal(0.0, 0.25)

    direction = np.empty(_STEPS_A_DAY)
    size = np.empty(_STEPS_A_DAY)
    for quarter in range(_STEPS_A_DAY):
        if quarter and random.random() < _STAYS:
            direction[quarter] = direction[quarter - 1]
            size[quarter] = 0.6 * size[quarter - 1] + 0.8 * random.standard_normal()
        else:
            direction[quarter] = random.choice(_DIRECTIONS, p=_CHANCES)
            size[quarter] = random.standard_normal()
    if_short = _SHORT_MEDIAN * np.exp(_SHORT_SPREAD * size)
    if_long = _LONG_MEDIAN * np.exp(_LONG_SPREAD * size)
    imbalance = day_ahead + direction * np.where(direction > 0, if_short, if_long)
    return day_ahead.round(2), imbalance.round(2)
