"""The recent commands to a device, and what each of a bank of first-order lags has made of them."""

import bisect
import math

import numpy as np

_KEPT = 600  # Commands, of which there is at most one a cycle.


class LagBank:
    """`times_s` are the commands'. Before the first, every lag's output is what it was then."""

    def __init__(self, lags_s: np.ndarray) -> None:
        self.lags_s = lags_s
        # A row for each command: its time, its size, and how far above that each lag's output was at that time.
        self._times_s = np.zeros(2 * _KEPT)
        self._commands_kw = np.zeros(2 * _KEPT)
        self._gaps_kw = np.zeros((2 * _KEPT, len(lags_s)))
        self.start_at(0.0, 0.0)

    def start_at(self, ts: float, kw: float) -> None:
        """Every lag has arrived at this command."""
        self.times_s: list[float] = []
        self._write(ts, kw, 0.0)

    def command(self, ts: float, kw: float) -> None:
        last = len(self.times_s) - 1
        remaining = np.exp((self.times_s[last] - ts) / self.lags_s)
        self._write(ts, kw, self._gaps_kw[last] * remaining + (self._commands_kw.item(last) - kw))

    def output_kw(self, ts: float, lag: int) -> float:
        """Of the lag with this index."""
        row = bisect.bisect(self.times_s, ts) - 1
        if row < 0:
            return self._commands_kw.item(0) + self._gaps_kw.item(0, lag)
        remaining = math.exp((self.times_s[row] - ts) / self.lags_s.item(lag))
        return self._commands_kw.item(row) + self._gaps_kw.item(row, lag) * remaining

    def outputs_kw(self, times_s: np.ndarray) -> np.ndarray:
        """A row for each time, and a column for each lag."""
        rows = self._times_s[1 : len(self.times_s)].searchsorted(times_s, side="right")
        since_s = np.minimum(self._times_s[rows] - times_s, 0.0)
        return self._commands_kw[rows, None] + self._gaps_kw[rows] * np.exp(since_s[:, None] / self.lags_s)

    def _write(self, ts: float, kw: float, gaps_kw: np.ndarray | float) -> None:
        if len(self.times_s) == 2 * _KEPT:
            del self.times_s[:_KEPT]
            for table in (self._times_s, self._commands_kw, self._gaps_kw):
                table[:_KEPT] = table[_KEPT:]
        row = len(self.times_s)
        self.times_s.append(ts)
        self._times_s[row] = ts
        self._commands_kw[row] = kw
        self._gaps_kw[row] = gaps_kw
