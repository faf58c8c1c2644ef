"""Where a simulated run's chance and its files come from."""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from typing import NamedTuple, Protocol

import numpy as np

from ...protocols.clock import time_of
from ...protocols.errors import notice
from ...protocols.files.trace import Trace
from ...protocols.site.simulation import NamedFile
from ..signals import Playback, Steps

DAY_S = 86_400


class Source(Protocol):
    def between(self, start_s: float, end_s: float) -> Steps:
        """Each stretch that is asked for starts where the last one ended."""
        ...


class Scaled(NamedTuple):
    """A record times a factor, up to a limit."""

    record: Playback
    factor: float
    most: float = np.inf

    def between(self, start_s: float, end_s: float) -> Steps:
        steps = self.record.between(start_s, end_s)
        return Steps(steps.time_s, np.minimum(self.factor * steps.values, self.most))


def random_for(seed: int, name: str) -> np.random.Generator:
    """A stream of its own for each use, so that switching one thing on changes no other."""
    return np.random.default_rng([abs(seed), zlib.crc32(name.encode())])


@dataclass(frozen=True)
class Run:
    """The field's clock starts at `start_s`, which is `trace_start_s` in `trace` and in the turbines' own `winds`."""

    trace: Trace
    winds: Mapping[str, Trace]
    start_s: float
    trace_start_s: float
    _opened: dict[str, Playback] = field(default_factory=dict)

    @property
    def lead_s(self) -> float:
        return self.trace_start_s - self.start_s

    def open(self, named: NamedFile, read: Callable[[], Trace]) -> Playback:
        """A file that many name is read once."""
        if (key := repr(named)) not in self._opened:
            self._opened[key] = self.play(read())
        return self._opened[key]

    def play(self, trace: Trace) -> Playback:
        """A file that covers the run's start plays by its own times. Any other plays from the run's time of day if it
        is at least a day long, and otherwise from its first sample."""
        trace = trace.no_faster_than(time_of(1))
        for text in trace.notices:
            notice(text)
        if trace.start_s <= self.trace_start_s < trace.end_s:
            return Playback(trace, self.lead_s)
        from_s = trace.start_s
        if trace.end_s - trace.start_s >= DAY_S - 1:
            from_s += (self.time_of_day_s - _time_of_day_s(trace.start_s, trace.zone)) % DAY_S
        if trace.dated:
            notice(f"{trace.source} does not cover the start of this run, so it is played from its first day.")
        return Playback(trace, from_s - self.start_s)

    @property
    def time_of_day_s(self) -> float:
        """At the start, in the zone of the wind."""
        return _time_of_day_s(self.trace_start_s, self.trace.zone)


def _time_of_day_s(time_s: float, zone: tzinfo) -> float:
    offset = datetime.fromtimestamp(time_s, zone).utcoffset()
    return (time_s + (offset.total_seconds() if offset else 0.0)) % DAY_S


class Drift:
    """Independent Gaussian processes of unit variance, each of which forgets with a time constant of `memory_s`."""

    def __init__(self, random: np.random.Generator, count: int, memory_s: float) -> None:
        self._random = random
        self._memory_s = memory_s
        self._last = random.standard_normal(count)

    def steps(self, count: int, step_s: float) -> np.ndarray:
        """A row for each step. They may span up to a few hundred time constants."""
        keep = np.exp(-step_s / self._memory_s)
        shocks = np.sqrt(1 - keep**2) * self._random.standard_normal((count, len(self._last)))
        # x[n] = keep x[n - 1] + shock[n], solved for every n at once.
        kept = keep ** np.arange(1, count + 1)[:, None]
        values = kept * (self._last + np.cumsum(shocks / kept, axis=0))
        self._last = values[-1]
        return values
