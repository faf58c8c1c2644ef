"""Head power in the field, beside what it would have been with no market."""

import math
from collections.abc import Sequence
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
        self._means_kw = [0.0, 0.0]
        self._squares = [0.0, 0.0]

    def add(self, kw: np.ndarray, weights: np.ndarray) -> None:
        """A row for each state, and the two as columns."""
        if len(weights) == 1:
            self.add_alike(kw[0].tolist(), weights.item())
        elif weight := float(weights.sum()):
            means_kw = weights.dot(kw) / weight
            apart_kw = kw - means_kw
            self.add_alike(means_kw.tolist(), weight, weights.dot(apart_kw * apart_kw).tolist())

    def add_alike(self, means_kw: Sequence[float], weight: float, squares: Sequence[float] = (0.0, 0.0)) -> None:
        """A group of states, by its means and its weighted squares about them."""
        before = self.weight
        self.weight += weight
        for column in (0, 1):
            shift_kw = means_kw[column] - self._means_kw[column]
            self._means_kw[column] += shift_kw * weight / self.weight
            self._squares[column] += squares[column] + shift_kw**2 * before * weight / self.weight

    @property
    def mean_kw(self) -> np.ndarray:
        return np.array(self._means_kw)

    @property
    def std_kw(self) -> np.ndarray:
        return np.array([math.sqrt(squares / (self.weight or math.inf)) for squares in self._squares])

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
