"""The recent samples of one input, each of which holds until the next."""

import bisect
from operator import itemgetter

_REMEMBERED = 1000
_TIME = itemgetter(0)


class History:
    def __init__(self) -> None:
        self._samples: list[tuple[float, float]] = []

    @property
    def latest(self) -> float | None:
        return self._samples[-1][1] if self._samples else None

    def add(self, ts: float, value: float) -> None:
        samples = self._samples
        if not samples or ts >= samples[-1][0]:
            samples.append((ts, value))
        else:
            bisect.insort(samples, (ts, value), key=_TIME)
        if len(samples) > 2 * _REMEMBERED:
            del samples[:-_REMEMBERED]

    def sample_at(self, ts: float) -> tuple[float, float] | None:
        """The time and value of the sample that holds at this time."""
        samples = self._samples
        if samples and ts >= samples[-1][0]:
            return samples[-1]
        index = bisect.bisect(samples, ts, key=_TIME)
        return samples[index - 1] if index else None

    def at(self, ts: float) -> float | None:
        sample = self.sample_at(ts)
        return None if sample is None else sample[1]

    def clear(self) -> None:
        self._samples.clear()
