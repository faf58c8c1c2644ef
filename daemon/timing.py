"""How punctual and how quick the cycles are."""

from collections import deque

import numpy as np

TICK_S = 0.01
_KEPT = 360_000  # An hour of ticks.


class Timing:
    """Percentiles are of the most recent values; counts are since the start."""

    def __init__(self) -> None:
        self.lateness_s: deque[float] = deque(maxlen=_KEPT)
        self.work_s: deque[float] = deque(maxlen=_KEPT)
        self._ticks = self._late = 0

    def tick(self, lateness_s: float) -> None:
        self.lateness_s.append(lateness_s)
        self._ticks += 1
        self._late += lateness_s > TICK_S

    def summary(self) -> dict[str, float]:
        figures: dict[str, float] = {"ticks": self._ticks, "ticks_over_10_ms_late": self._late}
        for name, values in (("lateness", self.lateness_s), ("cycle", self.work_s)):
            quantiles = np.percentile(values or [0.0], [50, 99, 100]) * 1000
            figures |= {
                f"{name}_{q}_ms": round(float(v), 3) for q, v in zip(("median", "p99", "max"), quantiles, strict=True)
            }
        return figures
