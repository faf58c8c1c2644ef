"""How punctual and how quick the cycles are, and the shape of the latest ramp."""

import bisect
from collections import deque
from typing import NamedTuple

import numpy as np

from ...protocols.messages import Histogram, Metrics

TICK_S = 0.01
_BOUNDS_S = [0.0001, 0.00025, 0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1]
_KEPT = 360_000  # An hour of ticks.
_RAMP_POINTS = 300
_RAMP_PAUSE = 3  # Cycles.


class _Held(NamedTuple):
    cycle: int
    shed_kw: float
    covered_kw: float


class Durations:
    """The counts are since the start, and `recent` has the last hour's values at most."""

    def __init__(self) -> None:
        self.recent: deque[float] = deque(maxlen=_KEPT)
        self.counts = [0] * (len(_BOUNDS_S) + 1)
        self._sum_s = 0.0

    def add(self, seconds: float) -> None:
        self.recent.append(seconds)
        self.counts[bisect.bisect_left(_BOUNDS_S, seconds)] += 1
        self._sum_s += seconds

    def histogram(self) -> Histogram:
        return Histogram(counts=self.counts, sum_s=self._sum_s)

    def summary(self, name: str) -> dict[str, float]:
        quantiles = zip(("median", "p99", "max"), np.percentile(self.recent or [0.0], [50, 99, 100]), strict=True)
        return {f"{name}_{quantile}_ms": round(float(seconds) * 1000, 3) for quantile, seconds in quantiles}


class Timing:
    def __init__(self) -> None:
        self.lateness = Durations()
        self.clearing = Durations()
        self.response = Durations()
        self._ramp: list[_Held] = []
        self._moves = [_Held(0, 0.0, 0.0)]

    def held(self, cycle: int, shed_kw: float, covered_kw: float) -> None:
        """A ramp is a run of cycles that each change the positions. A small correction does not replace it."""
        last = self._moves[-1]
        now = _Held(cycle, round(shed_kw, 3), round(covered_kw, 3))
        if (now.shed_kw, now.covered_kw) == (last.shed_kw, last.covered_kw):
            return
        if cycle - last.cycle > _RAMP_PAUSE or len(self._moves) >= _RAMP_POINTS:
            self._moves = [last._replace(cycle=cycle - 1)]
        self._moves.append(now)
        if len(self._moves) > _RAMP_PAUSE or len(self._ramp) <= _RAMP_PAUSE:
            self._ramp = self._moves

    def metrics(self, now_s: float) -> Metrics:
        spreads = {name: getattr(self, name).histogram() for name in ("lateness", "clearing", "response")}
        ramp = [(one.cycle, one.shed_kw, one.covered_kw) for one in self._ramp]
        return Metrics(ts=round(now_s, 3), bounds_s=_BOUNDS_S, ramp=ramp, **spreads)

    def summary(self) -> dict[str, float]:
        counts = self.lateness.counts
        ticks = {"ticks": sum(counts), "ticks_over_10_ms_late": sum(counts[_BOUNDS_S.index(TICK_S) + 1 :])}
        return ticks | self.lateness.summary("lateness") | self.clearing.summary("cycle")
