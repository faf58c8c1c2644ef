"""Measures head power in the field, beside what it would have been with no market."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..grid import Feeder
from .physics import Physics

_FLAT_KW = 1e-4


@dataclass(frozen=True, eq=False)
class State:
    """The field between two events. The arrays are consumption by bus."""

    load_kw: np.ndarray
    baseline_load_kw: np.ndarray
    shortage_kw: float
    reduction_kw: float
    busy_servers: int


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


class Spread:
    """Running weighted means and standard deviations of head power and of its baseline."""

    def __init__(self) -> None:
        self._weight = 0.0
        self.mean_kw = np.zeros(2)
        self._squares = np.zeros(2)

    def add(self, kw: np.ndarray, weights: np.ndarray) -> None:
        self._weight += weights.sum()
        before = kw - self.mean_kw
        self.mean_kw = self.mean_kw + weights @ before / self._weight
        self._squares += weights @ (before * (kw - self.mean_kw))

    @property
    def std_kw(self) -> np.ndarray:
        return np.sqrt(self._squares.clip(min=0) / (self._weight or math.inf))

    @property
    def residual(self) -> float | None:
        """The share of the baseline's fluctuation that is left, or None if it had none."""
        left, baseline = self.std_kw.tolist()
        return round(left / baseline, 6) if baseline > _FLAT_KW else None

    def summary(self) -> dict[str, Any]:
        market, baseline = (
            {"mean_head_kw": round(mean, 4), "std_head_kw": round(std, 4)}
            for mean, std in zip(self.mean_kw.tolist(), self.std_kw.tolist(), strict=True)
        )
        return {"residual_fluctuation": self.residual, **market, "baseline": baseline}


class Scope:
    """Every state is solved, however briefly it held, so ramps and delays show in `by_time`."""

    def __init__(self, feeder: Feeder) -> None:
        self.by_minute, self.by_time = Spread(), Spread()
        self.shortage_kwh = 0.0
        self._physics = Physics(feeder)
        self._held: dict[State, float] = {}

    def hold(self, state: State, seconds: float) -> None:
        self._held[state] = self._held.get(state, 0.0) + seconds
        self.shortage_kwh += state.shortage_kw * seconds / 3600

    def end_minute(self, start_s: float) -> Minute:
        states, seconds = list(self._held), np.array(list(self._held.values()))
        self._held = {}
        loads = np.array([load for state in states for load in (state.load_kw, state.baseline_load_kw)])
        head_kw, voltage_pu = self._physics.solve(loads)
        head_kw = head_kw.reshape(-1, 2)
        self.by_time.add(head_kw, seconds)
        self.by_minute.add(head_kw[-1:], np.ones(1))
        last = states[-1]
        kw = [round(float(value), 4) for value in (*head_kw[-1], last.shortage_kw, last.reduction_kw)]
        return Minute(start_s, kw[0], kw[1], kw[2], kw[3], last.busy_servers, round(float(voltage_pu[-2].min()), 6))
