"""Turbulence with the Kaimal spectrum of IEC 61400-1: S(f) = 4 sigma^2 (L / V) / (1 + 6 f L / V)^(5/3).

It is made as a sum of first-order processes, whose time constants are fixed multiples of L / V. So it can be made as
the run goes, for any length of time, and follows a changing mean speed V without a break.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from ...protocols.messages import MAX_WIND_M_S
from ..signals import TOLERANCE_S, Playback, Steps, ticks

_TIME_CONSTANTS = 4.0 ** np.arange(-7, 3)  # In L / V.
_LONGEST_MEAN_S = 600.0  # The standard's averaging time. Each ten minutes of a longer sample keeps the mean.
_CALM_M_S = 0.1


def length_scale_m(hub_height_m: float | None) -> float:
    """L is 8.1 times the scale parameter, which is 0.7 of the hub's height up to 60 m."""
    return 8.1 * 0.7 * min(hub_height_m or 60.0, 60.0)


@cache
def _deviations() -> np.ndarray:
    """Each process's standard deviation, fitted to the spectrum by its relative error."""
    from scipy.optimize import nnls

    frequency = np.geomspace(3e-3, 3e3, 200)[:, None]  # In V / L.
    first_order = 4 * _TIME_CONSTANTS / (1 + (math.tau * frequency * _TIME_CONSTANTS) ** 2)
    kaimal = 4 / (1 + 6 * frequency) ** (5 / 3)
    variances, _ = nnls(first_order / kaimal, np.ones(len(frequency)))
    return np.sqrt(variances / variances.sum())


class Kaimal:
    """Gusts of unit variance."""

    def __init__(self, random: np.random.Generator, length_m: float, step_s: float) -> None:
        self._random = random
        self._length_m = length_m
        self.step_s = step_s
        self._last = random.standard_normal(len(_TIME_CONSTANTS))

    def gusts(self, count: int, mean_m_s: float) -> np.ndarray:
        keep = np.exp(-self.step_s * max(mean_m_s, _CALM_M_S) / (self._length_m * _TIME_CONSTANTS))
        values = np.sqrt(1 - keep**2) * self._random.standard_normal((count, len(keep)))
        values[0] += keep * self._last
        # x[n] = keep x[n - 1] + shock[n]. Each pass doubles the number of shocks that a row has summed.
        reach = 1
        while reach < count:
            values[reach:] += keep**reach * values[:-reach]
            reach *= 2
        self._last = values[-1]
        return values @ _deviations()


class SteadyWind:
    """One mean speed for the whole run, with the whole spectrum."""

    def __init__(self, mean_m_s: float, intensity: float, kaimal: Kaimal) -> None:
        self._mean_m_s = mean_m_s
        self._intensity = intensity
        self._kaimal = kaimal

    def between(self, start_s: float, end_s: float) -> Steps:
        if not self._intensity:
            return Steps.steady(start_s, self._mean_m_s)
        time_s = ticks(start_s, end_s, self._kaimal.step_s)
        speed = self._mean_m_s * (1 + self._intensity * self._kaimal.gusts(len(time_s), self._mean_m_s))
        return Steps(time_s, speed.clip(0, MAX_WIND_M_S))


class _Sample(NamedTuple):
    """One slow sample with its gusts, as shares of its mean. `base_m_s` must lie under those to keep the mean."""

    mean_m_s: float
    base_m_s: float
    gusts: Steps
    end_s: float


class TurbulentWind:
    """Gusts over a slow record. The record supplies what is slower than its samples, each of which keeps its mean."""

    def __init__(self, slow: Playback, intensity: float, kaimal: Kaimal, start_s: float) -> None:
        self._slow = slow
        self._intensity = intensity
        self._kaimal = kaimal
        self._next = self._sample_from(start_s)
        self._edge_m_s = self._next.base_m_s
        self._made = self._make()

    def between(self, start_s: float, end_s: float) -> Steps:
        parts = [self._made]
        while self._next.gusts.time_s[0] < end_s - TOLERANCE_S:
            self._made = self._make()
            parts.append(self._made)
        time_s = np.concatenate([part.time_s for part in parts])
        return Steps(time_s, np.concatenate([part.values for part in parts])).between(start_s, end_s)

    def _sample_from(self, start_s: float) -> _Sample:
        mean_m_s, end_s = self._slow.at(start_s)
        end_s = min(end_s, start_s + _LONGEST_MEAN_S)
        time_s = ticks(start_s, end_s, self._kaimal.step_s)
        gusts = Steps(time_s, self._intensity * self._kaimal.gusts(len(time_s), mean_m_s))
        base_m_s = mean_m_s * (1 - gusts.values @ gusts.seconds(end_s) / (end_s - start_s))
        return _Sample(mean_m_s, float(base_m_s), gusts, end_s)

    def _make(self) -> Steps:
        """The base runs from edge to edge, and bulges in between to keep the mean. So no sample starts with a jump."""
        sample = self._next
        self._next = self._sample_from(sample.end_s)
        first_m_s = self._edge_m_s
        middle_m_s = (sample.base_m_s + self._next.base_m_s) / 2
        gust_step_m_s = sample.gusts.values[-1] * (self._next.mean_m_s - sample.mean_m_s)  # Gusts grow with the mean.
        last_m_s = middle_m_s + gust_step_m_s / 2
        self._edge_m_s = middle_m_s - gust_step_m_s / 2

        weights = sample.gusts.seconds(sample.end_s)
        weights /= weights.sum()
        along = weights.cumsum() - weights / 2
        line = first_m_s + (last_m_s - first_m_s) * along
        bulge = along * (1 - along)
        base = line + bulge * (sample.base_m_s - line @ weights) / (bulge @ weights)
        speed = np.maximum(base + sample.mean_m_s * sample.gusts.values, 0)
        if (mean_m_s := speed @ weights) > 0:  # Cutting off at 0 has raised it.
            speed *= sample.mean_m_s / mean_m_s
        return Steps(sample.gusts.time_s, np.minimum(speed, MAX_WIND_M_S))
