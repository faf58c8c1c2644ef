"""The recent samples of one input, each of which holds until the next."""

from bisect import bisect

_REMEMBERED = 1000


class History:
    """`latest` is the value of the last sample, if there is any."""

    def __init__(self) -> None:
        self.latest: float | None = None
        self.times_s: list[float] = []
        self.values: list[float] = []

    def add(self, ts: float, value: float) -> None:
        times_s = self.times_s
        if not times_s or ts >= times_s[-1]:
            times_s.append(ts)
            self.values.append(value)
            self.latest = value
        else:
            index = bisect(times_s, ts)
            times_s.insert(index, ts)
            self.values.insert(index, value)
        if len(times_s) > 2 * _REMEMBERED:
            del times_s[:-_REMEMBERED], self.values[:-_REMEMBERED]

    def at(self, ts: float) -> float | None:
        if self.times_s and ts >= self.times_s[-1]:
            return self.latest
        index = bisect(self.times_s, ts)
        return self.values[index - 1] if index else None

    def clear(self) -> None:
        self.latest = None
        self.times_s.clear()
        self.values.clear()
