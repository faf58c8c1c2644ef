"""A record of wind, sun, load, a target or a workload, in memory."""

import math
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from functools import cached_property
from typing import Literal

import numpy as np

TraceUnit = Literal["m/s", "kW", "W/m2", ""]

FIRST_DATED_S = 1e8  # March 1973. A smaller number of seconds is a count from the start of the record.
_GAP_STEPS = 1.5
_STUCK_S = 3600.0
_STUCK_SAMPLES = 6


@dataclass(frozen=True)
class Origin:
    """Where in its file a trace was found, and how it was written there."""

    column: str
    unit: str | None
    missing: int
    has_zone: bool
    format: str = ""
    time_columns: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Trace:
    """Values at rising Unix times. A sample holds until the next, and past its end the trace starts again."""

    time_s: np.ndarray
    values: np.ndarray
    source: str
    zone: tzinfo = UTC
    notices: tuple[str, ...] = ()
    unit: TraceUnit = "m/s"
    origin: Origin | None = None

    @property
    def dated(self) -> bool:
        """Whether its times are calendar times. Those of a file that has none count from Unix time 0."""
        return self.start_s >= FIRST_DATED_S

    @cached_property
    def step_s(self) -> float:
        return round(float(np.median(np.diff(self.time_s), overwrite_input=True)), 6) if len(self.time_s) > 1 else 60.0

    @cached_property
    def start_s(self) -> float:
        return float(self.time_s[0])

    @cached_property
    def end_s(self) -> float:
        """The last sample holds for one usual step."""
        return float(self.time_s[-1]) + self.step_s

    def at(self, time_s: float) -> tuple[float, float]:
        """The value at this time, and the time of the next sample."""
        time_s += 1e-5  # A sample's own time must find it, after the rounding of offsets and laps.
        shift = math.floor((time_s - self.start_s) / (self.end_s - self.start_s)) * (self.end_s - self.start_s)
        after = max(1, int(self.time_s.searchsorted(time_s - shift, side="right")))
        following = self.time_s.item(after) if after < len(self.time_s) else self.end_s
        return float(self.values.item(after - 1)), float(following) + shift

    def gaps(self) -> np.ndarray:
        """A row for each gap: from when a sample was due, to the next one."""
        before = np.flatnonzero(np.diff(self.time_s) > _GAP_STEPS * self.step_s)
        return np.column_stack([self.time_s[before] + self.step_s, self.time_s[before + 1]])

    def stuck(self) -> np.ndarray:
        """A row for each long stretch of one value: its start, its end and the value."""
        first = np.flatnonzero(np.diff(self.values, prepend=np.nan))
        count = np.diff(first, append=len(self.values))
        first, count = (part[(count >= _STUCK_SAMPLES) & (count * self.step_s >= _STUCK_S)] for part in (first, count))
        return np.column_stack([self.time_s[first], self.time_s[first + count - 1] + self.step_s, self.values[first]])

    def no_faster_than(self, step_s: float) -> "Trace":
        """If its samples are closer than that, the mean of each such step."""
        if self.step_s > step_s - 1e-6:
            return self
        steps, first, count = np.unique(
            (self.time_s - self.start_s + 1e-6) // step_s, return_index=True, return_counts=True
        )
        said = f"{self.source} is averaged over steps of {step_s:g} s: samples that come faster cannot each be traded."
        values = np.add.reduceat(self.values, first) / count
        return replace(self, time_s=self.start_s + steps * step_s, values=values, notices=(*self.notices, said))
