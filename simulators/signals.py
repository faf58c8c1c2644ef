"""Values over time: steps that are worked out ahead, and first-order responses to commands."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..protocols.files.trace import Trace

# Unix seconds are good to 0.2 microseconds, so times that should be equal can differ by a few of those.
TOLERANCE_S = 1e-5
# Where a response is cut into states, in time constants. Their means then keep its RMS to within 0.5%.
_KNOTS = np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 9])


def next_tick(now_s: float, period_s: float) -> float:
    """The first multiple of the period after now. It is in whole microseconds, so that rates meet exactly."""
    return round((math.floor((now_s + TOLERANCE_S) / period_s) + 1) * period_s * 1e6) / 1e6


def ticks(start_s: float, end_s: float, period_s: float) -> np.ndarray:
    """The start, and each multiple of the period between it and the end."""
    first = math.floor((start_s + TOLERANCE_S) / period_s) + 1
    counts = np.arange(first, math.ceil((end_s - TOLERANCE_S) / period_s))
    return np.concatenate(([start_s], np.rint(counts * period_s * 1e6) / 1e6))


def distinct(times: list[np.ndarray]) -> np.ndarray:
    """Sorted, and each once. There must be at least one."""
    time_s = np.concatenate(times)
    time_s.sort()
    return np.concatenate((time_s[:1], time_s[1:][time_s[1:] != time_s[:-1]]))


def all_times(times: Iterable[np.ndarray]) -> np.ndarray:
    """The times of steps that all have the same start, sorted and each once."""
    start, *others = times
    changing = [each for each in (start, *others) if len(each) > 1]
    if len(changing) > 1:
        return distinct(changing)
    return changing[0] if changing else start


class Steps(NamedTuple):
    """Each value, or row of values, holds from its time until the next."""

    time_s: np.ndarray
    values: np.ndarray

    @classmethod
    def steady(cls, start_s: float, value: float) -> "Steps":
        return cls(np.array([start_s]), np.array([value]))

    def at(self, times_s: np.ndarray) -> np.ndarray:
        """For times from its first on."""
        if times_s is self.time_s or (len(self.time_s) == 1 and times_s.shape == (1,)):
            return self.values
        return self.values[self.time_s.searchsorted(times_s, side="right") - 1]

    def between(self, start_s: float, end_s: float) -> "Steps":
        first = int(self.time_s.searchsorted(start_s + TOLERANCE_S, side="right")) - 1
        after = max(first + 1, int(self.time_s.searchsorted(end_s)))
        time_s = self.time_s[first:after].copy()
        time_s[0] = start_s
        return Steps(time_s, self.values[first:after])

    def seconds(self, end_s: float) -> np.ndarray:
        """How long each value holds before this time."""
        return np.diff(np.minimum(self.time_s, end_s), append=end_s)


class Playback(NamedTuple):
    """A trace that is read `lead_s` ahead of the field's clock, and starts again past its end."""

    trace: Trace
    lead_s: float

    def at(self, now_s: float) -> tuple[float, float]:
        """The value at this time, and the time of the next sample."""
        value, next_s = self.trace.at(now_s + self.lead_s)
        return value, next_s - self.lead_s

    def between(self, start_s: float, end_s: float) -> Steps:
        value, next_s = self.at(start_s)
        if next_s >= end_s:
            return Steps.steady(start_s, value)
        trace = self.trace
        lap_s = self.trace.end_s - self.trace.start_s
        after_s = start_s + self.lead_s + TOLERANCE_S
        before_s = end_s + self.lead_s - TOLERANCE_S
        times = [np.array([start_s])]
        values = [np.array([value])]
        for lap in range(int((after_s - trace.start_s) // lap_s), int((before_s - trace.start_s) // lap_s) + 1):
            first, last = trace.time_s.searchsorted([after_s - lap * lap_s, before_s - lap * lap_s], side="right")
            times.append(trace.time_s[first:last] + lap * lap_s - self.lead_s)
            values.append(trace.values[first:last])
        return Steps(np.concatenate(times), np.concatenate(values))


def mean_remaining(time_constants: np.ndarray) -> np.ndarray:
    """The mean of exp(-t) from 0 to each of these."""
    spans = np.maximum(time_constants, 1e-12)
    return -np.expm1(-spans) / spans


class Response:
    """A value that approaches its latest target with a first-order lag, or is there at once if the lag is 0.

    It keeps its changes until it is told to forget them, so that a whole minute can be worked out in one go.
    """

    def __init__(self, value: float, start_s: float, lag_s: float = 0.0) -> None:
        self.lag_s = lag_s
        self.target = value
        self._since_s = start_s
        self._gap = 0.0  # The value less the target, at `_since_s`.
        self._changes = [(start_s, value, 0.0)]

    @property
    def is_steady(self) -> bool:
        """Whether it has had one value in all that it remembers."""
        return len(self._changes) == 1 and not self._gap

    def at(self, now_s: float) -> float:
        """For a time since its last change."""
        if not self._gap:
            return self.target
        return self.target + self._gap * math.exp((self._since_s - now_s) / self.lag_s)

    def mean(self, from_s: float, to_s: float) -> float:
        """For a stretch since its last change."""
        gap = self.at(from_s) - self.target
        if not gap or to_s <= from_s:
            return self.target + gap
        span = (to_s - from_s) / self.lag_s
        return self.target - gap * math.expm1(-span) / span

    def aim(self, now_s: float, target: float) -> None:
        if target != self.target:
            self.jump(now_s, self.at(now_s) if self.lag_s else target, target)

    def jump(self, now_s: float, value: float, target: float) -> None:
        self._gap = value - target if self.lag_s else 0.0
        self._since_s = now_s
        self.target = target
        self._changes.append((now_s, target, self._gap))

    def means(self, starts_s: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        """Over stretches that no change falls in. A stretch of no length gives the value at that instant."""
        if self.is_steady:
            return np.full(len(starts_s), self.target)
        since_s, target, gap = np.array(self._changes).T
        piece = since_s.searchsorted(starts_s, side="right") - 1
        if not self.lag_s:
            return target[piece]
        remaining = np.exp((since_s[piece] - starts_s) / self.lag_s) * mean_remaining(seconds / self.lag_s)
        return target[piece] + gap[piece] * remaining

    def knots(self) -> np.ndarray:
        """The times of its changes, and enough more after each to follow the lag."""
        since_s = np.array([change[0] for change in self._changes])
        if not self.lag_s:
            return since_s
        later_s = since_s[:, None] + self.lag_s * _KNOTS
        return np.concatenate((since_s, later_s[later_s < np.append(since_s[1:], math.inf)[:, None]]))

    def forget(self) -> None:
        del self._changes[:-1]
