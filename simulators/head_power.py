"""Head power in the field, beside what it would have been with no market."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

FLAT_KW = 1e-4


@dataclass(frozen=True)
class Minute:
    """The field's state at the end of the minute that starts at `time`."""

    time: float
    head_kw: float
    baseline_head_kw: float
    shortage_kw: float
    reduction_kw: float
    busy_servers: int
    lowest_voltage_pu: float


@dataclass(frozen=True)
class Totals:
    """Since the start. `mean_kw` and `std_kw` are weighted by time: first of head power, and then of its baseline.

    `market_revenue` is the pools'. `extra_kwh` is what each buyer, pool, battery and tenant drew beyond what it would
    have drawn with no market.
    """

    seconds: float
    mean_kw: np.ndarray
    std_kw: np.ndarray
    reduction_kwh: float
    market_revenue: float
    extra_kwh: dict[str, float]


class Spread:
    """Running weighted means and standard deviations of head power and of its baseline."""

    def __init__(self) -> None:
        self.weight = 0.0
        self.mean_kw = np.zeros(2)
        self._squares = np.zeros(2)

    def add(self, kw: np.ndarray, weights: np.ndarray) -> None:
        self.weight += weights.sum()
        before = kw - self.mean_kw
        self.mean_kw = self.mean_kw + weights @ before / self.weight
        self._squares += weights @ (before * (kw - self.mean_kw))

    @property
    def std_kw(self) -> np.ndarray:
        return np.sqrt(self._squares.clip(min=0) / (self.weight or math.inf))

    @property
    def residual(self) -> float | None:
        """The share of the baseline's fluctuation that is left, or None if it had none."""
        left, baseline = self.std_kw.tolist()
        return round(left / baseline, 6) if baseline > FLAT_KW else None

    def summary(self) -> dict[str, Any]:
        market, baseline = (
            {"mean_head_kw": round(mean, 4), "std_head_kw": round(std, 4)}
            for mean, std in zip(self.mean_kw.tolist(), self.std_kw.tolist(), strict=True)
        )
        return {"residual_fluctuation": self.residual, **market, "baseline": baseline}
