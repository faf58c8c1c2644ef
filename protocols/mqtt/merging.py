"""Merges fast samples so that their energy stays what it was.

A sample's power holds until the next sample. So three or more that count within one second of the clock become two: the
first, with the mean power from its time to the last one's, and the last as it is. Registers stay as they were read.
Samples that count further apart are all kept, however fast they arrive.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import groupby, pairwise
from typing import Any, NamedTuple

from ..messages import MODELS, Message, Packet
from .topics import validated

_AVERAGED = ("p_kw", "busy_servers")
_LONGEST_SPREAD_S = 2.0


class Sample(NamedTuple):
    """`values` are a message's fields. `ts` is None if the sample has no time of its own."""

    arrived_s: float
    ts: float | None
    values: dict[str, Any]

    @property
    def counts_s(self) -> float:
        """A time that is still to come counts as that of the arrival."""
        return self.arrived_s if self.ts is None or self.ts > self.arrived_s else self.ts


def sample_of(body: Message, arrived_s: float) -> Sample:
    return Sample(arrived_s, body.ts, vars(body))


def packet_of(topic: str, sample: Sample) -> Packet[Message]:
    """`topic` is without the site's prefix. Raises Rejected."""
    kind, _, address = topic.partition("/")
    fields = {name: round(value, 9) for name, value in sample.values.items() if value is not None}
    if sample.ts is not None:
        fields["ts"] = sample.ts
    return Packet(address, validated(MODELS[kind], fields))


class Merger:
    """Collects samples by topic. `merged` counts those that were merged away, and `waiting` those not drained yet."""

    def __init__(self, merged: Counter[str]) -> None:
        self.merged = merged
        self.waiting = 0
        self._samples: dict[str, list[Sample]] = defaultdict(list)
        self._last_arrival_s: dict[str, float] = {}

    def add(self, topic: str, sample: Sample) -> None:
        self._samples[topic].append(sample)
        self.waiting += 1

    def drain(self, open_second: float | None = None) -> Iterator[tuple[str, list[Sample]]]:
        """Each topic's samples, merged, and each with a time.

        Where two or more have arrived in the clock's `open_second`, those are left to be merged with the rest of it.
        """
        waiting = self._samples
        self._samples = defaultdict(list)
        self.waiting = 0
        for topic, samples in waiting.items():
            if len(samples) > 1 and samples[-2].arrived_s // 1 == open_second:
                self._samples[topic] = [sample for sample in samples if sample.arrived_s // 1 == open_second]
                self.waiting += len(self._samples[topic])
                samples = [sample for sample in samples if sample.arrived_s // 1 != open_second]
                if not samples:
                    continue
            times = self._times(topic, samples)
            kept = []
            for first, last in _runs(times):
                if last - first >= 2 and times[last] > times[first]:
                    kept.append(_mean(samples[first : last + 1], times[first : last + 1]))
                elif last > first:
                    kept.append(_dated(samples[first], times[first]))
                kept.append(_dated(_with_newest_registers(samples, first, last), times[last]))
            if len(kept) < len(samples):
                self.merged[topic] += len(samples) - len(kept)
            yield topic, kept

    def _times(self, topic: str, samples: list[Sample]) -> list[float]:
        """A sample with no time, or with one that is still to come, counts from its arrival. Where several arrive at
        once in a steady stream, they were taken since the arrival before, and are spread evenly over that time."""
        times = []
        for arrived_s, group in groupby(samples, key=lambda sample: sample.arrived_s):
            together = list(group)
            since_s = arrived_s - self._last_arrival_s.get(topic, -math.inf)
            step_s = since_s / len(together) if 0 < since_s <= _LONGEST_SPREAD_S else 0.0
            self._last_arrival_s[topic] = arrived_s
            for later, sample in zip(reversed(range(len(together))), together, strict=True):
                is_dated = sample.ts is not None and sample.ts <= arrived_s
                times.append(sample.ts if is_dated else arrived_s - later * step_s)
        return times


def _runs(times: list[float]) -> Iterator[tuple[int, int]]:
    """The first and last index of each stretch in which time does not go back or enter another second."""
    first = 0
    for index, (before_s, time_s) in enumerate(pairwise(times), start=1):
        if time_s < before_s or time_s // 1 != before_s // 1:
            yield first, index - 1
            first = index
    yield first, len(times) - 1


def _mean(samples: list[Sample], times: list[float]) -> Sample:
    values = dict(samples[0].values)
    held_s = [later - earlier for earlier, later in pairwise(times)]
    for field in _AVERAGED:
        if values.get(field) is not None:
            total = sum(one.values.get(field, 0.0) * seconds for one, seconds in zip(samples, held_s, strict=False))
            values[field] = total / (times[-1] - times[0])
    return Sample(samples[0].arrived_s, times[0], values)


def _with_newest_registers(samples: list[Sample], first: int, last: int) -> Sample:
    """A register that comes on a topic of its own is in few samples, and must not be merged away."""
    newest = samples[last]
    for index in range(last, first, -1):
        if (values := samples[index].values).get("energy_kwh") is not None:
            registers = {field: values[field] for field in ("energy_kwh", "export_kwh") if field in values}
            return newest._replace(values=newest.values | registers)
    return newest


def _dated(sample: Sample, time_s: float) -> Sample:
    return Sample(sample.arrived_s, time_s, sample.values)
