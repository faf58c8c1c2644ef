"""How punctual and how quick the cycles are, and the shape of the latest ramp."""

import bisect
from collections import deque

import numpy as np

from ...protocols.messages import Histogram, Metrics

TICK_S = 0.01
_BOUNDS_S = [0.0001, 0.00025, 0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1]
_KEPT = 360_000  # An hour of ticks.
_RAMP_POINTS, _RAMP_PAUSE = 300, 3  # Cycles.


class Durations:
    """The counts are since the start, and `recent` has the last hour's values at most."""

    def __init__(self) -> None:
        self.recent: deque[float] = deque(maxlen=_KEPT)
        self.counts, self._sum_s = [0] * (len(_BOUNDS_S) + 1), 0.0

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
        self.lateness, self.clearing, self.response = Durations(), Durations(), Durations()
        self._ramp: list[tuple[int, float, float]] = []
        self._moves: list[tuple[int, float, float]] = [(0, 0.0, 0.0)]

    def held(self, cycle: int, shed_kw: float, covered_kw: float) -> None:
        """A ramp is a run of cycles that each change the positions. A small correction does not replace it."""
        last, *before_kw = self._moves[-1]
        if before_kw == (now_kw := [round(shed_kw, 3), round(covered_kw, 3)]):
            return
        if cycle - last > _RAMP_PAUSE or len(self._moves) >= _RAMP_POINTS:
            self._moves = [(cycle - 1, before_kw[0], before_kw[1])]
        self._moves.append((cycle, now_kw[0], now_kw[1]))
        if len(self._moves) > _RAMP_PAUSE or len(self._ramp) <= _RAMP_PAUSE:
            self._ramp = self._moves

    def metrics(self, now_s: float) -> Metrics:
        spreads = {name: getattr(self, name).histogram() for name in ("lateness", "clearing", "response")}
        return Metrics(ts=round(now_s, 3), bounds_s=_BOUNDS_S, ramp=self._ramp, **spreads)

    def summary(self) -> dict[str, float]:
        counts = self.lateness.counts
        ticks = {"ticks": sum(counts), "ticks_over_10_ms_late": sum(counts[_BOUNDS_S.index(TICK_S) + 1 :])}
        return ticks | self.lateness.summary("lateness") | self.clearing.summary("cycle")
