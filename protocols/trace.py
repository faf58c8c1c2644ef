"""A wind record in memory."""

import math
from dataclasses import dataclass
from datetime import UTC, timezone
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Trace:
    """Speeds at rising Unix times. A sample holds until the next, and past its end the trace starts again."""

    time_s: np.ndarray
    speed_m_s: np.ndarray
    source: str
    zone: timezone = UTC
    notices: tuple[str, ...] = ()

    @cached_property
    def step_s(self) -> float:
        return float(np.median(np.diff(self.time_s))) if len(self.time_s) > 1 else 60.0

    @cached_property
    def start_s(self) -> float:
        return float(self.time_s[0])

    @cached_property
    def end_s(self) -> float:
        """The last sample holds for one usual step."""
        return float(self.time_s[-1]) + self.step_s

    def at(self, time_s: float) -> tuple[float, float]:
        """The speed at this time, and the time of the next sample."""
        time_s += 1e-5  # A sample's own time must find it, after the rounding of offsets and laps.
        shift = math.floor((time_s - self.start_s) / (self.end_s - self.start_s)) * (self.end_s - self.start_s)
        after = max(1, int(self.time_s.searchsorted(time_s - shift, side="right")))
        following = self.time_s[after] if after < len(self.time_s) else self.end_s
        return float(self.speed_m_s[after - 1]), float(following) + shift
